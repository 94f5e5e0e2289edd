"""The receivers of a traffic experiment: those of any sweep, tracked or not, and ALOHA."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from torch import nn

from gfra_torch.access.tracking.tracker import Tracker
from gfra_torch.core.errors import require, require_flags
from gfra_torch.core.plain import called
from gfra_torch.detection.detector import declared
from gfra_torch.experiments.engine.sweep_identity import ReceiverIdentity
from gfra_torch.experiments.windows.entries import (
    LabelledEntry,
    labelled_entries,
    listed_settings,
    require_distinct,
)
from gfra_torch.simulation.traffic.queues import Aloha


@dataclass(frozen=True)
class TrafficEntry:
    """One receiver, and whether a `Tracker` goes around it."""

    label: str
    link: LabelledEntry | Aloha
    tracks: bool = False

    @property
    def identity(self) -> ReceiverIdentity:
        """What decides its counts."""
        if isinstance(self.link, Aloha):
            return ReceiverIdentity(
                self.label, False, {"name": "aloha", "options": asdict(self.link)}
            )
        return ReceiverIdentity(self.label, True, self.link.identity | {"track": self.tracks})


def traffic_entries(receivers: Sequence[object], has_packets: bool) -> list[TrafficEntry]:
    """Where there are packets, a named receiver decodes jointly unless its entry says how."""
    found = [_entry(each, has_packets) for each in listed_settings(receivers)]
    require_distinct([each.label for each in found])
    return found


def _entry(settings: dict[str, object], has_packets: bool) -> TrafficEntry:
    label = settings.pop("label", None)
    name = settings.get("name")
    if name == "aloha":
        del settings["name"]
        words = (f"{key}={value}" for key, value in settings.items())
        return TrafficEntry(str(label or " ".join(["aloha", *words])), called(Aloha, settings))
    tracks = settings.pop("track", isinstance(name, Tracker))
    require_flags(track=tracks)
    if isinstance(name, Tracker):
        settings["name"] = name.receiver
    (entry,) = labelled_entries([settings])
    label = label or entry.label + ", tracked" * bool(tracks)
    if has_packets and not entry.decodes:
        how = "genie" if name == "mmse-genie" else "joint"
        (entry,) = labelled_entries([settings | {"decode": how}])
    require(
        entry.detects or entry.decodes,
        f"{entry.label} is told who sends, so it needs packets to deliver; set payload_bits",
    )
    require(
        not (tracks and declared(entry.module).reads_truth), "a genie or a bound cannot be tracked"
    )
    return TrafficEntry(str(label), entry, bool(tracks))


def with_memory(entry: TrafficEntry, module: nn.Module) -> nn.Module:
    """The module as it starts a run."""
    return Tracker(module) if entry.tracks else module
