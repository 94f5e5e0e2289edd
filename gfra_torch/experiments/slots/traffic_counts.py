"""What became of the packets, in a form that adds up over runs.

Slots depend on each other through queues, fading and a tracker's memory. Runs do not, so every
interval takes a whole run for one observation.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gfra_torch.experiments.metrics import intervals
from gfra_torch.experiments.metrics.intervals import Interval, Ratio
from gfra_torch.experiments.metrics.rates import Metrics, columns_of, summarise
from gfra_torch.experiments.metrics.tally import Tally

#: Counted in each run. Saved results rely on this order.
QUANTITIES = (
    "runs",
    "slots",
    "arrived",
    "delivered",
    "lost",
    "ended",
    "overflowed",
    "expired",
    "wrong_packets",
    "transmissions",
    "energy_uj",
    "latency",
    "waiting",
)
#: The longest latency of each bin, in slots: exact at first, and then 2 % apart.
LATENCIES = np.unique(np.append(np.arange(1, 129), np.ceil(2 ** np.arange(7, 32, 1 / 32)))).astype(
    int
)
_MEANS = {
    "offered_load": ("arrived", "slots"),
    "throughput": ("delivered", "slots"),
    "mean_latency_slots": ("latency", "delivered"),
    "energy_per_packet_uj": ("energy_uj", "delivered"),
    "senders_per_slot": ("transmissions", "slots"),
    "mean_waiting": ("waiting", "slots"),
}
_OF_DETECTION = ("miss_rate", "false_alarm_rate", "common_miss_rate", "common_misses", "misses")


@dataclass(frozen=True)
class TrafficCounts:
    """Sums over runs.

    Attributes:
        products: [quantity, quantity], as in a `Tally`.
        within: [3, bin]: Σx, Σx² and Σx·n, where a run has ended n packets, and delivered x of them
            within the bin's latency.
        detection: Of the receiver's decisions, with a run as one window. None for ALOHA.
    """

    products: np.ndarray
    within: np.ndarray
    seconds: float
    detection: Tally | None

    @classmethod
    def of_run(
        cls, sums: Mapping[str, float], latencies: np.ndarray, seconds: float, tally: Tally | None
    ) -> "TrafficCounts":
        """From each of `QUANTITIES`, and the deliveries in each bin of `LATENCIES`."""
        values = np.array([sums[name] for name in QUANTITIES], float)
        within = latencies.cumsum().astype(float)
        return cls(
            np.outer(values, values),
            np.stack([within, within**2, within * sums["ended"]]),
            seconds,
            None if tally is None else tally.as_one_window(),
        )

    @property
    def num_windows(self) -> int:
        """Slots counted."""
        return round(self._sum("slots"))

    def __add__(self, other: "TrafficCounts") -> "TrafficCounts":
        ours, theirs = self.detection, other.detection
        return TrafficCounts(
            self.products + other.products,
            self.within + other.within,
            self.seconds + other.seconds,
            None if ours is None or theirs is None else ours + theirs,
        )

    def arrays(self) -> dict[str, np.ndarray | float]:
        """What a sweep saves."""
        own = {} if self.detection is None else self.detection.arrays()
        named = {f"detection.{name}": values for name, values in own.items()}
        return {"products": self.products, "within": self.within, "seconds": self.seconds, **named}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "TrafficCounts":
        """The reverse of `arrays`."""
        own = {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith("detection.")}
        detection = Tally.from_arrays(own) if own else None
        return cls(arrays["products"], arrays["within"], float(arrays["seconds"]), detection)

    def columns(self, false_alarm: float) -> Metrics:
        """Those of results.csv."""
        row = columns_of("loss_rate", intervals.proportion(self._ratio("lost", "ended")))
        for name, pair in _MEANS.items():
            ratio = self._ratio(*pair)
            row |= columns_of(name, intervals.mean(ratio) if ratio.n else Interval(None))
        delivered = self.within[0]
        for percent in (50, 95, 99):
            place = np.searchsorted(delivered, delivered[-1] * percent / 100)
            row[f"latency_{percent}_slots"] = int(LATENCIES[place]) if delivered[-1] else None
        found = {} if self.detection is None else summarise(self.detection, false_alarm)
        for name in _OF_DETECTION:
            ends = ("", "_low", "_high") if name.endswith("rate") else ("",)
            row |= {name + end: found.get(name + end) for end in ends}
        row |= {name: round(self._sum(name)) for name in QUANTITIES[:10]}
        return row | {"seconds_per_slot": self.seconds / self.num_windows}

    def late_shares(self) -> list[Metrics]:
        """For each latency at which it changes: the share of packets not delivered within it."""
        ended = self._ratio("ended", "ended")
        rows: list[Metrics] = []
        for place in np.flatnonzero(np.diff(self.within[0], prepend=0)):
            x, xx, xn = map(float, self.within[:, place])
            late = ended._replace(x=ended.n - x, xx=ended.nn - 2 * xn + xx, xn=ended.nn - xn)
            shares = columns_of("late_rate", intervals.proportion(late))
            rows.append({"latency_slots": int(LATENCIES[place]), **shares})
        return rows

    def _sum(self, quantity: str, times: str = "runs") -> float:
        return float(self.products[QUANTITIES.index(quantity), QUANTITIES.index(times)])

    def _ratio(self, x: str, n: str) -> Ratio:
        sums = self._sum(x), self._sum(x, x), self._sum(x, n), self._sum(n), self._sum(n, n)
        return Ratio(*sums, round(self._sum("runs")))
