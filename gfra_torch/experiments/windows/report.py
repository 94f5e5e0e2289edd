"""A sweep's CSV and figure files."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

from matplotlib import rc_context

from gfra_torch.experiments.engine.ledger import Ledger
from gfra_torch.experiments.engine.remaining import seconds_left
from gfra_torch.experiments.plots import CURVES
from gfra_torch.experiments.plots.figures import Plotted, draw
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.experiments.windows.results import Results, results_of
from gfra_torch.io.csv_output import write_csv
from gfra_torch.io.paths import atomic

# Reports come after this long at the earliest, and then at twice the time, up to the second apart.
_FIRST_SECONDS, _MOST_SECONDS = 20.0, 300.0


def write_report(results: Results, folder: Path) -> None:
    """Write results.csv, the curves that figures need beyond it, and the figures."""
    rows = results.rows
    write_csv(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    figures = results.record["figures"]
    for name in CURVES.keys() & figures:
        lines = (
            [point, entry["label"], *(float(f"{value:.10g}") for value in values)]
            for point in range(len(results.tallies))
            for place, entry in enumerate(results.identity["receivers"])
            if entry["detects"] and results.has(point, place)
            for values in results.curve(name, point, place)
        )
        write_csv(folder / f"{name}.csv", ["point", "receiver", *CURVES[name]], lines)
    write_figures(results, figures, folder)


def write_figures(results: Plotted, names: Iterable[str], folder: Path) -> None:
    """Write each figure as PNG and PDF."""
    for name, figure in {name: draw(name, results) for name in names}.items():
        for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
            # Publishers refuse Matplotlib's default Type 3 fonts.
            with atomic(folder / f"{name}{suffix}") as draft, rc_context({"pdf.fonttype": 42}):
                figure.savefig(draft, dpi=150, metadata=metadata)


class InterimReports:
    """Writes a running sweep's report as soon as every point has counts, and then ever less often.

    Args:
        outlook: As for `evaluate`.
    """

    def __init__(
        self,
        experiment: Experiment,
        ledger: Ledger,
        folder: Path,
        outlook: Callable[[float], None] | None,
    ) -> None:
        self.experiment = experiment
        self.ledger = ledger
        self.folder = folder
        self.outlook = outlook
        self.due = time.monotonic() + _FIRST_SECONDS
        self.start: tuple[float, float] | None = None

    def after_chunk(self) -> None:
        """Report, if it is time."""
        now = time.monotonic()
        if self.start is None:  # the first chunk's time is mostly that of loading and compiling
            self.start = now, self._counted()
        if now < self.due or not (left := seconds_left(self.experiment, self.ledger)):
            return
        elapsed, counted = now - self.start[0], self._counted() - self.start[1]
        if counted <= 0:
            return
        write_report(results_of(self.ledger), self.folder)
        self.due = time.monotonic() + min(max(elapsed, _FIRST_SECONDS), _MOST_SECONDS)
        if self.outlook is not None:
            self.outlook(left * elapsed / counted)

    def _counted(self) -> float:
        tallies = results_of(self.ledger).tallies
        return sum(tally.seconds for point in tallies for tally in point.values())
