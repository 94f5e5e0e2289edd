"""`gfra eval prach` on the sweep engine."""

import shutil
from pathlib import Path

import pytest
from helpers import ROOT, needs_codes

import gfra_torch as gfra
from gfra_torch.experiments.occasions.job import OccasionJob

pytestmark = needs_codes  # the fading channel is Sionna's too
TEST = "eval", "prach", "--out=prach", "--cells", "A1-30", "--num-occasions"


def table(folder="prach"):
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
    assert cli("eval", "prach", "--redraw", "prach").count("A1-30") == 3
    chunks.stop_at = None
    cli(*TEST, 20)
    assert len(chunks) == len(set(chunks)) == 8
    chunks.clear()
    cli(*TEST, 30)
    assert table() == table("whole")
    assert sorted(set(whole) - set(chunks)) == [(3, 0), (7, 0)]  # the full chunks of noise


def test_other_settings_are_refused_as_for_any_job(cli):
    cli(*TEST, 1)
    assert "seed was 0 and is now 1" in cli(*TEST, 1, "--seed", 1, fails=True)
    assert "neither backend" in cli(*TEST, 1, "--backend", "torch", fails=True)


def test_the_table_alone_is_enough_to_redraw_it(cli):
    printed = cli(*TEST, 2, "--out", "kept")
    shutil.rmtree("kept/state")
    Path("kept/prach.png").unlink()
    assert cli("eval", "--redraw", "kept") == printed
    assert Path("kept/prach.png").exists()


def test_workers_count_the_same(cli):
    pytest.importorskip("distributed")
    cli(*TEST, 2)
    cli(*TEST, 2, "--workers", 1, "--out", "spread")
    assert table("spread") == table()


def test_a_released_state_opens_and_goes_on(cli, chunks):
    shutil.copytree(ROOT / "tests/released/v1.4/prach", "saved")
    state = "saved/prach-state/0"
    written = table("saved")
    Path("saved/prach.csv").unlink()
    cli("eval", "--redraw", "saved")
    assert table("saved") == written
    assert "would be overwritten" in cli(*TEST, 2, "--out", "saved", fails=True)
    cli("eval", "prach", "--config", "saved/prach.yaml", "--out", state)
    assert not chunks
    assert table(state) == table("saved")
