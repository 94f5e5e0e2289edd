"""No shipped network does much worse than the fixed algorithm that it unfolds."""

import dataclasses
import math
import random

import pytest
import torch
from helpers import SMALL, estimate, may_warn

import gfra_torch as gfra

FIXED = {
    "unfolded-paper": "vb",
    "unfolded-vb": "vb",
    "unfolded-evidence": "evidence",
    "unfolded-robust": "robust",
    "unfolded-neural": "robust",
}
# Half of its UEs send, which layers that were trained on sparse activity take for noise.
CROWD = gfra.Scenario(
    num_aps=2, num_antennas=150, num_ues=14, num_active=7, window_length=12, pilot_length=10
).replace(area_side_m=350)
# Faint senders, which lie below the threshold that the paper's network has learned.
FAINT = gfra.Scenario(
    num_aps=2, num_antennas=16, num_ues=40, num_active=10, window_length=24, pilot_length=24
).replace(area_side_m=350, power_control="target", target_snr_db=-8, max_power_mw=1e9)


def random_system(seed):
    rng = random.Random(seed)

    def between(low, high):
        return round(math.exp(rng.uniform(math.log(low), math.log(high))))

    while True:
        aps, antennas, ues, length = (
            between(1, 40),
            between(1, 256),
            between(12, 150),
            between(8, 48),
        )
        if aps * ues * length * (length + 4 * antennas) <= 4e5:  # larger ones take seconds
            break
    powers = [
        {"power_control": "target", "target_snr_db": rng.uniform(-12, 25), "max_power_mw": 1e12},
        {"power_control": "none", "max_power_mw": between(1, 200)},
        {"max_power_mw": between(1, 2000)},
    ]
    return gfra.Scenario(
        num_aps=aps,
        num_antennas=antennas,
        num_ues=ues,
        num_active=min(between(2, 1.5 * length), ues // 2),
        window_length=length + rng.choice([0, 2]),
        pilot_length=length,
        area_side_m=round(300 * aps**0.5),
        profile=rng.choice([None, "urban"]),
        **rng.choice(powers),
    )


def wrong(receiver, batch, **options):
    return int((estimate(receiver, batch, **options).active != batch.truth.active).sum())


@pytest.mark.parametrize("seed", range(20))
@may_warn("reports nearly all")
def test_a_network_makes_at_most_half_as_many_errors_again_at_any_size(seed):
    batch = random_system(seed).sample(4, seed)
    fixed = {name: wrong(name, batch) for name in set(FIXED.values())}
    for network, name in FIXED.items():
        assert wrong(network, batch) <= 1.5 * fixed[name] + 3, network


@pytest.mark.parametrize(
    ("network", "scenario"),
    [("unfolded-paper", FAINT), ("unfolded-evidence", CROWD), ("unfolded-robust", CROWD)],
)
@may_warn("trained for other sizes")
def test_where_the_layers_fail_the_scores_are_the_fixed_algorithms(network, scenario):
    batch = scenario.sample(3, dtype=torch.complex128)
    assert wrong(network, batch, fallback=False) > wrong(FIXED[network], batch) + 6
    ours, fixed = estimate(network, batch), estimate(FIXED[network], batch)
    torch.testing.assert_close(ours.score, fixed.score, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(ours.channels, fixed.channels)


@pytest.mark.parametrize("network", FIXED)
def test_at_the_papers_size_the_layers_own_answer_stands(network):
    batch = gfra.Scenario(pilot_length=24, max_power_mw=200).sample(3)
    assert torch.equal(
        estimate(network, batch).score, estimate(network, batch, fallback=False).score
    )


def test_a_network_in_doubt_stays_where_vb_is_worse():
    batch = gfra.Scenario(num_aps=10, area_side_m=700, pilot_length=24, num_active=60).sample(3)
    assert wrong("unfolded-vb", batch) < 0.6 * wrong("vb", batch)


@pytest.mark.parametrize("factor", [None, 1e-8, 1e8])
def test_the_papers_network_is_guarded_with_only_the_gains_ratios_or_none(factor):
    batch = FAINT.sample(3)
    snr = None if factor is None else factor * batch.observation.snr
    batch = gfra.Batch(dataclasses.replace(batch.observation, snr=snr), batch.truth)
    assert wrong("unfolded-paper", batch) <= 1.5 * wrong("vb", batch) + 3


@pytest.mark.parametrize(
    ("network", "scenario"),
    [
        ("unfolded-paper", FAINT.replace(num_aps=1, num_active=20, target_snr_db=-12)),
        (
            "unfolded-robust",
            CROWD.replace(num_aps=12, num_antennas=9, num_active=3, gain_bias_db=7),
        ),
    ],
)
def test_an_answer_of_silence_does_not_stand_in_a_window_with_power(network, scenario):
    batch = scenario.sample(6)
    assert wrong(network, batch) <= wrong(FIXED[network], batch) + 3


def test_the_neural_layers_may_not_overturn_many_of_robusts_decisions():
    batch = SMALL.replace(profile="urban", num_active=6).sample(3)
    network = gfra.receiver("unfolded-neural")
    network.decision.level.raw += 1e3  # its fit stays good, but it reports nobody
    torch.testing.assert_close(
        network(batch.observation).score, estimate("robust", batch).score, rtol=1e-3, atol=1e-2
    )


def test_a_sender_beyond_the_neural_layers_dynamic_range_is_found():
    quiet = gfra.Scenario(num_aps=2, num_antennas=4, num_ues=30, num_active=4, area_side_m=300)
    batch = quiet.replace(power_control="target", target_snr_db=10, max_power_mw=1e9).sample(6)
    observation = batch.observation
    first = batch.truth.active.int().argmax(1)
    window = torch.arange(6)
    column = observation.codebook.first_column[first] + batch.truth.offset[window, first]
    pilot = observation.codebook.matrix.T[column].to(observation.received)
    fading = torch.randn(6, 2, 1, 4, dtype=pilot.dtype, generator=torch.Generator().manual_seed(0))
    snr = observation.snr.clone()
    snr[window, :, first] = 1e9
    received = observation.received + 1e9**0.5 * pilot[:, None, :, None] * fading
    batch = gfra.Batch(dataclasses.replace(observation, received=received, snr=snr), batch.truth)
    assert wrong("unfolded-neural", batch) <= 1.5 * wrong("robust", batch) + 3
