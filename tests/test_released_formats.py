"""Files that a release wrote must always open. Add new versions' files; never rewrite these."""

import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, counts, may_warn, needs_codes
from released import own_classes

import gfra_torch as gfra

V1, V1_1 = ROOT / "tests/released/v1", ROOT / "tests/released/v1.1"
V1_2, V1_3 = ROOT / "tests/released/v1.2", ROOT / "tests/released/v1.3"


def test_a_recording_and_a_checkpoint_give_the_stored_result():
    found = gfra.receiver(V1 / "run/best.safetensors")(gfra.read_recording(V1 / "recording.npz"))
    stored = np.load(V1 / "result.npz")
    assert np.array_equal(found.offset, stored["offset"])
    np.testing.assert_allclose(found.score, stored["score"], rtol=1e-3, atol=1e-3)


@may_warn("holds no probe")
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
    with pytest.warns(gfra.InputWarning, match="holds no probe"):
        loaded = gfra.receiver(V1_1 / "own.safetensors", kernel=gfra.Kernel("factored"))
    assert (loaded.threshold, loaded.kernel.form) == (1.5, "factored")


@may_warn("was begun as")
def test_an_unfinished_sweep_and_a_training_of_1_1_go_on(cli):
    shutil.copytree(V1_1, "saved")
    assert gfra.load_results("saved/sweep").rows[0]["windows"] == 2
    cli("eval", "saved/sweep/settings.yaml", "--out", "saved/sweep")
    (row,) = gfra.load_results("saved/sweep").rows
    assert (row["windows"], row["fronthaul_bits"]) == (4, 200)
    printed = cli("train", "saved/run/settings.yaml", "--out", "saved/run")
    assert "step 4:" in printed
    assert "step 2:" not in printed


@pytest.mark.parametrize("release", [V1_1, V1_2], ids=["1.1", "1.2"])
@pytest.mark.filterwarnings("ignore::gfra_torch.InputWarning")
def test_a_sweep_and_a_run_with_a_users_classes_go_on(release, tmp_path):
    for name in ("own-run", "own-sweep"):
        shutil.copytree(release / name, tmp_path / name)
    run, sweep = tmp_path / "own-run", tmp_path / "own-sweep"
    saved = gfra.load_results(sweep).rows
    assert gfra.evaluate(own_classes.experiment(run, 3), sweep).rows == saved
    longer = own_classes.experiment(run, 5)
    if release == V1_2:  # its probes show that robust has changed since
        with pytest.raises(gfra.InputError, match="nothing can be added"):
            gfra.evaluate(longer, sweep)
    else:
        assert counts(gfra.evaluate(longer, sweep)) == counts(gfra.evaluate(longer))
    own_classes.train(run)
    state = run / "resume.safetensors"
    loaded = gfra.UnfoldedModel.load_from_checkpoint(state, fusion=own_classes.Pull()).network
    last = gfra.receiver(run / "last.safetensors", fusion=own_classes.Pull())
    assert torch.equal(loaded.fusion.pull.raw, last.fusion.pull.raw)
    assert not torch.equal(loaded.fusion.pull.raw, own_classes.Pull().pull.raw)
    shutil.rmtree(sweep)
    shutil.copytree(release / "own-sweep", sweep)
    with pytest.raises(gfra.InputError, match=r"trained: (sha256|settings or weights)"):
        gfra.evaluate(own_classes.experiment(run, 3), sweep)


def test_a_plan_of_1_2_has_its_distances():
    plan = gfra.Plan.load(V1_2 / "plan.npz")
    np.testing.assert_array_equal(plan.distance_m, np.load(V1_2 / "plan.npz")["distance_m"])


@pytest.mark.parametrize(
    ("recipe", "flags"),
    [("unfolded-evidence", ("run/recipe.yaml",)), ("finetune", ("finetune",))],
)
@may_warn("was begun as")
@may_warn("was planned for", "reports nearly all")
def test_a_run_of_a_shipped_recipe_goes_on_with_the_recipe_that_it_began_with(cli, recipe, flags):
    shutil.copytree(V1_1 / "recipe-runs" / recipe, "run")
    flags += "--data.batch_size=2", "--data.steps_per_epoch=1", "--data.validation_batches=1"
    flags += "--trainer.max_epochs=2", "--trainer.enable_progress_bar=false"
    printed = cli("train", *flags, "--out", "run")
    assert "step 2:" in printed
    assert "step 1:" not in printed
    # Adam's second step moves each weight by about the learning rate, from where the first left it.
    state = V1_1 / "recipe-runs" / recipe / "resume.safetensors"
    saved = gfra.UnfoldedModel.load_from_checkpoint(state)
    before, after = saved.network.state_dict(), gfra.receiver("run/last.safetensors").state_dict()
    assert 0 < max((after[k] - before[k]).abs().max() for k in before) < saved.learning_rate


def test_a_network_for_any_array_opens_and_its_run_goes_on(cli):
    shutil.copytree(V1_3 / "run", "run")
    assert gfra.receiver("run/best.safetensors").ap_fit is not None
    printed = cli("train", "run/settings.yaml", "--out", "run")
    assert "step 4:" in printed
    assert "step 2:" not in printed


def test_a_recording_a_site_and_a_plan_on_a_grid_open():
    observation, stored = gfra.read_recording(V1_3 / "grid.npz"), np.load(V1_3 / "grid-result.npz")
    found = gfra.receiver(V1_3 / "grid-site.safetensors")(observation)
    assert np.array_equal(found.offset, stored["offset"])
    np.testing.assert_allclose(found.score, stored["score"], rtol=2e-2, atol=2e-2)
    np.testing.assert_allclose(found.timing_s(observation), stored["timing_s"], atol=1e-8)
    assert gfra.Plan.load(V1_3 / "grid-plan.npz").waveform == gfra.Ofdm(6, 60e3)


def test_the_shipped_network_of_1_3_gives_its_stored_scores():
    found = gfra.receiver(V1_3 / "shipped-neural.safetensors")(
        gfra.read_recording(V1_3 / "grid.npz")
    )
    stored = np.load(V1_3 / "shipped-neural-result.npz")["score"]
    np.testing.assert_allclose(found.score, stored, rtol=1e-3, atol=1e-3)


@may_warn("trained for other sizes")
def test_a_neural_network_gives_its_stored_scores():
    observation = gfra.read_recording(V1_3 / "grid.npz")
    stored = np.load(V1_3 / "neural-result.npz")["score"]
    found = gfra.receiver(V1_3 / "neural.safetensors")(observation)
    np.testing.assert_allclose(found.score, stored, rtol=2e-2, atol=2e-2)


@pytest.mark.filterwarnings("ignore:.*was planned for")
def test_a_users_whole_receiver_opens_and_its_run_goes_on(tmp_path):
    run = shutil.copytree(V1_3 / "own-receiver", tmp_path / "run")
    first = gfra.receiver(run / "best.safetensors", receiver=own_classes.Weighed())
    own_classes.train_whole(run, 2)
    second = gfra.receiver(run / "last.safetensors", receiver=own_classes.Weighed())
    assert 1 < first.weight < second.weight


@pytest.mark.filterwarnings("ignore:.*was begun by")
def test_an_unfinished_sweep_of_1_3_goes_on(cli):
    shutil.copytree(V1_3 / "sweep", "sweep")
    assert [row["windows"] for row in gfra.load_results("sweep").rows] == [2] * 4
    cli("eval", "sweep/settings.yaml", "--out", "sweep")
    cli("eval", "sweep/settings.yaml", "--out", "fresh")
    for found, fresh in zip(
        *(counts(gfra.load_results(n)) for n in ("sweep", "fresh")), strict=True
    ):
        assert (found["windows"], found["misses"]) == (4, fresh["misses"])
        assert found["nmse_db"] == pytest.approx(fresh["nmse_db"], abs=0.01)


def test_settings_that_name_a_moved_module_open(cli):
    cli("train", V1_3 / "moved.yaml", "--out", "run")
    step = {"fusion": "gfra_torch:MasterFusion"}
    assert type(gfra.receiver("run/best.safetensors", **step).fusion) is gfra.MasterFusion


@pytest.mark.filterwarnings("ignore:.*was planned for")
def test_a_run_of_1_4_on_a_grid_opens_and_goes_on(tmp_path):
    run = shutil.copytree(V1_3.with_name("v1.4") / "grid-run", tmp_path / "run")
    first = gfra.receiver(run / "best.safetensors", receiver=own_classes.Rotated())
    own_classes.train_on_grid(run, 2)
    second = gfra.receiver(run / "last.safetensors", receiver=own_classes.Rotated())
    assert 0 < (first.weight - second.weight).abs().max() < 0.01


@pytest.mark.filterwarnings("ignore:.*was begun by")
def test_an_unfinished_sweep_of_1_4_over_a_recording_goes_on(cli):
    shutil.copytree(V1_3.with_name("v1.4") / "recorded", "saved")
    shutil.copy(V1_1 / "recording.npz", "saved")
    shutil.copy(V1_1 / "recording.truth.npz", "saved")
    saved = gfra.load_results("saved")
    assert [row["windows"] for row in saved.rows] == [1, 1]
    assert saved.figure("nmse").get_figwidth() == 3.5
    cli("eval", "saved/settings.yaml", "--out=saved", "--num-windows=2")
    assert [row["windows"] for row in gfra.load_results("saved").rows] == [2, 2]


def test_a_recording_and_a_site_of_1_4_keep_their_directions():
    folder = V1_3.with_name("v1.4")
    recording, site = folder / "directions.npz", folder / "directions-site.safetensors"
    stated = gfra.read_recording(recording).spatial_covariance
    np.testing.assert_allclose(stated[0], np.load(recording)["spatial_covariance"], atol=1e-5)
    learned = gfra.Site.load(site).spatial_covariance
    assert (learned - stated[0]).abs().amax((2, 3)).amin(0).max() < 0.4
    found = gfra.receiver(site, backend="torch")(gfra.read_recording(recording, blind=True))
    assert found.covariance_trust.min() > 0.8
    assert np.array_equal(found.active, np.load(folder / "directions.truth.npz")["active"])


@pytest.mark.filterwarnings("ignore:.*was planned for", "ignore:.*was begun")
def test_a_run_from_a_shipped_network_goes_on_after_an_upgrade_has_replaced_that(cli, monkeypatch):
    flags = ["finetune", "--data.batch_size=1", "--data.steps_per_epoch=1", "--out=run"]
    flags += ["--data.validation_batches=1", "--data.cases=[{num_aps: 3, num_ues: 20}]"]
    with monkeypatch.context() as earlier:
        earlier.setattr("gfra_torch.training.run.__version__", "1.3.0")
        unguarded = f"--model.pretrained={V1_3 / 'shipped-neural.safetensors'}"
        cli("train", *flags, unguarded, "--trainer.max_epochs=1")
    for last in (2, 3):
        printed = cli(
            "train", *flags, "--model.pretrained=unfolded-neural", f"--trainer.max_epochs={last}"
        )
        assert f"step {last}:" in printed
        assert f"step {last - 1}:" not in printed
    assert not gfra.receiver("run/last.safetensors")._guarded


@may_warn("trained for other sizes")
def test_a_guarded_network_of_1_4_gives_its_stored_scores():
    folder = V1_3.with_name("v1.4")
    found = gfra.receiver(folder / "guarded.safetensors")(gfra.read_recording(V1_3 / "grid.npz"))
    stored = np.load(folder / "guarded-result.npz")["score"]
    np.testing.assert_allclose(found.score, stored, rtol=2e-2, atol=2e-2)


@pytest.mark.parametrize("name", ["v1.4/paper-run", "v1.4/one-layer-run", "v1.5/paper-run"])
@pytest.mark.filterwarnings("ignore:.*was begun by")
def test_a_run_with_idle_constants_ends_with_the_weights_that_its_release_reached(cli, name):
    """Up to version 6, the optimiser held constants that can reach no result."""
    shutil.copytree(ROOT / "tests/released" / name, "run")
    printed = cli("train", "run/train.yaml", "--out", "run")
    assert "step 4:" in printed
    assert "step 2:" not in printed
    found, stored = (
        gfra.receiver(f"run/{n}.safetensors").state_dict() for n in ("last", "finished")
    )
    torch.testing.assert_close(found, stored, rtol=1e-3, atol=1e-4)


def test_a_traffic_sweep_of_1_4_keeps_the_style_of_its_settings(tmp_path):
    folder = shutil.copytree(ROOT / "tests/released/v1.4/traffic", tmp_path / "traffic")
    settings = folder / "settings.yaml"
    settings.write_text(settings.read_text().replace("style: screen", "style: ieee"))
    assert gfra.load_results(folder).figure().get_figwidth() == 3.5


def test_a_sweep_of_1_5_opens_and_grows(cli):
    shutil.copytree(ROOT / "tests/released/v1.5/sweep", "sweep")
    assert [row["windows"] for row in gfra.load_results("sweep").rows] == [2]
    cli("eval", "sweep/settings.yaml", "--out=sweep", "--num-windows=4")
    assert [row["windows"] for row in gfra.load_results("sweep").rows] == [4]
