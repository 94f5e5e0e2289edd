"""What any job has counted, as tables, text and figures."""

import html
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Generic

import numpy as np

from gfra_torch.core.errors import require, require_choice
from gfra_torch.core.plain import Untyped
from gfra_torch.experiments.engine.ledger import C, Header, Identity, PointIdentity
from gfra_torch.experiments.metrics.rates import Row
from gfra_torch.experiments.metrics.tables import latex_table
from gfra_torch.experiments.plots import Look, StyleName
from gfra_torch.io.paths import atomic, reading
from gfra_torch.io.settings_file import read_settings
from gfra_torch.io.tables.csv_files import read_rows, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_IN_A_NOTEBOOK = 20
#: Goes before the name of a swept setting, where the results have a column of that name already.
RENAMED = "swept."


@dataclass(repr=False)
class Results(ABC, Generic[C]):
    """What an experiment has counted so far. It prints as a table.

    Attributes:
        tallies: For each point, the counts of each receiver that has run, by its place. It is empty
            where only the CSV files of a folder were kept.

    Example:
        >>> import gfra_torch as gfra
        >>> results = gfra.evaluate(gfra.Experiment(["evidence"], num_windows=4))
        >>> results.rows[0]["active"]
        80
        >>> results.figure("nmse").savefig("nmse.pdf")
    """

    #: The job's name, in settings files and in its saved state.
    kind: ClassVar[str]
    #: Each table's name, and the columns that its CSV file must have. The first has the `rows`.
    columns: ClassVar[Mapping[str, Sequence[str]]]
    #: The column that says whose counts a row has. Those before it say at which point.
    label_column: ClassVar[str] = "receiver"
    known_figures: ClassVar[Sequence[str]]
    #: The settings of a `Look` that its figures follow.
    looks: ClassVar[Sequence[str]] = ("style",)

    header: Header
    tallies: list[dict[int, C]]
    #: Where the CSV files are, if there are no tallies.
    folder: Path | None = None
    _tables: dict[str, list[Row]] = field(default_factory=dict, init=False, compare=False)

    @staticmethod
    @abstractmethod
    def counts_of(arrays: Mapping[str, np.ndarray], /) -> C:
        """The reverse of the counts' `arrays`."""

    @abstractmethod
    def _counted(self, name: str) -> list[Row]:
        """One of the tables, from the tallies."""

    @abstractmethod
    def _text(self, rows: list[Row]) -> str:
        """Some of the rows, as a table for the terminal."""

    @abstractmethod
    def _drawn(self, name: str, look: Look) -> "Figure":
        """One of the known figures."""

    @classmethod
    def read(cls, folder: Path) -> "Results[C]":
        """From a folder of which only the CSV files and the settings were kept."""
        path = folder / "settings.yaml"
        settings: Untyped = read_settings(path) if path.exists() else {}
        with reading(path, "the settings of these results"):
            identity = Identity(0, 0, 0, None, float(settings.get("false_alarm", 0)), [], [])
            figures = settings.get("figures", cls.known_figures)
            header = Header(cls.kind, identity, figures, Look.parse(settings).stored())
        return cls(header, [], folder)

    @property
    def rows(self) -> list[Row]:
        """One dictionary for each point and receiver: the rows of results.csv."""
        return self.table(next(iter(self.columns)))

    @property
    def tables(self) -> dict[str, list[Row]]:
        """The rows of each CSV file that the experiment writes, by the file's name."""
        return {name: self.table(name) for name in self.table_names(self.header.figures)}

    @classmethod
    def table_names(cls, figures: Sequence[str]) -> list[str]:
        """The tables that are written beside these figures."""
        return list(cls.columns)

    def table(self, name: str) -> list[Row]:
        """One of the tables. Its rows are the caller's own."""
        if name not in self._tables and self.folder is None:
            self._tables[name] = self._counted(name)
        elif name not in self._tables and self.folder is not None:
            path, is_main = self.folder / f"{name}.csv", name == next(iter(self.columns))
            require(path.is_file(), f"{path} is missing, and so is the sweep's saved state")
            needed = tuple(self.columns[name])
            self._tables[name] = read_rows(path, needed, not is_main, self.label_column)
        return [dict(row) for row in self._tables[name]]

    def __str__(self) -> str:
        return self._text(rows) if (rows := self.rows) else "No chunk has finished."

    def __repr__(self) -> str:
        rows = self.rows
        if len(rows) <= _ROWS_IN_A_NOTEBOOK:
            return str(self)
        more = f"… and {len(rows) - _ROWS_IN_A_NOTEBOOK} more rows: print it, or see .rows"
        return f"{self._text(rows[:_ROWS_IN_A_NOTEBOOK])}\n{more}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def remarks(self) -> list[str]:
        """Lines that the command prints below the table."""
        return []

    def figure(
        self,
        name: str | None = None,
        style: StyleName | None = None,
        *,
        math: bool | None = None,
        dbm: bool | None = None,
    ) -> "Figure":
        """One of the experiment's figures, as a Matplotlib figure.

        Args:
            name: By default misses, or the first figure of another job than windows.
            style, math, dbm: In place of the experiment's. "ieee" is 3.5 inches wide, and can be
                read in grey. No style's PDF has Type 3 fonts.
        """
        from gfra_torch.experiments.plots.style import styled  # loads Matplotlib

        name = name or self.known_figures[0]
        require_choice("figure", name, self.known_figures)
        look = self._look({"style": style, "math": math, "dbm": dbm})
        with styled(look.style):
            return self._drawn(name, look)

    def latex(self, metrics: Sequence[str] | None = None, *, math: bool | None = None) -> str:
        """The rows as a LaTeX tabular, with their 95 % intervals.

        Args:
            metrics: Columns of results.csv. By default the misses at the common false-alarm rate,
                the NMSE and the losses, as far as they were counted.
            math: Leave what labels have between dollar signs to LaTeX.
        """
        look = Look.parse(self.header.look, {"math": math})
        false_alarm = self.header.identity.false_alarm
        return latex_table(self.rows, self.label_column, false_alarm, metrics, look.math)

    def restyled(self, figures: Sequence[str] | None, look: Mapping[str, object]) -> "Results[C]":
        """The same counts, with other figures or another look."""
        for name in figures or ():
            require_choice("figure", name, self.known_figures)
        figures = self.header.figures if figures is None else figures
        header = replace(self.header, figures=figures, look=self._look(look).stored())
        return replace(self, header=header)

    @classmethod
    def file_names(cls, header: Header) -> list[str]:
        """Those that `write` would overwrite."""
        tables = [f"{name}.csv" for name in cls.table_names(header.figures)]
        figures = [f"{name}.{kind}" for name in header.figures for kind in ("png", "pdf")]
        return [*tables, *["results.tex"] * Look.parse(header.look).latex, *figures]

    def write(self, folder: Path) -> None:
        """Write the tables as CSV files, unless they came from those, and each figure as PNG and
        PDF."""
        from gfra_torch.experiments.plots.style import save_figure  # loads Matplotlib

        for name, rows in self.tables.items() if self.folder is None else ():
            titles = list(rows[0] if rows else self.columns[name])
            write_csv(folder / f"{name}.csv", titles, (list(row.values()) for row in rows))
        look = Look.parse(self.header.look)
        for name, figure in {name: self.figure(name) for name in self.header.figures}.items():
            save_figure(figure, folder / name, look.style)
        if look.latex:
            with atomic(folder / "results.tex") as draft:
                draft.write_text(self.latex(), encoding="utf-8")

    def _look(self, changes: Mapping[str, object]) -> Look:
        for name, value in changes.items():
            require(not value or name in self.looks, f"the results of {self.kind} take no {name}")
        return Look.parse(self.header.look, changes)

    def _where(self, point: int, taken: Collection[str] = ()) -> Row:
        """A row's first columns: the case and the swept settings.

        Args:
            taken: The row's other columns. A user may have given a setting the name of one.
        """
        places = self.header.identity.points
        cells: Row = {"case": places[point].case} if any(each.case for each in places) else {}
        for name in dict.fromkeys(name for each in places for name in each.swept):
            is_taken = name.lower() in ("case", self.label_column, *taken)
            cells[RENAMED + name if is_taken else name] = self._setting(places[point], name)
        return cells

    def _setting(self, point: PointIdentity, name: str) -> object:
        """Its value at a point, for a cell."""
        value = point.swept.get(name)
        return str(value) if isinstance(value, list) else value


def place_of(row: Row) -> Row:
    """Those first columns of a row that are not blank."""
    names = list(row)[: list(row).index("receiver")]
    return {name: row[name] for name in names if row[name] is not None}
