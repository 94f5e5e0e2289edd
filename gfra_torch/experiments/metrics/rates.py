"""Rates and their intervals, from a tally."""

import math
from collections.abc import Mapping
from typing import cast

import numpy as np
from scipy.special import expit

from gfra_torch.experiments.metrics import intervals
from gfra_torch.experiments.metrics.intervals import Interval, Ratio
from gfra_torch.experiments.metrics.tally import QUANTITIES, Tally

#: A row of results: where it was measured, and then its metrics.
Row = dict[str, object]
#: Its numbers alone. What there was nothing to count for is None.
Metrics = dict[str, float | None]

_COUNTS = {
    "packet_loss_rate": ("packets_lost", "packets_sent"),
    "wrong_packet_rate": ("wrong_packets", "packets_delivered"),
    "collision_rate": ("collided", "senders"),
}


def summarise(
    tally: Tally, false_alarm: float, detects: bool = True, bits: bool = False
) -> Metrics:
    """The metrics of one row of results.

    Args:
        false_alarm: The common false-alarm rate at which receivers are compared.
        detects: False for a genie that is told who is active, which has no error rates.
        bits: Whether offsets carried data.
    """
    common_miss, common_alarm, threshold = _at_common_rate(tally, false_alarm)
    delivered = _ratio(tally, "delivered_bits", "windows")
    rates = {
        "miss_rate": intervals.proportion(_ratio(tally, "misses", "active")),
        "false_alarm_rate": intervals.proportion(_ratio(tally, "false_alarms", "silent")),
        "offset_error_rate": intervals.proportion(_ratio(tally, "offset_errors", "detected")),
        "common_miss_rate": common_miss,
        "bit_error_rate": intervals.proportion(_ratio(tally, "bit_errors", "bits")),
        "bits_per_window": intervals.mean(delivered) if bits else Interval(None),
    }
    row: Metrics = {}
    for name, interval in rates.items():
        row |= columns_of(name, interval)
    row |= {"common_false_alarm_rate": common_alarm, "common_threshold": threshold}
    row["common_misses"] = None if common_miss.value is None else tally.misses_at(false_alarm)
    row |= {name: round(tally.sum(name)) for name in QUANTITIES[3:10]}
    if round(tally.sum("detected")) < (
        detected := round(tally.sum("active") - tally.sum("misses"))
    ):
        # The receiver named no offsets.
        row |= dict.fromkeys([*QUANTITIES[6:10], *columns_of("bits_per_window", Interval(None))])
        row["detected"] = detected
    if not detects:
        row = dict.fromkeys(row)
    row |= columns_of(
        "nmse_db", intervals.decibels(_ratio(tally, "error_energy", "channel_energy"))
    )
    row |= {name: round(tally.sum(name)) for name in QUANTITIES[:3]}
    row["seconds_per_window"] = tally.seconds / tally.num_windows
    for name, sums in tally.ratios.items():
        ratio = Ratio._make((*map(float, sums), tally.num_windows))
        row |= columns_of(
            name, (intervals.proportion if name.endswith("_rate") else intervals.mean)(ratio)
        )
        if name in _COUNTS:
            row |= dict(zip(_COUNTS[name], (round(ratio.x), round(ratio.n)), strict=True))
    return row


def number(row: Mapping[str, object], key: str) -> float:
    """A metric of a row; NaN where it is blank."""
    value = row[key]
    return value if isinstance(value, int | float) else math.nan


def roc(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """False-alarm and miss rates at every threshold where both are above 0."""
    alarms = tally.silent.above(tally.silent.scores)[:, 0] / max(1, tally.silent.total)
    misses = tally.active.up_to(tally.silent.scores)[:, 0] / max(1, tally.active.total)
    shown = (alarms > 0) & (misses > 0)
    return alarms[shown], misses[shown]


def reliability(tally: Tally, edges: np.ndarray) -> list[tuple[float, int, int]]:
    """For each bin of log-odds that has UEs: their mean probability, how many sent, how many."""
    counts = []
    claimed = np.zeros(len(edges) - 1)
    for side in (tally.active, tally.silent):
        weights = side.weights[:, 0].astype(float)
        counts.append(np.histogram(side.scores, edges, weights=weights)[0])
        claimed += np.histogram(side.scores, edges, weights=weights * expit(side.scores))[0]
    bins = zip(claimed, counts[0], counts[0] + counts[1], strict=True)
    return [(said / total, round(sent), round(total)) for said, sent, total in bins if total]


def columns_of(name: str, interval: Interval) -> Metrics:
    """A metric with the ends of its interval."""
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))


def _ratio(tally: Tally, x: str, n: str) -> Ratio:
    sums = tally.sum(x), tally.sum(x, x), tally.sum(x, n), tally.sum(n), tally.sum(n, n)
    return Ratio(*sums, tally.num_windows)


def _at_common_rate(tally: Tally, rate: float) -> tuple[Interval, float | None, float | None]:
    """The miss rate at a false-alarm rate, the false-alarm rate reached, and the threshold."""
    if not tally.active.total or not tally.silent.total:
        return Interval(None), None, None

    def share(sums: np.ndarray, of: str) -> tuple[float, float, float]:
        x, xx, xn = map(float, sums)
        totals = tally.sum(of), tally.sum(of, of)
        found = intervals.proportion(Ratio(x, xx, xn, *totals, tally.num_windows))
        return cast(tuple[float, float, float], found)

    threshold = tally.silent.threshold(rate)
    miss, low, high = share(tally.active.up_to(threshold), "active")
    alarm, fewest, most = share(tally.silent.above(threshold), "silent")
    # The threshold is estimated too. Add, in squares, how far the misses move within its interval.
    strict, lenient = (tally.misses_at(r) / tally.active.total for r in (fewest, most))
    low = max(0.0, miss - math.hypot(miss - low, miss - lenient))
    high = min(1.0, miss + math.hypot(high - miss, strict - miss))
    return Interval(miss, low, high), alarm, threshold
