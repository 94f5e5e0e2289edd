"""From several samples a symbol to one."""

import math
from fractions import Fraction

import numpy as np
import torch
from scipy.signal import upfirdn

from gfra_torch.core.waveforms.single_carrier import root_raised_cosine

# Symbols that the filter reaches to either side, and the least steps between two samples.
_REACH, _PHASES = 12, 64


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
