"""From samples in time, at any rate, to a preamble's subcarriers."""

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.core.options import Positive, Real, checked
from gfra_torch.core.tensors import Numbers, numeric, require_finite
from gfra_torch.core.waveforms.waveform import phasor

# In samples: a length this near to a whole number is that number.
_ROUNDING = 1e-6


class Layout(NamedTuple):
    """A preamble's place in samples. Its lengths need not be whole.

    Attributes:
        prefix, period: The samples of the prefix, and of one repetition.
        lowest: The first subcarrier, in spacings from the centre of the band.
    """

    length: int
    num_repetitions: int
    prefix: float
    period: float
    lowest: float

    @classmethod
    @checked
    def of(
        cls,
        length: int,
        num_repetitions: int,
        spacing_hz: float,
        prefix_s: float,
        sample_rate_hz: Positive,
        centre_hz: Real,
    ) -> "Layout":
        """For a band that holds all the subcarriers."""
        needed_hz = length * spacing_hz + 2 * abs(centre_hz)
        require(
            sample_rate_hz >= needed_hz * (1 - 1e-9),
            f"the capture is too narrow: a preamble of {length * spacing_hz:.10g} Hz around "
            f"centre_hz {centre_hz:.10g} needs a sample_rate_hz of at least {needed_hz:.10g}, got "
            f"{sample_rate_hz:.10g}",
        )
        prefix, period = (
            round(x) if abs(x - round(x)) < _ROUNDING else x
            for x in (prefix_s * sample_rate_hz, sample_rate_hz / spacing_hz)
        )
        return cls(length, num_repetitions, prefix, period, centre_hz / spacing_hz - length // 2)

    @property
    def span(self) -> int:
        """The samples that are read."""
        last = self.prefix + (self.num_repetitions - 1) * self.period
        return math.floor(last) + math.ceil(self.period)

    @property
    def least(self) -> int:
        """The fewest samples that will do."""
        return self.span - math.floor(self.prefix / 4)


def demodulate(layout: Layout, samples: Numbers) -> Tensor:
    """As `PrachCell.demodulate`."""
    values = numeric("samples", samples)
    require(
        values.ndim >= 2 and values.is_complex() and values.numel(),
        "samples must be complex, of shape [..., sample, antenna], got "
        f"{str(values.dtype).removeprefix('torch.')} of shape {list(values.shape)}",
    )
    count = values.shape[-2]
    require(
        count >= layout.least,
        f"the capture is too short: samples has {count} on its last axis but one, and the preamble "
        f"takes {layout.span} at this rate",
    )
    values = values[..., : layout.span, :]
    require_finite("samples", values)
    size = math.ceil(layout.period)
    wanted = layout.prefix + layout.period * counted(layout.num_repetitions)
    first = wanted.floor() - max(0, layout.span - count)
    times = first[:, None] + counted(size)
    weights = phasor(-layout.lowest * (times - layout.prefix) / layout.period)
    weights[:, -1] *= layout.period - (size - 1)
    cut = values.mT[..., times.long().to(values.device)] * weights.to(values)
    early = (wanted - first)[:, None] * counted(layout.length)
    turn = phasor(early / layout.period) / layout.period**0.5
    return (_spectrum(cut, layout.period, layout.length) * turn.to(values)).movedim(-3, -1)


def _spectrum(samples: Tensor, period: float, count: int) -> Tensor:
    """Σₙ x[n]·e^(−2πi·k·n/period) for k below `count`; by Bluestein's chirps if need be."""
    size = samples.shape[-1]
    if size == period:
        return torch.fft.fft(samples)[..., :count]
    padded = next_fast_len(size + count - 1)
    chirp = phasor(-((counted(size + count - 1) - size + 1) ** 2) / (2 * period)).to(samples)
    weighted = torch.fft.fft(samples * chirp[:size].flip(0), padded)
    convolved = torch.fft.ifft(weighted * torch.fft.fft(chirp.conj(), padded))
    return convolved[..., size - 1 : size - 1 + count] * chirp[size - 1 :]


def counted(count: int) -> Tensor:
    """0 to count − 1, in double precision on the CPU."""
    return torch.arange(count, dtype=torch.float64, device="cpu")
