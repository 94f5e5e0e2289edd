import numpy as np
import oracles
import pytest
import torch
from helpers import SMALL, campus, estimate

import gfra_torch as gfra


def test_probabilities_are_close_to_exact_enumeration():
    tiny = gfra.Scenario(
        num_aps=4,
        num_ues=5,
        activity_probability=0.3,
        window_length=8,
        min_pilot_length=7,
        max_pilot_length=8,
        power_control="target",
        target_snr_db=-3,
        max_power_mw=1e6,
    )
    observation = tiny.sample(24, dtype=torch.complex128).observation
    found = gfra.receiver("evidence", tolerance=1e-4)(observation).score.sigmoid().numpy()
    rates = (found.sum(1) + 1) / (5 + 2)  # as the receiver estimates them
    exact = np.array(
        [oracles.exact_activity(*oracles.arrays(observation, w), rates[w]) for w in range(24)]
    )
    assert ((exact > 0.1) & (exact < 0.9)).sum() > 15, "the problem must leave real doubt"
    assert np.abs(found - exact).mean() < 0.02
    assert np.abs(found - exact).max() < 0.2


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_the_rounds_follow_their_equations(backend):
    """With each column left out of its own covariance, and not by the kernel's downdate."""
    equal = SMALL.replace(min_pilot_length=12, num_ues=8, num_aps=3, max_power_mw=3)
    observation = equal.sample(1, dtype=torch.complex128).observation
    matrix, received, snr, _ = oracles.arrays(observation)
    belief, sinr, rate = np.full(8, 0.1), np.zeros_like(snr), 0.1
    for layer in range(4):
        variance, log_odds = belief * snr / (1 + (1 - belief) * sinr), np.zeros(8)
        for ap, ue in np.ndindex(3, 8):
            others = np.eye(12) + (matrix * variance[ap] * (np.arange(8) != ue)) @ matrix.conj().T
            whitened = np.linalg.solve(others, matrix[:, ue]).conj()
            sinr[ap, ue] = snr[ap, ue] * (whitened @ matrix[:, ue]).real
            energy = snr[ap, ue] * np.sum(abs(whitened @ received[ap]) ** 2)
            log_odds[ue] += energy / (1 + sinr[ap, ue]) - 2 * np.log1p(sinr[ap, ue])
        rate = (belief.sum() + 1) / 10 if layer else rate
        log_odds += np.log(rate / (1 - rate))
        belief = (belief + 1 / (1 + np.exp(-log_odds))) / 2
    found = gfra.receiver("evidence", num_iterations=4, tolerance=0, backend=backend)(observation)
    np.testing.assert_allclose(found.score[0], log_odds, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("changes", [{"max_power_mw": 20}, {"num_active": 60}])
def test_it_is_near_both_bounds(changes):
    names = ["evidence", "detection-bound"]
    experiment = gfra.Experiment(names, gfra.Scenario(**changes), num_windows=96)
    ours, bound = gfra.evaluate(experiment).rows
    errors = [row["misses"] + row["false_alarms"] for row in (ours, bound)]
    assert 10 < errors[1] <= errors[0] + 3 < 1.5 * errors[1] + 3
    assert 0 < ours["nmse_db"] - bound["nmse_db"] < 0.3


def test_it_stays_quiet_when_nobody_sends():
    assert not estimate("evidence", gfra.Scenario(num_active=0).sample(32)).active.any()


@pytest.mark.parametrize("measured", [False, True])
def test_it_stays_right_without_power_control(measured):
    batch = (campus() if measured else gfra.Scenario()).replace(power_control="none").sample(16)
    ours, bound = (estimate(name, batch).offset for name in ("evidence", "detection-bound"))
    assert (ours != batch.truth.offset).sum() <= (bound != batch.truth.offset).sum() + 3


def test_windows_leave_the_batch_as_they_settle():
    receiver, sizes = gfra.receiver("evidence"), []
    receiver.fusion.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    receiver(SMALL.replace(max_power_mw=2).sample(32).observation)
    assert sizes[0] == 32 > sizes[-1]
    assert sizes == sorted(sizes, reverse=True)
