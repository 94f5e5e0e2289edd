"""The power at which a receiver reaches a miss rate, and how much less another one needs."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax, stdtrit

from gfra_torch.errors import require
from gfra_torch.metrics.intervals import Interval
from gfra_torch.sweeps.results import Results


def power_saving(
    runs: list[Results], better: str, worse: str, miss_rate: float
) -> dict[str, Interval]:
    """Each receiver's power at the miss rate, at its own threshold, and their difference, in mW.

    Receivers and powers share their windows, so their errors are correlated. The intervals
    therefore come from a jackknife over whole runs, which must differ only in their seeds.
    """
    require(len(runs) > 1, "an interval needs at least two runs")
    names = "max_power_mw", "misses", "active"
    counts = np.array(
        [
            [
                [[row[n] for n in names] for row in rows if row["receiver"] == label]
                for label in (better, worse)
            ]
            for rows in (run.rows for run in runs)
        ],
        float,
    )  # [run, receiver, power, name]

    def estimate(part: np.ndarray) -> np.ndarray:
        first, second = (crossing(v[0], v[1], v[2], miss_rate) for v in part.mean(0).mT)
        return np.array([first, second, second - first])

    left_out = np.array([estimate(np.delete(counts, run, 0)) for run in range(len(runs))])
    found = map(_jackknife, estimate(counts), left_out.T)
    return dict(zip((better, worse, "saving"), found, strict=True))


def _jackknife(value: float, left_out: np.ndarray) -> Interval:
    """In logarithms where it can: on a flat curve, the crossing's error has a long upper tail."""
    positive, freedom = value > 0 and left_out.min() > 0, len(left_out) - 1
    spread = np.var(np.log(left_out) if positive else left_out)
    width = stdtrit(freedom, 0.975) * np.sqrt(freedom * spread)
    if positive:
        return Interval(value, value * np.exp(-width), value * np.exp(width))
    return Interval(value, value - width, value + width)


def crossing(power: np.ndarray, misses: np.ndarray, active: np.ndarray, miss_rate: float) -> float:
    """Where a power law, fitted to the counts by Poisson likelihood, has this miss rate."""
    require(np.count_nonzero(misses) > 1, "a power law needs misses at two powers or more")
    level, centre = np.log(power), np.average(np.log(power), weights=misses)
    slope = brentq(lambda b: softmax(b * level + np.log(active)) @ level - centre, -50, 50)
    scale = misses.sum() / (active * power**slope).sum()
    return float((miss_rate / scale) ** (1 / slope))
