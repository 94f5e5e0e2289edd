"""Scoring receivers against a truth that the user brings."""

import numpy as np
import pytest
import scipy.io
import torch
from helpers import SMALL, SMALL_FLAGS, counts, needs_codes

import gfra_torch as gfra
from gfra_torch.experiments.windows.results import WindowResults

WEAK = SMALL.replace(max_power_mw=0.5)
BATCH = WEAK.sample(12, index=0)


def own_truth(batch=BATCH, *names):
    return gfra.Truth.from_arrays(
        **{name: getattr(batch.truth, name).numpy() for name in ("active", *names)}
    )


def known(row):
    return {k: v for k, v in row.items() if v is not None and k not in ("receiver", "case")}


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({"offset_bits": True}, {}),
        ({"links_per_ap": 12}, {}),
        ({}, {"links_per_ap": 12}),
        ({"profile": "urban"}, {"forward_bits": 4}),
        pytest.param(
            {"payload_bits": 24, "num_symbols": 32}, {"decode": "joint"}, marks=needs_codes
        ),
    ],
)
def test_measure_gives_a_sweeps_row(settings, options):
    scenario = WEAK.replace(**settings)
    entry = {"name": "evidence", **options}
    (row,) = counts(gfra.evaluate(gfra.Experiment([entry], scenario, num_windows=12)))
    batch = scenario.sample(12, index=0)
    found = gfra.measure(gfra.receiver("evidence", **options)(batch.observation), batch.truth)
    wanted = {k: v for k, v in known(row).items() if not k.startswith("fronthaul_bits")}
    assert found == pytest.approx(wanted, rel=1e-5)


def test_measure_counts_as_numpy_does_and_leaves_out_what_the_truth_lacks():
    estimate = gfra.receiver("evidence")(BATCH.observation)
    sent, said = BATCH.truth.active.numpy(), estimate.active.numpy()
    least = gfra.measure(estimate, own_truth())
    assert least["miss_rate"] == pytest.approx((sent & ~said).sum() / sent.sum()) != 0
    assert least["false_alarm_rate"] == pytest.approx((said & ~sent).sum() / (~sent).sum())
    assert not [name for name in least if name.startswith(("offset", "nmse", "packet"))]
    assert "offset_error_rate" in gfra.measure(estimate, own_truth(BATCH, "offset"))
    whole = gfra.measure(estimate, own_truth(BATCH, "offset", "channels"))
    assert whole == pytest.approx(gfra.measure(estimate, BATCH.truth), rel=1e-5)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"active": np.ones((11, 24))}, "11 on its axis of windows"),
        ({"active": np.ones((12, 23))}, "23 on its axis of UEs"),
        ({"active": [[3, 7]]}, "not a list of the senders"),
        ({"active": np.full((12, 24), np.nan)}, "active"),
        ({"offset": np.zeros((24, 12))}, "24 on its axis of windows"),
        ({"offset": np.full((12, 24), 0.5)}, "whole number"),
        ({"offset": np.full((12, 24), 9)}, "fits only from 0"),
        ({"channels": np.ones((12, 4, 24, 2))}, "4 on its axis of APs"),
        ({"channels": np.ones((12, 5, 24, 3))}, "3 on its axis of antennas"),
        ({"channels": np.ones((12, 24, 5, 2))}, "5 on its axis of UEs"),
        ({"channels": np.full((12, 5, 24, 2), np.inf)}, "channels"),
        ({"payload": np.full((12, 24, 8), 2)}, "bits"),
    ],
)
def test_a_truth_that_does_not_fit_is_refused_by_its_axis(arrays, message):
    estimate = gfra.receiver("correlator")(BATCH.observation)
    with pytest.raises(gfra.InputError, match=message):
        gfra.measure(estimate, gfra.Truth.from_arrays(**{"active": BATCH.truth.active} | arrays))


def test_detect_prints_the_row_of_an_experiment_on_the_same_files(cli, tmp_path):
    cli("simulate", "--out=r.npz", "--num-windows=12", "--scenario.max_power_mw=0.5", *SMALL_FLAGS)
    printed = cli("detect", "r.npz", "--receiver=evidence", "--truth=r.truth.npz")
    cli("eval", "--recordings=r.npz", "--receivers=evidence", "--chunk-windows=32", "--out=o")
    row = (
        str(WindowResults.read(tmp_path / "o")).splitlines()[2].split()[1:-1]
    )  # without label and time
    assert " ".join(row) in " ".join(printed.split())
    truth = np.load("r.truth.npz")
    scipy.io.savemat("who.mat", {"active": truth["active"]})
    assert cli("detect", "r.npz", "--truth=who.mat").count("–") == 2  # offsets and NMSE
    np.savez("turned.npz", active=truth["active"].T)
    words = "detect", "r.npz", "--truth=turned.npz", "--out=x.npz"
    assert "axis of windows" in cli(*words, fails=True)


def test_recordings_give_the_counts_of_the_scenario_that_made_them():
    names = [name for name in gfra.RECEIVERS if not name.startswith("unfolded")]
    names = [name for name in names if name not in ("air-bound", "vb", "vb-local", "vb-genie")]
    simulated = gfra.evaluate(gfra.Experiment(names, WEAK, num_windows=12))
    pair = BATCH.observation, own_truth(BATCH, "offset", "channels")
    recorded = gfra.evaluate(gfra.Experiment(names, recordings=[pair]))
    for ours, theirs in zip(counts(recorded), counts(simulated), strict=True):
        assert known(ours) == pytest.approx(known(theirs), rel=1e-4)


@pytest.mark.parametrize("name", ["active", "Windows", "receiver", "case"])
def test_a_users_name_for_an_axis_overwrites_no_column(name, tmp_path):
    entries = [
        {"recording": WEAK.sample(2, seed), "at": {name: 100 + seed}, "label": "hall" * seed}
        for seed in range(2)
    ]
    results = gfra.Experiment(["correlator"], recordings=entries, figures=[]).run(tmp_path)
    for rows in (results.rows, WindowResults.read(tmp_path).rows):
        rows = [{key.lower(): value for key, value in row.items()} for row in rows]
        assert [row[f"swept.{name.lower()}"] for row in rows] == [100, 101]
        own = [[row[key] for key in ("case", "receiver", "windows", "active")] for row in rows]
        assert own == [[case, "correlator", 2, 2 * WEAK.num_active] for case in ("", "hall")]
    assert "hall" in str(results)
    assert WindowResults.read(tmp_path).header.identity.points[1].swept == {name: 101}


def test_a_sweep_over_recordings_resumes_from_its_settings_and_notices_other_data(cli, tmp_path):
    def experiment(seed):
        entries = [
            {"recording": WEAK.replace(max_power_mw=mw).sample(count, seed), "at": {"mW": mw}}
            for mw, count in [(0.5, 10), (2, 7)]
        ]
        sweep = {"num_iterations": [2, 5]}
        return gfra.Experiment(["evidence"], sweep=sweep, recordings=entries, chunk_windows=4)

    results = gfra.evaluate(experiment(0), "o")
    assert [row["windows"] for row in results.rows] == [10, 10, 7, 7]
    assert results.figure("nmse").axes[0].lines[0].get_xdata().tolist() == [0.5, 2]
    assert str(results) in cli("eval", "o/settings.yaml", "--out=o")
    cli("eval", "o/settings.yaml", "--out=again", "--workers=2", "--figures=[]")
    for ours, theirs in zip(counts(gfra.load_results("again")), counts(results), strict=True):
        assert known(ours) == pytest.approx(known(theirs), rel=1e-4)
    assert WindowResults.read(tmp_path / "o").header.identity.points[2].swept["mW"] == 2
    with pytest.raises(gfra.InputError, match="recording"):
        gfra.evaluate(experiment(1), "o")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": SMALL}, "not both"),
        ({"seed": 1}, "seed has no effect"),
        ({"sweep": {"num_active": [1]}}, "num_active has no effect on recordings"),
        ({"receivers": ["detection-bound"]}, "needs the senders' offsets"),
        ({"receivers": [{"name": "evidence", "decode": "once"}]}, "needs payload"),
        ({"recordings": [BATCH.observation]}, "needs its truth"),
        ({"recordings": [BATCH, BATCH]}, "twice"),
        ({"recordings": [(BATCH.observation, BATCH.truth[:3])]}, "axis of windows"),
    ],
)
def test_what_recordings_cannot_give_is_refused(settings, message):
    usual = {"receivers": ["evidence"], "recordings": [(BATCH.observation, own_truth())]}
    with pytest.raises(gfra.InputError, match=message):
        gfra.Experiment(**usual | settings)


def test_channels_are_in_the_recordings_own_units():
    generator = torch.Generator().manual_seed(0)
    pilots = torch.randn(6, 10, dtype=torch.complex64, generator=generator) * 3
    channels = torch.randn(4, 2, 6, 2, dtype=torch.complex64, generator=generator) * 1e-5
    active = torch.rand(4, 6, generator=generator) < 0.4
    received = torch.einsum("bk,kw,blkn->blwn", active.cfloat(), pilots, channels)
    observation = gfra.Observation.from_arrays(received, pilots, 1e-14, torch.full((2, 6), 1e-10))
    truth = gfra.Truth.from_arrays(active, channels=channels)
    assert gfra.measure(gfra.receiver("evidence")(observation), truth)["nmse_db"] < -50


def test_a_baseline_is_told_the_rate_of_the_grant_free_ues():
    scenario = gfra.Scenario(num_aps=4, num_ues=40, num_active=3, num_scheduled=10)
    entries = ["detection-bound", {"name": "detection-bound", "activity_rate": 0.1}]
    for source in ({"scenario": scenario}, {"recordings": [scenario.sample(8)]}):
        filled, told = gfra.Experiment(entries, num_windows=8, **source).run().rows
        assert filled["common_threshold"] == pytest.approx(told["common_threshold"])
