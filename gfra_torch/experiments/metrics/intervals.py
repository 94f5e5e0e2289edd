"""95 % intervals for ratios of sums over windows. UEs in one window are not independent."""

import math
from typing import NamedTuple

from scipy.special import betaincinv, ndtri, stdtrit

_TAIL = 0.025


class Interval(NamedTuple):
    """An estimate with its limits. What the data cannot give is None."""

    value: float | None
    low: float | None = None
    high: float | None = None


class Ratio(NamedTuple):
    """Σx, Σx², Σx·n, Σn and Σn² over windows, for the ratio Σx/Σn."""

    x: float
    xx: float
    xn: float
    n: float
    nn: float
    num_windows: int

    def half_width(self) -> float:
        """Student's t times the ratio's standard error, by linearisation."""
        value = self.x / self.n
        count = self.num_windows
        squares = max(0.0, self.xx - 2 * value * self.xn + value**2 * self.nn)
        error = math.sqrt(squares * count / (count - 1)) / self.n
        return error * float(stdtrit(count - 1, 1 - _TAIL))


def proportion(ratio: Ratio) -> Interval:
    """Korn and Graubard's interval: Clopper and Pearson's, on the number of independent trials
    that would give the spread seen between windows.

    With no errors there is no spread to measure, and every trial counts.
    """
    if not ratio.n:
        return Interval(None)
    value = ratio.x / ratio.n
    trials = ratio.n
    if 0 < value < 1 and ratio.num_windows == 1:
        trials = 1.0
    elif 0 < value < 1 and (width := ratio.half_width()):
        trials = min(trials, value * (1 - value) * (float(ndtri(_TAIL)) / width) ** 2)
    hits = value * trials
    others = (1 - value) * trials
    low = float(betaincinv(hits, others + 1, _TAIL)) if hits else 0.0
    high = float(betaincinv(hits + 1, others, 1 - _TAIL)) if others else 1.0
    return Interval(value, low, high)


def mean(ratio: Ratio) -> Interval:
    """A symmetric interval, cut off at 0."""
    value = ratio.x / ratio.n
    if ratio.num_windows == 1:
        return Interval(value)
    return Interval(value, max(0.0, value - ratio.half_width()), value + ratio.half_width())


def decibels(ratio: Ratio) -> Interval:
    """The ratio in dB, with an interval that is symmetric in dB."""
    if not ratio.n or not ratio.x:
        return Interval(None)
    value = 10 * math.log10(ratio.x / ratio.n)
    if ratio.num_windows == 1:
        return Interval(value)
    width = 10 / math.log(10) * ratio.half_width() * ratio.n / ratio.x
    return Interval(value, value - width, value + width)
