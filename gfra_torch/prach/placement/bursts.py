"""Where a preamble's burst really lies, near a stated occasion or anywhere in a capture.

A Zadoff–Chu sequence that has slipped in time or frequency looks like another preamble. But it
repeats along both, so it can be followed beyond the stated place, to where its energy ends.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.ndimage import maximum_filter1d, uniform_filter
from scipy.special import gammainccinv
from torch import Tensor
from torch.nn.functional import pad

from gfra_torch.core.tensors import power
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.prach.cell import PrachCell
from gfra_torch.prach.demodulation import Layout, counted, demodulate
from gfra_torch.prach.flaws.levels import find_tones, without
from gfra_torch.prach.placement.streams import Occasions, Streams
from gfra_torch.prach.zones import OVERSAMPLING, levelled, mean_power

# How often noise passes for a burst. The detector still judges what is found.
_BY_CHANCE = 1e-5
# So that a tone counts for little, no subcarrier has more than this times the median amplitude.
_CLIPPED = 3.0
# The channel is followed over this share of a repetition, and of the band.
_OVER_TIME, _OVER_BAND = 1 / 2, 1 / 12
# A carrier offset is undone if the turn between repetitions is this many standard errors long.
_ERRORS = 5.0

# The loudest place is sought in so many values from the start, in this many bins over a preamble.
_VALUES, _BINS = 2**23, 16


class Burst(NamedTuple):
    """The strongest path around an occasion. Times are in samples of the sequence, from the stated
    start of the prefix.

    Attributes:
        starts, by_start: Where it may start, and each one's log-likelihood.
        shifts, by_shift: The same for the subcarriers by which it may lie higher.
        fitting: The starts at which it would be one of the cell's preambles, with no delay.
    """

    starts: Tensor
    by_start: Tensor
    shifts: Tensor
    by_shift: Tensor
    fitting: Tensor

    def start(self) -> float:
        """The likeliest of the fitting starts."""
        places = (self.fitting - self.starts[0]).round().long().clamp(0, len(self.starts) - 1)
        return float(self.fitting[self.by_start[places].argmax()])


class Locator:
    """Finds bursts of one cell's roots in captures, at any delay."""

    def __init__(self, cell: PrachCell, streams: Streams) -> None:
        self.cell, self.streams = cell, streams
        self._root, self._shift = cell.shifts()
        self._roots = cell.preambles()[self._shift == 0]

    def peaks(self, received: Tensor) -> Tensor:
        """[occasion, ap, root, position]: the correlation's energy over what noise reaches."""
        values = received.movedim(-1, 2).flatten(2, 3)
        size = values.abs()
        most = _CLIPPED * size.median(-1, keepdim=True).values
        values = levelled(values / size.maximum(most).clamp_min(1e-37))
        count = next_fast_len(OVERSAMPLING * self.cell.length)
        energies = [
            power(torch.fft.ifft(values * root.conj(), count, norm="forward")).sum(2)
            for root in self._roots
        ]
        limit = gammainccinv(values.shape[2], _BY_CHANCE / (count * len(self._roots)))
        return torch.stack(energies, 2) / (self.cell.length * float(limit))

    def around(self, layout: Layout, time: float) -> Burst | None:
        """The burst that overlaps an occasion at this sample, if there is one."""
        length, count = layout.length, layout.num_repetitions
        more = count + 2
        first, late = divmod(time + layout.prefix - more * layout.period, 1)
        longer = layout._replace(num_repetitions=count + 2 * more, prefix=late)
        samples = self.streams.read(int(first), int(first) + longer.span, strict=False).mT
        samples = samples / samples.abs().max().clamp_min(1e-37)
        values = demodulate(longer, samples)
        peaks = self.peaks(values[None, :, more : more + count])[0]
        if peaks.max() <= 1:
            return None
        ap, root, place = map(int, torch.unravel_index(peaks.argmax(), peaks.shape))
        position = place * length / peaks.shape[2]
        own = self._roots[root]
        along_time, offset = _despread(_without_tones(values[ap], more), own, position)
        guard = min(length // 2, int(layout.period - length) // 2)
        wider = Layout(
            length + 2 * guard,
            count,
            late + more * layout.period,
            layout.period,
            layout.lowest - guard,
        )
        turns = phasor(-offset * counted(count))[:, None].to(own)
        subcarriers = counted(wider.length) - guard
        sent = own[subcarriers.long() % length] * phasor(-position * subcarriers / length).to(own)
        along_band = (_without_tones(demodulate(wider, samples[ap]), 0) * turns).sum(
            1
        ) * sent.conj()

        fit = _fit(along_time, more * length, count * length, _OVER_TIME * length)
        times = first + counted(len(fit)) * layout.period / length
        prefix = layout.prefix * length / layout.period
        by_start = _sums(
            fit * (times >= 0) * (times < self.streams.end), round(prefix) + count * length
        )
        starts = counted(len(by_start)) + prefix - more * length
        laps = length * torch.arange(-more - 1, more + 2, device="cpu")[:, None]
        fitting = (position + self._shift[self._root == root] + laps).flatten()
        by_shift = _sums(_fit(along_band, guard, length, _OVER_BAND * length), length)
        return Burst(starts, by_start, subcarriers[: 2 * guard + 1], by_shift, fitting)


def _without_tones(values: Tensor, margin: int) -> Tensor:
    """[repetition, subcarrier, antenna] to [antenna, repetition, subcarrier]. The tones are those
    that stand out of the burst, in all repetitions but so many at either end."""
    values = values.movedim(-1, 0)[None, None]
    middle = values[..., margin : values.shape[3] - margin, :]
    tones = find_tones(middle, mean_power(middle.flatten(2))[..., None] + 1e-30)
    return without(values, tones.shapes)[0, 0]


def _despread(values: Tensor, root: Tensor, position: float) -> tuple[Tensor, float]:
    """[antenna, sample] of all repetitions in time, over the path's own; and its carrier offset."""
    length = len(root)
    whole = round(position)
    aligned = values * phasor((position - whole) * counted(length) / length).to(values)
    samples = torch.fft.ifft(aligned) * torch.fft.ifft(root).roll(whole).sgn().conj()
    gains = samples.sum(-1)
    turn = (gains[:, 1:] * gains[:, :-1].conj()).sum()
    # Most of these repetitions hold no burst, so the median is the noise's.
    stands_out = power(turn) > _ERRORS**2 * power(gains).median() * power(gains).sum()
    offset = float(turn.angle() * stands_out) / (2 * math.pi)
    samples = samples.flatten(1)
    return samples * phasor(-offset * counted(samples.shape[1]) / length).to(samples), offset


def _fit(values: Tensor, first: int, count: int, width: float) -> Tensor:
    """[place]: the log-likelihood ratio that the burst covers it, from [antenna, place].

    The channel is a moving mean over the stated places, and goes on unchanged beyond them. Where
    neither answer fits, as under a neighbour's signal, the ratio stays small.
    """
    inside = values[:, first : first + count].to(torch.complex128)
    total = pad(inside.cumsum(1), (1, 0))
    middle = (torch.arange(values.shape[1], device="cpu") - first).clamp(0, count - 1)
    low, high = (
        (middle - int(width / 2)).clamp_min(0),
        (middle + int(width / 2) + 1).clamp_max(count),
    )
    channel = (total[:, high] - total[:, low]) / (high - low)
    absent, present = power(values), power(values - channel)
    noise = present[:, first : first + count].mean(1, keepdim=True).clamp_min(1e-30)
    return ((absent - present) / noise.maximum(absent.minimum(present))).sum(0)


def _sums(values: Tensor, count: int) -> Tensor:
    """Of each run of so many."""
    total = pad(values.cumsum(0), (1, 0))
    return total[count:] - total[:-count]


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
