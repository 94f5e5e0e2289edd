"""Waveforms as settings and files state them."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.errors import InputError, plain_number, require
from gfra_torch.core.plain import Untyped, fields_of
from gfra_torch.core.waveforms.ofdm import NORMAL_PREFIX, Ofdm
from gfra_torch.core.waveforms.single_carrier import SingleCarrier
from gfra_torch.core.waveforms.waveform import Waveform

#: The settings, and the scalars of a file, that state a grid.
GRID = ("num_subcarriers", "subcarrier_spacing_hz", "cyclic_prefix")
# A user's waveform is known by what a path of this delay and carrier offset does.
_PROBED = 0.37, 0.003


def grid_of(
    num_subcarriers: Untyped = None,
    subcarrier_spacing_hz: Untyped = None,
    cyclic_prefix: Untyped = None,
) -> Ofdm | None:
    """The grid of these settings, or of a file's arrays of one number; None if there are none."""
    given = num_subcarriers, subcarrier_spacing_hz, cyclic_prefix
    size, spacing, prefix = (_scalar(name, value) for name, value in zip(GRID, given, strict=True))
    require(
        (size is None) == (spacing is None),
        "num_subcarriers and subcarrier_spacing_hz go together: give both or neither",
    )
    if size is None:
        require(prefix is None, "cyclic_prefix has no effect without num_subcarriers")
        return None
    size = int(size) if isinstance(size, float) and size.is_integer() else size
    return Ofdm(size, spacing, NORMAL_PREFIX if prefix is None else prefix)


def grid_scalars(waveform: Waveform | None) -> dict[str, object]:
    """The reverse of `grid_of`. It is empty for all other waveforms."""
    own = fields_of(waveform) if type(waveform) is Ofdm else {}
    return {name: value for name, value in own.items() if name in GRID}


def require_waveform(waveform: Waveform, length: int) -> None:
    """Refuse what is no waveform, or none for windows of this length."""
    require(
        isinstance(waveform, Waveform),
        f"waveform must be an instance of a subclass of gfra.Waveform, got {waveform!r}",
    )
    require(isinstance(waveform, Hashable), "a waveform must be hashable: freeze your dataclass")
    require(
        type(waveform) is SingleCarrier or not isinstance(waveform, SingleCarrier),
        "SingleCarrier's closed forms would pass over your changes; subclass Waveform instead",
    )
    waveform.require_fits(length)
    if type(waveform) not in (SingleCarrier, Ofdm, Signed):
        plain = waveform.matrix(0, 0, length)
        require(
            plain.shape == (length, length)
            and torch.allclose(plain, torch.eye(length).to(plain), atol=1e-4),
            f"{type(waveform).__name__} must leave the samples as they are where the delay and "
            "the carrier offset are 0",
        )


@dataclass(frozen=True)
class Signed(Waveform):
    """Stands for a user's waveform in a file, which holds no code."""

    numbers: tuple[float, ...]

    def delayed(self, samples: Tensor, delay: Tensor) -> Tensor:
        raise InputError("this was saved with your own waveform; take the recording's codebook")


def signature(waveform: Waveform | None, length: int) -> list[float]:
    """A few numbers that tell waveforms apart by what they do."""
    if isinstance(waveform, Signed):
        return list(waveform.numbers)
    waveform = waveform or SingleCarrier()
    time = torch.arange(length, dtype=torch.float64, device="cpu")
    chirp = (1j * time.square()).exp()
    answer = waveform.matrix(*_PROBED, length) @ chirp
    sums = torch.stack([answer.mean(), (answer * chirp.conj()).mean()])
    numbers = *torch.view_as_real(sums).flatten().tolist(), waveform.sample_rate_hz or 0
    return [round(float(number), 6) for number in numbers]


def same_waveform(one: Waveform | None, other: Waveform | None, length: int) -> bool:
    """Whether both do the same to a window. None is the single carrier."""
    if one == other:
        return True
    pairs = zip(signature(one, length), signature(other, length), strict=True)
    return all(math.isclose(*pair, rel_tol=1e-5, abs_tol=1e-4) for pair in pairs)


def named(waveform: Waveform | None) -> str:
    """For messages."""
    if type(waveform) is Ofdm:
        size, spacing, prefix = grid_scalars(waveform).values()
        return f"a grid of {size} subcarriers at {spacing:g} Hz with a prefix of {prefix:.3g}"
    return "a single carrier" if waveform is None else "a waveform of your own"


def _scalar(name: str, value: Untyped) -> Untyped:
    if not isinstance(value, np.ndarray):
        return plain_number(value)
    require(value.size == 1 and np.isrealobj(value), f"{name} must be one real number")
    return value.item()
