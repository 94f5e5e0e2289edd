import dataclasses
import warnings

import pytest
import torch

import gfra_torch as gfra


@pytest.mark.parametrize("changes", [{}, {"power_control": "none"}, {"num_active": 0}])
def test_the_noise_is_estimated_within_half_a_db(changes):
    observation = gfra.Scenario(**changes).sample(6).observation
    found = gfra.estimate_noise(observation.with_noise(observation.noise_power * 1e5))
    assert (10 * (found.noise_power / observation.noise_power).log10()).abs().max() < 0.5


def test_an_ap_with_more_noise_gets_its_own_estimate():
    observation = gfra.Scenario(num_aps=6, num_active=5).sample(16).observation
    gain = torch.tensor([1, 1, 1, 30, 1, 1.0])
    louder = dataclasses.replace(observation, noise_power=observation.noise_power * gain)
    found = gfra.estimate_noise(louder.with_noise(observation.noise_power))
    assert (10 * (found.noise_power / louder.noise_power).log10()).abs().max() < 1


def test_a_blind_estimate_works_with_power_control_and_says_that_it_is_rough():
    observation = gfra.Scenario().sample(2).observation
    with pytest.warns(gfra.InputWarning, match="without gains"):
        found = gfra.estimate_noise(dataclasses.replace(observation, snr=None))
    assert (10 * (found.noise_power / observation.noise_power).log10()).abs().max() < 2.5


@pytest.mark.parametrize("control", ["all", "none"])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("wrong", ["gains", "noise_power", "received"])
def test_a_wrong_unit_is_noticed(control, factor, wrong):
    observation = gfra.Scenario(power_control=control).sample(4).observation
    changed = {
        "gains": dataclasses.replace(observation, snr=observation.snr * factor),
        "noise_power": observation.with_noise(observation.noise_power * factor),
        "received": dataclasses.replace(observation, received=observation.received * factor**0.5),
    }
    with pytest.warns(gfra.InputWarning, match="share one unit"):
        gfra.check_power(changed[wrong])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"num_active": 0},
        {"num_active": 1},
        {"num_active": 100},
        {"gain_error_db": 3},
        {"power_control": "none"},
        {"power_control": "none", "num_active": 60},
        {"max_power_mw": 1},
    ],
)
def test_right_units_raise_no_warning(changes):
    observation = gfra.Scenario(**changes).sample(4).observation
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gfra.InputWarning)
        for part in (observation, observation[:1]):
            gfra.check_power(part)
    assert not caught
