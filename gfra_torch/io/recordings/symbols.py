"""From samples in time to symbols: OFDM's grid, or a single carrier's matched filter."""

import copy
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from scipy.signal import upfirdn

from gfra_torch.core.errors import require, require_count, require_number
from gfra_torch.core.options import Length, Real, checked
from gfra_torch.core.waveforms.ofdm import ADVANCE
from gfra_torch.core.waveforms.single_carrier import root_raised_cosine

# Symbols that the filter reaches to either side, and the least steps between two samples.
_REACH, _PHASES = 12, 64


class Demodulator:
    """Drops each prefix and takes a unitary FFT, so white noise keeps its power.

    The FFT's window opens early, as `Ofdm` assumes, and the turn that this causes is undone.

    Args:
        prefix_length: In samples; or one for each OFDM symbol, repeated from each window's start.
        first_subcarrier: The lowest one's bin, from 0 at the capture's centre, and negative below
            that. By default the grid lies around the centre. LTE's uplink lies on halves.
        phase_compensation_hz: f₀ of TS 38.211, 5.4. NR starts each symbol at the carrier's phase 0,
            which turns it by −2π·f₀·t, with t the end of its prefix.
    """

    margin = 0

    @checked
    def __init__(
        self,
        num_subcarriers: Length,
        fft_size: Length,
        prefix_length: int | Sequence[int],
        first_subcarrier: float | None = None,
        phase_compensation_hz: Real | None = None,
    ) -> None:
        require_count("fft_size", fft_size, num_subcarriers)
        self.prefixes: list[int] = np.ravel(prefix_length).tolist()
        require(self.prefixes, "prefix_length is empty")
        for length in self.prefixes:
            require_count("prefix_length", length, 0, fft_size)
        first = -(num_subcarriers // 2) if first_subcarrier is None else first_subcarrier
        require_number("first_subcarrier", first, -fft_size, fft_size - 1)
        require(2 * first % 1 == 0, f"first_subcarrier must be whole or end in .5, got {first}")
        self.phase_compensation_hz = phase_compensation_hz
        self.size = fft_size
        self.half = first % 1
        self._cycles = 0.0
        self.bins = math.floor(first) + np.arange(num_subcarriers)
        self.bins = (self.bins + fft_size // 2) % fft_size - fft_size // 2
        require(
            (np.diff(self.bins) == 1).all(),
            f"{num_subcarriers} subcarriers from first_subcarrier {first} pass the edge of the "
            f"band, which runs from bin {-(fft_size // 2)} to {(fft_size - 1) // 2}",
        )

    @property
    def oversampling(self) -> float:
        """The capture's band over the narrowest around its centre that holds the grid."""
        return self.size / (2 * float(abs(self.bins + self.half).max()) + 1)

    def at_rate(self, rate_hz: float | None) -> "Demodulator":
        """The same for captures of this sample rate, which only the phase compensation needs."""
        if self.phase_compensation_hz is None:
            return self
        require(
            rate_hz,
            "phase_compensation_hz needs the captures' sample rate; give subcarrier_spacing_hz",
        )
        own = copy.copy(self)
        own._cycles = self.phase_compensation_hz / (rate_hz or 1) % 1
        return own

    def repeats_within(self, length: int) -> bool:
        """Whether the list of prefixes starts anew after this many samples of the grid."""
        return length // len(self.bins) % len(self.prefixes) == 0

    def span(self, length: int) -> int:
        """The capture's samples that this many of the grid take."""
        return int(self._ends(length)[-1])

    def symbols(self, samples: np.ndarray, times: np.ndarray, length: int) -> np.ndarray:
        """[window, symbol, channel] from samples [time, channel] and each first prefix's start."""
        early = round(ADVANCE * min(self.prefixes))
        starts, within = self._ends(length)[:, None] - self.size, np.arange(self.size) - early
        cut = samples[times[:, None, None] + starts + within]
        if self.half or self._cycles:
            cycles = self._cycles * starts - self.half * within / self.size
            cut = cut * np.exp(2j * np.pi * cycles)[..., None]
        grid = np.fft.fft(cut, axis=2, norm="ortho")[:, :, self.bins]
        grid = grid * np.exp(2j * np.pi * self.bins * early / self.size)[:, None]
        return grid.reshape(len(times), length, -1).astype(np.complex64)

    def _ends(self, length: int) -> np.ndarray:
        size = len(self.bins)
        require(
            length % size == 0,
            f"num_subcarriers is {size}, which does not divide window_length ({length})",
        )
        return np.cumsum(self.size + np.resize(self.prefixes, length // size))


class MatchedFilter:
    """A root-raised-cosine filter and a polyphase resampler in one.

    A signal keeps its mean power, and white noise falls by `samples_per_symbol`. The ratio is
    rounded to a fraction within a window alone, so its error does not add up over a capture.

    Attributes:
        margin: Samples that it reads before a window's first symbol, and after its last.
    """

    def __init__(self, samples_per_symbol: float, roll_off: float) -> None:
        ratio = Fraction(samples_per_symbol).limit_denominator(500)
        scale = math.ceil(_PHASES / ratio.denominator)
        self.up = scale * ratio.denominator
        self.down = scale * ratio.numerator
        if abs(ratio / samples_per_symbol - 1) > 1e-5:  # no small fraction is near
            self.up = 4096
            self.down = round(4096 * samples_per_symbol)
        self.margin = math.ceil(_REACH * samples_per_symbol) + 1
        steps = torch.arange(-_REACH * self.down, _REACH * self.down + 1, device="cpu")
        pulse = root_raised_cosine(steps.double() / self.down, roll_off).numpy()
        self.taps = pulse / samples_per_symbol

    def symbols(self, samples: np.ndarray, times: np.ndarray, length: int) -> np.ndarray:
        """[window, symbol, channel] from samples [time, channel] and each first symbol's time."""
        whole, phases = np.divmod(np.rint(times * self.up).astype(np.int64), self.up)
        span = np.arange(-self.margin, math.ceil((length - 1) * self.down / self.up) + self.margin)
        found = np.empty((len(times), length, samples.shape[1]), np.complex64)
        for phase in np.unique(phases):
            # Zeros before the taps put the first symbol on one of the resampler's outputs.
            centre = self.margin * self.up + int(phase) + _REACH * self.down
            first = -(-centre // self.down)
            taps = np.pad(self.taps, (-centre % self.down, 0))
            pieces = samples[whole[phases == phase, None] + span]
            filtered = upfirdn(taps, pieces, self.up, self.down, axis=1)
            found[phases == phase] = filtered[:, first : first + length]
        return found
