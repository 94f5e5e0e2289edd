"""Tensors and a JSON description in one safetensors file, with a version and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.limits import require_memory
from gfra_torch.io.paths import PathLike, atomic, existing, reading, require_version

# safetensors has no complex128, so such a tensor is stored as pairs, under a name with this end.
_PAIRS = ":complex"


def write_checkpoint(
    path: Path,
    kind: str,
    tensors: Mapping[str, Tensor],
    description: Mapping[str, object],
    version: int,
) -> None:
    """Write atomically. Each entry of `description` becomes one JSON entry of the metadata."""
    stored = _stored(tensors)
    metadata = {name: json.dumps(value) for name, value in description.items()}
    metadata |= {"format": f"gfra_torch {kind}", "format_version": str(version)}
    metadata["sha256"] = digest(stored, metadata)
    with atomic(path) as draft:
        draft.write_bytes(safetensors.torch.save(stored, metadata))


def require_storable(tensors: Mapping[str, object]) -> None:
    """Refuse, by its name, what `write_checkpoint` could not write."""
    for name, value in tensors.items():
        if not isinstance(value, Tensor):
            raise InputError(
                f"{name} cannot be saved: a checkpoint holds tensors, and no {type(value).__name__}"
            )
        require(not is_lazy(value), f"{name} cannot be saved: its lazy layer has never run")
        try:
            safetensors.torch.save(_stored({name: value}))
        except (KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} cannot be saved: a checkpoint holds no {value.dtype} of {value.layout}"
            ) from error


def _stored(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    stored = {}
    for name, value in tensors.items():
        own = value.detach().cpu().resolve_conj().contiguous().clone()
        is_wide = own.dtype == torch.complex128
        stored[name + _PAIRS * is_wide] = torch.view_as_real(own) if is_wide else own
    return stored


def checkpoint_kind(path: PathLike) -> str | None:
    """The `kind` that a file was written with, or None if it is none of ours."""
    try:
        with safetensors.safe_open(existing(path, "checkpoint"), "pt") as file:
            found = (file.metadata() or {}).get("format", "")
    except (safetensors.SafetensorError, OSError):
        return None
    return found.removeprefix("gfra_torch ") if found.startswith("gfra_torch ") else None


def read_checkpoint(
    path: PathLike, kind: str, newest: int
) -> tuple[dict[str, Tensor], dict[str, object]]:
    """The tensors and the description that `write_checkpoint` stored."""
    source = existing(path, "checkpoint")
    require_memory(f"checkpoint {source}", source.stat().st_size, "it is not one of ours")
    with reading(source, "a safetensors file"), safetensors.safe_open(source, "pt") as file:
        metadata = file.metadata() or {}
        found = metadata.get("format", "safetensors file from elsewhere")
        require(found == f"gfra_torch {kind}", f"{source} is a {found}, not a gfra_torch {kind}")
        require_version(source, metadata.get("format_version"), newest)
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        require(
            metadata.pop("sha256", None) == digest(tensors, metadata),
            f"{source} is damaged: its checksum does not match its contents",
        )
        for name in [name for name in tensors if name.endswith(_PAIRS)]:
            tensors[name.removesuffix(_PAIRS)] = torch.view_as_complex(tensors.pop(name))
        return tensors, {
            k: json.loads(v) for k, v in metadata.items() if not k.startswith("format")
        }


def digest(tensors: Mapping[str, Tensor], description: Mapping[str, object]) -> str:
    """SHA-256 of a description and of tensors' names, shapes and bytes."""
    total = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, value in sorted(tensors.items()):
        total.update(f"{name}{list(value.shape)}".encode())
        total.update(value.detach().cpu().reshape(-1).view(torch.uint8).numpy().tobytes())
    return total.hexdigest()
