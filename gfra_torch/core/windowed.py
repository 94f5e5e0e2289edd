"""Indexing, moving and casting, for all types that hold a batch of windows."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import ClassVar, SupportsIndex, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import require
from gfra_torch.core.plain import fields_of

W = TypeVar("W", bound="Windowed")
Index = SupportsIndex | slice | list[int] | list[bool] | range | np.ndarray | Tensor


class Windowed:
    """A dataclass whose tensors have the windows on their first axis.

    A `for` loop goes through its windows by indexing. It has no `__iter__`: Lightning and PyTorch
    would take it for a container, and descend into a window's own window for ever.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]
    #: Tensors that all windows share, and those of them that stay in double precision.
    _shared: ClassVar[tuple[str, ...]] = ()
    _exact: ClassVar[tuple[str, ...]] = ()
    #: Tensors that are not written out for each window even in a copy, where all have the same.
    _large: ClassVar[tuple[str, ...]] = ()

    def __len__(self) -> int:
        return self._leading.shape[0]

    def __getitem__(self: W, windows: Index) -> W:
        """Some of the windows, by number, slice, list or mask. One window keeps its axis."""
        index = windows if isinstance(windows, slice) else _as_tensor(windows)

        def chosen(name: str, values: Tensor) -> Tensor:
            if name in self._shared:
                return values
            if isinstance(index, Tensor) and not values.stride(0):
                count = len(torch.empty(len(values), 0, device=values.device)[index])
                return values[:1].expand(count, *values.shape[1:])
            return values[index]

        if isinstance(windows, int) and not -len(self) <= windows < len(self):
            raise IndexError(f"there is no window {windows} among {len(self)}")
        return self._mapped(chosen, lambda part: part[index])

    @property
    def device(self) -> torch.device:
        """Where the tensors are."""
        return self._leading.device

    def to(
        self: W,
        device: torch.device | str | torch.dtype | Tensor | None = None,
        dtype: torch.dtype | None = None,
        non_blocking: bool = False,
    ) -> W:
        """The same data on a device, in a precision, or both, or like a tensor in both. Complex
        tensors stay complex."""
        if isinstance(device, Tensor):
            return self.to(device.device, device.dtype, non_blocking)
        place, kind = (None, device) if isinstance(device, torch.dtype) else (device, dtype)
        known = (None, torch.float32, torch.float64, torch.complex64, torch.complex128)
        require(kind in known, f"dtype must be of single or double precision, got {kind}")

        def moved(name: str, values: Tensor) -> Tensor:
            own = values.dtype
            if kind and name not in self._exact and (own.is_complex or own.is_floating_point):
                own = kind.to_complex() if own.is_complex else kind.to_real()
            return distinct(values).to(place, own, non_blocking).expand_as(values)

        return self._mapped(moved, lambda part: part.to(place, kind, non_blocking), place)

    def double(self: W) -> W:
        """The same in double precision."""
        return self.to(torch.float64)

    def float(self: W) -> W:
        """The same in single precision."""
        return self.to(torch.float32)

    def cpu(self: W) -> W:
        """The same on the CPU."""
        return self.to("cpu")

    def cuda(self: W, device: int | None = None, non_blocking: bool = False) -> W:
        """The same on a GPU."""
        return self.to("cuda" if device is None else f"cuda:{device}", None, non_blocking)

    def detach(self: W) -> W:
        """The same, cut off from gradients."""
        return self._mapped(lambda _, values: values.detach(), Windowed.detach)

    def clone(self: W) -> W:
        """A copy with tensors of its own. It shares the codebook."""
        return self._copied(Tensor.clone)

    def pin_memory(self: W) -> W:
        """The same in page-locked memory, as a `DataLoader` asks for."""
        return self._copied(lambda values: values.contiguous().pin_memory())

    def _copied(self: W, copy: Callable[[Tensor], Tensor]) -> W:
        def copied(name: str, values: Tensor) -> Tensor:
            return copy(distinct(values)).expand_as(values) if name in self._large else copy(values)

        return self._mapped(copied, lambda part: part._copied(copy))

    def __repr__(self) -> str:
        shown = (
            f"{name}={list(value.shape) if isinstance(value, Tensor) else value}"
            for name, value in fields_of(self).items()
            if value is not None and not (isinstance(value, Tensor) and not value.numel())
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _leading(self) -> Tensor:
        first: Tensor | Windowed = next(iter(vars(self).values()))
        return first._leading if isinstance(first, Windowed) else first

    def _mapped(
        self: W,
        of_tensor: Callable[[str, Tensor], Tensor],
        of_part: Callable[["Windowed"], "Windowed"],
        device: torch.device | str | None = None,
    ) -> W:
        changes: dict[str, Tensor | Windowed | Codebook] = {}
        for name, value in fields_of(self).items():
            if isinstance(value, Tensor):
                changes[name] = of_tensor(name, value)
            elif isinstance(value, Windowed):
                changes[name] = of_part(value)
            elif isinstance(value, Codebook) and device is not None:
                changes[name] = value.to(device)
        return dataclasses.replace(self, **changes)


def collate(parts: Sequence[W], **_: object) -> W:
    """Windows of one batch, joined again: what a `DataLoader` makes of those that it has picked."""
    first = parts[0]
    changes: dict[str, Tensor | Windowed] = {}
    fields = list(map(fields_of, parts))
    for name, value in fields[0].items():
        others = [each[name] for each in fields]
        if isinstance(value, Windowed):
            changes[name] = collate(cast(list[Windowed], others))
        elif isinstance(value, Tensor) and name not in first._shared:
            tensors = cast(list[Tensor], others)
            if name in first._large and all(torch.equal(distinct(t), value[:1]) for t in tensors):
                changes[name] = value[:1].expand(sum(map(len, tensors)), *value.shape[1:])
            else:
                changes[name] = torch.cat(tensors)
        else:
            require(
                all(_same(value, other) for other in others),
                f"only windows with the same {name} can be joined; for whole batches, give the "
                "DataLoader batch_size=None",
            )
    return dataclasses.replace(first, **changes)


default_collate_fn_map[Windowed] = collate


def _same(one: object, other: object) -> bool:
    if isinstance(one, Codebook) and isinstance(other, Codebook):
        ours, theirs = ((each.pilots, each.num_offsets, each.waveform) for each in (one, other))
        return all(map(_same, ours, theirs))
    if isinstance(one, Tensor) and isinstance(other, Tensor):
        return torch.equal(one, other)
    return one == other


def distinct(values: Tensor) -> Tensor:
    """One copy of what all windows share: a long recording has no room for one each."""
    return values[:1] if values.ndim and not values.stride(0) else values


def _as_tensor(windows: Index) -> Tensor:
    if isinstance(windows, tuple):
        raise IndexError("only windows can be indexed; index a field for its other axes")
    if isinstance(windows, Tensor):
        return windows.reshape(-1)
    if isinstance(windows, list | range | np.ndarray):
        return torch.tensor(np.array(windows), device="cpu").reshape(-1)
    return torch.tensor([operator.index(cast(SupportsIndex, windows))], device="cpu")
