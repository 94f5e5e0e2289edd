"""The published baselines and the bounds."""

import numpy as np
import oracles
import pytest
import torch
from helpers import SMALL, estimate, relative_error

import gfra_torch as gfra


def test_the_mmse_genie_is_the_posterior_on_the_true_columns():
    batch = SMALL.sample(1, dtype=torch.complex128)
    matrix, received, snr, _ = oracles.arrays(batch.observation)
    used = batch.observation.codebook.support(batch.truth.offset)[0].numpy()
    mean = estimate("mmse-genie", batch).mean[0].numpy()
    expected = [
        oracles.posterior(matrix[:, used], z, rho[used])[0]
        for z, rho in zip(received, snr, strict=True)
    ]
    assert relative_error(mean[:, used], np.array(expected)) < 1e-10
    assert not mean[:, ~used].any()


def test_genies_ignore_the_flaws_in_what_receivers_are_told():
    flawed = SMALL.replace(gain_error_db=6, gain_bias_db=3, noise_error_db=-4)
    clean, told = (estimate("mmse-genie", each.sample(4)).channels for each in (SMALL, flawed))
    assert relative_error(told, clean) < 1e-4


@pytest.mark.parametrize("control", ["all", "none"])
def test_the_bound_is_each_ues_odds_given_all_others(control):
    batch = SMALL.replace(power_control=control).sample(2, dtype=torch.complex128)
    found = estimate("detection-bound", batch, activity_rate=0.2).score[1]
    matrix, received, snr, owners = oracles.arrays(batch.observation, 1)
    used = batch.observation.codebook.support(batch.truth.offset)[1].numpy()
    for ue in range(SMALL.num_ues):
        others, own = used & (owners != ue), np.flatnonzero(owners == ue)
        with_column = [others | (np.arange(len(used)) == column) for column in own]
        silent, *sending = (
            oracles.log_likelihood(matrix, received, snr * x) for x in [others, *with_column]
        )
        expected = np.logaddexp.reduce(sending) - silent + np.log(0.2 / 0.8 / len(own))
        assert found[ue] == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_covariance_ml_ends_at_a_minimum_of_its_objective():
    observation = SMALL.sample(1, dtype=torch.complex128).observation
    found = gfra.receiver("covariance-ml", num_iterations=500, tolerance=1e-7)(observation)
    share = 0.2 * found.column_score[0].exp().numpy()
    matrix, received, snr, _ = oracles.arrays(observation)
    best = oracles.log_likelihood(matrix, received, snr * share)
    for step in np.vstack([np.eye(len(share)), -np.eye(len(share))]):
        moved = (share + 0.01 * step).clip(0)
        assert oracles.log_likelihood(matrix, received, snr * moved) < best + 1e-3


def test_the_baselines_are_as_good_as_published_and_evidence_is_better():
    """Their authors' code misses 4.0, 1.6 and 2.6 % here. The margin is for so few windows."""
    published = {"amp-distributed": 0.04, "amp-central": 0.016, "covariance-ml": 0.026}
    scenario = gfra.Scenario(pilot_length=24, num_active=60)
    *rows, ours = gfra.evaluate(
        gfra.Experiment([*published, "evidence"], scenario, num_windows=192)
    ).rows
    for row in rows:
        assert row["common_miss_rate_low"] < 1.4 * published[row["receiver"]]
        assert ours["common_miss_rate"] < row["common_miss_rate"] < 2 * published[row["receiver"]]
