import numpy as np
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, estimate
from scipy import stats

import gfra_torch as gfra
from gfra_torch.planning.prediction.interference import Sinrs
from gfra_torch.planning.prediction.prediction import coverage

SITE = SMALL.replace(max_power_mw=2, deployment_seed=0, pilot_seed=0)
QUICK = {"num_draws": 32}


@pytest.mark.parametrize("sinr", [0.3, 10, 1e4])
@pytest.mark.parametrize("shape", [1, 2, 64])
def test_the_tails_of_one_link_are_a_gamma_variables(sinr, shape):
    thresholds = np.linspace(-20, 20, 41)
    sinrs = Sinrs(*(torch.full((41, 1), float(x), dtype=torch.float64) for x in (sinr, shape)))
    level = thresholds + shape * np.log1p(sinr)
    np.testing.assert_allclose(
        sinrs.miss(torch.tensor(thresholds)), stats.gamma.cdf(level / sinr, shape), rtol=0.1
    )
    expected = stats.gamma.sf(level * (1 + sinr) / sinr, shape)
    np.testing.assert_allclose(sinrs.false_alarm(torch.tensor(thresholds)), expected, rtol=0.1)


def test_the_tail_of_unequal_links_is_that_of_their_partial_fractions():
    values = np.array([300.0, 40, 6, 1])
    factors = [np.prod([v / (v - w) for w in values if w != v]) for v in values]
    expected = np.dot(factors, -np.expm1(-(np.log1p(values).sum() - 6) / values))
    found = Sinrs(torch.tensor(values), torch.ones(4, dtype=torch.float64)).miss(torch.tensor(-6.0))
    assert float(found) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"num_active": 1},
        {"num_active": 12, "num_scheduled": 3, "num_antennas": 1, "max_power_mw": 10},
        {"deployment_seed": None, "pilot_seed": None},
        {"num_active": 20, "activity_probability": [0.4, 0.05] * 12},
        {"profile": "cheap-oscillators"},
        {"angular_spread_deg": 5, "num_antennas": 4},
        {"profile": "urban", "angular_spread_deg": 10, "num_paths": 2},
        {"num_subcarriers": 6, "subcarrier_spacing_hz": 120e3, "delay_spread_ns": 500},
    ],
    ids=str,
)
def test_it_lies_within_a_quarter_of_the_simulated_bound(settings):
    scenario = SITE.replace(**settings)
    count = 400 if {"profile", "delay_spread_ns"} & set(settings) else 2000
    experiment = gfra.Experiment(
        ["air-bound"], scenario, num_windows=count, chunk_windows=200, false_alarm=0.01
    )
    row = gfra.evaluate(experiment).rows[0]
    found = gfra.predict(scenario, 0.01)
    assert row["common_misses"] > 40
    assert found.miss_rate == pytest.approx(row["common_miss_rate"], rel=0.25)


def test_each_ues_rate_is_that_of_the_bound_at_the_predicted_threshold():
    scenario = SITE.replace(power_control="none", max_power_mw=0.3)
    found = gfra.predict(scenario, 0.01)
    batch = scenario.sample(4000)
    options = {"activity_rate": scenario.activity_rate, "threshold": found.threshold}
    reported, sent = estimate("detection-bound", batch, **options).active, batch.truth.active
    measured = (sent & ~reported).sum(0) / sent.sum(0)
    assert measured.max() > 0.3 and measured.min() == 0
    torch.testing.assert_close(found.ue_miss_rates.float(), measured, rtol=0.25, atol=0.02)
    assert float(reported[~sent].float().mean()) == pytest.approx(0.01, rel=0.3)


def test_scheduled_ues_and_those_that_never_send_are_in_no_figure():
    chance = [1.0] * 10 + [0.0] * 6 + [0.3] * 8
    scenario = SITE.replace(num_active=20, activity_probability=chance)
    found = gfra.predict(scenario, 0.02)
    own = found.ue_miss_rates[16:]
    assert found.miss_rate == pytest.approx(float(own.mean()))
    assert found.percentile(50) == own.median() > 0
    batch = scenario.sample(1000)
    reported = estimate("detection-bound", batch, threshold=found.threshold).active[:, 16:]
    silent = ~batch.truth.active[:, 16:]
    assert float(reported[silent].float().mean()) == pytest.approx(0.02, rel=0.3)


def test_a_ue_with_no_link_is_always_missed():
    plan = SITE.as_plan()
    plan.path_gains[:, 3] = 0
    found = gfra.predict(gfra.Scenario(plan=plan, num_active=4), **QUICK)
    assert found.ue_miss_rates[3] == found.worst_miss_rate == 1 > 0.5 > found.percentile(95)


@pytest.mark.parametrize(
    "settings",
    [
        {"rician_factor": 3},
        {"adc_bits": 4},
        {"tone_db": 0},
        {"gain_error_db": 1},
        {"power_control": "active"},
        {"links_per_ap": 5},
    ],
    ids=str,
)
def test_what_is_not_modelled_is_refused_by_name(settings):
    with pytest.raises(gfra.InputError, match=f"does not model {next(iter(settings))}"):
        gfra.predict(SITE.replace(**settings))


def test_no_ue_is_the_worst_where_every_window_is_a_new_drop():
    found = gfra.predict(SMALL, **QUICK)
    with pytest.warns(gfra.InputWarning, match="deployment_seed"):
        _ = found.ue_miss_rates
    with pytest.raises(gfra.InputError, match="set deployment_seed"):
        _ = found.worst_miss_rate
    assert gfra.predict(SMALL.replace(deployment_seed=0), **QUICK).worst_miss_rate > 0
    with pytest.raises(gfra.InputError, match="one site"):
        gfra.dimension(SMALL, 1e-3, of="worst")


@pytest.mark.parametrize(
    ("scenario", "setting"),
    [
        (SITE, "max_power_mw"),
        (SITE.replace(max_power_mw=1e4), "max_power_mw"),
        (gfra.Scenario(plan=SITE.as_plan(), num_active=4), "mean_power_mw"),
        (SITE.replace(power_control="target", target_snr_db=0, max_power_mw=1e6), "target_snr_db"),
    ],
)
def test_the_least_power_meets_the_target_and_a_little_less_does_not(scenario, setting):
    found = gfra.dimension(scenario, 1e-4, of=90, **QUICK)
    less = found.value - 0.1 if setting.endswith("db") else 0.98 * found.value
    assert found.setting == setting and found.prediction.percentile(90) <= 1e-4
    assert gfra.predict(scenario.replace(**{setting: less}), **QUICK).percentile(90) > 1e-4


def test_a_share_is_not_taken_for_a_percentage(cli):
    with pytest.raises(gfra.InputError, match=r"percent is a percentage .* give 95$"):
        gfra.predict(SITE, **QUICK).percentile(0.95)
    with pytest.raises(gfra.InputError, match="give 100 or 1%"):
        gfra.dimension(SITE, 1e-3, of=1)
    words = "predict", *SMALL_FLAGS, "--num-draws=4", "--target=1e-4", "--most=1", "--of"
    assert cli(*words, 0.95, fails=True).endswith("give 95")
    assert "for 1 % of the UEs" in cli(*words, "1%")


@pytest.mark.parametrize(
    ("sizes", "options", "words"),
    [
        ({}, {"num_draws": 10**9}, "num_draws must be at most 100,000"),
        ({"num_ues": 2000}, {"num_draws": 10**5}, "lower num_draws"),
        ({"window_length": 4000}, {}, "lower num_aps, num_ues or window_length"),
        ({}, {"find": "num_aps", "most": 1e9}, "most must be at least 1 and at most 4096"),
        ({}, {"find": "pilot_length", "most": 4000}, "pilot_length at 4000.*give a lower most"),
        ({}, {"most": 1e30, **QUICK}, "max_power_mw at 1e.30.*give a lower most"),
    ],
)
def test_what_is_too_large_is_refused_by_the_setting_that_helps(sizes, options, words):
    with pytest.raises(gfra.InputError, match=words):
        gfra.dimension(SITE.replace(**sizes), 1e-3, **options)


def test_the_least_counts_meet_the_target_and_one_less_does_not():
    found = gfra.dimension(SITE, 0.02, "pilot_length", **QUICK)
    scenario = found.prediction.scenario
    assert scenario.window_length == scenario.min_pilot_length + 3 == found.value > 12
    assert found.miss_rate <= 0.02
    assert gfra.dimension(SITE, 0.02, "pilot_length", most=found.value - 1, **QUICK).value is None
    places = np.random.default_rng(0).uniform(0, 400, (40, 2))
    given = SITE.replace(
        num_aps=20, ap_positions=places[:16], ue_positions=places[16:], area_side_m=1000.0
    )
    found = gfra.dimension(given, 0.02, "num_aps", **QUICK)
    assert (
        gfra.predict(given.replace(ap_positions=places[: found.value - 1]), **QUICK).miss_rate
        > 0.02
        >= found.miss_rate
    )


@pytest.mark.parametrize("settings", [{}, {"profile": "urban", "angular_spread_deg": 10}], ids=str)
def test_the_map_at_a_ues_place_has_that_ues_rate(settings):
    scenario = SITE.replace(power_control="none", max_power_mw=0.3, shadowing_db=0, **settings)
    predicted = gfra.predict(scenario, 0.01)
    found = coverage(scenario, predicted.threshold)
    x, y = (
        (line - at[:, None]).abs().argmin(1) for line, at in zip(found[:2], found.ues, strict=True)
    )
    assert (
        found.miss_rates[y, x] - predicted.ue_miss_rates
    ).abs().mean() < 0.2 * predicted.miss_rate
    assert predicted.worst_miss_rate > 0.2


def test_the_program_dimensions_draws_and_says_when_nothing_will_do(cli, tmp_path):
    words = "predict", *SMALL_FLAGS, "--num-draws=16", "--target=1e-4", "--of"
    assert "The least max_power_mw" in cli(*words, "worst", "--map=map.png", "--out=ues.csv")
    assert (tmp_path / "map.png").exists()
    assert np.loadtxt("ues.csv", delimiter=",", skiprows=1)[:, 1].max() == pytest.approx(
        1e-4, rel=0.05
    )
    assert "No max_power_mw up to 1 gives a miss rate of 0.0001 for 95 %" in cli(
        *words, 95, "--most=1"
    )
    assert "find needs a target" in cli("predict", "--find=num_aps", fails=True)


def test_a_sweep_counts_each_ues_misses(tmp_path):
    experiment = gfra.Experiment(["evidence"], SITE, num_windows=64, figures=["ue_misses"])
    results = gfra.evaluate(experiment, tmp_path)
    batches = [SITE.sample(32, index=index) for index in range(2)]
    missed = sum((b.truth.active & ~estimate("evidence", b).active).sum(0) for b in batches)
    assert results.curve("ue_misses", 0, 0)[:, 2].tolist() == missed.tolist() != [0] * 24
    written = np.loadtxt(tmp_path / "ue_misses.csv", delimiter=",", skiprows=1, usecols=4)
    assert written.tolist() == missed.tolist() and (tmp_path / "ue_misses.png").exists()
