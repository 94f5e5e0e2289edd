import math

import numpy as np
import pytest
import torch
from helpers import SMALL
from scipy import special, stats

import gfra_torch as gfra
from gfra_torch.core.seeds import Draw
from gfra_torch.simulation.traffic.queues import Aloha, CollisionChannel, Delivered, Queues, Sending
from gfra_torch.simulation.traffic.settings import arrivals
from gfra_torch.simulation.traffic.site_slots import SiteSlots


def on_collision_channel(num_ues, num_slots, num_channels=1, **settings):
    """The latencies of all deliveries, the packets that arrived, and the queues."""
    traffic = gfra.Traffic(**settings)
    random = np.random.default_rng(0)
    queues, new = Queues(traffic, num_ues, random), arrivals(traffic, num_ues, random)
    channel = CollisionChannel(Aloha(num_channels), traffic.frame_slots, random)
    latencies, arrived = [], 0
    for slot in range(num_slots):
        arrived += len(ues := next(new))
        latencies += queues.end(channel(slot, queues.begin(ues))).tolist()
    return latencies, arrived, queues


def activity(num_slots, num_ues, **settings):
    new = arrivals(gfra.Traffic(**settings), num_ues, np.random.default_rng(0))
    return np.array([np.bincount(next(new), minlength=num_ues) for _ in range(num_slots)])


@pytest.mark.parametrize(("load", "channels"), [(0.5, 1), (1, 1), (2, 1), (4, 4)])
def test_slotted_aloha_has_its_textbook_throughput_with_a_peak_of_one_over_e(load, channels):
    latencies, *_ = on_collision_channel(500, 4000, channels, load=load)
    assert len(latencies) / 4000 == pytest.approx(load * math.exp(-load / channels), rel=0.05)


@pytest.mark.parametrize(
    ("copies", "threshold", "margin"),
    [(2, 0.5, 0.15), (3, 0.818, 0.07), ([0, 0.5, 0.28, 0, 0, 0, 0, 0.22], 0.938, 0.07)],
)
def test_repetition_with_cancellation_tips_over_at_livas_thresholds(copies, threshold, margin):
    def loss(load):
        settings = {"load": load, "copies": copies, "frame_slots": 2500, "queue_length": 1}
        latencies, _, queues = on_collision_channel(60_000, 5000, **settings)
        return queues.losses.given_up / (queues.losses.given_up + len(latencies))

    assert loss(threshold - margin) < 0.01 < 0.1 < loss(threshold + 1.5 * margin)


def test_every_packet_is_delivered_lost_or_waiting_and_none_is_late():
    protocol = {"max_tries": 4, "ack_slots": 1, "ack_loss": 0.3, "backoff_slots": 3}
    more = {"backoff_factor": 2, "frame_slots": 3, "copies": [0.5, 0.5], "deadline_slots": 25}
    latencies, arrived, queues = on_collision_channel(
        6, 1500, load=0.7, queue_length=2, **protocol, **more
    )
    losses = vars(queues.losses).values()
    assert all(losses) and max(latencies) == 25
    assert arrived == len(latencies) + sum(losses) + queues.num_waiting


def sent_slots(heard_in, **settings):
    """When one UE sends its one packet."""
    queues = Queues(gfra.Traffic(**settings), 1, np.random.default_rng(1))
    sent = []
    for slot in range(400):
        sending = queues.begin(np.zeros(int(slot == 0), int))
        sent += [slot] * len(sending.ues)
        some = slice(None if slot in heard_in else 0)
        queues.end(
            Delivered(
                sending.ues[some], sending.packets[some], np.ones(1, bool)[: len(sending.ues[some])]
            )
        )
    return sent


def test_retries_wait_for_the_acknowledgement_and_stop_with_it():
    assert sent_slots([], max_tries=3, ack_slots=2) == [0, 3, 6]
    assert sent_slots([3], max_tries=3, ack_slots=2) == [0, 3]
    assert sent_slots([0], max_tries=3, ack_loss=1) == [0, 1, 2]
    assert sent_slots([], max_tries=9, ack_slots=2, deadline_slots=6) == [0, 3]
    waits = np.diff(sent_slots([], max_tries=100, backoff_slots=2))
    assert set(waits) == {1, 2, 3}
    waits = np.diff(sent_slots([], max_tries=7, backoff_slots=2, backoff_factor=2))
    assert (waits <= 1 + 2 * 2 ** np.arange(6)).all() and waits.max() > 9


def test_each_kind_of_arrivals_has_its_law():
    poisson = activity(2000, 50, load=5).sum(1)
    assert poisson.mean() == pytest.approx(5, rel=0.04) == poisson.var()
    on = activity(2000, 50, arrivals="bursty", load=5, stay_probability=0.8) > 0
    assert on.mean() == pytest.approx(0.1, rel=0.08)
    assert on[1:][on[:-1]].mean() == pytest.approx(0.8, abs=0.02)
    periodic = activity(100, 50, arrivals="periodic", load=5)
    assert (periodic[10:] == periodic[:-10]).all() and (periodic.sum(0) == 10).all()
    burst = activity(500, 3000, arrivals="beta", burst_slots=400)
    assert (burst.sum(0) == 1).all()
    assert stats.kstest((burst.argmax(0) + 0.5) / 400, stats.beta(3, 4).cdf).pvalue > 0.01


@pytest.mark.parametrize("speed", [None, 3.0, 30.0])
def test_fading_carries_over_by_the_speed_at_one_site(speed):
    scenario = SMALL.replace(
        num_active=20,
        num_aps=30,
        speed_m_per_s=speed,
        pilot_length=12,
        min_pilot_length=20,
        max_pilot_length=24,
    )
    site = SiteSlots(scenario, Draw(0))
    first, later = (
        site.batch(slot, Sending(np.arange(n), np.zeros(n, int))) for slot, n in ((4, 24), (6, 20))
    )
    assert torch.equal(first.observation.snr, later.observation.snr)
    a, b = (
        (each.truth.channels / each.observation.channel_unit / each.truth.snr.sqrt()[..., None])[
            :, :, :20
        ]
        for each in (first, later)
    )
    doppler = (speed or 0) * scenario.carrier_frequency_hz / 299_792_458
    expected = special.j0(2 * math.pi * doppler * 2 * scenario.slot_s) if speed else 0
    assert float((a * b.conj()).mean().real) == pytest.approx(expected, abs=0.08)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"stay_probability": 0.5}, "unless arrivals is bursty"),
        ({"arrivals": "beta", "load": 3}, "each UE has one packet"),
        ({"backoff_slots": 3}, "max_tries is 1"),
        ({"copies": 3, "frame_slots": 2}, "frame_slots of at least 3"),
        ({"copies": [0.5, 0.2], "frame_slots": 2}, "add up to 1"),
        ({"lod": 3}, "did you mean 'load'"),
    ],
)
def test_settings_in_vain_or_at_odds_are_refused(settings, words):
    with pytest.raises(gfra.InputError, match=words):
        gfra.Traffic(**settings)


@pytest.mark.parametrize("kind", ["poisson", "bursty", "periodic"])
def test_each_ue_may_have_its_own_load(kind):
    load = np.array([0, 0.05, 0.2, 0.5])
    new = arrivals(gfra.Traffic(arrivals=kind, load=load), 4, np.random.default_rng(0))
    counts = np.bincount(np.concatenate([next(new) for _ in range(40_000)]), minlength=4)
    np.testing.assert_allclose(counts / 40_000, load, rtol=0.2)
