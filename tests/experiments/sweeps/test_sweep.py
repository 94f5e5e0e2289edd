import csv
import dataclasses
import os
import signal
import subprocess
import sys
import time

import pytest
import torch
from helpers import SMALL, SMALL_FLAGS, counts

import gfra_torch as gfra
from gfra_torch.experiments.plots import FIGURES
from gfra_torch.experiments.windows.job import WindowJob
from gfra_torch.simulation import tr38901

SWEEP = gfra.Experiment(
    ["evidence", "amp-distributed", "mmse-genie"],
    SMALL,
    {"max_power_mw": [0.5, 5]},
    num_windows=100,
    chunk_windows=8,
    max_errors=30,
    false_alarm=0.01,
    figures=[],
)


def stop_after(calls):
    seen = iter(range(calls))

    def progress(*_):
        if next(seen, None) is None:
            raise KeyboardInterrupt

    return progress


def test_receivers_share_windows_and_chunks_have_fresh_pilots():
    class Spy(gfra.Evidence):
        def forward(self, observation):
            seen.append((len(observation), complex(observation.codebook.pilots.sum())))
            return super().forward(observation)

    seen = []
    experiment = gfra.Experiment([Spy(), "evidence"], SMALL.replace(max_power_mw=1), num_windows=70)
    spy, named = counts(gfra.evaluate(experiment))
    for name in ("nmse_db", "nmse_db_low", "nmse_db_high"):  # summed in another order
        assert spy.pop(name) == pytest.approx(named.pop(name), abs=1e-6)
    assert spy | {"receiver": "evidence"} == named
    chunks = [chunk for chunk in seen if chunk[0] > 1]
    assert [size for size, _ in chunks] == [32, 32, 6]
    assert len({pilots for _, pilots in chunks}) == 3


def test_a_receiver_stops_at_its_errors_or_at_the_cap():
    rows = gfra.evaluate(SWEEP).rows
    detectors = [row for row in rows if row["receiver"] != "mmse-genie"]
    assert {row["windows"] == 100 for row in detectors} == {True, False}
    assert all(row["windows"] == 100 or 30 <= row["common_misses"] < 50 for row in detectors)
    assert rows[2]["windows"] == max(rows[0]["windows"], rows[1]["windows"])


def test_baselines_get_each_points_activity_rate():
    told = {"name": "amp-central", "activity_rate": 0.5, "label": "told"}
    experiment = gfra.Experiment(
        ["amp-central", told], SMALL, {"num_active": [12, 2]}, num_windows=8
    )
    rows = gfra.evaluate(experiment).rows
    assert rows[0]["nmse_db"] == rows[1]["nmse_db"]
    assert rows[2]["nmse_db"] != rows[3]["nmse_db"]


def test_an_interrupted_sweep_ends_with_the_same_counts(tmp_path):
    for calls in (2, 3, 4):
        with pytest.raises(KeyboardInterrupt):
            gfra.evaluate(SWEEP, tmp_path, progress=stop_after(calls))
    starts = []
    resumed = gfra.evaluate(SWEEP, tmp_path, progress=lambda done, _: starts.append(done))
    assert 0 < starts[0] < starts[-1] == 200
    assert counts(resumed) == counts(gfra.evaluate(SWEEP)) == counts(gfra.load_results(tmp_path))


def test_a_killed_sweep_ends_with_the_same_counts(cli, tmp_path):
    words = [
        "eval",
        "--receivers=evidence",
        "--num_windows=600",
        "--chunk_windows=2",
        "--figures=[]",
        *SMALL_FLAGS,
    ]
    process = subprocess.Popen([sys.executable, "-m", "gfra_torch", *words, "--out=killed"])
    while process.poll() is None and not (tmp_path / "killed/state/point-0000.npz").exists():
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert 0 < gfra.load_results("killed").rows[0]["windows"] < 600
    for out in ("killed", "whole"):
        cli(*words, "--out", out)
    assert counts(gfra.load_results("killed")) == counts(gfra.load_results("whole"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"scenario": SMALL.replace(num_aps=4)}, "num_aps was 5 and is now 4"),
        (
            {
                "receivers": [
                    {"name": "evidence", "step": 0.4, "label": "evidence"},
                    *SWEEP.receivers[1:],
                ]
            },
            "step",
        ),
    ],
)
def test_other_settings_are_never_mixed_in(tmp_path, change, message):
    with pytest.raises(KeyboardInterrupt):
        gfra.evaluate(SWEEP, tmp_path, progress=stop_after(2))
    with pytest.raises(gfra.InputError, match=message):
        gfra.evaluate(dataclasses.replace(SWEEP, **change), tmp_path)


def test_a_changed_table_or_module_counts_as_other_settings(tmp_path):
    def sweep(gain_db, level):
        (tmp_path / "g.csv").write_text(f"-90,-100\n-110,{gain_db}\n")
        receiver = gfra.Evidence(decision=gfra.Decision(True, level=level))
        scenario = gfra.Scenario(gain_table=tmp_path / "g.csv", num_ues=4, num_active=1)
        gfra.evaluate(
            gfra.Experiment([receiver], scenario, num_windows=1, figures=[]), tmp_path / "out"
        )

    sweep(-95, 0)
    for changed in ((-96, 0), (-95, 1)):
        with pytest.raises(gfra.InputError, match="sha256"):
            sweep(*changed)


def test_a_folder_takes_one_sweep_at_a_time(tmp_path):
    with pytest.raises(gfra.InputError, match="another sweep is running"):
        gfra.evaluate(SWEEP, tmp_path, progress=lambda *_: gfra.evaluate(SWEEP, tmp_path))


def test_a_cluster_gives_the_same_counts_even_if_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done, total):
            if victims and total / 2 < done < total:
                os.kill(victims.pop(), signal.SIGKILL)

        spread = gfra.evaluate(SWEEP, scheduler=cluster.scheduler_address, progress=kill_one)
    assert not victims
    for found, expected in zip(counts(spread), counts(gfra.evaluate(SWEEP)), strict=True):
        assert found.pop("receiver") == expected.pop("receiver")
        assert found == {k: v and pytest.approx(v, rel=1e-5) for k, v in expected.items()}


def test_a_worker_of_several_threads_gives_the_counts_of_one_process():
    distributed = pytest.importorskip("distributed")
    pytest.importorskip("sionna")
    scenario = SMALL.replace(channel_model="umi", num_drops=4, num_aps=2)
    experiment = gfra.Experiment(["mmse-genie"], scenario, num_windows=6, chunk_windows=1)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 3}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster:
        (found,) = gfra.evaluate(experiment, scheduler=cluster.scheduler_address).rows
    tr38901._drawn.cache_clear()
    (expected,) = gfra.evaluate(experiment).rows
    assert found["nmse_db"] == pytest.approx(expected["nmse_db"], abs=1e-4)


def test_a_lost_scheduler_is_one_message_and_the_sweep_goes_on(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster:

        def close(done, _):
            if done:
                cluster.close()

        with pytest.raises(gfra.InputError, match="lost the scheduler"):
            gfra.evaluate(SWEEP, tmp_path, scheduler=cluster.scheduler_address, progress=close)
    assert gfra.load_results(tmp_path).rows
    found, expected = gfra.evaluate(SWEEP, tmp_path).rows, gfra.evaluate(SWEEP).rows
    assert [row["misses"] for row in found] == [row["misses"] for row in expected]


def test_sigterm_saves_what_is_done_and_gives_the_shells_status(tmp_path, monkeypatch, capsys):
    def run(job, point, chunk, wanted, original=WindowJob.run):
        if chunk == 3:
            os.kill(os.getpid(), signal.SIGTERM)
        return original(job, point, chunk, wanted)

    monkeypatch.setattr(WindowJob, "run", run)
    words = ["eval", "--receivers=evidence", "--chunk_windows=2", f"--out={tmp_path}"]
    assert gfra.main([*words, *SMALL_FLAGS]) == 143
    assert "the same command goes on" in capsys.readouterr().err
    assert gfra.load_results(tmp_path).rows[0]["windows"] == 6


def test_local_workers_give_the_same_counts():
    found, expected = (gfra.evaluate(SWEEP, workers=workers).rows for workers in (1, None))
    assert [row["misses"] for row in found] == [row["misses"] for row in expected]


def test_eval_writes_what_runs_it_again_and_what_redraws_it(cli, tmp_path):
    flags = (
        "--receivers",
        "evidence",
        "mmse-genie",
        "--sweep.max-power-mw",
        "1,1e3",
        "--num-windows",
        20,
    )
    printed = cli("eval", *flags, *SMALL_FLAGS, "--out", "a", "--figures", "misses")
    assert "evidence" in printed and "NMSE" in printed
    with (tmp_path / "a/results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(float(r["max_power_mw"]), r["miss_rate"] == "") for r in rows] == [
        (1, False),
        (1, True),
        (1e3, False),
        (1e3, True),
    ]
    cli("eval", "a/settings.yaml", "--out", "b")
    assert counts(gfra.load_results("a")) == counts(gfra.load_results("b"))
    cli("eval", "--redraw", "a", "--figures", "nmse")
    assert (tmp_path / "a/nmse.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a/nmse.pdf").read_bytes().startswith(b"%PDF")


def test_a_point_without_errors_is_drawn_as_its_upper_limit():
    results = gfra.evaluate(
        gfra.Experiment(["evidence"], SMALL, {"max_power_mw": [1, 1e4]}, num_windows=20)
    )
    lines = results.figure("misses").axes[0].lines
    (limit,) = (line for line in lines if line.get_marker() == "v" and len(line.get_xdata()))
    assert limit.get_xydata().tolist() == [[1e4, results.rows[1]["common_miss_rate_high"]]]
    assert lines[0].get_ydata()[0] == results.rows[0]["common_miss_rate"]


@pytest.mark.parametrize("num_active", [0, 4])
def test_every_figure_draws_with_odd_labels_and_with_nothing_to_count(tmp_path, num_active):
    receivers = [{"name": "evidence", "label": r"_$\oops$"}, "mmse-genie"]
    scenario = SMALL.replace(num_active=num_active, offset_bits=True)
    experiment = gfra.Experiment(
        receivers, scenario, cases={"$^$": {}}, num_windows=1, figures=list(FIGURES)
    )
    gfra.evaluate(experiment, tmp_path)
    assert {path.stem for path in tmp_path.glob("*.png")} == set(FIGURES)


def test_a_sweep_leaves_the_users_module_alone():
    network = gfra.Architecture(num_layers=2).build().train()
    gfra.evaluate(gfra.Experiment([network], SMALL, num_windows=2))
    assert network.training
    assert torch.is_grad_enabled()
