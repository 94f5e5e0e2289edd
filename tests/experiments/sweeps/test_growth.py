"""A saved sweep takes more work, runs only that, and ends as a fresh one would."""

import dataclasses
from functools import partial

import pytest
from helpers import SMALL, counts

import gfra_torch as gfra
from gfra_torch.experiments.windows.job import WindowJob

FIRST = gfra.Experiment(
    ["amp-central", "mmse-genie"],
    SMALL,
    {"max_power_mw": [0.5, 2]},
    num_windows=20,
    chunk_windows=8,
    false_alarm=0.01,
    figures=[],
)
EARLY = dataclasses.replace(FIRST, max_errors=25, num_windows=44)


@pytest.fixture
def work(monkeypatch):
    """Each chunk that is run: its power, its receiver, its number and its windows."""
    done = []

    def run(job, point, chunk, wanted, original=WindowJob.run):
        power, size = (
            job.experiment.points[point].scenario.max_power_mw,
            partial(job.identity.chunk_size, point),
        )
        done.extend((power, job.experiment.labelled[p].label, chunk, size(chunk)) for p in wanted)
        return original(job, point, chunk, wanted)

    monkeypatch.setattr(WindowJob, "run", run)
    return done


@pytest.mark.parametrize("first", [FIRST, EARLY], ids=["all windows", "to some errors"])
@pytest.mark.parametrize(
    "more",
    [
        {"receivers": ["evidence", "mmse-genie", "amp-central"]},
        {"sweep": {"max_power_mw": [2.0, 1, 0.5]}},
        {"sweep": {"max_power_mw": [0.5, 2], "adc_bits": [None]}, "cases": {"named": {}}},
        {"num_windows": 50},
        {"max_errors": None, "false_alarm": 0.02},
        {"receivers": ["amp-central", "evidence", "mmse-genie"], "num_windows": 64},
    ],
    ids=lambda more: "+".join(more),
)
def test_only_the_new_work_runs_and_the_rows_are_a_fresh_runs(tmp_path, work, first, more):
    gfra.evaluate(first, tmp_path)
    before, grown = set(work), dataclasses.replace(first, **more)
    work.clear()
    found, extra = gfra.evaluate(grown, tmp_path), sorted(work)
    work.clear()
    assert counts(found) == counts(gfra.evaluate(grown)) == counts(gfra.load_results(tmp_path))
    assert extra == sorted(set(work) - before)
    assert gfra.Experiment.load(tmp_path / "settings.yaml").identity() == grown.identity()


def test_a_sweep_that_is_stopped_while_it_grows_goes_on(tmp_path):
    def stop(*_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    gfra.evaluate(EARLY, tmp_path)
    grown = dataclasses.replace(
        EARLY, receivers=["evidence", *EARLY.receivers], sweep={"max_power_mw": [1, 2, 0.5]}
    )
    for _ in range(3):
        calls = iter(range(3))
        with pytest.raises(KeyboardInterrupt):
            gfra.evaluate(grown, tmp_path, progress=stop)
    assert counts(gfra.evaluate(grown, tmp_path)) == counts(gfra.evaluate(grown))


def test_genies_that_ran_alone_stop_with_a_new_detector(tmp_path):
    gfra.evaluate(dataclasses.replace(EARLY, receivers=["mmse-genie"]), tmp_path)
    assert counts(gfra.evaluate(EARLY, tmp_path)) == counts(gfra.evaluate(EARLY))


@pytest.mark.parametrize(
    ("less", "message"),
    [
        ({"receivers": ["amp-central"]}, "the receiver mmse-genie"),
        ({"sweep": {"max_power_mw": [2, 4]}}, "the point max_power_mw = 0.5"),
        ({"num_windows": 18}, "num_windows was 20"),
        ({"max_errors": 5}, "max_errors was null"),
        ({"chunk_windows": 4}, "chunk_windows was 8"),
    ],
)
def test_what_would_lose_counts_is_refused(tmp_path, less, message):
    saved = gfra.evaluate(FIRST, tmp_path)
    with pytest.raises(gfra.InputError, match=message):
        gfra.evaluate(dataclasses.replace(FIRST, **less), tmp_path)
    assert gfra.load_results(tmp_path).rows == saved.rows


def test_an_experiment_loads_as_the_command_line_reads_it(cli, tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "receivers: evidence\nscenario: {num_aps: 3, num_ues: 3e1}\nnum_windows: 2\nfigures: []\n"
    )
    cli("eval", "mine.yaml", "--out", "out")
    assert counts(gfra.evaluate(gfra.Experiment.load("mine.yaml"))) == counts(
        gfra.load_results("out")
    )
    assert gfra.Experiment.load("demo").sweep == {"max_power_mw": [5, 20, 100]}
    with pytest.raises(gfra.InputError, match="did you mean 'paper'"):
        gfra.Experiment.load("papr")
    (tmp_path / "far.yaml").write_text("workers: 4\n")
    with pytest.warns(gfra.InputWarning, match="sets workers"):
        gfra.Experiment.load("far.yaml")
