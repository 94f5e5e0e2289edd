"""From an OFDM signal in time to its grid."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from gfra_torch.core.errors import require, require_count, require_number
from gfra_torch.core.options import Count, Real, checked
from gfra_torch.core.waveforms.ofdm import ADVANCE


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
        num_subcarriers: Count,
        fft_size: int,
        prefix_length: int | Sequence[int],
        first_subcarrier: float | None = None,
        phase_compensation_hz: Real | None = None,
    ) -> None:
        require_count("fft_size", fft_size, num_subcarriers)
        self.prefixes: list[int] = np.ravel(prefix_length).tolist()
        require(self.prefixes, "prefix_length is empty")
        for length in self.prefixes:
            require_count("prefix_length", length, 0)
            require_number("prefix_length", length, 0, fft_size)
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
