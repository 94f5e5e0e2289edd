"""Comparing saved settings with new ones, and the digests that stand for arrays among them."""

import dataclasses
import hashlib
import json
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


def first_difference(saved: object, new: object, name: str = "settings") -> str | None:
    """Words for the first setting that differs, or None if all agree."""
    if isinstance(saved, dict) and isinstance(new, dict):
        # A file may move, or come as an array; its digest stands for it.
        keys = [
            k
            for k in saved | new
            if ("table" if k == "gain_table" else str(k)) + "_sha256" not in new
        ]
        parts = [(saved.get(key), new.get(key), str(key)) for key in keys]
    elif isinstance(saved, list) and isinstance(new, list | tuple) and len(saved) == len(new):
        parts = [(old, item, name) for old, item in zip(saved, new, strict=True)]
    elif saved == new:
        return None
    else:
        old = json.dumps(saved, default=str)
        now = json.dumps(new, default=str)
        if len(old + now) > 120:
            return f"{name} changed"
        return f"{name} was {old} and is now {now}"
    return next(filter(None, (first_difference(*part) for part in parts)), None)
