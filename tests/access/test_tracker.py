import dataclasses

import numpy as np
import pytest
import torch
from helpers import ROOT, SIZES, SMALL, needs_codes

import gfra_torch as gfra
from gfra_torch.access.activity_chain import Chain
from gfra_torch.core.seeds import Draw
from gfra_torch.core.windowed import collate
from gfra_torch.io.recordings.truth_file import write_recording
from gfra_torch.simulation.traffic.queues import Sending
from gfra_torch.simulation.traffic.settings import arrivals
from gfra_torch.simulation.traffic.site_slots import SiteSlots

WEAK = gfra.Scenario(max_power_mw=6, deployment_seed=0, pilot_seed=0)
TINY = SMALL.replace(deployment_seed=0, pilot_seed=0, max_power_mw=2)


def slots(scenario, senders, packets=None):
    """With the same packet in each slot, unless they are numbered."""
    site = SiteSlots(scenario, Draw(1))
    numbers = packets or [0] * len(senders)
    batches = (
        site.batch(slot, Sending(np.array(ues, int), np.full(len(ues), number)))
        for slot, (ues, number) in enumerate(zip(senders, numbers, strict=True))
    )
    return collate(
        [gfra.Batch(b.observation, dataclasses.replace(b.truth, arrivals=None)) for b in batches]
    )


def bursts(scenario, count, stay):
    traffic = gfra.Traffic(arrivals="bursty", load=scenario.num_ues / 10, stay_probability=stay)
    new = arrivals(traffic, scenario.num_ues, np.random.default_rng(0))
    return slots(scenario, [next(new) for _ in range(count)])


def wrong(receiver, batch):
    return int((receiver(batch.observation).active != batch.truth.active).sum())


def learned(activity, stated=None, delivered=None):
    """A chain after slots in which every decision was sure."""
    chain = Chain.idle(activity.shape[1])
    stated = torch.full_like(chain.belief[:, 0], torch.nan) if stated is None else stated
    for slot, active in enumerate(activity):
        arrived = torch.ones_like(active) if delivered is None else delivered[slot]
        chain = chain.after(stated, active.double(), arrived)
    return chain, chain.prior(stated)


def test_senders_that_stay_are_missed_far_less_and_their_stay_is_learned():
    batch = bursts(WEAK, 100, 0.9)
    tracker = gfra.Tracker(gfra.receiver("evidence"))
    assert wrong(tracker, batch) < 0.5 * wrong(tracker.receiver, batch)
    assert tracker.stay_probability == pytest.approx(0.9, abs=0.03)


def test_independent_slots_lose_nothing():
    batch = bursts(WEAK, 60, 0.1)
    tracker = gfra.Tracker(gfra.receiver("evidence"))
    assert wrong(tracker, batch) <= 1.02 * wrong(tracker.receiver, batch)


def test_a_period_is_learned():
    activity = (torch.arange(61)[:, None] - torch.arange(70)) % 7 == 0
    prior = learned(activity[:-1])[1]
    assert (prior[activity[-1]] > 0.9).all() and (prior[~activity[-1]] < 0.02).all()


def test_a_retry_after_a_back_off_is_expected_and_only_after_a_failure():
    generator = torch.Generator().manual_seed(0)
    activity = torch.rand(61, 300, generator=generator) < 0.03
    delivered = torch.rand(61, 300, generator=generator) < 0.7
    for slot in range(3, 61):
        activity[slot] |= activity[slot - 3] & ~delivered[slot - 3]
    prior = learned(activity[:-1], delivered=delivered)[1].nan_to_num(0.03)
    last = activity[-4] & ~activity[-3] & ~activity[-2]
    assert prior[last & ~delivered[-4]].min() > 0.8 > 0.1 > prior[last & delivered[-4]].max()


def test_stated_priors_stay_where_the_slots_add_nothing_and_scheduled_ones_always():
    stated = torch.tensor([0.4, 0.02, 1, 0] * 50, dtype=torch.float64)
    activity = torch.rand(100, 200, generator=torch.Generator().manual_seed(0)) < stated
    assert torch.equal(learned(activity, stated)[1], stated)
    assert torch.equal(learned(activity[:1].expand(50, -1), stated)[1][2::4], stated[2::4])


def test_no_ue_is_trapped_as_active_or_as_silent():
    batch = slots(TINY.replace(num_active=20, max_power_mw=20), [[1, 2, 3]] * 150 + [[4, 5]])
    found = gfra.Tracker(gfra.receiver("evidence"))(batch.observation)
    assert found.active[-1].nonzero()[:, 0].tolist() == [4, 5]


def test_with_no_evidence_a_belief_fades():
    chain, prior = learned(torch.arange(100).expand(200, -1) < 10)
    stated = torch.full_like(prior, torch.nan)
    for _ in range(30):
        chain = chain.after(stated, prior.nan_to_num(1e-4), torch.ones(100, dtype=torch.bool))
        prior = chain.prior(stated)
    assert prior[:10].max() < 0.3


@pytest.mark.filterwarnings("ignore::gfra_torch.InputWarning")
@pytest.mark.parametrize(
    ("name", "options", "settings"),
    [
        ("evidence", {}, {}),
        ("auto", {}, {"profile": "urban"}),
        ("amp-central", {}, {}),
        ("robust", {"links_per_ap": 9}, {"links_per_ap": 12}),
        pytest.param(
            "evidence",
            {"decode": "joint"},
            {"payload_bits": 24, "num_symbols": 24},
            marks=needs_codes,
        ),
    ],
)
def test_neither_the_split_of_calls_nor_saving_changes_a_result(tmp_path, name, options, settings):
    observation = bursts(TINY.replace(num_active=20, **settings), 9, 0.9).observation
    whole, first, second, third = (gfra.Tracker(gfra.receiver(name, **options)) for _ in range(4))
    expected = whole(observation)
    parts = [first(observation[:1]), first(observation[1:4])]
    first.save(tmp_path / "memory.safetensors")
    parts.append(second.load(tmp_path / "memory.safetensors")(observation[4:7]))
    torch.save(second.state_dict(), tmp_path / "state.pt")
    third.load_state_dict(torch.load(tmp_path / "state.pt"))
    parts.append(third(observation[7:]))
    assert torch.equal(torch.cat([part.score for part in parts]), expected.score)
    assert torch.equal(torch.cat([part.channels for part in parts]), expected.channels)
    assert third.num_slots == 9
    third.reset()
    assert torch.equal(third(observation[:4]).score, expected.score[:4])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"num_ues": 25}, "num_ues 24"),
        ({"num_aps": 4}, "num_aps 5"),
        ({"pilot_seed": 1}, "other UEs"),
    ],
)
def test_another_network_is_refused_and_the_memory_stays(change, words):
    tracker = gfra.Tracker(gfra.receiver("evidence"))
    tracker(TINY.sample(2).observation)
    with pytest.raises(gfra.InputError, match=words):
        tracker(TINY.replace(**change).sample(1).observation)
    assert tracker.num_slots == 2


def test_what_cannot_be_tracked_or_hold_a_tracker_is_refused():
    observation = TINY.sample(1).observation
    tracker = gfra.Tracker(gfra.receiver("evidence"))
    refusals = {
        "takes no prior": lambda: gfra.Tracker(gfra.receiver("vb"))(observation),
        "genie": lambda: gfra.Tracker(gfra.receiver("detection-bound")),
        "another Tracker": lambda: gfra.Tracker(tracker),
        "packet receiver": lambda: gfra.PacketReceiver(tracker),
        "TrafficExperiment": lambda: gfra.Experiment([tracker]),
        "calibration": lambda: gfra.calibrate_threshold(tracker, observation, 0.1),
    }
    for words, attempt in refusals.items():
        with pytest.raises(gfra.InputError, match=words):
            attempt()


def test_the_receivers_settings_are_the_trackers():
    tracker = gfra.Tracker(gfra.receiver("evidence")).use_backend("torch")
    tracker.threshold = 1e3
    found = tracker(TINY.sample(2).observation)
    assert found.backend == "torch" and tracker.receiver.threshold == 1e3 and not found.active.any()


@needs_codes
class TestRetries:
    SCENARIO = WEAK.replace(payload_bits=80, max_power_mw=3)
    UES = tuple(range(0, 200, 10))

    def delivered(self, batch, tracks=True):
        receiver = gfra.receiver("evidence", decode="joint")
        found = (gfra.Tracker(receiver) if tracks else receiver)(batch.observation)
        right = batch.truth.active & (found.payload == batch.truth.payload).all(-1)
        assert not (found.delivered & ~right).any()
        return found.delivered

    def test_tries_add_up(self):
        batch = slots(self.SCENARIO, [self.UES] * 8)
        assert self.delivered(batch).sum() > self.delivered(batch, tracks=False).sum() + 8

    def test_a_new_packet_is_not_harmed_by_the_old_one(self):
        batch = slots(self.SCENARIO, [self.UES] * 8, packets=list(range(8)))
        assert self.delivered(batch).sum() >= self.delivered(batch, tracks=False).sum() - 1

    def test_no_packet_is_delivered_from_memory_alone(self):
        batch = slots(self.SCENARIO, [self.UES, (), (), ()])
        bits = batch.observation.packet_format._sent_bits(batch.truth.payload[0], torch.arange(200))
        sure = dataclasses.replace(
            batch.observation[1:],
            earlier_log_odds=(20.0 * bits - 10).expand(3, -1, -1),
            activity_probability=0.99 * batch.truth.active[:1].float().expand(3, -1),
        )
        found = gfra.receiver("evidence", decode="joint")(sure)
        assert found.log_odds.any() and not found.delivered.any()


def test_detect_tracks_a_recording(cli, tmp_path):
    batch = bursts(WEAK, 40, 0.9)
    write_recording(tmp_path / "slots.npz", batch, {})
    said = cli("detect", "slots.npz", "--track", "--receiver=evidence", "--out=found.npz")
    expected = gfra.Tracker(gfra.receiver("evidence"))(batch.observation)
    assert "senders stay with probability 0." in said
    assert np.array_equal(np.load(tmp_path / "found.npz")["active"], expected.active)


def test_a_released_memory_opens():
    tracker = gfra.Tracker(gfra.receiver("evidence"))
    tracker.load(ROOT / "tests/released/v1.4/tracker.safetensors")
    tracker(gfra.Scenario(**SIZES, pilot_seed=0).sample(1).observation)
    assert tracker.num_slots == 7 and tracker.stay_probability > 0.6
