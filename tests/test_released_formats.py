"""Files that a release wrote must always open. Add new versions' files; never rewrite these."""

import shutil

import numpy as np
import pytest
from helpers import ROOT, needs_codes

import gfra_torch as gfra

V1, V1_1 = ROOT / "tests/released/v1", ROOT / "tests/released/v1.1"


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


def test_a_site_and_a_recording_give_the_stored_result():
    found = gfra.receiver(V1_1 / "site.safetensors")(gfra.read_recording(V1_1 / "recording.npz"))
    assert np.array_equal(found.offset, np.load(V1_1 / "site-result.npz")["offset"])


@needs_codes
def test_stored_packets_still_decode():
    found = gfra.PacketReceiver()(gfra.read_recording(V1_1 / "recording.npz"))
    for name in ("recording.truth.npz", "result.npz"):
        assert np.array_equal(found.payload, np.load(V1_1 / name)["payload"])


def test_a_design_opens():
    plan, stored = gfra.Plan.load(V1_1 / "design.npz"), np.load(V1_1 / "design.npz")
    for name in ("pilots", "path_gains", "power_mw"):
        np.testing.assert_allclose(getattr(plan, name), stored[name])


def test_a_checkpoint_keeps_its_changed_step_and_its_attributes():
    loaded = gfra.receiver(V1_1 / "own.safetensors", kernel=gfra.Kernel("factored"))
    assert (loaded.threshold, loaded.kernel.form) == (1.5, "factored")


def test_an_unfinished_sweep_and_a_training_of_1_1_go_on(cli):
    shutil.copytree(V1_1, "saved")
    assert gfra.load_results("saved/sweep").rows[0]["windows"] == 2
    cli("eval", "saved/sweep/settings.yaml", "--out", "saved/sweep")
    (row,) = gfra.load_results("saved/sweep").rows
    assert (row["windows"], row["fronthaul_bits"]) == (4, 200)
    printed = cli("train", "saved/run/settings.yaml", "--out", "saved/run")
    assert "step 4:" in printed
    assert "step 2:" not in printed
