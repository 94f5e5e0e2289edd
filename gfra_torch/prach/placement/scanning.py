"""Looking for bursts all over a capture."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, uniform_filter

from gfra_torch.core.tensors import power
from gfra_torch.prach.demodulation import Layout
from gfra_torch.prach.occasions import Occasions
from gfra_torch.prach.placement.bursts import Locator

# The loudest place is sought in so many values from the start, in this many bins over a preamble.
_VALUES, _BINS = 2**23, 16


def searched(locator: Locator, layouts: Sequence[Layout]) -> np.ndarray:
    """The times at which whole bursts start, at any of these frequencies."""
    streams, layout = locator.streams, layouts[0]
    hop = layout.num_repetitions * layout.period / 2
    numbers, times = streams.repeated(np.zeros(1), hop)
    held = streams.holds(layout, times)
    windows = Occasions(streams, layouts, numbers[held], times[held])
    if not len(windows):
        return windows.times
    peaks = [locator.peaks(windows.received(some)).flatten(1).amax(1) for some in windows.parts()]
    heights, which = (each.numpy() for each in torch.cat(peaks).view(-1, len(layouts)).max(1))
    starts: list[float] = []
    for place in np.flatnonzero((heights > 1) & (heights == maximum_filter1d(heights, 3))):
        if burst := locator.around(layouts[which[place]], windows.times[place]):
            start = windows.times[place] + burst.start() * layout.period / layout.length
            if all(abs(start - other) > layout.span / 2 for other in starts[-3:]):
                starts.append(start)
    found = np.sort(starts)
    return found[streams.holds(layout, found)]


def loudest(locator: Locator, layout: Layout) -> tuple[Layout, float] | None:
    """The band and time of a preamble's size that hold the most energy, early in the capture."""
    streams = locator.streams
    size = math.ceil(_BINS * layout.period / layout.length)
    count = min(streams.end, _VALUES // (streams.num_aps * streams.num_antennas)) // size
    if not count:
        return None
    samples = streams.read(0, count * size, strict=False).flatten(0, 1)
    samples = samples / samples.abs().max().clamp_min(1e-37)
    grid = torch.fft.fftshift(power(torch.fft.fft(samples.view(-1, count, size))).sum(0), -1)
    # In logarithms, so that a tone or a click counts for little.
    levels = (grid + grid.median().clamp_min(1e-9)).log().numpy()
    levels = uniform_filter(levels, (max(1, layout.span // size), _BINS), mode="reflect")
    step, place = np.unravel_index(levels.argmax(), levels.shape)
    lowest = (place - 0.5 - size // 2) * layout.period / size - layout.length / 2
    moved = layout._replace(lowest=layout.lowest + round(lowest - layout.lowest))
    return moved, float(step * size - layout.span / 2)
