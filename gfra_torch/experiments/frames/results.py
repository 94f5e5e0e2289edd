"""The tables and the figures of an unsourced experiment."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from torch import Tensor

from gfra_torch.core.plain import Untyped
from gfra_torch.experiments.engine.ledger import Sums
from gfra_torch.experiments.metrics.rates import Metrics, Ratio, Row, columns_of, number, proportion
from gfra_torch.experiments.metrics.tables import LEGEND, place_text, rate_text, text_table
from gfra_torch.experiments.plots import Look
from gfra_torch.experiments.results import Results, place_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The settings along which the error rate falls.
LEVELS = ("eb_n0_db", "max_power_mw", "mean_power_mw", "max_power_dbm", "mean_power_dbm")
SIZES = ("senders_per_frame", "bits_per_message", "symbols_per_frame", "aps", "antennas")
_COUNTS = {"misses": "misses", "false_messages": "false\nmessages", "frames": "frames"}


@dataclass(frozen=True)
class ListErrors(Sums):
    """Sums over frames. `squares` is that of each frame's misses plus false messages, squared."""

    senders: int
    misses: int
    false_messages: int
    squares: int

    @classmethod
    def of(cls, sent: Tensor, found: Tensor, seconds: float) -> "ListErrors":
        """For one frame's messages, each [message, bit]."""
        theirs, ours = ([bytes(row) for row in each.byte().tolist()] for each in (sent, found))
        listed = set(ours)
        misses, false = sum(each not in listed for each in theirs), len(listed - set(theirs))
        return cls(1, seconds, len(theirs), misses, false, (misses + false) ** 2)

    def columns(self) -> Metrics:
        """Those of results.csv. The error rate is misses plus false messages over the senders."""
        count = self.num_windows
        each = self.senders / count
        errors = min(self.senders, self.misses + self.false_messages)
        ratio = Ratio(errors, self.squares, each * errors, self.senders, each * self.senders, count)
        counts = {"frames": count, "senders": self.senders, "misses": self.misses}
        return {
            **columns_of("error_rate", proportion(ratio)),
            **counts,
            "false_messages": self.false_messages,
            "seconds_per_frame": self.seconds / count,
        }


class UnsourcedResults(Results[ListErrors]):
    """The table "needed" has the level at which each curve crosses the target."""

    kind = "unsourced"
    columns: ClassVar[Mapping[str, Sequence[str]]] = {
        "results": ("receiver", "error_rate", *_COUNTS, "seconds_per_frame"),
        "needed": ("level", "receiver", "target", *SIZES, "needed"),
    }
    known_figures = ("unsourced", "errors")
    counts_of = staticmethod(ListErrors.from_arrays)

    def _counted(self, name: str) -> list[Row]:
        if name == "needed":
            assert self.header.target is not None
            return needed_levels(self.rows, self.header.target)
        rows: list[Row] = []
        for point, tallies in enumerate(self.tallies):
            own: Untyped = self.header.identity.points[point].scenario
            code = own["code"]
            sizes = (
                own["num_senders"],
                code["bits"],
                code["symbols"],
                code["num_aps"],
                code["num_antennas"],
            )
            start = self._where(point) | {"receiver": "unsourced"}
            end = dict(zip(SIZES, sizes, strict=True))
            rows += [{**start, **counts.columns(), **end} for counts in tallies.values()]
        return rows

    def _text(self, rows: list[Row]) -> str:
        where = list(rows[0])[: list(rows[0]).index("receiver")]
        cells = (
            [
                *(place_text(row[key]) for key in where),
                rate_text(row, "error_rate"),
                *(place_text(row[key]) for key in _COUNTS),
                f"{row['seconds_per_frame']:.1f}",
            ]
            for row in rows
        )
        titles = *where, "misses and false\nmessages, %", *_COUNTS.values(), "seconds\na frame"
        lines = [text_table(titles, cells, len(where)) + LEGEND]
        return "\n".join([*lines, *map(_in_words, self.table("needed"))])

    def _drawn(self, name: str, look: Look) -> "Figure":
        from gfra_torch.experiments.frames import figures  # loads Matplotlib

        if name == "errors":
            return figures.errors(self.rows, LEVELS, look.style)
        return figures.needed(self.table("needed"), look.style)


def _in_words(row: Row) -> str:
    own = [
        str(v) if k == "case" else f"{k} = {v}" for k, v in place_of(row).items() if k != "level"
    ]
    value, low, high = (
        "–" if row[key] is None else f"{row[key]:.3g}"
        for key in ("needed", "needed_low", "needed_high")
    )
    found = "outside the sweep" if row["needed"] is None else f"{value} [{low}, {high}]"
    words = f"{row['level']} for {100 * number(row, 'target'):g} % is {found}"
    return f"{', '.join(own)}: {words}" if own else words


def needed_levels(rows: Sequence[Row], target: float) -> list[Row]:
    """For each set of rows that differ in their level alone: where the error rate, and each end
    of its interval, cross the target. It is blank where they do not within the sweep."""
    curves: dict[tuple[tuple[str, object], ...], list[Row]] = defaultdict(list)
    for row in rows:
        own = place_of(row)
        if (level := next((name for name in LEVELS if name in own), None)) is not None:
            others = {k: v for k, v in own.items() if k not in (level, "num_frames")}
            curves[(*others.items(), ("level", level))].append(row)
    names = dict.fromkeys(name for key in curves for name, _ in key if name != "level")
    found: list[Row] = []
    for key, curve in curves.items():
        level = str(key[-1][1])
        curve.sort(key=lambda row: number(row, level))
        start: Row = {**names, **dict(key), "receiver": curve[0]["receiver"], "target": target}
        ends = {
            f"needed{end}": _crossing(curve, level, f"error_rate{end}", target)
            for end in ("", "_low", "_high")
        }
        found.append({**start, **{name: curve[0][name] for name in SIZES}, **ends})
    return found


def _crossing(curve: Sequence[Row], level: str, metric: str, target: float) -> float | None:
    """The last one, between the logarithms of the rates and of any power in mW."""
    for before, after in reversed(list(itertools.pairwise(curve))):
        # A point with no error counts as half of one.
        above, below = (
            max(number(row, metric), 0.5 / number(row, "senders")) for row in (before, after)
        )
        if above > target >= below:
            share = math.log(above / target) / math.log(above / below)
            low, high = number(before, level), number(after, level)
            return (
                low * (high / low) ** share if level.endswith("_mw") else low + share * (high - low)
            )
    return None
