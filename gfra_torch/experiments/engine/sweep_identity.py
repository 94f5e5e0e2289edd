"""What decides a sweep's counts, and the header that its folder keeps that in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gfra_torch import __version__
from gfra_torch.core.plain import Untyped, fields_of, plain

FORMAT_VERSION = 5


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
    """As in an `Experiment`. A window is whatever the job counts in, such as an occasion."""

    seed: int
    num_windows: int
    chunk_windows: int
    max_errors: int | None
    false_alarm: float
    receivers: Sequence[ReceiverIdentity]
    points: Sequence[PointIdentity]
    errors: str | None = None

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
        own = {k: v for k, v in fields_of(self).items() if (k, v) != ("errors", None)}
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
