"""A sweep's tallies, and the folder that keeps them."""

import html
import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gfra_torch.errors import require
from gfra_torch.files.arrays.named import read_arrays, write_arrays
from gfra_torch.files.folders import MARKS
from gfra_torch.files.paths import PathLike, as_path, atomic, reading, require_version
from gfra_torch.metrics.histogram import Histogram
from gfra_torch.metrics.rates import summarise
from gfra_torch.metrics.tally import Tally
from gfra_torch.metrics.text_tables import results_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Version 2 adds the ratios of packets and fronthaul, and identities that cover code.
FORMAT_VERSION = 2
RECORD = MARKS["sweep"]
_SHOWN = 20


@dataclass(repr=False)
class Results:
    """What a sweep has counted so far.

    Attributes:
        record: The settings that decide the counts (`identity`), the figures, and the version.
        tallies: For each point, a tally for each receiver that has run, by its place.
    """

    record: dict[str, Any]
    tallies: list[dict[int, Tally]]

    def __str__(self) -> str:
        return results_table(self.rows, self.identity["false_alarm"])

    def __repr__(self) -> str:
        rows = self.rows
        more = f"\n… and {len(rows) - _SHOWN} more rows: print it, or see .rows" * (
            len(rows) > _SHOWN
        )
        return results_table(rows[:_SHOWN], self.identity["false_alarm"]) + more

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def figure(self, name: str = "misses") -> "Figure":
        """One of the figures that an `Experiment` can name, as a Matplotlib figure."""
        from gfra_torch.plots.figures import draw  # loads Matplotlib

        return draw(name, self)

    @property
    def identity(self) -> dict[str, Any]:
        """The seed, the receivers and each point's scenario."""
        return self.record["identity"]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One dictionary for each point and receiver: the rows of results.csv."""
        points = self.identity["points"]
        swept = dict.fromkeys(name for point in points for name in point["swept"])
        rows = []
        for index, point in enumerate(points):
            where = {"case": point["case"]} if point["case"] else {}
            where |= {name: point["scenario"][name] for name in swept}
            for place in sorted(self.tallies[index]):
                label = self.identity["receivers"][place]["label"]
                rows.append(where | {"receiver": label} | self.summary(index, place))
        columns = dict.fromkeys(name for row in rows for name in row)
        return [columns | row for row in rows]

    def summary(self, point: int, place: int) -> dict[str, Any]:
        """The metrics of one receiver at one point."""
        return summarise(
            self.tallies[point][place],
            self.identity["false_alarm"],
            self.identity["receivers"][place]["detects"],
            self.identity["points"][point]["scenario"]["offset_bits"],
        )


def load_results(folder: PathLike) -> Results:
    """Open the results that a sweep saved, whether or not it has finished."""
    path = as_path(folder) / RECORD
    require(path.is_file(), f"{folder} holds no saved sweep: {RECORD} is missing")
    with reading(path, "a sweep's record"):
        record = json.loads(path.read_text(encoding="utf-8"))
        require_version(path, record["format_version"], FORMAT_VERSION)
        count = len(record["identity"]["points"])
    return Results(record, [_load_point(_point_path(as_path(folder), i)) for i in range(count)])


def save_record(folder: Path, record: dict[str, Any]) -> None:
    """Write the settings that the folder's tallies belong to."""
    with atomic(folder / RECORD) as draft:
        stamped = record | {"format_version": FORMAT_VERSION}
        draft.write_text(json.dumps(stamped, indent=1), encoding="utf-8")


def save_point(folder: Path, point: int, tallies: dict[int, Tally]) -> None:
    """Write all receivers' tallies at one point, atomically."""
    arrays: dict[str, Any] = {"receivers": list(tallies)}
    for place, tally in tallies.items():
        arrays |= {f"{place}.products": tally.products, f"{place}.seconds": tally.seconds}
        arrays |= {f"{place}.ratio.{name}": sums for name, sums in tally.ratios.items()}
        for side in ("active", "silent"):
            arrays |= {f"{place}.{side}.{k}": v for k, v in vars(getattr(tally, side)).items()}
    write_arrays(_point_path(folder, point), arrays)


def _point_path(folder: Path, point: int) -> Path:
    return folder / RECORD.parent / f"point-{point:04d}.npz"


def _load_point(path: Path) -> dict[int, Tally]:
    if not path.exists():
        return {}
    arrays: dict[str, Any] = read_arrays(path)

    def tally(place: int) -> Tally:
        active, silent = (
            Histogram(arrays[f"{place}.{side}.scores"], arrays[f"{place}.{side}.weights"])
            for side in ("active", "silent")
        )
        ratios = {
            k.rpartition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{place}.ratio.")
        }
        return Tally(
            arrays[f"{place}.products"], active, silent, float(arrays[f"{place}.seconds"]), ratios
        )

    with reading(path, "a sweep's saved point"):
        return {place: tally(place) for place in np.ravel(arrays["receivers"]).tolist()}
