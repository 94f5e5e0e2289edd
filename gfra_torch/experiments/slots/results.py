"""What became of the packets: counts that add up over runs, and their table and figures.

What became of the packets, in a form that adds up over runs.

Slots depend on each other through queues, fading and a tracker's memory. Runs do not, so every
interval takes a whole run for one observation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from gfra_torch.experiments.metrics.rates import (
    Interval,
    Metrics,
    Ratio,
    Row,
    columns_of,
    mean,
    proportion,
    summarise,
)
from gfra_torch.experiments.metrics.tables import (
    LEGEND,
    mean_text,
    place_text,
    rate_text,
    text_table,
)
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.experiments.plots import Look
from gfra_torch.experiments.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

_PANELS = {
    "throughput": "Packets delivered a slot",
    "loss_rate": "Packet loss",
    "mean_latency_slots": "Mean latency (slots)",
    "energy_per_packet_uj": "Energy a delivered packet (µJ)",
}
_MEAN_TITLES = {
    "throughput": "delivered\na slot",
    "mean_latency_slots": "mean latency\nslots",
    "energy_per_packet_uj": "energy\nµJ a packet",
}
_RATES = {
    "loss_rate": "lost\n%",
    "miss_rate": "misses\n%",
    "common_miss_rate": "misses at common\nfalse alarms, %",
}
_COUNTS = {
    "latency_99_slots": "99 % within\nslots",
    "wrong_packets": "wrong\npackets",
    "slots": "slots",
}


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
        row = columns_of("loss_rate", proportion(self._ratio("lost", "ended")))
        for name, pair in _MEANS.items():
            ratio = self._ratio(*pair)
            row |= columns_of(name, mean(ratio) if ratio.n else Interval(None))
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
            shares = columns_of("late_rate", proportion(late))
            rows.append({"latency_slots": int(LATENCIES[place]), **shares})
        return rows

    def _sum(self, quantity: str, times: str = "runs") -> float:
        return float(self.products[QUANTITIES.index(quantity), QUANTITIES.index(times)])

    def _ratio(self, x: str, n: str) -> Ratio:
        sums = self._sum(x), self._sum(x, x), self._sum(x, n), self._sum(n), self._sum(n, n)
        return Ratio(*sums, round(self._sum("runs")))


class TrafficResults(Results[TrafficCounts]):
    """The table "latency" has the share of packets that were not delivered within each latency."""

    kind = "traffic"
    columns: ClassVar[Mapping[str, Sequence[str]]] = {
        "results": ("receiver", *_MEAN_TITLES, *_RATES, *_COUNTS),
        "latency": ("receiver", "latency_slots", "late_rate"),
    }
    known_figures = ("traffic", "latency")
    counts_of = staticmethod(TrafficCounts.from_arrays)

    def _counted(self, name: str) -> list[Row]:
        identity = self.header.identity
        rows: list[Row] = []
        for point, tallies in enumerate(self.tallies):
            for place, counts in sorted(tallies.items()):
                start = self._where(point) | {"receiver": identity.receivers[place].label}
                is_main = name == "results"
                own = [counts.columns(identity.false_alarm)] if is_main else counts.late_shares()
                rows += [{**start, **each} for each in own]
        return rows

    def _text(self, rows: list[Row]) -> str:
        where = list(rows[0])[: list(rows[0]).index("receiver") + 1]
        cells = (
            [
                *(place_text(row[key]) for key in where),
                *(mean_text(row, key, 2 + key.endswith("uj")) for key in _MEAN_TITLES),
                *(rate_text(row, key) for key in _RATES),
                *(place_text(row[key]) for key in _COUNTS),
            ]
            for row in rows
        )
        titles = *where, *_MEAN_TITLES.values(), *_RATES.values(), *_COUNTS.values()
        return text_table(titles, cells, len(where)) + LEGEND

    def _drawn(self, name: str, look: Look) -> "Figure":
        from gfra_torch.experiments.plots.figures import against_first_setting, curves

        if name == "traffic":
            return against_first_setting(
                self.rows, _PANELS, look.style, logarithmic=["energy_per_packet_uj"]
            )
        axes = {"latency_slots": "Latency (slots)", "late_rate": "Share not delivered within it"}
        return curves(self.table("latency"), axes, look.style)
