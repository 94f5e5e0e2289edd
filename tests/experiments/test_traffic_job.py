import dataclasses
import math
import shutil

import numpy as np
import pytest
from helpers import ROOT, SMALL, needs_codes

import gfra_torch as gfra
from gfra_torch.experiments.metrics.tally import Histogram

SITE = SMALL.replace(num_active=20, max_power_mw=1)
FLAGS = ("--job=traffic", "--scenario.num_ues=24", "--scenario.num_aps=4", "--run-slots=8")
TRACKED = {"name": "evidence", "track": True}


def experiment(receivers=("aloha", TRACKED), scenario=SITE, **settings):
    usual = {"traffic": gfra.Traffic(load=3, max_tries=2), "run_slots": 8, "num_slots": 24}
    return gfra.TrafficExperiment(
        list(receivers), scenario, **usual | {"warm_up_slots": 2} | settings
    )


def counts(report):
    return [{k: v for k, v in row.items() if k != "seconds_per_slot"} for row in report.rows]


def test_a_run_that_grows_or_has_workers_counts_what_an_unbroken_one_does(tmp_path):
    pytest.importorskip("distributed")
    experiment([TRACKED], num_slots=12).run(tmp_path)
    assert counts(experiment().run(tmp_path, workers=1)) == counts(experiment().run())


def test_intervals_allow_for_slots_that_depend_on_each_other():
    traffic = gfra.Traffic(arrivals="bursty", load=3, stay_probability=0.98)
    runs = [
        experiment(["aloha"], traffic=traffic, num_slots=160, run_slots=20, seed=seed).run().rows[0]
        for seed in range(20)
    ]
    assert sum(row["offered_load_low"] < 3 < row["offered_load_high"] for row in runs) >= 17
    if_independent = 1.96 * (3 / 160) ** 0.5
    assert (
        np.mean([row["offered_load_high"] - row["offered_load"] for row in runs])
        > 3 * if_independent
    )


@pytest.mark.parametrize("low_is_error", [True, False])
def test_a_runs_scores_count_as_those_of_one_window(low_is_error):
    score = np.random.default_rng(0).normal(size=(5, 30)).round(1)
    chosen = np.ones_like(score, bool)
    merged = Histogram.of(score, chosen, low_is_error).as_one_window(low_is_error)
    whole = Histogram.of(score.reshape(1, -1), chosen.reshape(1, -1), low_is_error)
    assert np.array_equal(merged.weights, whole.weights)


@needs_codes
def test_energy_and_latency_are_those_of_the_tries():
    loud = SITE.replace(power_control="none", max_power_mw=50, payload_bits=16, num_symbols=32)
    loud = loud.replace(pilot_length=12, min_pilot_length=20, max_pilot_length=24, num_scheduled=2)
    report = experiment(["evidence"], loud, traffic=gfra.Traffic(arrivals="periodic", load=2)).run()
    (row,) = report.rows
    assert row["throughput"] == pytest.approx(2, abs=0.4)
    assert (row["loss_rate"], row["wrong_packets"], row["latency_99_slots"]) == (0, 0, 1)
    assert row["energy_per_packet_uj"] == pytest.approx(50e-3 * (12 + 36))
    assert [(r["latency_slots"], r["late_rate"]) for r in report.tables["latency"]] == [(1, 0)]


def test_scheduled_ues_are_not_among_the_senders_that_can_be_missed():
    traffic = gfra.Traffic(load=3)
    (row,) = experiment(["evidence"], SITE.replace(num_scheduled=4), traffic=traffic).run().rows
    assert row["miss_rate"] == pytest.approx(row["misses"] / row["transmissions"]) != 0


def test_latency_percentiles_count_the_lost_packets_too():
    """With one try, slotted ALOHA delivers e^(−load) of the packets, and nearly all at once."""
    traffic = gfra.Traffic(load=0.4)
    results = experiment(["aloha"], gfra.Scenario(), traffic=traffic, num_slots=2000, run_slots=500)
    results = results.run()
    (row,) = results.rows
    assert row["loss_rate_low"] < 1 - math.exp(-0.4) < row["loss_rate_high"]
    assert [row[f"latency_{percent}_slots"] for percent in (50, 95, 99)] == [1, math.inf, math.inf]
    assert "never" in str(results)


def test_short_runs_follow_their_slowest_packets_to_the_end():
    """A packet that is alone waits for the next frame, and then for a random slot of that."""
    traffic = gfra.Traffic(arrivals="periodic", load=1, frame_slots=8)
    alone = {"name": "aloha", "num_channels": 10**6}
    (row,) = experiment([alone], traffic=traffic, warm_up_slots=0, num_slots=800).run().rows
    assert row["delivered"] == row["arrived"] > 700
    assert row["mean_latency_slots"] == pytest.approx(3.5 + 4.5, abs=0.3)


def test_a_backlog_counts_against_the_loss_and_the_latency():
    traffic = gfra.Traffic(load=2, max_tries=1000, queue_length=1000, backoff_slots=20)
    results = experiment(["aloha"], traffic=traffic, num_slots=64, run_slots=64).run()
    (row,) = results.rows
    assert row["lost"] == 0 < row["delivered"] == row["arrived"] - row["still_waiting"]
    assert row["loss_rate"] == row["still_waiting"] / row["arrived"] > 0.5
    assert row["latency_50_slots"] == math.inf and "still waiting" in str(results)
    assert results.tables["latency"][-1]["late_rate"] == pytest.approx(row["loss_rate"])


def test_a_burst_is_run_whole():
    traffic = gfra.Traffic(arrivals="beta", burst_slots=8, max_tries=3)
    row = experiment(traffic=traffic, warm_up_slots=None, run_slots=12).run().rows[1]
    assert row["arrived"] == row["delivered"] + row["lost"] == 2 * 24


def test_a_tracker_as_a_module_starts_each_run_anew():
    tracker = gfra.Tracker(gfra.receiver("evidence"))
    by_module, by_name = counts(experiment([tracker, TRACKED]).run())
    assert by_module | {"receiver": ""} == by_name | {"receiver": ""} and not tracker.num_slots


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"scenario": SMALL}, "num_active has no effect with traffic"),
        ({"sweep": {"load": [1, 2]}}, "load is set and swept"),
        ({"sweep": {"laod": [1, 2]}}, "did you mean 'load'"),
        ({"traffic": gfra.Traffic(load=30)}, "at most 24"),
        ({"traffic": gfra.Traffic(frame_slots=5)}, "multiples of frame_slots"),
        ({"receivers": ["mmse-genie"]}, "needs packets"),
        ({"receivers": [{"name": "aloha", "track": True}]}, "unknown option of aloha"),
    ],
)
def test_what_cannot_run_is_refused(settings, words):
    with pytest.raises(gfra.InputError, match=words):
        experiment(**settings)


def test_the_program_writes_runs_again_and_redraws(cli, tmp_path):
    first = cli("eval", *FLAGS, "--num-slots=16", "--sweep.load", 1, 2, "--out=a")
    assert first.count("aloha") == 2
    assert cli("eval", "a/settings.yaml", "--out=a") == first
    (tmp_path / "a/traffic.png").unlink()
    shutil.rmtree(tmp_path / "a/state")
    assert cli("eval", "--redraw=a", "--style=ieee") == first
    assert (tmp_path / "a/traffic.png").exists()
    with pytest.raises(gfra.InputError, match="job traffic"):
        gfra.Experiment.load("traffic")


@needs_codes
@pytest.mark.parametrize("name", ["traffic", "tracking", "retries"])
def test_the_shipped_experiments_run(cli, name):
    sizes = (
        "--num-slots=1",
        "--warm-up-slots=0",
        "--scenario.num_aps=3",
        "--scenario.area_side_m=150",
    )
    assert "evidence, tracked" in cli(
        "eval", name, *sizes, *["--sweep.load=2"] * (name == "traffic")
    )


def test_a_released_sweep_opens_and_is_counted_anew_where_it_grows(tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/v1.4/traffic", tmp_path / "traffic")
    longer = dataclasses.replace(experiment(), num_slots=32)
    saved = gfra.load_results(folder).rows
    written = np.loadtxt(
        folder / "results.csv", delimiter=",", skiprows=1, usecols=(1,), quotechar='"'
    )
    assert [row["loss_rate"] for row in saved] == pytest.approx(written)
    assert counts(longer.run(folder)) == counts(longer.run())  # the old counts meant something else


def test_a_sweep_of_1_5_keeps_its_counts_as_it_grows(tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/v1.5/traffic", tmp_path / "traffic")
    (saved,) = gfra.load_results(folder).tallies[0].values()
    (grown,) = experiment(["aloha"], num_slots=32).run(folder).tallies[0].values()
    assert (saved.num_windows, grown.num_windows) == (24, 32) and grown.seconds > saved.seconds


def test_old_counts_with_scheduled_ues_are_not_added_to(tmp_path):
    """A point of format 4 differs from one of today only by its lack of a version."""
    sweep = gfra.Experiment(["correlator"], SMALL.replace(num_scheduled=2), figures=[])
    sweep = dataclasses.replace(sweep, num_windows=2, chunk_windows=2)
    sweep.run(tmp_path)
    path = tmp_path / "state/point-0000.npz"
    np.savez(path, **{k: v for k, v in np.load(path).items() if k != "format_version"})
    with pytest.warns(gfra.InputWarning, match="finished counts stay"):
        sweep.run(tmp_path)


def test_its_results_are_those_of_any_job(tmp_path):
    results = gfra.evaluate(experiment(), tmp_path)
    loaded = gfra.load_results(tmp_path)
    assert isinstance(loaded, gfra.Results)
    assert loaded.tables == results.tables
    assert f"{results.rows[0]['throughput']:.2f}" in loaded.latex(["throughput"])
    assert (
        gfra.TrafficExperiment.load(tmp_path / "settings.yaml").identity()
        == experiment().identity()
    )
    with pytest.raises(gfra.InputError, match="take no dbm"):
        results.figure(dbm=True)


def test_a_site_of_few_ues_has_traffic():
    site = gfra.Scenario(num_aps=2, num_ues=8)
    (row,) = (
        gfra.TrafficExperiment(["aloha"], site, gfra.Traffic(load=0.2), num_slots=64).run().rows
    )
    assert row["throughput"] > 0


def test_a_trace_drives_the_traffic_once_through_all_runs(cli):
    trace = np.zeros((50, 12), int)
    trace[::10, 0] = trace[3::20, 1] = 1
    trace[45, 2] = 3  # they queue, and leave one by one
    trace[37, [4, 5]] = 1  # they collide
    site = gfra.Scenario(num_aps=2, num_ues=12)
    experiment = gfra.TrafficExperiment(["aloha"], site, gfra.Traffic(arrivals=trace), run_slots=20)
    (row,) = experiment.run("first").rows
    assert (row["slots"], row["arrived"], row["delivered"]) == (50, 13, 11)
    assert row["mean_latency_slots"] == pytest.approx(14 / 11)
    cli("eval", "first/settings.yaml", "--out", "again")
    assert gfra.load_results("again").rows[0]["delivered"] == 11
    with pytest.raises(gfra.InputError, match="other settings"):
        dataclasses.replace(experiment, traffic=gfra.Traffic(arrivals=trace[::-1])).run("first")


def test_each_trace_is_counted_once_whatever_its_length(cli):
    site = gfra.Scenario(num_aps=2, num_ues=12)
    short, long = np.eye(5, 12), np.tile(np.eye(10, 12), (3, 1))
    cases = {"short": {}, "long": {"arrivals": long}, "frames": {"frame_slots": 4}}
    gfra.TrafficExperiment(["aloha"], site, gfra.Traffic(arrivals=short)).run("first")
    varied = gfra.TrafficExperiment(["aloha"], site, gfra.Traffic(arrivals=short), cases=cases)
    found = [(row["slots"], row["arrived"]) for row in varied.run().rows]
    assert found == [(5, 5), (30, 30), (8, 5)]
    np.save("long.npy", long)
    cli("eval", "first/settings.yaml", "--traffic.arrivals", "long.npy", "--out", "again")
    assert gfra.load_results("again").rows[0]["arrived"] == 30


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"arrivals": np.ones((5, 7))}, "arrivals is for 7 UEs, but the scenario has 200"),
        ({"arrivals": np.ones((200, 7))}, "a row for each slot"),
        ({"arrivals": np.ones(200)}, r"must have shape \[slots, UEs\]"),
        ({"arrivals": np.full((5, 200), 0.5)}, "must count each UE's new packets"),
        (
            {"arrivals": np.ones((5, 200)), "load": 3},
            "load has no effect where arrivals is a trace",
        ),
        ({"arrivals": "poison"}, "did you mean 'poisson'"),
        ({"load": [0.1] * 7}, "load is for 7 UEs"),
        ({"load": [2] * 200}, "load must be at most 1 for poisson arrivals at each UE"),
    ],
)
def test_a_trace_or_loads_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(gfra.InputError, match=message):
        gfra.TrafficExperiment(["aloha"], traffic=gfra.Traffic(**settings))


def pooled(traffic, **settings):
    """Four pilots, whose senders are loud enough that only collisions lose packets."""
    sizes = {"num_aps": 2, "num_antennas": 4, "num_ues": 40, "pilot_length": 24, "pilot_pool": 4}
    site = gfra.Scenario(**sizes, power_control="target", target_snr_db=10, max_power_mw=1e9)
    experiment = gfra.TrafficExperiment(
        ["unknown-gains"], site.replace(**settings), traffic, num_slots=96, warm_up_slots=0
    )
    return experiment.run().rows[0]


def test_senders_on_one_pilot_of_a_pool_collide_and_try_again():
    pairs = np.zeros((8, 40), int)
    pairs[0, :3] = 1
    once = pooled(gfra.Traffic(arrivals=np.tile(pairs[:1], (2, 1))))
    assert once["loss_rate"] == pytest.approx(1 - 0.75**2, abs=0.08)
    again = pooled(gfra.Traffic(arrivals=pairs, max_tries=6))
    assert again["loss_rate"] == 0 and again["mean_latency_slots"] > 1.3


@needs_codes
def test_a_pools_packet_is_acknowledged_to_its_own_sender_alone():
    both = np.zeros((2, 40), int)
    both[0, :2] = 1
    row = pooled(
        gfra.Traffic(arrivals=both, max_tries=2), pilot_pool=1, payload_bits=16, num_symbols=32
    )
    # Two packets share the only pilot. Whichever is decoded first leaves the retry to the other.
    assert row["wrong_packets"] == 0 and 0 < row["delivered"] < row["arrived"]
    assert row["mean_latency_slots"] == pytest.approx(1.5, abs=0.15)
