"""What became of the packets: counts that add up over runs, and their table and figures.

Slots depend on each other through queues, fading and a tracker's memory. Runs do not, so every
interval takes a whole run for one observation.
"""

import math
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
from gfra_torch.io.migrations import upgraded_traffic_products

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Counted in each run. Saved results rely on this order. Each packet that arrives in the counted
#: slots is followed until it is delivered or lost, or else the run gives up waiting for it. What
#: those slots carried is every delivery within them, whenever its packet arrived.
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
    "carried",
    "followed",
    "undelivered",
)
#: The longest latency of each bin, in slots: exact at first, and then 2 % apart.
LATENCIES = np.unique(np.append(np.arange(1, 129), np.ceil(2 ** np.arange(7, 32, 1 / 32)))).astype(
    int
)
_MEANS = {
    "offered_load": ("arrived", "slots"),
    "throughput": ("carried", "slots"),
    "mean_latency_slots": ("latency", "delivered"),
    "energy_per_packet_uj": ("energy_uj", "carried"),
    "senders_per_slot": ("transmissions", "slots"),
    "mean_waiting": ("waiting", "slots"),
}
_OF_DETECTION = ("miss_rate", "false_alarm_rate", "common_miss_rate", "common_misses", "misses")

_PANELS = {
    "throughput": "Packets delivered a slot",
    "loss_rate": "Packet loss",
    "mean_latency_slots": "Deliveries' mean latency (slots)",
    "energy_per_packet_uj": "Energy a delivered packet (µJ)",
}
_MEAN_TITLES = {
    "throughput": "delivered\na slot",
    "mean_latency_slots": "deliveries' mean\nlatency, slots",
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
        within: [3, bin]: Σx, Σx² and Σx·n, where a run has followed n packets, and delivered x of
            them within the bin's latency.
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
            np.stack([within, within**2, within * sums["followed"]]),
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
        products = upgraded_traffic_products(arrays["products"], QUANTITIES)
        return cls(products, arrays["within"], float(arrays["seconds"]), detection)

    def columns(self, false_alarm: float) -> Metrics:
        """Those of results.csv."""
        row = columns_of("loss_rate", proportion(self._ratio("undelivered", "followed")))
        for name, pair in _MEANS.items():
            ratio = self._ratio(*pair)
            row |= columns_of(name, mean(ratio) if ratio.n else Interval(None))
        row |= {f"latency_{percent}_slots": self._latency(percent) for percent in (50, 95, 99)}
        found = {} if self.detection is None else summarise(self.detection, false_alarm)
        for name in _OF_DETECTION:
            ends = ("", "_low", "_high") if name.endswith("rate") else ("",)
            row |= {name + end: found.get(name + end) for end in ends}
        row |= {name: round(self._sum(name)) for name in QUANTITIES[:10]}
        row["still_waiting"] = round(self._sum("followed") - self._sum("ended"))
        return row | {"seconds_per_slot": self.seconds / self.num_windows}

    def late_shares(self) -> list[Metrics]:
        """For each latency at which it changes: the share of packets not delivered within it."""
        every = self._ratio("followed", "followed")
        rows: list[Metrics] = []
        for place in np.flatnonzero(np.diff(self.within[0], prepend=0)):
            x, xx, xn = map(float, self.within[:, place])
            late = every._replace(x=every.n - x, xx=every.nn - 2 * xn + xx, xn=every.nn - xn)
            shares = columns_of("late_rate", proportion(late))
            rows.append({"latency_slots": int(LATENCIES[place]), **shares})
        return rows

    def _latency(self, percent: int) -> float | None:
        """Within which this percentage of all packets was delivered; infinite if it never was."""
        if not (followed := self._sum("followed")):
            return None
        place = np.searchsorted(100 * self.within[0], percent * followed)
        return int(LATENCIES[place]) if place < len(LATENCIES) else math.inf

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
                label = {"receiver": identity.receivers[place].label}
                is_main = name == "results"
                own = [counts.columns(identity.false_alarm)] if is_main else counts.late_shares()
                rows += [{**self._where(point, each), **label, **each} for each in own]
        return rows

    def _text(self, rows: list[Row]) -> str:
        where = list(rows[0])[: list(rows[0]).index("receiver") + 1]
        counts = dict(_COUNTS)
        if any(row.get("still_waiting") for row in rows):
            counts = {"still_waiting": "lost as\nstill waiting"} | counts
        elif "still_waiting" not in rows[0]:  # a CSV file of 1.4
            counts["latency_99_slots"] = "99 % of deliveries\nwithin slots"
        cells = (
            [
                *(place_text(row[key]) for key in where),
                *(mean_text(row, key, 2 + key.endswith("uj")) for key in _MEAN_TITLES),
                *(rate_text(row, key) for key in _RATES),
                *("never" if row[key] == math.inf else place_text(row[key]) for key in counts),
            ]
            for row in rows
        )
        titles = *where, *_MEAN_TITLES.values(), *_RATES.values(), *counts.values()
        return text_table(titles, cells, len(where)) + LEGEND

    def _drawn(self, name: str, look: Look) -> "Figure":
        from gfra_torch.experiments.plots.figures import against_first_setting, curves

        if name == "traffic":
            return against_first_setting(
                self.rows, _PANELS, look.style, logarithmic=["energy_per_packet_uj"]
            )
        axes = {"latency_slots": "Latency (slots)", "late_rate": "Share not delivered within it"}
        return curves(self.table("latency"), axes, look.style)
