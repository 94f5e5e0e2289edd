"""What a run saves: the best and last receivers, and the state to resume from. None is pickled."""

import math
import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

from lightning.pytorch import Callback, LightningModule, Trainer

from gfra_torch import __version__
from gfra_torch.core.base_module import is_ours
from gfra_torch.core.plain import plain
from gfra_torch.io.networks import Description, save_network
from gfra_torch.io.paths import atomic
from gfra_torch.io.settings_file import with_absolute_paths, write_settings
from gfra_torch.simulation.scenario import save_input
from gfra_torch.training.data import TrainingData, data_of
from gfra_torch.training.identity import record_run
from gfra_torch.training.model import UnfoldedModel
from gfra_torch.training.state_files import SafeCheckpointIO

BEST, LAST, RESUME = "best.safetensors", "last.safetensors", "resume.safetensors"


class SaveReceivers(Callback):
    """After each epoch, export the receiver and save the trainer's state.

    Attributes:
        run: What identifies the run; it goes into each saved state.
        settings: If given, gives what runs the same training again from the command line.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.state = {"best_loss": math.inf, "seconds": 0.0}
        self.run: dict[str, object] = {}
        self.settings: Callable[[], dict[str, object]] | None = None
        self._clock = time.perf_counter()
        self._batches = 0
        self._is_trial = False
        self._max_steps = -1

    def state_dict(self) -> dict[str, float]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, float]) -> None:
        self.state = state_dict

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, object]
    ) -> None:
        checkpoint.update(self.run)
        if self._is_trial:
            return
        if isinstance(pl_module, UnfoldedModel) and (data := data_of(trainer)) is not None:
            checkpoint.update(probe=record_run(pl_module, data), probed_by=__version__)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Under max_steps, Lightning would take a saved state for mid-epoch and skip an epoch. So
        # it gets the limit back only once it has restored its loops.
        self._max_steps, trainer.fit_loop.epoch_loop.max_steps = trainer.max_steps, -1

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.fit_loop.epoch_loop.max_steps = self._max_steps
        # What callbacks and subclasses add to the state must fail now, and not after an epoch.
        self._is_trial = True
        with tempfile.TemporaryDirectory() as folder:
            trainer.save_checkpoint(Path(folder, RESUME), weights_only=False)
        self._is_trial = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._batches = 0

    def on_train_batch_end(self, *_: object, **__: object) -> None:
        self._batches += 1

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = data_of(trainer)
        assert isinstance(pl_module, UnfoldedModel) and data is not None
        began = self._clock
        self._clock = time.perf_counter()
        self.state["seconds"] += self._clock - began
        # A stop in mid-epoch leaves the state as it was, and a later run takes the epoch again.
        whole = self._batches >= trainer.num_training_batches
        logged = trainer.callback_metrics.get("loss_validation/total")
        loss = None if logged is None or not whole else float(logged)
        # Without validation, the last epoch counts as the best.
        better = self.state["best_loss"] == math.inf or (
            loss is not None and loss < self.state["best_loss"]
        )
        if better and loss is not None:
            self.state["best_loss"] = loss
        notes = {
            "version": __version__,
            "steps": trainer.global_step,
            "seconds": round(self.state["seconds"]),
            "validation_loss": loss,
            "seed": data.seed,
            "sizes": data.sizes(),
        }
        if trainer.is_global_zero:
            if trainer.current_epoch == 0:
                # Claims the folder, so that a kill between this epoch's saves can be resumed.
                SafeCheckpointIO().save_checkpoint(self.run, self.folder / RESUME)
                if self.settings is not None and not (self.folder / "settings.yaml").exists():
                    write_settings(self.folder / "settings.yaml", self.settings())
            else:
                _extend(self.folder / "settings.yaml", trainer.max_epochs)
            description = Description.parse(pl_module.describe_network())
            for name in [LAST, BEST] if better else [LAST]:
                save_network(self.folder / name, pl_module.network, description, notes)
        if whole:
            trainer.save_checkpoint(self.folder / RESUME, weights_only=False)


def _extend(settings: Path, max_epochs: int | None) -> None:
    """Give a run's settings file its new length, and keep whatever a user has written there."""
    if max_epochs is None or not settings.exists():
        return
    old = settings.read_text("utf-8")
    new = re.sub(r"(?m)^(  max_epochs: )\d+", rf"\g<1>{max_epochs}", old)
    if new != old:
        with atomic(settings) as draft:
            draft.write_text(new, "utf-8")


def run_settings(
    folder: Path, model: UnfoldedModel, data: TrainingData, trainer: dict[str, object]
) -> dict[str, object]:
    """For `gfra train`. What only Python can give stands as <Class>, which that refuses."""
    made = dict(model._arguments) | {"architecture": asdict(model._stated)}
    drawn = data.settings(partial(save_input, folder))
    for settings, given in ((made, model), (drawn, data)):
        if not is_ours(type(given)):
            settings["python_subclass"] = type(given).__name__
    return with_absolute_paths(plain({"trainer": trainer, "model": made, "data": drawn}))
