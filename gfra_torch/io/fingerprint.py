"""A digest of numbers: tensors, arrays and plain values, within any containers."""

import dataclasses
import hashlib
import os
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor


def fingerprint(value: object) -> str:
    """SHA-256. Saved runs hold these, so the recipe must not change. Other objects do not count."""
    total = hashlib.sha256()
    for piece in _pieces(value):
        total.update(piece if isinstance(piece, bytes) else repr(piece).encode())
    return total.hexdigest()


def _pieces(value: object) -> Iterator[bytes | tuple[object, ...]]:
    if isinstance(value, np.generic):
        yield (value.item(),)
    elif isinstance(value, int | float | complex | str | None):
        yield (value,)
    elif isinstance(value, os.PathLike):
        yield (os.fspath(value),)
    elif isinstance(value, Tensor):
        yield value.dtype, value.shape
        flat = value.detach().cpu().to_dense().resolve_conj().resolve_neg().reshape(-1)
        yield flat.clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().tobytes()
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape
        yield from _pieces(value.tolist()) if value.dtype.hasobject else [value.tobytes()]
    elif isinstance(value, Mapping | list | tuple):
        yield (len(value),)
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(item)
    elif dataclasses.is_dataclass(value):
        yield from _pieces(vars(value))
