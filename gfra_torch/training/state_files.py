"""Lightning's training state as safetensors and JSON, where its own format would pickle."""

import dataclasses
import os
from pathlib import Path
from typing import IO, Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO
from torch import Tensor

from gfra_torch.core.plain import Record
from gfra_torch.detection.architecture import Architecture
from gfra_torch.io.checkpoint import (
    FORMAT_VERSION,
    checkpoint_kind,
    read_checkpoint,
    write_checkpoint,
)
from gfra_torch.io.networks import read_network
from gfra_torch.io.paths import PathLike, existing, reading


def read_model(path: PathLike | IO[bytes]) -> Record:
    """A checkpoint's dictionary from Lightning's own file, a training state or a receiver."""
    if not isinstance(path, str | os.PathLike):
        return torch.load(path, "cpu", weights_only=True)
    source = existing(path, "checkpoint")
    kind = checkpoint_kind(path)
    if kind == "receiver":
        tensors, description = read_network(source)
        return {
            "gfra_torch": description,
            "state_dict": {f"network.{k}": v for k, v in tensors.items()},
        }
    with reading(source, "a checkpoint with weights"):
        found = (
            SafeCheckpointIO().load_checkpoint(source)
            if kind
            else torch.load(source, "cpu", weights_only=True)
        )
        if "gfra_torch" not in found and "settings" in found:  # version 1's training state
            model = found["settings"]["model"]
            names = {field.name for field in dataclasses.fields(Architecture)}
            architecture = {name: value for name, value in model.items() if name in names}
            options = {name: model[name] for name in ("learning_rate", "detection_weight")}
            found["gfra_torch"] = {
                "architecture": architecture,
                "own_fusion": model["own_fusion"],
                "options": options,
            }
        return found | {"state_dict": found["state_dict"]}


class SafeCheckpointIO(CheckpointIO):
    """Reads and writes every checkpoint of a run."""

    def save_checkpoint(
        self, checkpoint: Record, path: PathLike, storage_options: object = None
    ) -> None:
        if Path(path).name.startswith("hpc_ckpt_"):  # a requeued SLURM job resumes like any other
            return
        tensors: dict[str, Tensor] = {}
        state = _encode(checkpoint, tensors)
        write_checkpoint(Path(path), "training state", tensors, {"state": state}, FORMAT_VERSION)

    def load_checkpoint(
        self, path: PathLike, map_location: object = None, weights_only: bool | None = None
    ) -> Record:
        tensors, description = read_checkpoint(path, "training state")
        return _decode(description["state"], tensors)

    def remove_checkpoint(self, path: PathLike) -> None:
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
