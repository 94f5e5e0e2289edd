"""What the standard's test counts, and its table and figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from gfra_torch.core.plain import called
from gfra_torch.experiments.engine.ledger import Sums
from gfra_torch.experiments.metrics.rates import Ratio, Row, columns_of, proportion
from gfra_torch.experiments.metrics.tables import LEGEND, rate_text, text_table
from gfra_torch.experiments.occasions.conformance import REQUIREMENTS, Case
from gfra_torch.experiments.plots import Look
from gfra_torch.experiments.results import Results
from gfra_torch.prach.detection import PrachDetection
from gfra_torch.prach.simulation import STRONGEST_PATH_S, Senders

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DETECTORS = ("joint", "correlator")
_TITLES = (
    *("cell", "case", "APs x\nantennas", "SNR\ndB", "occasions"),
    *(f"{name}:\nmissed, %" for name in _DETECTORS),
    *(f"{name}:\nfalse, %" for name in _DETECTORS),
)


@dataclass(frozen=True)
class Errors(Sums):
    """Sums over occasions. `squares` is that of each occasion's misses, squared."""

    senders: int
    misses: int
    squares: int
    false_preambles: int
    false_occasions: int

    @classmethod
    def of(cls, case: Case, senders: Senders, found: PrachDetection, seconds: float) -> "Errors":
        """A sender is missed unless it is reported, with the right timing at its best AP."""
        own = senders.preamble[:, None].expand(-1, case.num_aps, -1)
        best = found.snr_db.gather(2, own).argmax(1, keepdim=True)
        error_s = found.delay_s.gather(2, own) - senders.delay_s.mT - STRONGEST_PATH_S * case.fading
        tolerance_s = 1e-6 * REQUIREMENTS[case.cell].tolerance_us[case.fading]
        reported = found.active.gather(1, senders.preamble)
        misses = (~(reported & (error_s.gather(1, best)[:, 0].abs() <= tolerance_s))).sum(1)
        false = found.active.sum(1) - reported.sum(1)
        counts = misses, misses.square(), false, false > 0
        return cls(len(found), seconds, reported.numel(), *(int(each.sum()) for each in counts))

    def columns(self) -> Row:
        """Those of prach.csv."""
        count = self.num_windows
        each = self.senders / count
        alarms = self.false_occasions
        misses = self.misses, self.squares, each * self.misses, each * count, each**2 * count
        return {
            "occasions": count,
            **columns_of("miss_rate", proportion(Ratio(*misses, count))),
            **columns_of(
                "false_alarm_rate", proportion(Ratio(alarms, alarms, alarms, count, count, count))
            ),
            "senders": self.senders,
            "misses": self.misses,
            "false_preambles": self.false_preambles,
        }


class OccasionResults(Results[Errors]):
    """Its rows are in prach.csv: one for each case and detector."""

    kind = "prach"
    columns: ClassVar[Mapping[str, Sequence[str]]] = {
        "prach": (
            "cell",
            "case",
            "detector",
            "occasions",
            "miss_rate",
            "false_alarm_rate",
            "senders",
        )
    }
    label_column = "detector"
    known_figures = ("prach",)
    counts_of = staticmethod(Errors.from_arrays)

    def remarks(self) -> list[str]:
        return [
            "A miss includes a wrong timing. False is the share of occasions with a false preamble."
        ]

    def _counted(self, name: str) -> list[Row]:
        cases = [called(Case, point.scenario) for point in self.header.identity.points]
        return [
            {
                "cell": case.cell,
                "case": case.name,
                "num_aps": case.num_aps,
                "num_antennas": case.num_antennas,
                "snr_db": None if case.snr_db is None else round(case.snr_db, 1),
                "detector": _DETECTORS[place],
                **tallies[place].columns(),
            }
            for case, tallies in zip(cases, self.tallies, strict=True)
            for place in sorted(tallies)
        ]

    def _text(self, rows: list[Row]) -> str:
        """Both detectors side by side."""
        return text_table(_TITLES, map(_line, rows[::2], rows[1::2]), 2) + LEGEND

    def _drawn(self, name: str, look: Look) -> "Figure":
        """Both detectors' miss rates, with a panel for each cell."""
        from gfra_torch.experiments.plots.figures import (
            finished,
            mark,  # these load Matplotlib
        )
        from gfra_torch.experiments.plots.style import line_style, panels

        sent = [row for row in self.rows if row["senders"]]
        cells = list(dict.fromkeys(row["cell"] for row in sent))
        figure, axes = panels(len(cells), look.style)
        for panel, cell in zip(axes, cells, strict=True):
            own = [row for row in sent if row["cell"] == cell]
            for place, label in enumerate(_DETECTORS):
                marks = [(x + 0.2 * place - 0.1, row) for x, row in enumerate(own[place::2])]
                style = line_style(label, place, look.style) | {"label": label, "linestyle": "none"}
                mark(panel, marks, "miss_rate", style)
            names = [f"{row['case']}, {row['num_aps']} × {row['num_antennas']}" for row in own[::2]]
            panel.set_xticks(range(len(names)), names, rotation=35, ha="right", fontsize=8)
            panel.set(title=f"Cell {cell}", ylabel="Miss rate")
        return finished(figure, look.style)


def _line(joint: Row, plain: Row) -> list[str]:
    return [
        str(joint["cell"]),
        str(joint["case"]),
        f"{joint['num_aps']} x {joint['num_antennas']}",
        "" if joint["snr_db"] is None else f"{joint['snr_db']:.1f}",
        str(joint["occasions"]),
        *(
            rate_text(row, key)
            for key in ("miss_rate", "false_alarm_rate")
            for row in (joint, plain)
        ),
    ]
