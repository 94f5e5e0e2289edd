"""What decides a sweep's counts, what it has counted so far, and the folder that keeps both."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from operator import add
from pathlib import Path
from typing import Generic, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from gfra_torch import __version__
from gfra_torch.core.errors import require
from gfra_torch.core.plain import Untyped, fields_of, plain
from gfra_torch.io.migrations import is_counted_otherwise, upgraded_probe, upgraded_sweep
from gfra_torch.io.named_arrays import read_arrays, write_arrays
from gfra_torch.io.paths import MARKS, atomic, reading, require_version
from gfra_torch.io.settings_file import read_settings

FORMAT_VERSION = 5

HEADER = MARKS["sweep"]
C = TypeVar("C", bound="Counts")
S = TypeVar("S", bound="Sums")


@dataclass(frozen=True)
class ReceiverIdentity:
    """A receiver in a sweep. One that `detects` has error rates; `details` are its settings."""

    label: str
    detects: bool = True
    details: Mapping[str, object] = field(default_factory=dict)

    def stored(self) -> dict[str, object]:
        """As plain values."""
        return {"label": self.label, "detects": self.detects, **self.details}


@dataclass(frozen=True)
class PointIdentity:
    """A point of a sweep: its case, the swept values that lead to it, and all its settings.

    Attributes:
        num_windows: In place of the sweep's own number.
        linked: The swept settings that move with the first one.
    """

    case: str
    swept: Mapping[str, object]
    scenario: Mapping[str, object] = field(default_factory=dict)
    design: Mapping[str, object] | None = None
    num_windows: int | None = None
    linked: Sequence[str] | None = None


@dataclass(frozen=True)
class Identity:
    """As in an `Experiment`. A window is whatever the job counts in, such as an occasion.

    Attributes:
        drawn_on: The kind of device whose random numbers the windows have; None for the host.
    """

    seed: int
    num_windows: int
    chunk_windows: int
    max_errors: int | None
    false_alarm: float
    receivers: Sequence[ReceiverIdentity]
    points: Sequence[PointIdentity]
    errors: str | None = None
    drawn_on: str | None = None

    @classmethod
    def parse(cls, stored: Untyped) -> "Identity":
        """The reverse of `stored`."""
        entries = map(dict, stored["receivers"])
        receivers = [
            ReceiverIdentity(each.pop("label"), each.pop("detects"), each) for each in entries
        ]
        points = [PointIdentity(**point) for point in stored["points"]]
        return cls(**stored | {"receivers": receivers, "points": points})

    def stored(self) -> dict[str, object]:
        """As plain values."""
        points = [{k: v for k, v in fields_of(p).items() if v is not None} for p in self.points]
        own = {k: v for k, v in fields_of(self).items() if v is not None or k == "max_errors"}
        return own | {
            "receivers": [e.stored() for e in self.receivers],
            "points": points,
        }

    def as_saved(self) -> "Identity":
        """With its settings as plain values, so that it compares with one from a file."""
        return Identity.parse(plain(self.stored()))

    def size(self, point: int) -> int:
        """The most windows at a point."""
        return self.points[point].num_windows or self.num_windows

    def chunk_size(self, point: int, chunk: int) -> int:
        """Windows in a chunk: fewer in the last, and none after it."""
        return max(0, min(self.chunk_windows, self.size(point) - chunk * self.chunk_windows))


@dataclass(frozen=True)
class Header:
    """A sweep's state/run.json.

    Attributes:
        job: Its name, such as windows or traffic.
        look: How its figures and tables are made, where that is not the default.
        target: The error rate for which an unsourced experiment finds the level.
        version: The release that began the sweep.
        slots: Give each of the "points" its file and each of the "receivers" its name in those.
            They stay the same when the sweep grows.
    """

    job: str
    identity: Identity
    figures: Sequence[str]
    look: Mapping[str, object] | None = None
    target: float | None = None
    version: str = __version__
    slots: Mapping[str, Sequence[int]] | None = None
    format_version: int = FORMAT_VERSION

    @classmethod
    def parse(cls, stored: Untyped) -> "Header":
        """The reverse of `stored`."""
        return cls(**stored | {"identity": Identity.parse(stored["identity"])})

    def stored(self) -> dict[str, object]:
        """As plain values."""
        given = {name: value for name, value in fields_of(self).items() if value is not None}
        return given | {"identity": self.identity.stored()}

    @property
    def point_slots(self) -> Sequence[int]:
        """Each point's."""
        return self.slots["points"] if self.slots else range(len(self.identity.points))

    @property
    def receiver_slots(self) -> Sequence[int]:
        """Each receiver's."""
        return self.slots["receivers"] if self.slots else range(len(self.identity.receivers))


class Counts(Protocol):
    """What a receiver got right and wrong in some windows, and the seconds that it took."""

    @property
    def num_windows(self) -> int: ...
    @property
    def seconds(self) -> float: ...
    def __add__(self: C, other: C) -> C: ...
    def arrays(self) -> Mapping[str, np.ndarray | float]: ...


@dataclass(frozen=True)
class Sums:
    """Counts whose fields are all plain numbers."""

    num_windows: int
    seconds: float

    def __add__(self: S, other: S) -> S:
        return type(self)(*map(add, astuple(self), astuple(other)))

    def arrays(self) -> dict[str, float]:
        """What a sweep saves."""
        return asdict(self)

    @classmethod
    def from_arrays(cls: type[S], arrays: Mapping[str, np.ndarray]) -> S:
        """The reverse of `arrays`."""
        return cls(**{name: values.item() for name, values in arrays.items()})


@dataclass(frozen=True)
class Cell(Generic[C]):
    """One receiver's chunks at one point, from the first on, with no gap.

    Attributes:
        whole: The sum of the full chunks, so that memory does not grow with the windows.
        tail: A last, shorter chunk. A longer sweep draws other windows in its place.
        probe: The receiver's answer to the point's probe.
    """

    whole: C | None = None
    tail: C | None = None
    probe: Tensor | None = None

    @property
    def tally(self) -> C | None:
        """All that it has counted."""
        return self.whole if self.tail is None else _sum(self.whole, self.tail)

    @property
    def num_windows(self) -> int:
        """Windows counted."""
        return sum(part.num_windows for part in (self.whole, self.tail) if part is not None)

    def plus(self, chunk: C, chunk_windows: int) -> "Cell[C]":
        """With the next chunk."""
        if chunk.num_windows < chunk_windows:
            return replace(self, tail=chunk)
        return replace(self, whole=_sum(self.whole, chunk))


@dataclass
class Ledger(Generic[C]):
    """A sweep's state: for each point, a cell for each receiver that has run, by its place."""

    header: Header
    cells: list[dict[int, Cell[C]]]

    @property
    def tallies(self) -> list[dict[int, C]]:
        """What each cell has counted."""
        return [
            {place: tally for place, cell in cells.items() if (tally := cell.tally) is not None}
            for cells in self.cells
        ]

    def save_header(self, folder: Path) -> None:
        """Write the settings that the folder's tallies belong to."""
        with atomic(folder / HEADER) as draft:
            draft.write_text(json.dumps(self.header.stored(), indent=1), encoding="utf-8")

    def save_point(self, folder: Path, point: int) -> None:
        """Write all receivers' cells at one point, atomically."""
        slots = self.header.receiver_slots
        arrays: dict[str, object] = {"receivers": [slots[place] for place in self.cells[point]]}
        arrays["format_version"] = FORMAT_VERSION  # the header's is renewed while points are not
        for place, cell in self.cells[point].items():
            for prefix, counts in (("", cell.whole), ("tail.", cell.tail)):
                own = {} if counts is None else counts.arrays()
                arrays |= {f"{slots[place]}.{prefix}{name}": own[name] for name in own}
            if cell.probe is not None:
                arrays[f"{slots[place]}.probe"] = cell.probe.numpy()
        write_arrays(_point_path(folder, self.header.point_slots[point]), arrays)


def load_header(folder: Path) -> Header:
    """What a saved sweep says of itself."""
    path = folder / HEADER
    require(path.is_file(), f"{folder} holds no saved sweep: {HEADER} is missing")
    with reading(path, "a sweep's record"):
        stored = json.loads(path.read_text(encoding="utf-8"))
        require_version(path, stored["format_version"], FORMAT_VERSION)
        header = Header.parse(
            upgraded_sweep(stored, lambda: read_settings(folder / "settings.yaml"))
        )
        _ = header.point_slots
    return header


def load_ledger(
    folder: Path, kind: str, counts_of: Callable[[Mapping[str, np.ndarray]], C]
) -> Ledger[C]:
    """The state that a job of this kind saved, in any version."""
    header = load_header(folder)
    require(header.job == kind, f"{folder} holds a sweep of {header.job}, not of {kind}")
    paths = [_point_path(folder, slot) for slot in header.point_slots]
    points = zip(paths, header.identity.points, strict=True)
    return Ledger(header, [_load_point(path, point, header, counts_of) for path, point in points])


def _sum(first: C | None, second: C) -> C:
    return second if first is None else first + second


def _point_path(folder: Path, slot: int) -> Path:
    return folder / HEADER.parent / f"point-{slot:04d}.npz"


def _load_point(
    path: Path,
    point: PointIdentity,
    header: Header,
    counts_of: Callable[[Mapping[str, np.ndarray]], C],
) -> dict[int, Cell[C]]:
    if not path.exists():
        return {}
    arrays = {name: values for name, values in read_arrays(path).items() if values is not None}

    def taken(prefix: str) -> C | None:
        own = {n.removeprefix(prefix): arrays.pop(n) for n in list(arrays) if n.startswith(prefix)}
        return counts_of(own) if own else None

    cells = {}
    with reading(path, "a sweep's saved point"):
        for slot in np.ravel(arrays["receivers"]).tolist():
            answer = upgraded_probe(header.job, arrays.pop(f"{slot}.probe", None))
            if "format_version" not in arrays and is_counted_otherwise(header.job, point.scenario):
                answer = None  # nothing is added to counts that have no probe
            tail = taken(f"{slot}.tail.")
            whole = taken(f"{slot}.")
            if whole is not None and whole.num_windows % header.identity.chunk_windows:
                whole, tail = None, whole  # an early sweep has them added up
            cells[header.receiver_slots.index(slot)] = Cell(
                whole, tail, None if answer is None else torch.tensor(answer, device="cpu")
            )
    return cells
