import dataclasses
import warnings

import numpy as np
import pytest
import torch
from helpers import SMALL, own_site

import gfra_torch as gfra

SITE = SMALL.replace(deployment_seed=0, pilot_seed=0)
UNEQUAL = SITE.replace(power_control="fractional", power_exponent=0.5).as_plan()


def planned(plan, **settings):
    return gfra.Scenario(plan=plan, num_active=4, **settings)


def test_a_saved_plan_keeps_the_travel_time(tmp_path):
    SITE.as_plan().save(tmp_path / "plan.npz")
    wanted = SITE.replace(travel_time=True).sample(2)
    found = planned(tmp_path / "plan.npz", travel_time=True).sample(2)
    assert wanted.truth.arrivals.delays.abs().max() > 0.5
    torch.testing.assert_close(found.truth.arrivals.delays, wanted.truth.arrivals.delays)


def test_gains_without_distances_say_that_a_profile_loses_its_travel_time():
    bare = dataclasses.replace(UNEQUAL, distance_m=None)
    table = np.random.default_rng(0).uniform(-120, -100, (30, 5))
    for make in (lambda **s: planned(bare, **s), lambda **s: own_site(gain_table=table, **s)):
        with pytest.warns(gfra.InputWarning, match="profile runs without its travel time"):
            make(profile="urban")
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            make(profile="urban", travel_time=False)
        with pytest.raises(gfra.InputError, match="travel_time needs"):
            make(travel_time=True)


def test_the_largest_power_scales_a_plan_of_the_papers_rule_and_replaces_no_other():
    snr = [planned(SITE.as_plan(), max_power_mw=mw).sample(1).truth.snr for mw in (99, 100)]
    torch.testing.assert_close(snr[0], 0.99 * snr[1])
    with pytest.raises(gfra.InputError, match=r"max_power_mw .* plan"):
        planned(UNEQUAL, max_power_mw=99)
    ruled = planned(UNEQUAL, max_power_mw=99, power_control="fractional", power_exponent=1)
    torch.testing.assert_close(ruled.sample(1).truth.snr, snr[0])


@pytest.mark.parametrize(
    ("scenario", "name", "values", "other"),
    [
        (SMALL.replace(mean_power_mw=1), "max_power_mw", [10, 100], "mean_power_mw"),
        (planned(SITE.replace(max_power_mw=20).as_plan()), "max_power_mw", [100, 101], "plan"),
        (planned(UNEQUAL), "power_control", ["all", "none"], "plan"),
        (SMALL, "roll_off", [0.25, 0.5], "delays"),
        (SMALL.replace(timing_error_ns=100), "num_paths", [6, 8], "delay_spread_ns"),
    ],
)
@pytest.mark.filterwarnings("ignore::gfra_torch.InputWarning")
def test_a_setting_that_would_give_equal_or_mislabelled_rows_cannot_be_varied(
    scenario, name, values, other
):
    with pytest.raises(gfra.InputError, match=f"{name} .*{other}"):
        gfra.Experiment(["evidence"], scenario, {name: values})
    if name != "power_control":
        with pytest.raises(gfra.InputError, match=f"{name} .*{other}"):
            gfra.SimulatedData(scenario, {name: values})


def test_the_largest_power_still_caps_a_target_under_a_mean_power():
    target = SMALL.replace(mean_power_mw=1, power_control="target", target_snr_db=10)
    rows = gfra.evaluate(
        gfra.Experiment(["mmse-genie"], target, {"max_power_mw": [1, 1e3]}, num_windows=4)
    ).rows
    assert abs(rows[0]["nmse_db"] - rows[1]["nmse_db"]) > 0.1
