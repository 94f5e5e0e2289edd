"""What the jobs of traffic and of unsourced access share: points, tables, figures and running."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Generic

from gfra_torch.core.errors import plain_numbers, require, require_choice
from gfra_torch.experiments.engine.job import Job
from gfra_torch.experiments.engine.ledger import C, Ledger
from gfra_torch.experiments.engine.sweep import run_job
from gfra_torch.experiments.engine.sweep_identity import Place
from gfra_torch.experiments.metrics.rates import Row
from gfra_torch.experiments.plots import Look, StyleName
from gfra_torch.experiments.windows.axes import grid
from gfra_torch.io.csv_output import write_csv
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.io.settings_file import with_absolute_paths, write_settings
from gfra_torch.io.tables.written_rows import read_rows
from gfra_torch.runtime.execution import BackendName, require_backend

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False)
class Report(ABC):
    """A job's tables, each with the rows of the CSV file of its name. Figures need nothing else."""

    #: Each table's name, and the columns that it must have. The first is "results".
    columns: ClassVar[Mapping[str, Sequence[str]]]
    figures: ClassVar[Sequence[str]]

    tables: dict[str, list[Row]] = field(default_factory=dict)

    @property
    def rows(self) -> list[Row]:
        """Those of results.csv."""
        return self.tables["results"]

    @abstractmethod
    def __str__(self) -> str: ...

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(str(self))}</pre>"

    def figure(self, name: str | None = None, style: StyleName = "screen") -> "Figure":
        """One of `figures`, by default the first, as a Matplotlib figure."""
        from gfra_torch.experiments.plots.style import styled  # loads Matplotlib

        require_choice("figure", name or self.figures[0], self.figures)
        with styled(Look(style).style):
            return self._drawn(name or self.figures[0], style)

    @abstractmethod
    def _drawn(self, name: str, style: StyleName) -> "Figure": ...

    def write_tables(self, folder: Path) -> None:
        """As CSV files."""
        for name, rows in self.tables.items():
            titles = list(rows[0] if rows else self.columns[name])
            write_csv(folder / f"{name}.csv", titles, (list(row.values()) for row in rows))

    def write_figures(self, folder: Path, style: StyleName) -> None:
        """As PNG and PDF."""
        from gfra_torch.experiments.plots.style import save_figure

        for name in self.figures:
            save_figure(self.figure(name, style), folder / name, style)

    @classmethod
    def read(cls, folder: Path) -> "Report":
        """The reverse of `write_tables`."""
        return cls(
            {
                name: read_rows(
                    folder / f"{name}.csv", tuple(needed), may_be_empty=name != "results"
                )
                for name, needed in cls.columns.items()
            }
        )


class ReportedJob(Job[C], Generic[C]):
    """A job whose files are a `Report` and a settings file that names the job."""

    report_type: ClassVar[type[Report]]
    style: StyleName

    @abstractmethod
    def report(self, ledger: Ledger[C]) -> Report:
        """Of what has been counted so far."""

    @abstractmethod
    def settings(self, folder: Path) -> dict[str, object]:
        """As plain values. Arrays are written into the folder."""

    def write_report(self, ledger: Ledger[C], folder: Path) -> None:
        report = self.report(ledger)
        report.write_tables(folder)
        report.write_figures(folder, self.style)

    def write_settings(self, path: Path) -> None:
        write_settings(path, {"job": self.kind} | with_absolute_paths(self.settings(path.parent)))

    def report_names(self) -> list[str]:
        drawn = [f"{name}.{kind}" for name in self.report_type.figures for kind in ("png", "pdf")]
        return [*drawn, *(f"{name}.csv" for name in self.report_type.columns)]


class Study(ABC, Generic[C]):
    """The settings of such a job."""

    @abstractmethod
    def job(self, device: str = "cpu", backend: BackendName = "auto") -> ReportedJob[C]:
        """What the sweep engine runs."""

    @plain_numbers
    def run(
        self,
        out: PathLike | None = None,
        *,
        device: str = "cpu",
        workers: int | None = None,
        scheduler: str | None = None,
        backend: BackendName = "auto",
        progress: Callable[[int, int], None] | None = None,
        outlook: Callable[[float], None] | None = None,
    ) -> Report:
        """Run it, with the arguments of `evaluate`. The result prints as a table, and has `rows`,
        `tables` and `figure()`."""
        require_backend(backend)
        job = self.job(str(device), backend)
        folder = None if out is None else as_path(out)
        return job.report(run_job(job, folder, workers, scheduler, progress, outlook))


def changes_of(
    cases: Mapping[str, Mapping[str, object]], sweep: object
) -> Iterator[tuple[Place, dict[str, object]]]:
    """Each case at each step of the sweep, or of its own: its place, and the settings to change."""
    require(isinstance(cases, Mapping), f"cases must map names to settings, got {cases!r}")
    for name, case in (cases or {"": {}}).items():
        require(isinstance(case, Mapping), f"the case {name} must hold settings, got {case!r}")
        own = {key: value for key, value in case.items() if key != "sweep"}
        for step in grid(case.get("sweep", sweep)):
            twice = ", ".join(own.keys() & step.values.keys())
            require(not twice, f"the case {name} sets {twice}, which its sweep sets too")
            yield Place(str(name), step.values, linked=step.linked or None), own | step.values


def place_of(row: Row) -> Row:
    """Those first columns of a row that are not blank."""
    names = list(row)[: list(row).index("receiver")]
    return {name: row[name] for name in names if row[name] is not None}


def where(places: Sequence[Place], point: int) -> Row:
    """A row's first columns: the case and the swept settings."""
    place = places[point]
    swept = dict.fromkeys(name for each in places for name in each.swept) | dict(place.swept)
    cells = {name: str(v) if isinstance(v, list) else v for name, v in swept.items()}
    return ({"case": place.case} if place.case else {}) | cells
