"""How versions 1 and 2 of a saved sweep named its receivers, so that those sweeps go on."""

from pathlib import Path

from torch import Tensor, nn

from gfra_torch import catalog
from gfra_torch.core.base_module import plain_attributes
from gfra_torch.core.errors import warn
from gfra_torch.core.limits import WORK_BYTES
from gfra_torch.core.plain import Untyped, plain
from gfra_torch.detection.ep.adaptation import GainUncertainty
from gfra_torch.detection.ep.ap_fit import ApFit
from gfra_torch.detection.receiver import Receiver
from gfra_torch.experiments.engine.sweep_identity import Entrant
from gfra_torch.experiments.windows.entries import LabelledEntry
from gfra_torch.experiments.windows.experiment import Experiment
from gfra_torch.io.checkpoint import digest
from gfra_torch.io.fingerprint import fingerprint
from gfra_torch.packets.packet_receiver import PacketReceiver
from gfra_torch.simulation.scenario import Scenario

#: Version 2 kept a digest of bytecode here, which is no longer taken. For an array, of its values.
CODE = "code or attributes"


def released_identity(each: LabelledEntry) -> dict[str, object]:
    """An entry as version 2 described it, without the digests of bytecode."""
    entry = each.entry
    stages = entry.stage_settings
    head = {"label": each.label, "detects": each.detects}
    if isinstance(entry.name, nn.Module):
        return plain(head | _described(entry.name) | stages)
    options = {
        key: value if isinstance(value, int | float | str | None) else _described(value)
        for key, value in entry.options.items()
    }
    known = entry.name in catalog.RECEIVERS
    identity: dict[str, object] = {
        "name": entry.name if known else "checkpoint",
        "options": options | stages,
    }
    if not known or entry.name.startswith("unfolded"):
        identity["sha256"] = _weights(each.detector)
    return plain(head | identity)


def comparable(saved: Entrant, each: LabelledEntry) -> tuple[Entrant, Entrant]:
    """A saved receiver and its `released_identity`, without what cannot be compared any more."""
    is_named = each.entry.name in catalog.RECEIVERS
    # A packet receiver has other parts now, and a shipped network may have been trained anew.
    changed = is_named or any(isinstance(part, PacketReceiver) for part in each.detector.modules())
    left_out = {"label", "detects", CODE, *["sha256"] * changed}
    old: Untyped = {k: v for k, v in saved.details.items() if k not in left_out}
    now: Untyped = {k: v for k, v in released_identity(each).items() if k not in left_out}
    for key, value in each.entry.options.items():
        if isinstance(value, nn.Module) and key in old.get("options", {}):
            own = {"sha256": old["options"][key].get("sha256")}
            # A checkpoint's own digest covers the steps that it was loaded into.
            old["options"] = old["options"] | {key: own if is_named else now["options"][key]}
    return Entrant(saved.label, saved.detects, old), Entrant(each.label, each.detects, now)


def warn_of_unprobed(experiment: Experiment, cells: set[tuple[int, int]], folder: Path) -> None:
    """Of saved (point, receiver) whose code may have been another."""
    own = {point for point, _ in cells if type(experiment.points[point].scenario) is not Scenario}
    at_own = {place for point, place in cells if point in own}
    entrants = {n: experiment.entrants[n] for n in sorted({place for _, place in cells})}
    if unsure := ", ".join(e.label for n, e in entrants.items() if e.has_own_code or n in at_own):
        warn(f"{folder} holds no probe of {unsure}, whose code is taken to be the same")
    if dated := ", ".join(e.label for e in entrants.values() if _has_changed(e)):
        warn(f"{dated} has been improved since {folder} was begun, which keeps its counts")


def _has_changed(each: LabelledEntry) -> bool:
    """Whether this is one of our receivers that answers otherwise than in those versions."""
    is_shipped = each.entry.name in catalog.RECEIVERS and "unfolded" in str(each.entry.name)
    return is_shipped or any(isinstance(part, ApFit) for part in each.detector.modules())


def _described(value: object) -> dict[str, object]:
    if isinstance(value, nn.Module):
        return {"sha256": _weights(value)}
    return {CODE: fingerprint(value)}


def _weights(module: nn.Module) -> str:
    """A digest of a module's class names, plain attributes and weights."""
    parts = {
        f"{name}:{'GainDoubt' if type(part) is GainUncertainty else type(part).__name__}": {
            key: value for key, value in _attributes(part).items() if key != "training"
        }
        for name, part in module.named_modules()
        if not isinstance(part, ApFit)
    }
    return digest({k: v for k, v in module.state_dict().items() if isinstance(v, Tensor)}, parts)


def _attributes(part: nn.Module) -> dict[str, float | str]:
    """Those digests counted a receiver's work space, which always had a value."""
    usual: dict[str, float | str] = {"work_bytes": WORK_BYTES} if isinstance(part, Receiver) else {}
    return usual | plain_attributes(part)
