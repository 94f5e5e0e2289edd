"""A digest of all that decides what an object does: its numbers, its settings and its code."""

import enum
import functools
import hashlib
import logging
import os
import secrets
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

#: A fingerprint that starts with this stands for something that cannot be compared, and is unique.
UNKNOWN = "unknown: "
# Their code is taken as given. That of any other installed package counts by its file's bytes.
_TRUSTED = {"gfra_torch", "torch", "numpy", "scipy", "lightning", *sys.stdlib_module_names} - {
    "__main__"
}
_BY_NAME = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    enum.Enum,
    torch.dtype,
    torch.device,
    np.dtype,
    np.generic,
    type(...),
)
# Of a module's attributes, these change nothing that it computes.
_IDLE = {"training", "work_bytes", "gradient_checkpointing", "_is_full_backward_hook"}
_CLASS_IDLE = {
    "__dict__",
    "__weakref__",
    "__doc__",
    "__module__",
    "__annotations__",
    "__firstlineno__",
    "__slotnames__",
    "_abc_impl",
    "__dataclass_fields__",
    "__dataclass_params__",
}


class _Opaque(Exception):
    pass


def fingerprint(value: Any, weights: bool = True) -> str:
    """SHA-256 of a value. Without `weights`, a `state_dict`'s tensors count by shape alone."""
    walk = _Walk(weights)
    try:
        walk.add(value)
    except (_Opaque, RecursionError) as error:
        what = error if isinstance(error, _Opaque) else "too deep a nest of objects"
        return f"{UNKNOWN}{what} ({secrets.token_hex(4)})"
    return walk.total.hexdigest()


class _Walk:
    def __init__(self, weights: bool) -> None:
        self.weights, self.total = weights, hashlib.sha256()
        self.seen: dict[int, Any] = {}

    def note(self, *words: object) -> None:
        self.total.update(repr(words).encode())

    def add(self, value: Any) -> None:
        if isinstance(value, _BY_NAME):
            self.note(value.item() if isinstance(value, np.generic) else value)
        elif isinstance(value, os.PathLike):
            self.note(os.fspath(value))
        elif isinstance(value, Tensor):
            self.note(value.dtype, value.shape)
            plain = (
                value.detach()
                .cpu()
                .to_dense()
                .resolve_conj()
                .resolve_neg()
                .reshape(-1)
                .clone(memory_format=torch.contiguous_format)
            )
            self.total.update(plain.view(torch.uint8).numpy().tobytes())
        elif isinstance(value, np.ndarray):
            self.note(value.dtype, value.shape)
            self.add(value.tolist()) if value.dtype.hasobject else self.total.update(
                value.tobytes()
            )
        elif isinstance(value, tuple):
            self.note(len(value))
            for item in value:
                self.add(item)
        elif id(value) in self.seen:
            self.note("again")
        else:
            self.seen[id(value)] = value  # kept alive, so that no later object gets its id
            self.add(self._parts(value))

    def _parts(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return tuple(value.items())
        if isinstance(value, list | set | frozenset):
            return tuple(value if isinstance(value, list) else sorted(map(fingerprint, value)))
        if isinstance(value, types.ModuleType):
            return value.__name__, _source(value.__name__)
        if isinstance(value, type | types.FunctionType):
            return _definition(value)
        if isinstance(value, types.CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, staticmethod | classmethod | property | functools.cached_property):
            return tuple(getattr(value, name, None) for name in ("__func__", "fget", "func"))
        if isinstance(value, torch.Generator):
            return value.get_state()
        if isinstance(value, logging.Logger | types.MemberDescriptorType):
            return None
        if isinstance(value, nn.Module):
            return type(value), self._attributes(value)
        if isinstance(value, types.BuiltinFunctionType | np.ufunc):
            owner = getattr(value, "__self__", None)
            return value.__name__, None if isinstance(owner, types.ModuleType) else owner
        try:  # what pickling would keep of it, without pickling it
            reduced = value.__reduce_ex__(4)
        except Exception as error:
            raise _Opaque(f"a {type(value).__name__}") from error
        if isinstance(reduced, str):
            return reduced, getattr(value, "__wrapped__", None)
        return tuple(tuple(part) if hasattr(part, "__next__") else part for part in reduced)

    def _attributes(self, module: nn.Module) -> tuple[Any, ...]:
        found = []
        for name, value in sorted(vars(module).items()):
            if name in ("_parameters", "_buffers") and not self.weights:
                unsaved = module._non_persistent_buffers_set
                value = {
                    k: v if v is None or k in unsaved else tuple(v.shape) for k, v in value.items()
                }
            elif name.startswith("_") and "hooks" in name:
                value = list(value.values())  # the keys count all hooks ever made
            # PyTorch's releases differ in the empty containers that a module starts with.
            if name not in _IDLE and not (isinstance(value, dict | list | set) and not value):
                found.append((name, value))
        return tuple(found)


def _definition(value: Any) -> tuple[Any, ...]:
    """A class or a function: by name if it is a library's, and else by all that it runs."""
    home = value.__module__ or ""
    closure = tuple(_content(cell) for cell in getattr(value, "__closure__", None) or ())
    if home.partition(".")[0] in _TRUSTED or "site-packages" in _file(home).parts:
        return value.__qualname__, _source(home), closure, getattr(value, "__wrapped__", None)
    if isinstance(value, type):
        own = tuple(item for item in sorted(vars(value).items()) if item[0] not in _CLASS_IDLE)
        return value.__name__, value.__bases__, own
    used = tuple(
        (n, value.__globals__[n]) for n in sorted(_names(value.__code__)) if n in value.__globals__
    )
    return value.__code__, value.__defaults__, value.__kwdefaults__, closure, used


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has not been assigned yet
        return None


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _file(module: str) -> Path:
    return Path(getattr(sys.modules.get(module), "__file__", None) or "")


def _source(module: str) -> bytes:
    own = module.partition(".")[0] not in _TRUSTED and _file(module).is_file()
    return hashlib.sha256(_file(module).read_bytes()).digest() if own else b""
