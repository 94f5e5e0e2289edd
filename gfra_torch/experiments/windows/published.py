"""A sweep of which only the CSV files and the settings were kept: enough to draw it again."""

from pathlib import Path

import numpy as np

from gfra_torch.core.errors import require
from gfra_torch.core.plain import Record
from gfra_torch.experiments.metrics.text_tables import results_table
from gfra_torch.experiments.plots import CURVES
from gfra_torch.io.csv_output import label_of
from gfra_torch.io.paths import reading
from gfra_torch.io.settings_file import read_settings
from gfra_torch.io.tables.cells import split_rows
from gfra_torch.io.text import read_text

_LABELS = ("case", "receiver")
_NEEDED = ("receiver", "miss_rate", "common_miss_rate", "nmse_db", "windows")


class Published:
    """results.csv and settings.yaml, read as the figures read a sweep's `Results`.

    Attributes:
        rows: As in `Results`.
        figures: Those that the settings name.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.rows = _read_rows(folder / "results.csv", _NEEDED)
        settings = read_settings(folder / "settings.yaml")
        with reading(folder / "settings.yaml", "the settings of results.csv"):
            self.figures: list[str] = settings["figures"]
            false_alarm = float(settings["false_alarm"])
            each_point = [_point(row, settings) for row in self.rows]
        points = list({repr(point): point for point in each_point}.values())
        detects: dict[str, bool] = {}
        for row in self.rows:
            rates = row["miss_rate"], row.get("false_alarm_rate")
            detects[row["receiver"]] = detects.get(row["receiver"]) or rates != (None, None)
        self.identity: Record = {
            "false_alarm": false_alarm,
            "points": points,
            "receivers": [{"label": label, "detects": does} for label, does in detects.items()],
        }
        self._cells = {
            (points.index(point), list(detects).index(row["receiver"])): row
            for point, row in zip(each_point, self.rows, strict=True)
        }

    def __str__(self) -> str:
        with reading(self.folder / "results.csv", "a sweep's results"):
            return results_table(self.rows, self.identity["false_alarm"])

    def has(self, point: int, place: int) -> bool:
        """Whether a receiver has run at a point."""
        return (point, place) in self._cells

    def summary(self, point: int, place: int) -> Record:
        """The metrics of one receiver at one point."""
        return self._cells[point, place]

    def curve(self, name: str, point: int, place: int) -> np.ndarray:
        """The rows of roc.csv or reliability.csv for one receiver at one point."""
        path = self.folder / f"{name}.csv"
        require(path.is_file(), f"the figure {name} needs {path}, or the sweep's saved state")
        own = point, self.identity["receivers"][place]["label"]
        rows = _read_rows(path, ("point", "receiver", *CURVES[name]), may_be_empty=True)
        values = [[r[c] for c in CURVES[name]] for r in rows if (r["point"], r["receiver"]) == own]
        return np.array(values, float).reshape(-1, len(CURVES[name]))


def _point(row: Record, settings: Record) -> Record:
    case = row.get("case", "")
    cases = {str(name): changes for name, changes in settings["cases"].items()}
    swept = cases.get(case, {}).get("sweep", settings["sweep"])
    return {"case": case, "swept": {name: row[name] for name in swept}}


def _read_rows(path: Path, needed: tuple[str, ...], may_be_empty: bool = False) -> list[Record]:
    """Labels stay text, and so may a swept setting. All after the receiver are numbers."""
    with reading(path, "a CSV file as gfra eval wrote it"):
        text = read_text(path)
        # The header shows the separator better than rows whose labels may hold any.
        declared = "sep=,\n" * ("receiver," in text.partition("\n")[0])
        header, *lines = (row.cells for row in split_rows(declared + text, None))
        titles = [title.lower() for title in header]
        missing = [title for title in needed if title not in titles]
        require(not missing, f"{path} is not as gfra eval wrote it: it has no {', '.join(missing)}")
        require(lines or may_be_empty, f"{path} has no rows")
        first = titles.index("receiver")
        require(first < titles.index(needed[-1]), f"{path} has its columns in another order")
        return [
            {
                title: label_of(cell) if title in _LABELS else _value(cell, place < first)
                for place, (title, cell) in enumerate(zip(titles, line, strict=True))
            }
            for line in lines
        ]


def _value(cell: str, may_be_text: bool) -> float | str | None:
    if not cell:
        return None
    try:
        return int(cell) if cell.lstrip("-").isdigit() else float(cell)
    except ValueError:
        if may_be_text:
            return label_of(cell)
        raise
