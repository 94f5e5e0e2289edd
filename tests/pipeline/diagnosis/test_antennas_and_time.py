"""Faults of one antenna, and faults that begin within a recording."""

import dataclasses

import pytest
import torch
from helpers import needs_codes, relative_error

import gfra_torch as gfra

SITE = gfra.Scenario(num_aps=6, num_ues=40, num_active=6, area_side_m=500, max_power_mw=30)
CAUSES = {"dead": "dead antenna", "copy": "copied antenna", "noise": "noisy antenna"}
pytestmark = pytest.mark.filterwarnings("ignore:faulty samples")


@pytest.mark.parametrize("fault", CAUSES)
@pytest.mark.parametrize(
    ("aps", "settings"), [([4], {"profile": "urban"}), ("all", {}), ([0], {"num_antennas": 4})]
)
def test_a_faulty_antenna_is_named_and_nothing_else_is(fault, aps, settings):
    scenario = SITE.replace(last_antenna=fault, faulty_aps=aps, **settings)
    found = gfra.diagnose_aps(scenario.sample(16).observation)
    wanted = range(6) if aps == "all" else aps
    assert list(found.faults) == [(ap, CAUSES[fault], scenario.num_antennas - 1) for ap in wanted]


@pytest.mark.parametrize("fault", CAUSES)
def test_at_all_aps_it_costs_exactly_its_loss(fault):
    batch = SITE.replace(last_antenna=fault, faulty_aps="all").sample(16)
    alone = dataclasses.replace(batch.observation, received=batch.observation.received[..., :1])
    auto, wanted = gfra.receiver("auto"), gfra.receiver("evidence")(alone)
    for receiver in (auto, gfra.Pipeline(auto)):
        found = receiver(batch.observation)
        assert torch.equal(found.score, wanted.score)
        assert torch.equal(found.channels[..., :1], wanted.channels)
        assert not found.channels[..., 1].any()


def test_at_one_ap_the_other_antennas_keep_their_channels():
    scenario = SITE.replace(num_antennas=4, max_power_mw=300, angular_spread_deg=30)
    batch = scenario.replace(last_antenna="noise", faulty_aps=[2]).sample(16)
    found = gfra.receiver("auto")(batch.observation)
    assert torch.equal(found.active, batch.truth.active)
    assert relative_error(found.channels[:, 2, :, :3], batch.truth.channels[:, 2, :, :3]) < 0.3


@needs_codes
def test_packets_arrive_beside_a_dead_antenna():
    settings = {"payload_bits": 16, "num_symbols": 32, "max_power_mw": 200}
    batch = SITE.replace(last_antenna="dead", faulty_aps="all", **settings).sample(4)
    found = gfra.receiver("auto", decode="joint")(batch.observation)
    assert torch.equal(found.delivered, batch.truth.active)


def test_a_line_of_sight_is_no_copy():
    scenario = SITE.replace(num_active=1, rician_factor=1e6, max_power_mw=1e6, deployment_seed=0)
    assert not gfra.diagnose_aps(scenario.replace(num_ues=1).sample(8).observation).faults


def with_dropped_samples(observation, window, count, aps):
    """The APs' streams lose this many samples before a window."""
    streams = observation.received.transpose(0, 1).flatten(1, 2).clone()
    streams[aps, 24 * window :] = streams[aps, 24 * window :].roll(-count, 1)
    received = streams.unflatten(1, (-1, 24)).transpose(0, 1).contiguous()
    return dataclasses.replace(observation, received=received)


@pytest.mark.parametrize("window", [21, 70, 91])
def test_the_window_from_which_all_aps_lost_samples_is_named(window):
    observation = SITE.replace(profile="urban", max_power_mw=100).sample(96).observation
    broken = with_dropped_samples(observation, window, 7, slice(None))
    with pytest.warns(gfra.InputWarning, match=f"fit the model from window {window} to window 95"):
        said = gfra.check_fit(broken, gfra.Robust())
    assert "dropped" in said
    assert "level" not in said


def test_one_ap_that_lost_samples_is_named_with_the_window():
    observation = SITE.replace(max_power_mw=200).sample(96).observation
    health = gfra.diagnose_aps(with_dropped_samples(observation, 60, 5, [3]))
    assert (health.faults, health.windows) == (((3, "shift", 5),), range(60, 96))


def test_a_fault_that_ends_is_named_with_both_ends():
    observation = SITE.replace(max_power_mw=200).sample(96).observation
    received = observation.received.clone()
    received[30:58, 1] = received[30:58, 1].conj()
    health = gfra.diagnose_aps(dataclasses.replace(observation, received=received))
    assert (health.faults, health.windows) == (((1, "iq swap", 0),), range(30, 58))


def test_a_burst_of_traffic_is_no_fault():
    quiet, busy = (
        SITE.replace(profile="urban", pilot_seed=0, num_active=count, max_power_mw=400).sample(24)
        for count in (1, 16)
    )
    both = torch.utils.data.default_collate([quiet.observation, busy.observation])
    assert gfra.check_fit(both, gfra.Robust()) is None
