"""A sweep's tallies, as rows, a table and figures."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from gfra_torch.core.errors import require_choice
from gfra_torch.experiments.engine.ledger import Ledger, load_ledger
from gfra_torch.experiments.engine.sweep_identity import Header, Identity
from gfra_torch.experiments.metrics.latex_table import latex_table
from gfra_torch.experiments.metrics.rates import Metrics, Row, reliability, roc, summarise
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.experiments.metrics.text_tables import results_table
from gfra_torch.experiments.plots import CURVES, EACH_UE, Look, Plotted, StyleName
from gfra_torch.io.paths import PathLike, as_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 20
_LOG_ODDS_EDGES = (-7, -5.5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5.5, 7)
# An ROC keeps this many points for each factor of ten in false alarms.
_PER_DECADE = 25


@dataclass(repr=False)
class Results:
    """What a sweep has counted so far.

    Attributes:
        record: The settings that decide the counts (`identity`), the figures, and the version.
        tallies: For each point, a tally for each receiver that has run, by its place.

    Example:
        >>> import gfra_torch as gfra
        >>> results = gfra.evaluate(gfra.Experiment(["evidence"], num_windows=4))
        >>> results.rows[0]["active"]
        80
        >>> results.figure("nmse").savefig("nmse.pdf")
    """

    record: dict[str, object]
    tallies: list[dict[int, Tally]]

    def __str__(self) -> str:
        return results_table(self.rows, self._identity.false_alarm)

    def __repr__(self) -> str:
        rows = self.rows
        more = f"\n… and {len(rows) - _SHOWN} more rows: print it, or see .rows" * (
            len(rows) > _SHOWN
        )
        return results_table(rows[:_SHOWN], self._identity.false_alarm) + more

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def figure(
        self,
        name: str = "misses",
        style: StyleName | None = None,
        *,
        math: bool | None = None,
        dbm: bool | None = None,
    ) -> "Figure":
        """One of the figures that an `Experiment` can name, as a Matplotlib figure.

        Args:
            style, math, dbm: In place of the experiment's. "ieee" is 3.5 inches wide, and can be
                read in grey. No style's PDF has Type 3 fonts.
        """
        from gfra_torch.experiments.plots.figures import draw  # loads Matplotlib

        look = Look.parse(
            Header.parse(self.record).look, {"style": style, "math": math, "dbm": dbm}
        )
        return draw(name, plotted(self), look)

    def latex(self, metrics: Sequence[str] | None = None, *, math: bool | None = None) -> str:
        """The rows as a LaTeX tabular, with their 95 % intervals.

        Args:
            metrics: Columns of results.csv. By default the misses at the common false-alarm rate,
                the NMSE and the packet loss, as far as they were counted.
            math: Leave what labels have between dollar signs to LaTeX.
        """
        look = Look.parse(Header.parse(self.record).look, {"math": math})
        return latex_table(self.rows, self._identity.false_alarm, metrics, look.math)

    @property
    def identity(self) -> dict[str, object]:
        """The seed, the receivers and each point's scenario."""
        return cast(dict[str, object], self.record["identity"])

    @cached_property
    def _identity(self) -> Identity:
        return Identity.parse(self.identity)

    @property
    def rows(self) -> list[Row]:
        """One dictionary for each point and receiver: the rows of results.csv."""
        points = self._identity.points
        swept = dict.fromkeys(name for point in points for name in point.swept)
        rows = []
        for index, point in enumerate(points):
            where: Row = {"case": point.case} if point.case else {}
            where |= {name: point.scenario[name] for name in swept}
            for place in sorted(self.tallies[index]):
                label = self._identity.receivers[place].label
                rows.append({**where, "receiver": label, **self.summary(index, place)})
        columns = dict.fromkeys(name for row in rows for name in row)
        return [columns | row for row in rows]

    def has(self, point: int, place: int) -> bool:
        """Whether a receiver has run at a point."""
        return place in self.tallies[point]

    def curve(self, name: str, point: int, place: int) -> np.ndarray:
        """The rows of roc.csv, reliability.csv or ue_misses.csv for one receiver at one point.

        The last has each UE, how often it sent, and how often it was missed at the receiver's own
        threshold. It is empty where a release before 1.4 counted some of the windows.
        """
        require_choice("curve", name, CURVES)
        tally = self.tallies[point][place]
        if name == EACH_UE:
            counts = np.zeros((2, 0), int) if tally.ue_counts is None else tally.ue_counts
            return np.stack([np.arange(counts.shape[1]), *counts], 1)
        if name == "reliability":
            return np.array(reliability(tally, np.array(_LOG_ODDS_EDGES))).reshape(-1, 3)
        alarms, misses = roc(tally)
        kept = np.unique(np.round(_PER_DECADE * np.log10(alarms)), return_index=True)[1]
        return np.stack([alarms[kept], misses[kept]], 1)

    def summary(self, point: int, place: int) -> Metrics:
        """The metrics of one receiver at one point."""
        return summarise(
            self.tallies[point][place],
            self._identity.false_alarm,
            self._identity.receivers[place].detects,
            bool(self._identity.points[point].scenario["offset_bits"]),
        )


def load_results(folder: PathLike) -> Results:
    """Open the results that a sweep saved, whether or not it has finished.

    Example:
        >>> import gfra_torch as gfra
        >>> experiment = gfra.Experiment(["evidence"], num_windows=2, figures=[])
        >>> results = gfra.evaluate(experiment, "sweep")
        >>> gfra.load_results("sweep").rows == results.rows
        True
    """
    return results_of(load_ledger(as_path(folder), None, Tally.from_arrays))


def results_of(ledger: Ledger[Tally]) -> Results:
    """What a ledger has counted."""
    return Results(ledger.header.stored(), ledger.tallies)


def plotted(results: Results) -> Plotted:
    """What the figures read of them."""
    return Plotted(results._identity, results.has, results.summary, results.curve)
