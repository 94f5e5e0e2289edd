"""Small tensor helpers that every layer uses."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gfra_torch.errors import InputError, reason, require


def power(values: Tensor) -> Tensor:
    """|x|², as re² + im²: the gradient of `abs` is NaN at tiny complex numbers."""
    return values.real.square() + values.imag.square()


def from_db(decibels: Tensor) -> Tensor:
    """A power ratio from decibels; NaN, which marks a missing link, becomes 0."""
    return torch.where(decibels.isnan(), 0.0, (decibels * (np.log(10) / 10)).exp())


def numeric(name: str, values: Any, device: torch.device | None = None) -> Tensor:
    """A user's array as a tensor, whatever its byte order, strides or integer type."""
    if isinstance(values, Tensor):
        return values.to(device)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    require(array.dtype.kind in "biufc", f"{name} must hold numbers, got type {array.dtype}")
    single = array.dtype.name in ("float32", "complex64")
    kinds = ("complex128", "complex64") if array.dtype.kind == "c" else ("float64", "float32")
    return torch.from_numpy(np.array(array, dtype=kinds[single], order="C")).to(device)


def require_finite(name: str, values: Tensor) -> None:
    """Require finite values, and say where the first other one is."""
    bad = ~values.isfinite()
    if bad.any():
        raise InputError(
            f"{name} must be finite, but has {int(bad.sum())} NaN or infinite value(s), "
            f"the first at index {bad.nonzero()[0].tolist()}"
        )


def usable_device(name: str) -> torch.device:
    """The named device, once it has proved that it can hold double-precision complex numbers."""
    try:
        device = torch.device(name)
        torch.ones(1, dtype=torch.complex128, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        why = reason(error).split(". ")[0]
        raise InputError(f"device '{name}' cannot be used ({why}); try cpu or cuda") from error
    return device
