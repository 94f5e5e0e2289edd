"""What a run saves: the best and last receivers, and the state to resume from. None is pickled."""

import math
import time
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from gfra_torch import __version__
from gfra_torch.catalog import save_receiver
from gfra_torch.files.checkpoint import read_checkpoint, write_checkpoint

BEST, LAST, RESUME = "best.safetensors", "last.safetensors", "resume.safetensors"


class SaveReceivers(Callback):
    """After each epoch, export the receiver and save the trainer's state."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.state: dict[str, Any] = {"best_loss": math.inf, "seconds": 0.0}
        self._clock = time.perf_counter()

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["settings"] = describe_run(pl_module, trainer.datamodule)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if trainer.is_global_zero and not (self.folder / RESUME).exists():
            # Claims the folder, so that a kill between the first epoch's saves can be resumed.
            start = {"settings": describe_run(pl_module, trainer.datamodule)}
            SafeCheckpointIO().save_checkpoint(start, self.folder / RESUME)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        began, self._clock = self._clock, time.perf_counter()
        self.state["seconds"] += self._clock - began
        logged = trainer.callback_metrics.get("loss_validation/total")
        loss = None if logged is None else float(logged)
        # Without validation, the last epoch counts as the best.
        better = loss is None or loss < self.state["best_loss"]
        if better and loss is not None:
            self.state["best_loss"] = loss
        notes = {
            "version": __version__,
            "steps": trainer.global_step,
            "seconds": round(self.state["seconds"]),
            "validation_loss": loss,
            "seed": trainer.datamodule.seed,
        }
        if trainer.is_global_zero:
            model = pl_module.network, pl_module.architecture, pl_module.own_fusion
            for name in [LAST, BEST] if better else [LAST]:
                save_receiver(self.folder / name, *model, notes)
        trainer.save_checkpoint(self.folder / RESUME, weights_only=False)


def describe_run(model: Any, data: Any) -> dict[str, Any]:
    """The settings that a resumed run must share with the one that it continues."""
    return {"model": model.describe(), "data": data.describe()}


class SafeCheckpointIO(CheckpointIO):
    """Lightning's training state as safetensors and JSON, where its own format would pickle."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        tensors: dict[str, Tensor] = {}
        state = _encode(checkpoint, tensors)
        write_checkpoint(Path(path), "training state", tensors, {"state": state})

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        tensors, description = read_checkpoint(path, "training state")
        return _decode(description["state"], tensors)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    """JSON has no tensors, tuples or keys that are numbers, so each container says what it is."""
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, dict):
        return {"dict": [[key, _encode(item, tensors)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [_encode(item, tensors) for item in value]}
    return str(value) if isinstance(value, Path) else value


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "tensor":
        return tensors[content]
    if kind == "dict":
        return {key: _decode(item, tensors) for key, item in content}
    items = [_decode(item, tensors) for item in content]
    return items if kind == "list" else tuple(items)
