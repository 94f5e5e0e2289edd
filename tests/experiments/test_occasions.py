"""`gfra eval prach` on the sweep engine."""

import shutil
from pathlib import Path

import pytest
from helpers import ROOT, needs_codes

import gfra_torch as gfra
from gfra_torch.experiments.occasions.occasion_job import OccasionJob

pytestmark = needs_codes  # the fading channel is Sionna's too
TEST = "eval", "prach", "--cells", "A1-30", "--num-occasions"


def table(folder="results/prach"):
    return Path(folder, "prach.csv").read_text()


@pytest.fixture
def chunks(monkeypatch):
    """Those that have run. A number in `stop_at` stands for Ctrl-C."""

    class Ran(list):
        stop_at = None

    ran, run = Ran(), OccasionJob.run

    def counted(job, point, chunk, wanted):
        if len(ran) == ran.stop_at:
            raise KeyboardInterrupt
        ran.append((point, chunk))
        return run(job, point, chunk, wanted)

    monkeypatch.setattr(OccasionJob, "run", counted)
    return ran


def test_it_resumes_and_grows_to_the_rows_of_an_unbroken_run(cli, chunks):
    cli(*TEST, 30, "--out", "whole")
    whole = list(chunks)
    chunks.clear()
    chunks.stop_at = 3
    assert gfra.main([*TEST, "20"]) == 130
    assert cli("eval", "prach", "--redraw", "results/prach").count("A1-30") == 3
    chunks.stop_at = None
    cli(*TEST, 20)
    assert len(chunks) == len(set(chunks)) == 8
    chunks.clear()
    cli(*TEST, 30)
    assert table() == table("whole")
    assert sorted(set(whole) - set(chunks)) == [(3, 0), (7, 0)]  # the full chunks of noise


def test_other_settings_replace_the_table_and_lose_no_counts(cli, chunks):
    cli(*TEST, 2)
    first = table()
    cli(*TEST, 1, "--seed", 1)
    assert table() != first
    chunks.clear()
    cli(*TEST, 2)
    assert (table(), chunks) == (first, [])


def test_the_table_alone_is_enough_to_redraw_it(cli):
    printed = cli(*TEST, 2, "--out", "kept")
    shutil.rmtree("kept/prach-state")
    Path("kept/prach.png").unlink()
    assert cli("eval", "--redraw", "kept") == printed
    assert Path("kept/prach.png").exists()


def test_workers_count_the_same(cli):
    pytest.importorskip("distributed")
    cli(*TEST, 2)
    cli(*TEST, 2, "--workers", 1, "--out", "spread")
    assert table("spread") == table()


def test_a_released_state_goes_on_and_is_no_sweep_of_windows(cli, chunks):
    shutil.copytree(ROOT / "tests/released/v1.4/prach", "saved")
    cli(*TEST, 2, "--out", "saved")
    assert not chunks
    assert table("saved") == table(ROOT / "tests/released/v1.4/prach")
    with pytest.raises(gfra.InputError, match="a sweep of occasions"):
        gfra.load_results("saved/prach-state/0")
