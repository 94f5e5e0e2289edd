"""The grid of delays and carrier offsets on which a link's paths are inferred."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import codebook_modes, tap_basis
from gfra_torch.channel.delay_statistics import Expectation, expectation_of
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.tensors import identity_like, power
from gfra_torch.core.waveforms.waveform import Waveform

#: In samples, on a band of up to 1 MHz. A wider band stretches them.
DELAYS = (-1.25, -0.9, -0.6, -0.4, -0.2, 0.0, 0.2, 0.4, 0.6, 0.85, 1.1, 1.4, 1.75, 2.15, 2.6, 3.1)
#: Over the largest carrier offset that is allowed for.
CARRIERS = (-0.8, -0.4, 0.0, 0.4, 0.8)
#: The same for a guarded network, which is to follow whatever `robust` can adapt to.
WIDE_CARRIERS = (-1.25, -0.55, 0.0, 0.55, 1.25)
_CYCLES_A_WINDOW, _FASTEST = 0.24, 0.1
_NARROW = expectation_of("unsynchronised")
_NUMBERS_AT_ONCE, _PILOTS = 2**22, 16


@dataclass(frozen=True)
class Grid:
    """The grid for one waveform and window length.

    Attributes:
        stretch: Samples for each unit of `DELAYS`.
        expected: What the modes are made for.
    """

    stretch: float
    expected: Expectation

    @classmethod
    def of(cls, codebook: Codebook) -> "Grid":
        """The grid that suits these pilots."""
        return _grid(codebook.sent_on(), codebook.window_length)

    def delays(self, like: Tensor) -> Tensor:
        """[delay], in samples."""
        return like.real.new_tensor(DELAYS) * self.stretch


class GridPaths(NamedTuple):
    """Each column's pilot after one path of each grid point.

    Attributes:
        shapes: [column, mode, symbol], orthonormal within a column.
        paths: [column, carrier, delay, mode], in those modes.
        left_out: [column, carrier, delay], the energy that lies outside them.
    """

    shapes: Tensor
    paths: Tensor
    left_out: Tensor


def grid_paths(
    codebook: Codebook, num_modes: int, dtype: torch.dtype, carriers: tuple[float, ...] = CARRIERS
) -> GridPaths:
    """The paths of every column, kept with the codebook."""

    def build() -> GridPaths:
        grid = Grid.of(codebook)
        waveform = codebook.sent_on()
        length = codebook.window_length
        shapes = codebook_modes(codebook, grid.expected, num_modes, dtype).shapes
        turns = _turns(waveform, length, carriers).to(shapes)
        delays = grid.delays(shapes)
        size = max(1, _NUMBERS_AT_ONCE // (length * (2 * length + len(CARRIERS) * num_modes)))
        paths, energy = [], []
        for pilots, modes in zip(
            codebook.matrix.T.to(dtype).split(size), shapes.split(size), strict=True
        ):
            copies = waveform.copies(pilots, delays)
            turned = torch.einsum("cms,ust->cumt", modes.conj(), turns)
            paths.append(torch.einsum("cumt,ctd->cudm", turned, copies))
            energy.append(power(copies).sum(1))
        held = torch.cat(paths)
        left_out = torch.cat(energy)[:, None] - power(held).sum(-1)
        return GridPaths(shapes, held, left_out.clamp_min(0))

    return codebook.derived(("grid paths", num_modes, dtype, carriers), build)


def tap_powers(codebook: Codebook) -> Tensor:
    """[delay, filter]: how a path at each delay falls on the filters of the decoder's `tap_basis`.

    It is a least-squares fit over some of the pilots, and so holds for any waveform.
    """

    def build() -> Tensor:
        grid = Grid.of(codebook)
        taps = tap_basis(codebook, grid.expected)
        pilots = codebook.matrix.T[:: max(1, codebook.num_columns // _PILOTS)].detach()
        copies = codebook.sent_on().copies
        filtered = copies(pilots, taps.lags.to(pilots.device)) @ taps.filters.to(pilots)
        filtered = filtered.flatten(0, 1)
        delayed = copies(pilots, grid.delays(pilots)).flatten(0, 1)
        gram = filtered.mH @ filtered
        gram = gram + 1e-3 * len(pilots) * identity_like(gram)
        return power(torch.linalg.solve_ex(gram, filtered.mH @ delayed).result).T

    return codebook.derived("tap powers", build)


@lru_cache(32)
def _grid(waveform: Waveform, length: int) -> Grid:
    usual = Expectation().on(waveform)
    stretch = max(1.0, usual.travel_time / _NARROW.travel_time)
    stretch = min(stretch, max(1.0, length / 8))  # so that the latest path stays in the window
    expected = expectation_of(
        None,
        delay_spread=min(_NARROW.delay_spread * stretch, 16),
        timing_error=min(_NARROW.timing_error * stretch, 16),
        travel_time=min(_NARROW.travel_time * stretch, 16),
        carrier_offset=min(max(usual.carrier_offset, _CYCLES_A_WINDOW / length), _FASTEST),
    )
    return Grid(stretch, expected)


@lru_cache(32)
def _turns(waveform: Waveform, length: int, shares: tuple[float, ...]) -> Tensor:
    """[carrier, symbol, symbol]."""
    largest = _grid(waveform, length).expected.carrier_offset
    with torch.inference_mode(False):
        identity = torch.eye(length, dtype=torch.complex128, device="cpu")
        carriers = largest * torch.tensor(shares, dtype=torch.float64, device="cpu")
        return torch.stack([waveform.turned(identity, carrier).mT for carrier in carriers])
