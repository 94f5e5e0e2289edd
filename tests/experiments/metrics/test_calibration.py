import pytest
from helpers import SMALL

import gfra_torch as gfra
from gfra_torch.experiments.metrics.fronthaul import fronthaul


@pytest.mark.parametrize("control", ["all", "none"])
@pytest.mark.parametrize("entry", [{"name": "vb", "num_iterations": 50}, {"name": "evidence"}])
def test_the_false_alarm_rate_on_fresh_windows_meets_the_target(entry, control):
    site = SMALL.replace(power_control=control, pilot_seed=0, deployment_seed=0, max_power_mw=5)
    threshold = gfra.calibrate_threshold(
        gfra.receiver(**entry), site.sample(16, 1).observation, 0.01
    )
    (row,) = gfra.evaluate(
        gfra.Experiment([entry | {"threshold": threshold}], site, num_windows=768)
    ).rows
    assert 0.01 / 1.5 < row["false_alarm_rate"] < 0.01 * 1.5


def test_a_rate_out_of_reach_is_refused():
    with pytest.raises(gfra.InputError, match="simulated windows"):
        gfra.calibrate_threshold(gfra.receiver("evidence"), SMALL.sample(1).observation, 1e-9)


def test_fronthaul_counts_rounds_and_messages():
    traffic = fronthaul(SMALL.replace(min_pilot_length=12), 4, 0)
    assert traffic["forwarding the samples"] == (1, 2 * 12 * 2, 0)
    assert traffic["unfolded-evidence"] == (4, 4 * 24, 4 * 24)
    assert 1 < traffic["evidence"].rounds < traffic["vb"].rounds <= 50


@pytest.mark.parametrize("known", [True, False], ids=["all gains", "the kept gains"])
def test_the_rate_holds_where_aps_keep_only_some_links(known):
    site = gfra.Scenario(
        num_aps=8, num_ues=60, num_active=6, area_side_m=600, deployment_seed=3, pilot_seed=3
    )
    receiver = gfra.receiver("evidence", **{"links_per_ap": 14} if known else {})
    site = site if known else site.replace(links_per_ap=14)
    receiver.threshold = gfra.calibrate_threshold(receiver, site.sample(32).observation, 0.01)
    fresh = site.sample(256, seed=1)
    rate = receiver(fresh.observation).active[~fresh.truth.active].float().mean()
    assert rate == pytest.approx(0.01, rel=0.3 if known else 0.7)


def test_the_rate_is_that_of_the_grant_free_ues_beside_scheduled_ones():
    chance = [1.0] * 6 + [0.0] * 9 + [1 / 3] * 9
    site = SMALL.replace(max_power_mw=2, deployment_seed=0, pilot_seed=0, num_active=20)
    batch = site.replace(activity_probability=chance).sample(400)
    receiver = gfra.receiver("evidence", backend="torch")
    receiver.threshold = gfra.calibrate_threshold(receiver, batch.observation, 0.05, num_active=3)
    alarms = receiver(batch.observation).active[:, 15:][~batch.truth.active[:, 15:]]
    assert float(alarms.float().mean()) == pytest.approx(0.05, rel=0.35)


@pytest.mark.parametrize("name", ["unknown-gains", "auto"])
def test_a_threshold_is_set_without_gains(name):
    site = gfra.Scenario(
        num_aps=6, num_ues=60, num_active=6, area_side_m=550, max_power_mw=10, pilot_seed=0
    )
    receiver = gfra.examined(
        gfra.receiver(name), blind := site.sample(32).observation.without_gains()
    )
    receiver.threshold = gfra.calibrate_threshold(receiver, blind, 0.02)
    batch = site.sample(192, seed=1)
    reported = receiver(batch.observation.without_gains()).active[~batch.truth.active]
    assert reported.float().mean() == pytest.approx(0.02, rel=0.4)
