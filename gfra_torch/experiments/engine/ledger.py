"""What a sweep has counted for each receiver and point, and the folder that keeps it."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.core.plain import Record
from gfra_torch.experiments.metrics.histogram import Histogram
from gfra_torch.experiments.metrics.tally import Tally
from gfra_torch.io.arrays.named import read_arrays, write_arrays
from gfra_torch.io.folders import MARKS
from gfra_torch.io.paths import atomic, reading, require_version

# Version 2 adds the ratios of packets and fronthaul; version 3 the probes, the tails and the slots.
FORMAT_VERSION = 3
RECORD = MARKS["sweep"]
_SIDES = ("active", "silent")


@dataclass(frozen=True)
class Cell:
    """One receiver's chunks at one point, from the first on, with no gap.

    Attributes:
        whole: The sum of the full chunks, so that memory does not grow with the windows.
        tail: A last, shorter chunk. A longer sweep draws other windows in its place.
        probe: The receiver's answer to the point's probe.
    """

    whole: Tally | None = None
    tail: Tally | None = None
    probe: Tensor | None = None

    @property
    def tally(self) -> Tally | None:
        """All that it has counted."""
        return self.whole if self.tail is None else _sum(self.whole, self.tail)

    @property
    def num_windows(self) -> int:
        """Windows counted."""
        return sum(part.num_windows for part in (self.whole, self.tail) if part is not None)

    def plus(self, chunk: Tally, chunk_windows: int) -> "Cell":
        """With the next chunk."""
        if chunk.num_windows < chunk_windows:
            return replace(self, tail=chunk)
        return replace(self, whole=_sum(self.whole, chunk))


@dataclass
class Ledger:
    """A sweep's state.

    Attributes:
        record: As in `Results`. Its `slots` give each point its file and each receiver its name
            in those, which stay the same when the sweep grows.
        cells: For each point, a cell for each receiver that has run, by its place.
    """

    record: Record
    cells: list[dict[int, Cell]]

    def slots(self, kind: str) -> list[int]:
        """Of the "points" or of the "receivers"."""
        in_order = range(len(self.record["identity"][kind]))
        return list(self.record.get("slots", {}).get(kind, in_order))

    def save_record(self, folder: Path) -> None:
        """Write the settings that the folder's tallies belong to."""
        with atomic(folder / RECORD) as draft:
            stamped = self.record | {"format_version": FORMAT_VERSION}
            draft.write_text(json.dumps(stamped, indent=1), encoding="utf-8")

    def save_point(self, folder: Path, point: int) -> None:
        """Write all receivers' cells at one point, atomically."""
        slots = self.slots("receivers")
        arrays: Record = {"receivers": [slots[place] for place in self.cells[point]]}
        for place, cell in self.cells[point].items():
            arrays |= _arrays(f"{slots[place]}.", cell.whole)
            arrays |= _arrays(f"{slots[place]}.tail.", cell.tail)
            if cell.probe is not None:
                arrays[f"{slots[place]}.probe"] = cell.probe.numpy()
        write_arrays(_point_path(folder, self.slots("points")[point]), arrays)


def load_ledger(folder: Path) -> Ledger:
    """The state that a sweep saved, in any version."""
    path = folder / RECORD
    require(path.is_file(), f"{folder} holds no saved sweep: {RECORD} is missing")
    with reading(path, "a sweep's record"):
        ledger = Ledger(json.loads(path.read_text(encoding="utf-8")), [])
        require_version(path, ledger.record["format_version"], FORMAT_VERSION)
        points = ledger.slots("points")
        receivers = ledger.slots("receivers")
        chunk_windows = ledger.record["identity"]["chunk_windows"]
    for slot in points:
        ledger.cells.append(_load_point(_point_path(folder, slot), receivers, chunk_windows))
    return ledger


def _sum(first: Tally | None, second: Tally) -> Tally:
    return second if first is None else first + second


def _point_path(folder: Path, slot: int) -> Path:
    return folder / RECORD.parent / f"point-{slot:04d}.npz"


def _arrays(prefix: str, tally: Tally | None) -> Record:
    if tally is None:
        return {}
    arrays = {"products": tally.products, "seconds": tally.seconds}
    arrays |= {f"ratio.{name}": sums for name, sums in tally.ratios.items()}
    for side, scores in zip(_SIDES, (tally.active, tally.silent), strict=True):
        arrays |= {f"{side}.scores": scores.scores, f"{side}.weights": scores.weights}
    return {prefix + name: values for name, values in arrays.items()}


def _tally(prefix: str, arrays: Record) -> Tally | None:
    own = {name.removeprefix(prefix): v for name, v in arrays.items() if name.startswith(prefix)}
    if "products" not in own:
        return None
    active, silent = (Histogram(own[f"{side}.scores"], own[f"{side}.weights"]) for side in _SIDES)
    ratios = {k.removeprefix("ratio."): v for k, v in own.items() if k.startswith("ratio.")}
    return Tally(own["products"], active, silent, float(own["seconds"]), ratios)


def _load_point(path: Path, slots: list[int], chunk_windows: int) -> dict[int, Cell]:
    if not path.exists():
        return {}
    arrays: Record = read_arrays(path)
    cells = {}
    with reading(path, "a sweep's saved point"):
        for slot in np.ravel(arrays["receivers"]).tolist():
            whole = _tally(f"{slot}.", arrays)
            tail = _tally(f"{slot}.tail.", arrays)
            if whole is not None and whole.num_windows % chunk_windows:
                whole, tail = None, whole  # before version 3, the tail was added in
            answer = arrays.get(f"{slot}.probe")
            cells[slots.index(slot)] = Cell(
                whole, tail, None if answer is None else torch.tensor(answer, device="cpu")
            )
    return cells
