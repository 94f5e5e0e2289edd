"""Where a sweep's curve crosses a level: the power for a miss rate, or the load for a loss."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax, stdtrit

from gfra_torch.errors import require
from gfra_torch.metrics.intervals import Interval
from gfra_torch.records import Record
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
        first, second = (
            crossing(v[0], v[1], v[2], miss_rate) for v in part.mean(0).swapaxes(-1, -2)
        )
        return np.array([first, second, second - first])

    left_out = np.array([estimate(np.delete(counts, run, 0)) for run in range(len(runs))])
    found = map(_jackknife, estimate(counts), left_out.T)
    return dict(zip((better, worse, "saving"), found, strict=True))


def _jackknife(value: float, left_out: np.ndarray) -> Interval:
    """In logarithms where it can: on a flat curve, the crossing's error has a long upper tail."""
    positive = value > 0 and left_out.min() > 0
    freedom = len(left_out) - 1
    spread = np.var(np.log(left_out) if positive else left_out)
    width = stdtrit(freedom, 0.975) * np.sqrt(freedom * spread)
    if positive:
        return Interval(value, value * np.exp(-width), value * np.exp(width))
    return Interval(value, value - width, value + width)


def crossing(power: np.ndarray, misses: np.ndarray, active: np.ndarray, miss_rate: float) -> float:
    """Where a power law, fitted to the counts by Poisson likelihood, has this miss rate."""
    require(np.count_nonzero(misses) > 1, "a power law needs misses at two powers or more")
    level = np.log(power)
    centre = np.average(np.log(power), weights=misses)
    slope = brentq(lambda b: softmax(b * level + np.log(active)) @ level - centre, -50, 50)
    scale = misses.sum() / (active * power**slope).sum()
    return float((miss_rate / scale) ** (1 / slope))


def carried_loads(rows: list[Record], loss: float = 0.01) -> list[str]:
    """For a sweep of packets over `num_active`: the load at which receivers lose this share."""
    curves: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for row in rows:
        if "num_active" in row and row.get("packets_sent"):
            # Half a packet stands in for none, so that the logarithm exists.
            rate = max(row["packets_lost"], 0.5) / row["packets_sent"]
            curves.setdefault((row.get("case", ""), row["receiver"]), []).append(
                (row["num_active"], rate)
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
