"""The table and the figures of a traffic experiment."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

from gfra_torch.experiments.metrics.text_tables import (
    LEGEND,
    mean_text,
    place_text,
    rate_text,
    text_table,
)
from gfra_torch.experiments.plots import StyleName
from gfra_torch.experiments.reported import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {
    "throughput": "Packets delivered a slot",
    "loss_rate": "Packet loss",
    "mean_latency_slots": "Mean latency (slots)",
    "energy_per_packet_uj": "Energy a delivered packet (µJ)",
}
_MEANS = {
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


class TrafficReport(Report):
    """The table "latency" has the share of packets that were not delivered within each latency."""

    columns: ClassVar[Mapping[str, Sequence[str]]] = {
        "results": ("receiver", *_MEANS, *_RATES, *_COUNTS),
        "latency": ("receiver", "latency_slots", "late_rate"),
    }
    figures = ("traffic", "latency")

    def __str__(self) -> str:
        if not self.rows:
            return "No run has finished."
        where = list(self.rows[0])[: list(self.rows[0]).index("receiver") + 1]
        cells = (
            [
                *(place_text(row[key]) for key in where),
                *(mean_text(row, key, 2 + key.endswith("uj")) for key in _MEANS),
                *(rate_text(row, key) for key in _RATES),
                *(place_text(row[key]) for key in _COUNTS),
            ]
            for row in self.rows
        )
        titles = *where, *_MEANS.values(), *_RATES.values(), *_COUNTS.values()
        return text_table(titles, cells, len(where)) + LEGEND

    def _drawn(self, name: str, style: StyleName) -> "Figure":
        from gfra_torch.experiments.plots.row_figures import against_first_setting, curves

        if name == "traffic":
            return against_first_setting(
                self.rows, _PANELS, style, logarithmic=["energy_per_packet_uj"]
            )
        axes = {"latency_slots": "Latency (slots)", "late_rate": "Share not delivered within it"}
        return curves(self.tables["latency"], axes, style)
