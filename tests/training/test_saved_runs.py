"""What a run saves is its own, loads as it was, and survives a machine that fails."""

import csv
import errno
import os
import signal
from pathlib import Path

import lightning
import pytest
import torch
from helpers import SMALL, SMALL_FLAGS
from lightning.pytorch.loggers import CSVLogger
from safetensors.torch import load_file

import gfra_torch as gfra
from gfra_torch.io.paths import claimed

NETWORK = gfra.Architecture(num_layers=2)
FLAGS = [
    *(flag.replace("--", "--data.") for flag in SMALL_FLAGS),
    *("--data.batch_size=2", "--data.steps_per_epoch=2", "--data.validation_batches=1"),
    *("--trainer.max_epochs=1", "--trainer.enable_progress_bar=false"),
]


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("gfra_torch.training.monitor.Monitor._draw", lambda *_: None)


def data():
    return gfra.SimulatedData(SMALL, batch_size=2, steps_per_epoch=3, validation_batches=1)


def train(folder, model=None, **options):
    options = {"max_epochs": 2, "enable_progress_bar": False} | options
    gfra.train(model or gfra.UnfoldedModel(NETWORK), data(), folder, **options)
    return weights(folder)


def weights(folder):
    return torch.cat([v.flatten() for v in load_file(Path(folder, "last.safetensors")).values()])


@pytest.fixture
def unbroken(tmp_path):
    return train(tmp_path / "unbroken")


class Wrapped(torch.nn.Module):
    """A built-in step with a learned factor on what it returns."""

    def __init__(self, inner, power=1):
        super().__init__()
        self.inner, self.power, self.gain = inner, power, torch.nn.Linear(1, 1)
        self.gain.bias.data.fill_(4)  # so that `power` matters, whatever weight is drawn

    def forward(self, *given):
        found = self.inner(*given)
        factor = (0.1 * self.gain(self.gain.weight.new_ones(1))[0]).exp() ** self.power
        if isinstance(found, tuple):
            return found[0] * factor, *found[1:]
        return found * factor


class Softer(gfra.Kernel):
    def __init__(self, _=None, power=1):
        super().__init__()
        self.power, self.gain = power, torch.nn.Linear(1, 1)
        self.gain.weight.data.fill_(0.5)

    def forward(self, windows, variance):
        return super().forward(windows, variance * self.gain.weight[0, 0].exp() ** self.power)


@pytest.mark.parametrize(
    ("algorithm", "step"),
    [("vb", step) for step in ("kernel", "update", "start", "decision")]
    + [("robust", "doubt"), ("robust", "adaptation")],
)
def test_every_step_can_be_swapped_trained_saved_and_loaded(tmp_path, algorithm, step):
    architecture = gfra.Architecture(algorithm, 2)

    def own(power=1):
        inner = getattr(architecture.build(), step)
        return {step: (Softer if step == "kernel" else Wrapped)(inner, power)}

    model = gfra.UnfoldedModel(architecture, **own())
    before = getattr(model.network, step).gain.weight.clone()
    train(tmp_path, model, max_epochs=1)
    assert getattr(model.network, step).gain.weight != before
    observation, saved = SMALL.sample(2).observation, tmp_path / "last.safetensors"
    with torch.no_grad():
        expected = model.network(observation).score
    assert torch.equal(gfra.receiver(saved, **own())(observation).score, expected)
    for steps, message in (({}, f"your own {step}"), (own(2), f"another {step}")):
        with pytest.raises(gfra.InputError, match=message):
            gfra.receiver(saved, **steps)


def pull(name="Pull", body="self.pull(layer)"):
    source = f"""
class {name}(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.pull = gfra.Constant(0.5, 2, below=1.0)
    def forward(self, windows, variance, layer):
        return variance.lerp(windows.at_master(variance), {body})
"""
    names = {"torch": torch, "gfra": gfra}
    exec(source, names)
    return names[name]()


def test_a_step_is_known_by_what_it_does_in_a_checkpoint_and_in_a_run(tmp_path):
    whole = train(tmp_path / "whole", gfra.UnfoldedModel(NETWORK, pull()))
    train(tmp_path / "run", gfra.UnfoldedModel(NETWORK, pull()), max_steps=3)
    saved, other = tmp_path / "run/last.safetensors", pull(body="0.95 * self.pull(layer)")
    with pytest.raises(gfra.InputError, match="another fusion"):
        gfra.receiver(saved, fusion=other)
    assert not other.pull.raw.any(), "a refusal must leave the step as it was"
    with pytest.raises(gfra.InputError, match="other scores"):
        train(tmp_path / "run", gfra.UnfoldedModel(NETWORK, other))
    rewritten = "Renamed", "self.pull.values()[layer]  # the same\n"
    assert gfra.receiver(saved, fusion=pull(*rewritten)).fusion.pull.raw.any()
    resumed = train(tmp_path / "run", gfra.UnfoldedModel(NETWORK, pull(*rewritten)))
    assert torch.equal(resumed, whole)


def test_a_change_in_the_library_itself_locks_no_checkpoint(tmp_path, monkeypatch):
    train(tmp_path, gfra.UnfoldedModel(NETWORK, pull()), max_epochs=1)
    monkeypatch.setattr("gfra_torch.detection.vb.algorithm1._LOW_SNR", 10.0)
    with pytest.warns(gfra.InputWarning, match="built-in steps have changed"):
        gfra.receiver(tmp_path / "last.safetensors", fusion=pull())


def test_a_random_step_loads_with_a_warning(tmp_path):
    body = "self.pull(layer) * torch.rand(())"
    train(tmp_path, gfra.UnfoldedModel(NETWORK, pull(body=body)), max_epochs=1)
    with pytest.warns(gfra.InputWarning, match="random"):
        gfra.receiver(tmp_path / "last.safetensors", fusion=pull(body=body))


def test_loading_overwrites_no_other_receivers_step(tmp_path):
    models = [gfra.UnfoldedModel(NETWORK, pull(), learning_rate=rate) for rate in (0.01, 0.3)]
    for place, model in enumerate(models):
        train(tmp_path / str(place), model, max_epochs=1)
    slow, fast = (model.network.fusion.pull.raw.clone() for model in models)
    step, paths = pull(), [tmp_path / f"{place}/last.safetensors" for place in range(2)]
    first, second = (gfra.receiver(path, fusion=step) for path in paths)
    gfra.UnfoldedModel.load_from_checkpoint(paths[1], fusion=models[0].network.fusion)
    gfra.UnfoldedModel(pretrained=str(paths[1]), fusion=step)
    assert torch.equal(step.pull.raw, pull().pull.raw)
    for network, wanted in ((first, slow), (models[0].network, slow), (second, fast)):
        assert torch.equal(network.fusion.pull.raw, wanted)


@pytest.mark.filterwarnings("error:.*batch_size")
def test_lightning_sizes_a_batch_by_its_windows(tmp_path):
    class Counts(gfra.UnfoldedModel):
        def validation_step(self, batch, index):
            self.log("size", float(len(batch)))
            return super().validation_step(batch, index)

    train(tmp_path / "run", Counts(NETWORK), logger=CSVLogger(tmp_path, "csv", "log"), max_epochs=1)
    rows = csv.DictReader((tmp_path / "csv/log/metrics.csv").read_text().splitlines())
    assert [float(row["size"]) for row in rows if row["size"]] == [2]
    with pytest.warns(UserWarning, match="ambiguous"):  # as for any batch with a shared tensor
        assert lightning.pytorch.utilities.data.extract_batch_size(SMALL.sample(7)) == 7


def test_lightning_loads_its_own_checkpoint(tmp_path):
    model = gfra.UnfoldedModel(gfra.Architecture("evidence", 3), learning_rate=0.1)
    trainer = lightning.Trainer(max_epochs=1, logger=False, default_root_dir=tmp_path)
    trainer.fit(model, datamodule=data())
    loaded = gfra.UnfoldedModel.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    assert loaded.describe() == model.describe()
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_run_stopped_at_any_step_resumes_to_the_same_weights(tmp_path, unbroken):
    for step in (1, 3, 4):
        train(tmp_path / str(step), max_steps=step)
        assert torch.equal(train(tmp_path / str(step)), unbroken)


def test_a_run_that_resumes_under_max_steps_loses_no_epoch(tmp_path, unbroken):
    train(tmp_path / "run", max_steps=3)
    assert torch.equal(train(tmp_path / "run", max_steps=6), unbroken)


def test_another_run_is_refused_and_changes_nothing(tmp_path, unbroken):
    class Doubled(gfra.UnfoldedModel):
        def training_step(self, batch, index):
            return 2 * super().training_step(batch, index)

    class Plain(gfra.UnfoldedModel):
        def configure_optimizers(self):
            return torch.optim.SGD(self._trained(), 0.1)

    swapped, moved = gfra.UnfoldedModel(NETWORK), gfra.UnfoldedModel(NETWORK)
    swapped.network.update = gfra.PaperUpdate(num_layers=2).requires_grad_()
    moved.network.decision.level.raw.data += 1
    others = [{"model": model} for model in (Doubled(NETWORK), Plain(NETWORK), swapped, moved)]
    for other in [*others, {"gradient_clip_val": 0.1}, {"accumulate_grad_batches": 3}]:
        with pytest.raises(gfra.InputError, match="other settings"):
            train(tmp_path / "unbroken", max_epochs=3, **other)
    assert torch.equal(weights(tmp_path / "unbroken"), unbroken)


def test_a_folder_serves_one_run_and_one_that_never_started_blocks_nothing(tmp_path):
    with claimed(tmp_path / "run", "training"), pytest.raises(gfra.InputError, match="is running"):
        train(tmp_path / "run")

    class Fails(lightning.Callback):
        def on_train_start(self, *_):
            raise KeyError

    with pytest.raises(KeyError):
        train(tmp_path / "run", callbacks=[Fails()])
    train(tmp_path / "run", gfra.UnfoldedModel(gfra.Architecture("evidence", 1)), max_epochs=1)
    with pytest.raises(gfra.InputError, match="holds a training"):
        gfra.evaluate(gfra.Experiment(["evidence"], SMALL), tmp_path / "run")


def test_the_saved_settings_run_a_fine_tuning_again(cli):
    cli("train", "finetune", "--model.pretrained=unfolded-evidence", "--out", "first", *FLAGS)
    cli("train", "first/settings.yaml", "--out", "again")
    assert torch.equal(weights("again"), weights("first"))
    shipped, tuned = gfra.receiver("unfolded-evidence"), gfra.receiver("first/last.safetensors")
    assert 0 < (shipped.step.raw - tuned.step.raw).abs().max() < 0.03


def test_slurms_variables_and_another_runs_requeue_file_change_nothing(
    tmp_path, unbroken, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("hpc_ckpt_1.ckpt").write_bytes(b"another run's")
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": "0", "JOB_ID": "7"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert torch.equal(train(tmp_path / "job"), unbroken)


@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_ends_a_run_as_it_ends_python_and_loses_no_epoch(
    tmp_path, unbroken, number, raised
):
    class Signal(lightning.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == 4:
                os.kill(os.getpid(), number)

    # A process that a shell starts in the background inherits an ignored SIGINT.
    handler = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
    inherited = signal.signal(number, handler)
    try:
        with pytest.raises(raised) as stop:
            train(tmp_path / "run", callbacks=[Signal()])
        assert signal.getsignal(number) == handler
    finally:
        signal.signal(number, inherited)
    assert getattr(stop.value, "code", 143) == 143
    assert torch.equal(train(tmp_path / "run"), unbroken)


@pytest.mark.parametrize("writer", ["os.fsync", "torch.utils.tensorboard.SummaryWriter.add_scalar"])
def test_a_full_disk_is_one_message_and_loses_no_epoch(tmp_path, unbroken, monkeypatch, writer):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    train(tmp_path / "run", max_steps=3)
    with monkeypatch.context() as patch, pytest.raises(gfra.InputError, match="No space left"):
        patch.setattr(writer, full)
        train(tmp_path / "run")
    assert torch.equal(train(tmp_path / "run"), unbroken)


def test_a_network_too_deep_for_memory_is_refused(cli):
    flags = "--model.architecture.num_layers=10000", "--data.batch_size=256"
    assert "gradient_checkpointing" in cli("train", *flags, fails=True)


def test_a_users_logger_gets_the_validation_figures(tmp_path):
    train(tmp_path / "run", logger=CSVLogger(tmp_path, "mine", "log"), max_epochs=1)
    header = (tmp_path / "mine/log/metrics.csv").read_text().splitlines()[0].split(",")
    assert {"validation/misses", "validation/nmse_db", "loss_validation/total"} <= set(header)


def test_a_run_that_was_extended_goes_on_from_its_settings_file(tmp_path, cli):
    train(tmp_path / "run", max_epochs=1)
    path = tmp_path / "run/settings.yaml"
    path.write_text(path.read_text() + "# my note\n")
    with pytest.warns(gfra.InputWarning, match="was planned for 1 epochs"):
        train(tmp_path / "run", max_epochs=2)
    cli("train", path, "--out", tmp_path / "run")
    assert "# my note" in path.read_text()
