"""The table and the figures of a traffic experiment."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

from gfra_torch.experiments.metrics.rates import Row
from gfra_torch.experiments.metrics.text_tables import (
    LEGEND,
    mean_text,
    place_text,
    rate_text,
    text_table,
)
from gfra_torch.experiments.plots import Look
from gfra_torch.experiments.results import Results
from gfra_torch.experiments.slots.traffic_counts import TrafficCounts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        from gfra_torch.experiments.plots.row_figures import against_first_setting, curves

        if name == "traffic":
            return against_first_setting(
                self.rows, _PANELS, look.style, logarithmic=["energy_per_packet_uj"]
            )
        axes = {"latency_slots": "Latency (slots)", "late_rate": "Share not delivered within it"}
        return curves(self.table("latency"), axes, look.style)
