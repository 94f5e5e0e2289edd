"""Where a sweep's curve crosses a level: the power for a miss rate, or the load for a loss."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from gfra_torch.core.errors import require
from gfra_torch.experiments.metrics.intervals import Interval
from gfra_torch.experiments.metrics.rates import Row, number

_NEAREST = 3
_RESAMPLES = 4000


def power_for(rows: list[Row], miss_rate: float) -> Interval:
    """The power in mW at which one receiver's rows have this miss rate, at its own threshold.

    A power law is fitted to the three rows nearest to that rate. The powers share their windows,
    so the interval moves all three to the same end of their own: the widest that they allow.
    """
    near = _nearest(rows, miss_rate)
    power, active = (np.array([row[key] for row in near]) for key in ("max_power_mw", "active"))
    value, *ends = (
        crossing(
            power, active * [number(row, "miss_rate" + end) for row in near], active, miss_rate
        )
        for end in ("", "_low", "_high")
    )
    return Interval(value, min(ends), max(ends))


def paired_saving(
    better: list[Row], worse: list[Row], miss_rate: float
) -> tuple[Interval, Interval, Interval]:
    """`power_for` of two receivers, and the difference, where all rows share their windows.

    Each row has `chunk_misses` too, a count for each of its equal chunks. A bootstrap gives each
    chunk one random weight in all rows, so that what their errors have in common cancels.
    """
    curves = [_nearest(rows, miss_rate) for rows in (better, worse)]
    counts = [[np.asarray(row["chunk_misses"]) for row in rows] for rows in curves]
    longest = max(len(each) for curve in counts for each in curve)
    weights = np.random.default_rng(0).exponential(size=(1 + _RESAMPLES, longest))
    weights[0] = 1
    found = []
    for rows, curve in zip(curves, counts, strict=True):
        power, active = (np.array([r[key] for r in rows]) for key in ("max_power_mw", "active"))
        own = [weights[:, : len(each)] @ each / weights[:, : len(each)].mean(1) for each in curve]
        found.append(np.array([crossing(power, m, active, miss_rate) for m in np.stack(own, 1)]))
    low, high, saving = (
        Interval(float(each[0]), *np.quantile(each[1:], [0.025, 0.975]).tolist())
        for each in (*found, found[1] - found[0])
    )
    return low, high, saving


def _nearest(rows: list[Row], miss_rate: float) -> list[Row]:
    seen = [row for row in rows if row["misses"]]
    seen.sort(key=lambda row: abs(np.log(number(row, "miss_rate") / miss_rate)))
    return seen[:_NEAREST]


def crossing(power: np.ndarray, misses: np.ndarray, active: np.ndarray, miss_rate: float) -> float:
    """Where a power law, fitted to the counts by Poisson likelihood, has this miss rate."""
    require(np.count_nonzero(misses) > 1, "a power law needs misses at two powers or more")
    level = np.log(power)
    centre = np.average(np.log(power), weights=misses)
    slope = brentq(lambda b: softmax(b * level + np.log(active)) @ level - centre, -50, 50)
    scale = misses.sum() / (active * power**slope).sum()
    return float((miss_rate / scale) ** (1 / slope))


def carried_loads(rows: list[Row], loss: float = 0.01) -> list[str]:
    """For a sweep of packets over `num_active`: the load at which receivers lose this share."""
    curves: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for row in rows:
        if "num_active" in row and row.get("packets_sent"):
            # Half a packet stands in for none, so that the logarithm exists.
            rate = max(number(row, "packets_lost"), 0.5) / number(row, "packets_sent")
            curves.setdefault((str(row.get("case", "")), str(row["receiver"])), []).append(
                (number(row, "num_active"), rate)
            )
    lines = []
    for (case, label), points in curves.items():
        loads, rates = np.array(sorted(points)).T
        if len(set(loads)) < max(2, len(loads)):
            continue
        above = int(np.argmax(np.append(rates, np.inf) > loss))
        text = f"under {loads[0]:g}" if not above else f"over {loads[-1]:g}"
        if 0 < above < len(loads):
            pair = slice(above - 1, above + 1)
            text = f"{np.interp(np.log(loss), np.log(rates[pair]), loads[pair]):.0f}"
        lines.append(
            f"Senders carried at {100 * loss:g} % loss, "
            f"{', '.join(filter(None, [case, label]))}: {text}"
        )
    return lines
