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
