"""Files that a release wrote must always open. Add new versions' files; never rewrite these."""

import shutil

import numpy as np
import pytest
from helpers import ROOT

import gfra_torch as gfra

V1 = ROOT / "tests/released/v1"


def test_a_recording_and_a_checkpoint_give_the_stored_result():
    found = gfra.receiver(V1 / "run/best.safetensors")(gfra.read_recording(V1 / "recording.npz"))
    stored = np.load(V1 / "result.npz")
    assert np.array_equal(found.offset, stored["offset"])
    np.testing.assert_allclose(found.score, stored["score"], rtol=1e-3, atol=1e-3)


def test_a_sweep_opens_and_its_settings_still_describe_it(cli):
    shutil.copytree(V1 / "sweep", "sweep")
    saved = gfra.load_results("sweep").rows
    cli("eval", "sweep/settings.yaml", "--out", "sweep")
    cli("eval", "sweep/settings.yaml", "--out", "again")
    assert gfra.load_results("sweep").rows == saved
    again = gfra.load_results("again").rows
    assert [row["nmse_db"] for row in again] == pytest.approx(
        [row["nmse_db"] for row in saved], abs=0.01
    )


def test_a_training_run_resumes(cli):
    shutil.copytree(V1 / "run", "run")
    printed = cli("train", V1 / "train.yaml", "--out", "run", "--trainer.max_epochs", 2)
    assert "step 4:" in printed
    assert "step 2:" not in printed
