"""Indexing, moving and casting, for all types that hold a batch of windows."""

import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from gfra_torch.codebook import Codebook
from gfra_torch.errors import require

W = TypeVar("W", bound="Windowed")


class Windowed:
    """A dataclass whose tensors have the windows on their first axis."""

    #: Tensors that all windows share, and those of them that stay in double precision.
    _shared: ClassVar[tuple[str, ...]] = ()
    _exact: ClassVar[tuple[str, ...]] = ()

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __iter__(self: W) -> Iterator[W]:
        return (self[window] for window in range(len(self)))

    def __getitem__(self: W, windows: Any) -> W:
        """Some of the windows, by number, slice, list or mask. One window keeps its axis."""
        if not isinstance(windows, slice):
            if isinstance(windows, tuple):
                raise IndexError("only windows can be indexed; index a field for its other axes")
            if not isinstance(windows, Tensor):
                windows = torch.tensor(windows if hasattr(windows, "ndim") else _listed(windows))
            windows = windows.reshape(-1)

        def chosen(name: str, values: Any) -> Any:
            if isinstance(values, Codebook) or name in self._shared:
                return values
            if (
                isinstance(values, Tensor)
                and not isinstance(windows, slice)
                and not values.stride(0)
            ):
                count = len(torch.empty(len(values), 0, device=values.device)[windows])
                return values[:1].expand(count, *values.shape[1:])
            return values[windows]

        return self._mapped(chosen)

    def to(
        self: W,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> W:
        """The same data on a device, in a precision, or both. Complex tensors stay complex."""
        place, kind = (None, device) if isinstance(device, torch.dtype) else (device, dtype)
        known = (None, torch.float32, torch.float64, torch.complex64, torch.complex128)
        require(kind in known, f"dtype must be of single or double precision, got {kind}")

        def moved(name: str, values: Any) -> Any:
            if isinstance(values, Windowed):
                return values.to(place, kind, non_blocking)
            if isinstance(values, Codebook):
                return values if place is None else values.to(place)
            own = values.dtype
            if kind and name not in self._exact and (own.is_complex or own.is_floating_point):
                own = kind.to_complex() if own.is_complex else kind.to_real()
            return distinct(values).to(place, own, non_blocking).expand_as(values)

        return self._mapped(moved)

    def double(self: W) -> W:
        """The same in double precision."""
        return self.to(torch.float64)

    def float(self: W) -> W:
        """The same in single precision."""
        return self.to(torch.float32)

    def cpu(self: W) -> W:
        """The same on the CPU."""
        return self.to("cpu")

    def cuda(self: W, device: int | None = None) -> W:
        """The same on a GPU."""
        return self.to("cuda" if device is None else f"cuda:{device}")

    def detach(self: W) -> W:
        """The same, cut off from gradients."""
        return self._mapped(lambda _, values: getattr(values, "detach", lambda: values)())

    def __repr__(self) -> str:
        shown = (
            f"{name}={list(value.shape) if isinstance(value, Tensor) else value}"
            for name, value in vars(self).items()
            if value is not None and not (isinstance(value, Tensor) and not value.numel())
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _mapped(self: W, change: Callable[[str, Any], Any]) -> W:
        kinds = Tensor, Codebook, Windowed
        parts = {k: change(k, v) for k, v in vars(self).items() if isinstance(v, kinds)}
        return dataclasses.replace(self, **parts)  # type: ignore[type-var]


def distinct(values: Tensor) -> Tensor:
    """One copy of what all windows share: a long recording has no room for one each."""
    return values[:1] if values.ndim and not values.stride(0) else values


def _listed(windows: Any) -> list[int]:
    return list(windows) if isinstance(windows, list | range) else [operator.index(windows)]
