"""The UEs' pilots, and the dictionary of all their shifts within the window."""

import copy
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import torch
from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.core.limits import require_memory
from gfra_torch.core.options import Length, checked
from gfra_torch.core.tensors import Numbers, differentiated, numeric, power, require_finite
from gfra_torch.core.waveforms.single_carrier import SingleCarrier, shifted
from gfra_torch.core.waveforms.stated import require_waveform
from gfra_torch.core.waveforms.waveform import Waveform

T = TypeVar("T")
_MAX_DERIVED = 24


class Codebook:
    """Pilots, and one dictionary column for each (UE, offset), ordered by UE and then offset.

    Args:
        pilots: [ue, symbol], as sent, at any scale, zero-padded at the end.
        window_length: Symbols in the observation window.
        pilot_lengths: [ue]. By default, up to each row's last non-zero.
        offset_bits: UEs send data by their choice of offset, so only the first 2**num_bits
            offsets of each are in use.
        waveform: How the symbols are sent, such as `Ofdm`. By default, on a single carrier.

    Attributes:
        matrix: [symbol, column], the dictionary D, with unit-norm columns.
        column_ue, column_offset: [column], what each column stands for.
        first_column, num_offsets, num_bits, pilot_lengths, pilot_energy: [ue].

    Example:
        >>> import gfra_torch as gfra
        >>> codebook = gfra.Codebook([[1, 1j, -1], [1, -1, 0]], window_length=4)
        >>> codebook.column_ue.tolist(), codebook.column_offset.tolist()
        ([0, 0, 1, 1, 1], [0, 1, 0, 1, 2])
    """

    @checked
    def __init__(
        self,
        pilots: Numbers,
        window_length: Length,
        pilot_lengths: Numbers | None = None,
        offset_bits: bool = False,
        waveform: Waveform | None = None,
    ) -> None:
        if waveform is not None:
            require_waveform(waveform, window_length)
        self.waveform = waveform
        self.pilots = numeric("pilots", pilots).to(torch.complex128)
        self.pilot_lengths = _checked_lengths(self.pilots, pilot_lengths, window_length)
        self.pilot_energy = power(self.pilots).sum(-1)
        self.window_length = window_length
        self.offset_bits = offset_bits

        room = window_length - self.pilot_lengths + 1
        self.num_bits = torch.frexp(room.double()).exponent.long() - 1
        self.num_offsets = 2**self.num_bits if offset_bits else room
        self.max_offsets = int(self.num_offsets.max())
        self.num_ues = len(self.pilots)
        self.num_columns = int(self.num_offsets.sum())
        require_memory(
            f"a dictionary of {window_length} symbols by {self.num_columns} (UE, offset) pairs",
            48 * window_length * self.num_columns,
            "use a shorter window or fewer UEs",
        )
        self.first_column = self.num_offsets.cumsum(0) - self.num_offsets
        self.column_ue = torch.repeat_interleave(self.num_offsets)
        self.column_offset = self._range(self.num_columns) - self.first_column[self.column_ue]
        offsets = self._range(self.max_offsets)
        self._ue_in_use = offsets < self.num_offsets[:, None]
        self._ue_columns = self.first_column[:, None] + offsets * self._ue_in_use

        unit = self.pilots / self.pilot_energy.sqrt()[:, None]
        symbol = self._range(window_length)[:, None] - self.column_offset
        inside = (symbol >= 0) & (symbol < unit.shape[1])
        self.matrix = unit[self.column_ue, symbol.clamp(0, unit.shape[1] - 1)] * inside
        self._derived: dict[Hashable, tuple[Tensor, int, object]] = {}

    def __repr__(self) -> str:
        sizes = f"{self.num_ues} UEs, {self.num_columns} columns, {self.window_length} symbols"
        return f"Codebook({sizes}{'' if self.waveform is None else f', {self.waveform}'})"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_derived": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in ({"waveform": None} | state).items():
            setattr(self, name, value)
        self._derived = {}

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` makes of this codebook, kept for later calls.

        Nothing is kept while a derivative runs through the pilots, or once they are replaced.
        """
        if differentiated(self.matrix) or torch.compiler.is_compiling():
            return build()
        # Tensors made in inference mode cannot take part in training later.
        key = key, torch.is_inference_mode_enabled()
        stamp = self.matrix, 0 if self.matrix.is_inference() else self.matrix._version
        matrix, version, value = self._derived.get(key, (None, 0, None))
        if matrix is not stamp[0] or version != stamp[1]:
            if len(self._derived) >= _MAX_DERIVED:
                self._derived.clear()
            value = build()
            self._derived[key] = (*stamp, value)
        return cast(T, value)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Codebook":
        """The same codebook on a device. It stays in double precision."""
        column = self.first_column
        if (
            isinstance(device, torch.dtype)
            or column.to(device, non_blocking=non_blocking) is column
        ):
            return self
        moved = copy.copy(self)
        for name, values in vars(self).items():
            if isinstance(values, Tensor):
                setattr(moved, name, values.to(device, non_blocking=non_blocking))
        return moved

    def per_column(self, values: Tensor) -> Tensor:
        """Repeat each UE's value over its columns: [..., ue] to [..., column]."""
        return values.gather(-1, self.column_ue.expand(*values.shape[:-1], -1))

    def per_ue(self, values: Tensor, fill: float = -torch.inf) -> Tensor:
        """Group columns by UE: [..., column] to [..., ue, offset], padded with `fill`."""
        columns, in_use = self.ue_columns()
        return values[..., columns].masked_fill(~in_use, fill)

    def ue_columns(self) -> tuple[Tensor, Tensor]:
        """Each UE's columns and which of them exist, both [ue, offset]."""
        return self._ue_columns, self._ue_in_use

    def shifted(self, lags: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """[column, symbol, lag]: each column later by each lag, and cut to the window."""
        return shifted(self.matrix.T[columns], lags)

    def sent_on(self, roll_off: float = SingleCarrier.roll_off) -> Waveform:
        """The waveform, or else a single carrier with the pulse that the caller assumes."""
        return self.waveform or SingleCarrier(roll_off)

    def middle_time(self, ues: Tensor, offset: Tensor) -> Tensor:
        """[...]: when these UEs' pilots are half sent, on the clock of `Waveform.times`."""
        times = self.sent_on().times(self.window_length, self.pilots)
        return (times[offset] + times[offset + self.pilot_lengths[ues] - 1]) / 2

    def support(self, offset: Tensor) -> Tensor:
        """Mark the columns in use: offsets [..., ue], −1 where silent, to bool [..., column]."""
        return self.per_column(offset) == self.column_offset

    def encode(self, bits: Tensor) -> Tensor:
        """Offsets [..., ue] that carry bits [..., ue, bit], least significant first.

        UE k sends its first `num_bits[k]` bits; later entries are padding.
        """
        places, sent = self._bit_places()
        bits = torch.as_tensor(bits, device=places.device)
        require(
            bits.shape[-2:] == sent.shape,
            f"bits must have shape [..., {sent.shape[0]}, {sent.shape[1]}], got {list(bits.shape)}",
        )
        require(((bits == 0) | (bits == 1) | ~sent).all(), "bits must be 0 or 1")
        return ((bits.long() * sent) << places).sum(-1)

    def decode(self, offset: Tensor) -> Tensor:
        """Bits [..., ue, bit] of offsets [..., ue]; −1 for padding and for silent UEs."""
        places, sent = self._bit_places()
        offset = torch.as_tensor(offset, device=places.device)
        require(
            (offset < 2**self.num_bits).all(),
            "an offset lies beyond those that carry bits; build the codebook with offset_bits=True",
        )
        return torch.where(sent & (offset[..., None] >= 0), (offset[..., None] >> places) & 1, -1)

    def _bit_places(self) -> tuple[Tensor, Tensor]:
        places = self._range(int(self.num_bits.max()))
        return places, places < self.num_bits[:, None]

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, device=self.pilots.device)


def _checked_lengths(pilots: Tensor, given: Numbers | None, window_length: int) -> Tensor:
    require(
        pilots.ndim == 2 and pilots.numel(),
        f"pilots must have shape [UEs, symbols], got {list(pilots.shape)}",
    )
    require_finite("pilots", pilots)
    num_ues, width = pilots.shape
    lengths = ((power(pilots) > 0) * torch.arange(1, width + 1, device=pilots.device)).amax(-1)
    require(lengths.all(), f"pilots: row {int(lengths.argmin())} is all zero; each UE needs one")
    if given is not None:
        stated = numeric("pilot_lengths", given, pilots.device)
        require(
            stated.shape == (num_ues,),
            f"pilot_lengths must have shape [{num_ues}], one for each row of pilots, "
            f"got {list(stated.shape)}",
        )
        require(
            not stated.is_complex() and ((stated % 1 == 0) & (stated <= width)).all(),
            f"pilot_lengths must be whole numbers of at most {width}, the width of pilots",
        )
        ue = int((lengths - stated).argmax())
        require(
            stated[ue] >= lengths[ue],
            f"pilot_lengths gives {int(stated[ue])} for UE {ue}, but its pilot has non-zero "
            f"symbols up to {int(lengths[ue])}; pilots must be zero-padded at the end",
        )
        lengths = stated.long()
    require(
        lengths.max() <= window_length,
        f"pilots: UE {int(lengths.argmax())} has {int(lengths.max())} symbols, but a pilot must "
        f"fit in the window of {window_length}",
    )
    return lengths
