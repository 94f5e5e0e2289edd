"""What a sweep shows while it runs, and what can be drawn from its CSV files alone."""

import dataclasses
import shutil

import numpy as np
import pytest
from helpers import ROOT, SMALL, counts

import gfra_torch as gfra
from gfra_torch.experiments.engine import sweep
from gfra_torch.experiments.engine.job import Running, seconds_left
from gfra_torch.experiments.engine.ledger import load_ledger
from gfra_torch.experiments.windows.results import WindowResults

SWEEP = gfra.Experiment(
    [{"name": "evidence", "label": "1e3"}, "correlator", "mmse-genie"],
    SMALL,
    cases={
        "=power": {"sweep": {"max_power_mw": [0.5, 2]}},
        "load": {"max_power_mw": 1, "sweep": {"num_active": [0, 6]}},
    },
    num_windows=32,
    chunk_windows=8,
    false_alarm=0.01,
    figures=["misses", "nmse", "roc", "reliability"],
)


def drawn(figure):
    return [
        (
            axes.get_title(),
            axes.get_xlabel(),
            axes.get_ylabel(),
            line.get_label(),
            line.get_xydata(),
        )
        for axes in figure.axes
        for line in axes.lines
    ]


def test_the_csv_files_give_the_same_figures_as_the_state(cli, tmp_path):
    results = gfra.evaluate(SWEEP, "kept")
    shutil.rmtree("kept/state")
    for name in SWEEP.figures:
        ours, theirs = (
            drawn(results.figure(name)),
            drawn(gfra.load_results("kept").figure(name)),
        )
        assert [line[:4] for line in ours] == [line[:4] for line in theirs] != []
        for one, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(one[4], other[4], rtol=1e-6)
    (tmp_path / "kept/nmse.png").unlink()
    table = tmp_path / "kept/results.csv"
    table.write_text(table.read_text().replace(",", ";"), "utf-16")  # as a spreadsheet might
    assert str(results) in cli("eval", "--redraw", "kept", "--figures", "nmse")
    assert (tmp_path / "kept/nmse.png").exists()
    (tmp_path / "kept/roc.csv").unlink()
    assert "roc.csv" in cli("eval", "--redraw", "kept", fails=True)
    (tmp_path / "kept/results.csv").write_text("receiver;miss_rate\nvb;0,1\n")
    assert "not as gfra eval wrote it" in cli("eval", "--redraw", "kept", fails=True)


def test_a_long_sweep_has_a_picture_of_every_point_after_one_chunk_of_each(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "_FIRST_SECONDS", 0)
    seen = []

    def outlook(seconds):
        seen.append((seconds, [row["windows"] for row in WindowResults.read(tmp_path).rows]))
        assert (tmp_path / "misses.png").exists()

    gfra.evaluate(dataclasses.replace(SWEEP, figures=["misses"]), tmp_path, outlook=outlook)
    assert seen[0][0] > 0
    assert seen[0][1] == [8] * 12


def test_the_time_left_follows_the_pace_and_the_errors_so_far(tmp_path):
    first = gfra.Experiment(["correlator", "mmse-genie"], SMALL, num_windows=32, figures=[])
    detector, genie = gfra.evaluate(first, tmp_path).rows
    pace = detector["seconds_per_window"] + genie["seconds_per_window"]

    def left(**more):
        job = dataclasses.replace(first, **more).job(Running())
        return seconds_left(job, load_ledger(tmp_path, "windows", WindowResults.counts_of))

    assert left() == 0
    assert left(num_windows=320) == pytest.approx(288 * pace)
    errors = 3 * detector["common_misses"]
    assert left(num_windows=320, max_errors=errors) == pytest.approx(64 * pace)
    assert left(receivers=["correlator", "mmse-genie", "evidence"]) is None


def test_a_limit_on_errors_can_be_added_while_no_receiver_has_reached_it(tmp_path):
    first = dataclasses.replace(SWEEP, num_windows=8, figures=[])
    most = max(row["common_misses"] or 0 for row in gfra.evaluate(first, tmp_path).rows)
    longer = dataclasses.replace(first, num_windows=32, max_errors=most + 1)
    assert counts(gfra.evaluate(longer, tmp_path)) == counts(gfra.evaluate(longer))


PUBLISHED = sorted(path.parent for path in (ROOT / "docs/figures").glob("*/results.csv"))


@pytest.mark.parametrize("folder", PUBLISHED, ids=lambda folder: folder.name)
def test_each_published_figure_can_be_drawn_from_its_csv(folder):
    results = gfra.load_results(folder)
    pictures = sorted(path.stem for path in folder.glob("*.png"))
    assert pictures == sorted(results.header.figures) != []
    assert all(drawn(results.figure(name)) for name in pictures)


@pytest.mark.parametrize("name", ["paper", "paper-active"])
def test_the_papers_figures_rest_on_a_hundred_misses_a_point(name):
    rows = gfra.load_results(ROOT / "docs/figures" / name).rows
    misses = [row["misses"] for row in rows if row["receiver"] in ("vb", "vb-local")]
    assert len(misses) == 8
    assert min(misses) >= 100
