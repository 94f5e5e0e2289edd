"""A sweep of which only the CSV files and the settings were kept: enough to draw it again."""

import itertools
from pathlib import Path

import numpy as np

from gfra_torch.core.errors import require
from gfra_torch.core.plain import Untyped
from gfra_torch.experiments.engine.sweep_identity import Entrant, Identity, Place
from gfra_torch.experiments.metrics.rates import Row
from gfra_torch.experiments.metrics.text_tables import results_table
from gfra_torch.experiments.plots import CURVES, Look, Plotted
from gfra_torch.experiments.windows.axes import names_of
from gfra_torch.io.paths import reading
from gfra_torch.io.settings_file import read_settings
from gfra_torch.io.tables.written_rows import read_rows

_NEEDED = ("receiver", "miss_rate", "common_miss_rate", "nmse_db", "windows")


class Published:
    """results.csv and settings.yaml, read as the figures read a sweep's `Results`.

    Attributes:
        rows: As in `Results`.
        figures, look: As the settings have them.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.rows = read_rows(folder / "results.csv", _NEEDED)
        settings = read_settings(folder / "settings.yaml")
        with reading(folder / "settings.yaml", "the settings of results.csv"):
            self.figures: list[str] = settings["figures"]
            self.look = Look.parse(settings)
            false_alarm = float(settings["false_alarm"])
            each_point = [_point(row, settings) for row in self.rows]
        points = list({repr(point): point for point in each_point}.values())
        detects: dict[str, bool] = {}
        for row in self.rows:
            rates = row["miss_rate"], row.get("false_alarm_rate")
            label = str(row["receiver"])
            detects[label] = detects.get(label) or rates != (None, None)
        receivers = [Entrant(label, does) for label, does in detects.items()]
        self.identity = Identity(0, 0, 0, None, false_alarm, receivers, points)  # nothing is run
        self._cells = {
            (points.index(point), list(detects).index(str(row["receiver"]))): row
            for point, row in zip(each_point, self.rows, strict=True)
        }
        self.plotted = Plotted(self.identity, self.has, self.summary, self.curve)

    def __str__(self) -> str:
        with reading(self.folder / "results.csv", "a sweep's results"):
            return results_table(self.rows, self.identity.false_alarm)

    def has(self, point: int, place: int) -> bool:
        """Whether a receiver has run at a point."""
        return (point, place) in self._cells

    def summary(self, point: int, place: int) -> Row:
        """The metrics of one receiver at one point."""
        return self._cells[point, place]

    def curve(self, name: str, point: int, place: int) -> np.ndarray:
        """As for `Results`."""
        path = self.folder / f"{name}.csv"
        require(path.is_file(), f"the figure {name} needs {path}, or the sweep's saved state")
        own = point, self.identity.receivers[place].label
        rows = read_rows(path, ("point", "receiver", *CURVES[name]), may_be_empty=True)
        values = [[r[c] for c in CURVES[name]] for r in rows if (r["point"], r["receiver"]) == own]
        return np.array(values, float).reshape(-1, len(CURVES[name]))


def _point(row: Row, settings: Untyped) -> Place:
    case = str(row.get("case", ""))
    cases = {str(name): changes for name, changes in settings["cases"].items()}
    own = (changes for name, changes in cases.items() if case == name or case.endswith(f", {name}"))
    axes = [
        names_of(axis) for axis in cases.get(case, next(own, {})).get("sweep", settings["sweep"])
    ]
    if settings.get("recordings"):  # their own axes come first
        at = (name for each in settings["recordings"] for name in each.get("at", {}))
        axes = [[name] for name in dict.fromkeys(at) if row[name.lower()] is not None] + axes
    names = itertools.chain(*axes)
    return Place(
        case, {name: row[name.lower()] for name in names}, linked=axes[0][1:] if axes else None
    )
