import dataclasses

import numpy as np
import pytest
import torch
from helpers import SMALL, errors, estimate, may_warn, needs_codes

import gfra_torch as gfra
from gfra_torch.detection.ep.level_law import LevelLaw

MOVING = gfra.Scenario(power_control="target", target_snr_db=3, max_power_mw=1e9)
POOLED = SMALL.replace(num_ues=500, pilot_pool=16, power_control="none")


def test_a_level_law_averages_the_likelihood_and_keeps_the_posterior_mean():
    law = LevelLaw.start(1e3, 2)
    sinr, matched = torch.tensor([0.7, 9.0], dtype=torch.float64)
    ratio, factor = law(sinr.view(1, 1, 1, 1), matched.view(1, 1, 1, 1), 2, 0)
    levels = law.levels.numpy()
    joint = (
        np.exp(law.log_weights.numpy() + 9 * levels / (1 + 0.7 * levels)) / (1 + 0.7 * levels) ** 2
    )
    assert float(ratio) == pytest.approx(np.log(joint.sum()))
    mean = np.average(levels / (1 + 0.7 * levels), weights=joint)
    assert float(factor / (1 + 0.7 * factor)) == pytest.approx(mean)


def test_it_learns_the_one_level_of_an_array_under_power_control():
    batch = MOVING.replace(num_aps=1, num_antennas=32, num_active=8, pilot_length=24).sample(8)
    receiver = gfra.receiver("unknown-gains")
    law = receiver.with_law(batch.observation.without_gains()).doubt
    level = float(batch.truth.snr.mean())
    assert law.levels[law.log_weights.argmax()] == pytest.approx(level, rel=0.25)
    found = receiver(batch.observation)
    assert found.link_snr[:, 0][batch.truth.active].mean() == pytest.approx(level, rel=0.2)


def test_it_makes_far_fewer_errors_than_blind_vb_and_never_reads_the_gains():
    batch = MOVING.sample(24)
    found = estimate("unknown-gains", batch)
    ours, theirs = (
        gfra.measure(each, batch.truth, 3e-3)["common_miss_rate"]
        for each in (found, estimate("vb", batch, blind=True))
    )
    assert ours < 0.7 * theirs
    auto = gfra.receiver("auto")
    assert torch.equal(auto(batch.observation.without_gains()).score, found.score)
    assert auto.ran == "unknown-gains"


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"profile": "unsynchronised"},
        {"num_subcarriers": 6, "subcarrier_spacing_hz": 120e3, "profile": "urban"},
    ],
    ids=str,
)
def test_one_window_shows_whether_there_are_delays_and_the_back_ends_agree(settings):
    batch = SMALL.replace(num_aps=8, **settings).sample(1)
    compiled, plain = (estimate("unknown-gains", batch, backend=b) for b in ("compiled", "torch"))
    assert errors(compiled, batch) == (0, 0) and bool(compiled.modes.numel()) == bool(settings)
    assert compiled.backend == "compiled rounds"
    torch.testing.assert_close(compiled.score, plain.score, rtol=0.02, atol=0.05)
    torch.testing.assert_close(compiled.link_snr, plain.link_snr, rtol=0.05, atol=0.01)


@needs_codes
@pytest.mark.parametrize("profile", [None, "urban"])
def test_packets_arrive_with_no_gains_and_an_estimated_noise_power(profile):
    batch = SMALL.replace(payload_bits=24, num_symbols=48, profile=profile).sample(4)
    with pytest.warns(gfra.InputWarning, match="without gains"):
        observation = gfra.estimate_noise(batch.observation.without_gains())
    found = gfra.receiver("unknown-gains", decode="joint")(observation)
    assert torch.equal(found.payload.bool(), batch.truth.payload)
    with pytest.raises(gfra.InputError, match="unknown-gains"):
        gfra.receiver("vb", decode="joint")(observation)


def test_a_pools_truth_is_that_of_its_pilots():
    batch = POOLED.replace(
        pilot_length=12, min_pilot_length=20, max_pilot_length=24, max_power_mw=1e4
    ).sample(20)
    observation, truth = batch.observation, batch.truth
    assert observation.snr is None and truth.active.shape == (20, 16)
    assert (truth.picks.pilot >= 0).sum(1).tolist() == [4] * 20 and truth.active.sum(1).min() < 4
    sent = observation.codebook.pilots.T @ truth.channels.cdouble()
    left = observation.received - sent / observation.noise_power.sqrt()[:, None, None]
    assert float(left.abs().square().mean()) == pytest.approx(1, rel=0.1)


def test_collisions_are_as_frequent_as_the_birthday_problem_says():
    experiment = gfra.Experiment(["somp"], POOLED, num_windows=800, chunk_windows=400)
    row = gfra.evaluate(experiment).rows[0]
    assert row["collision_rate_low"] < 1 - (15 / 16) ** 3 < row["collision_rate_high"] < 0.22
    assert row["senders"] == 3200 > row["active"]


@needs_codes
@may_warn("NMSE needs")
def test_either_sender_on_a_pilot_counts_as_delivered():
    batch = POOLED.replace(pilot_pool=1, num_active=2, payload_bits=16, num_symbols=32).sample(1)
    second = batch.truth.picks.payload[batch.truth.picks.pilot >= 0][1]
    found = gfra.Delivery.of(estimate("somp", batch), batch.truth.active, second[None, None].byte())
    row = gfra.measure(dataclasses.replace(found), batch.truth)
    assert (row["packet_loss_rate"], row["wrong_packets"], row["collision_rate"]) == (0.5, 0, 1)


def test_what_needs_known_ues_is_refused_with_a_pool():
    with pytest.raises(gfra.InputError, match="num_scheduled has no effect with pilot_pool"):
        POOLED.replace(num_scheduled=1)
    with pytest.raises(gfra.InputError, match="leave pilot_pool out"):
        gfra.Experiment(["detection-bound"], POOLED)
