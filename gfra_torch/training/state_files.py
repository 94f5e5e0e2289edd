"""Lightning's training state as safetensors and JSON, where its own format would pickle."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from gfra_torch import __version__
from gfra_torch.core.errors import require
from gfra_torch.detection.architecture import Blueprint
from gfra_torch.io.checkpoint import checkpoint_kind, read_checkpoint, write_checkpoint
from gfra_torch.io.migrations import upgraded_training_state
from gfra_torch.io.networks import Description, read_network
from gfra_torch.io.paths import PathLike, as_path, existing, reading

FORMAT_VERSION = 7


@dataclass(frozen=True)
class SavedModel:
    """An `UnfoldedModel` as any of its files has it.

    Attributes:
        description: None in version 1's files from Lightning, which did not keep the architecture.
        checkpoint: All of it, for Lightning's hook.
    """

    weights: dict[str, Tensor]
    description: Description | None
    options: Mapping[str, object]
    checkpoint: dict[str, object]

    @classmethod
    def read(cls, path: PathLike | IO[bytes]) -> "SavedModel":
        """From Lightning's own file, a training state or a receiver."""
        if not isinstance(path, str | os.PathLike):
            return cls._parse(torch.load(path, "cpu", weights_only=True))
        source = existing(path, "checkpoint")
        kind = checkpoint_kind(path)
        if kind == "receiver":
            tensors, description = read_network(source)
            weights = {f"network.{name}": values for name, values in tensors.items()}
            return cls._parse({"gfra_torch": description.stored(), "state_dict": weights})
        with reading(source, "a checkpoint with weights"):
            if kind:
                return cls._parse(SafeCheckpointIO().load_checkpoint(source))
            return cls._parse(torch.load(source, "cpu", weights_only=True))

    @classmethod
    def _parse(cls, found: Any) -> "SavedModel":
        own = found.get("gfra_torch")
        description = None if own is None else Description.parse(own)
        return cls(found["state_dict"], description, (own or {}).get("options", {}), found)


@dataclass(frozen=True)
class SavedRun:
    """What a folder's training state says of its run. What its version did not keep is None.

    Attributes:
        settings, start: As `describe_run` and `describe_start` give them.
        epochs, weights: Those that have ended, and the model's weights after them.
        probed_by, begun_by: The releases that saved it last, and that began it.
        num_optimised: How many tensors its optimisers hold.
    """

    settings: Mapping[str, Mapping[str, object]]
    start: dict[str, str] | None = None
    max_epochs: int | None = None
    epochs: int = 0
    weights: Mapping[str, Tensor] | None = None
    probe: Tensor | None = None
    probed_by: str | None = None
    begun_by: str = __version__
    num_optimised: int = 0
    architecture: Blueprint | None = None

    @classmethod
    def read(cls, path: Path) -> "SavedRun | None":
        """None if there is no such file."""
        if not path.exists():
            return None
        found: Any = SafeCheckpointIO().load_checkpoint(path)
        with reading(path, "a training state of gfra.train"):
            later = {
                name: found.get(name)
                for name in ("start", "max_epochs", "probe", "probed_by", "begun_by")
            }
            epochs = found.get("epoch", -1) + 1
            groups = [g for each in found.get("optimizer_states", ()) for g in each["param_groups"]]
            later["num_optimised"] = sum(len(group["params"]) for group in groups)
            later["architecture"] = Description.parse(found["gfra_torch"]).architecture
            return cls(found["settings"], epochs=epochs, weights=found.get("state_dict"), **later)

    def identity(self) -> dict[str, object]:
        """What goes into each saved state, beside Lightning's own."""
        return {
            "settings": self.settings,
            "start": self.start,
            "max_epochs": self.max_epochs,
            "begun_by": self.begun_by,
        }


class SafeCheckpointIO(CheckpointIO):
    """Reads and writes every checkpoint of a run."""

    def save_checkpoint(
        self, checkpoint: dict[str, object], path: PathLike, storage_options: object = None
    ) -> None:
        if Path(path).name.startswith("hpc_ckpt_"):  # a requeued SLURM job resumes like any other
            return
        tensors: dict[str, Tensor] = {}
        state = _encode(checkpoint, tensors, "")
        write_checkpoint(Path(path), "training state", tensors, {"state": state}, FORMAT_VERSION)

    def load_checkpoint(
        self, path: PathLike, map_location: object = None, weights_only: bool | None = None
    ) -> dict[str, object]:
        tensors, description = read_checkpoint(path, "training state", FORMAT_VERSION)
        with reading(as_path(path), "a training state"):
            return upgraded_training_state(_decode(description["state"], tensors))

    def remove_checkpoint(self, path: PathLike) -> None:
        Path(path).unlink(missing_ok=True)


def _encode(value: Any, tensors: dict[str, Tensor], where: str) -> Any:
    """JSON has no tensors, tuples or keys that are numbers, so each container says what it is."""
    if isinstance(value, Tensor):
        name = str(len(tensors))
        tensors[name] = value
        return {"tensor": name}
    if isinstance(value, dict):
        return {
            "dict": [
                [_plain(key, where), _encode(item, tensors, f"{where}/{key}")]
                for key, item in value.items()
            ]
        }
    if isinstance(value, list | tuple):
        kind = "list" if isinstance(value, list) else "tuple"
        return {kind: [_encode(item, tensors, where) for item in value]}
    return _plain(value, where)


def _plain(value: object, where: str) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    require(
        isinstance(value, str | int | float | Path | None),
        f"{where[1:]} cannot be saved: a training state holds tensors, numbers and text, and no "
        f"{type(value).__name__}",
    )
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
