"""A cell's occasions in radios' captures, read a few at a time."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.errors import require, require_count, require_number, warn
from gfra_torch.io.recordings.stream import Capture
from gfra_torch.io.recordings.timeline import Timeline, timelines
from gfra_torch.io.recordings.tuning import common_frequency
from gfra_torch.prach.cell import PrachCell
from gfra_torch.prach.demodulation import demodulate

_SAMPLES_AT_ONCE, _OCCASIONS_AT_ONCE = 2**21, 256


class Chunk(NamedTuple):
    """Some occasions.

    Attributes:
        numbers: From 0; those that a capture lacks are counted too.
        starts: Their first samples.
        late_s: How much later than that sample each one's prefix begins.
        received: As `PrachDetector` takes it.
    """

    numbers: list[int]
    starts: list[int]
    late_s: list[float]
    received: Tensor


class Occasions:
    """The occasions that all captures hold, unread.

    Args:
        by_ap: Each AP's captures.
        first_samples: Where the prefixes of the first period's occasions start.
        period_s: By default, the fewest whole milliseconds that hold a preamble.
    """

    def __init__(
        self,
        cell: PrachCell,
        by_ap: list[list[Capture]],
        sample_rate_hz: float | None,
        centre_hz: float,
        first_samples: Sequence[float],
        period_s: float | None,
        num_occasions: int | None,
        ignore_times: bool,
    ) -> None:
        captures = [capture for own in by_ap for capture in own]
        self.rate_hz = _rate(captures, sample_rate_hz)
        self.layout = cell.layout(self.rate_hz, centre_hz)
        period_s = math.ceil(1e3 * cell.duration_s) / 1e3 if period_s is None else period_s
        require_number("period_s", period_s, cell.duration_s * (1 - 1e-6))
        require(first_samples, "first_sample is empty")
        firsts = np.sort([require_number("first_sample", first, 0) for first in first_samples])
        step = period_s * self.rate_hz
        require(
            (np.diff(firsts, append=firsts[0] + step) >= self.layout.least).all(),
            f"first_sample must name occasions of {self.layout.span} samples that do not overlap, "
            f"within one period of {step:.10g}",
        )
        band_hz = cell.length * cell.subcarrier_spacing_hz + 2 * abs(centre_hz)
        self.frequency_hz = common_frequency(captures, self.rate_hz / band_hz, 0)
        self.lines = timelines(captures, ignore_times)
        self.num_aps = len(by_ap)
        self.num_antennas = sum(capture.num_channels for capture in by_ap[0])
        self._end = int(min(line.ends[-1] for line in self.lines))
        self.numbers, self.times = self._whole(firsts, step, num_occasions)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[Chunk]:
        values = self.layout.span * self.num_aps * self.num_antennas
        size = max(1, min(_OCCASIONS_AT_ONCE, _SAMPLES_AT_ONCE // values))
        return (self.chunk(slice(first, first + size)) for first in range(0, len(self), size))

    def chunk(self, some: slice) -> Chunk:
        """These places among the occasions, demodulated."""
        times = self.times[some]
        starts = np.round(times).astype(np.int64)
        # The last may be cut short.
        groups = groupby(map(self._samples, starts.tolist()), lambda samples: samples.shape)
        return Chunk(
            numbers=self.numbers[some].tolist(),
            starts=starts.tolist(),
            late_s=((times - starts) / self.rate_hz).tolist(),
            received=torch.cat(
                [demodulate(self.layout, torch.stack(list(same)).mT) for _, same in groups]
            ),
        )

    def _samples(self, start: int) -> Tensor:
        """[ap, antenna, sample] of one occasion."""
        end = min(start + self.layout.span, self._end)
        streams = [line.read(start, end, self.frequency_hz).T for line in self.lines]
        for line, stream in zip(self.lines, streams, strict=True):
            require(
                np.isfinite(stream).all(),
                f"{line.capture.name} is not finite in the occasion at sample {start}",
            )
        return torch.from_numpy(np.stack(streams)).reshape(self.num_aps, self.num_antennas, -1)

    def _whole(
        self, firsts: np.ndarray, step: float, count: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and the times of the occasions that no capture lacks."""
        if count is not None:
            require_count("num_occasions", count)
        periods = _periods_touched(self.lines[0], firsts, step)
        numbers = (len(firsts) * periods[:, None] + np.arange(len(firsts))).ravel()
        times = (step * periods[:, None] + firsts).ravel()
        starts = np.round(times)
        ends = np.minimum(starts + self.layout.span, self._end)
        held = [line.holds(starts, ends) for line in self.lines]
        whole = np.all([*held, ends - starts >= self.layout.least], 0)
        numbers, times = numbers[whole][:count], times[whole][:count]
        shortest = min(self.lines, key=lambda line: line.ends[-1]).capture.name
        require(
            len(numbers) >= (count or 1),
            f"{shortest} is too short: its {self._end} samples hold {len(numbers)} whole occasions "
            f"of {self.layout.span} from sample {firsts[0]:.10g}; expected at least {count or 1}",
        )
        if missing := int(numbers[-1]) + 1 - len(numbers):
            warn(f"{missing} occasions are left out where a capture has no samples")
        if count is None and max(line.ends[-1] for line in self.lines) >= self._end + step:
            warn(f"{shortest} ends first, so the rest of the others is left out")
        return numbers, times


def _periods_touched(line: Timeline, firsts: np.ndarray, step: float) -> np.ndarray:
    """Only those in which a capture has samples: its gaps may last for years."""
    low = np.floor((line.starts - firsts[-1]) / step).clip(0)
    high = np.floor((line.ends - firsts[0]) / step) + 1
    spans = [np.arange(*pair, dtype=np.int64) for pair in zip(low, high, strict=True)]
    return np.unique(np.concatenate(spans))


def _rate(captures: list[Capture], given: float | None) -> float:
    stated = next((capture.rate for capture in captures if capture.rate), None)
    if given is None:
        require(stated, "the captures state no sample rate; give sample_rate_hz")
        return float(stated or 0)
    require(
        stated is None or math.isclose(given, stated, rel_tol=1e-9),
        f"sample_rate_hz is {given:.10g}, but the captures state {stated or 0:.10g}",
    )
    return given
