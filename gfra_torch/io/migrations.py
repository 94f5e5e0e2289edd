"""Upgrades of what earlier releases stored, so that each reader sees only the newest format.

Recordings, plans and sites need none: their later versions only added optional arrays.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor, nn

import gfra_torch
from gfra_torch.core.base_module import plain_attributes
from gfra_torch.core.limits import WORK_BYTES
from gfra_torch.core.plain import Untyped
from gfra_torch.detection.architecture import Architecture, idle_constants
from gfra_torch.detection.constant import Constant
from gfra_torch.detection.ep.adaptation import GainUncertainty
from gfra_torch.detection.ep.ap_fit import ApFit
from gfra_torch.detection.receiver import Receiver
from gfra_torch.io.checkpoint import digest
from gfra_torch.io.identity import fingerprint
from gfra_torch.packets.decoder import PacketReceiver

_OUR_CLASS = re.compile(r"gfra_torch\.[\w.]+([.:])(\w+)")
# What an architecture and a training were, where a file does not say.
_ARCHITECTURE = {"any_array": False, "guarded": False}
_LOSS = {"offset_weight": 1.0, "loss_floor": None}
# Under this key, version 2 of a sweep kept a digest of bytecode, or of an array's values.
_CODE = "code or attributes"


def upgraded_settings(value: Untyped) -> Untyped:
    """Settings that name each public class at the top of the package.

    A settings file may name one by the module that defined it then, and modules move.
    """
    if isinstance(value, dict):
        return {k: item if k == "label" else upgraded_settings(item) for k, item in value.items()}
    if isinstance(value, list):
        return [upgraded_settings(item) for item in value]
    named = _OUR_CLASS.fullmatch(value) if isinstance(value, str) else None
    if named and named[2] in gfra_torch.__all__:
        return f"gfra_torch{named[1]}{named[2]}"
    return value


def upgraded_network(stored: Untyped) -> Untyped:
    """The description of a network, in a receiver's file or in a training state."""
    own_steps = dict(stored.get("own_steps", {}))
    if stored.get("own_fusion"):  # version 1 could swap the fusion alone
        own_steps.setdefault("fusion", {"class": stored["own_fusion"]})
    complete = {"own_steps": own_steps, "architecture": _with_defaults(stored["architecture"])}
    return {"attributes": {}, **stored, **complete}


def upgraded_training_state(stored: Untyped) -> Untyped:
    """Lightning's checkpoint, with a run's settings and its network's description complete.

    What identifies a run and was not kept stays missing, and is then not compared.
    """
    if "settings" not in stored:  # Lightning's own file
        return stored
    settings = dict(stored["settings"])
    model = settings["model"] = _LOSS | _with_defaults(settings["model"])
    if "code" in settings:  # of version 2's digests, this one alone is not of bytecode
        settings["code"] = {"trainable weights": settings["code"]["trainable weights"]}
    described = {  # version 1 kept the network's description among the settings only
        "architecture": {k: v for k, v in model.items() if k in vars(Architecture())},
        "own_fusion": model["own_fusion"],
        "options": {name: model[name] for name in ("learning_rate", "detection_weight")},
    }
    begun_by = stored.get("probed_by", "1.1 or earlier")
    return {"gfra_torch": described, "begun_by": begun_by, **stored, "settings": settings}


def optimise_idle_constants(network: nn.Module, trainable: list[str], num_missing: int) -> None:
    """Up to version 6, constants with nothing to learn had a place in a run's optimiser.

    Args:
        num_missing: How many more tensors the saved optimiser holds than the model trains.
    """
    idle = idle_constants(network, trainable)
    for constant in idle if len(idle) == num_missing else ():
        constant.requires_grad_()


def upgrade_moments(optimiser: Untyped, model: nn.Module, trained: Sequence[nn.Parameter]) -> None:
    """Up to version 6, an optimiser's state had moments for every layer of a constant."""
    owners = {id(part.raw): part for part in model.modules() if isinstance(part, Constant)}
    for place, weight in enumerate(trained):
        moments = optimiser["state"].get(place, {})
        for name, values in moments.items():
            if id(weight) in owners and isinstance(values, Tensor):
                moments[name] = owners[id(weight)].learned_part(values)


def upgraded_sweep(stored: Untyped, settings: Callable[[], Mapping[str, object]]) -> Untyped:
    """A sweep's header. It keeps its `format_version`, which `is_saved_receiver` needs.

    Args:
        settings: Reads the settings file beside it.
    """
    header = {name: value for name, value in stored.items() if name != "probed_by"}
    job = header.get("job", "windows")
    header["job"] = "prach" if job == "occasions" else job
    if job in ("traffic", "unsourced") and header["format_version"] < 5:
        beside = settings()
        header |= {"look": {"style": beside.get("style")}, "target": beside.get("target")}
    for point in header["identity"]["points"]:
        point["scenario"].pop(_CODE, None)
    return header


def sweep_state_folder(folder: Path) -> Path:
    """Where a folder's sweep has its state. Up to version 4, the test of preambles kept that of
    each of its runs in a folder below, and the latest one counts."""
    headers = folder.glob("prach-state/*/state/run.json")
    latest = max(headers, key=lambda path: path.stat().st_mtime_ns, default=None)
    return folder if latest is None else latest.parents[1]


def upgraded_probe(job: str, answer: np.ndarray | None) -> np.ndarray | None:
    """A saved probe, or None. Up to version 4, an unsourced job's did not ask the receiver."""
    return None if answer is None or (job == "unsourced" and answer.shape == (3, 2)) else answer


def is_counted_otherwise(job: str, settings: Mapping[str, object]) -> bool:
    """Whether a point's counts had another meaning up to version 4, so that none may be added.

    Traffic left out the packets that were still waiting. Scheduled UEs counted as senders, as a
    recording's may have. The NMSE ignored carrier offsets and motion.
    """
    changed = "num_scheduled", "frequency_offset_hz", "speed_m_per_s", "recording_sha256"
    priors = settings.get("activity_probability")
    has_certain = isinstance(priors, list) and not {0, 1}.isdisjoint(priors)
    return job == "traffic" or (
        job == "windows" and (has_certain or any(map(settings.get, changed)))
    )


def upgraded_traffic_products(products: np.ndarray, quantities: Sequence[str]) -> np.ndarray:
    """Up to version 4, a run counted the packets that ended in its slots, and no others."""
    was = {"carried": "delivered", "followed": "ended", "undelivered": "lost"}
    places = [quantities.index(was.get(name, name)) for name in quantities]
    return products if len(products) == len(quantities) else products[np.ix_(places, places)]


def is_saved_receiver(
    saved: Mapping[str, Untyped], name: object, options: Mapping[str, object], detector: nn.Module
) -> bool:
    """Whether a receiver is the one that a sweep of version 1 or 2 describes.

    Those knew a module by a digest of its classes and weights, and by one of its bytecode, which
    cannot be taken again.

    Args:
        name: One of the library's names, "checkpoint", or None for a module.
        detector: The receiver without the stages that its options put around it.
    """
    is_named = name not in (None, "checkpoint")
    expected: dict[str, object] = {}
    for key, value in options.items():
        was = saved.get("options", {}).get(key)
        if not isinstance(value, nn.Module):
            expected[key] = (
                value
                if isinstance(value, int | float | str | None)
                else {_CODE: fingerprint(value)}
            )
        elif isinstance(was, dict) and (not is_named or was.get("sha256") == _digest(value)):
            expected[key] = (
                was  # a checkpoint's own digest covers the steps that it was loaded into
            )
        else:
            return False
    found = {k: v for k, v in saved.items() if k not in (_CODE, "sha256")}
    if found != (expected if name is None else {"name": name, "options": expected}):
        return False
    # A shipped network may have been trained anew, and a packet receiver has other parts now.
    has_changed = is_named or any(isinstance(part, PacketReceiver) for part in detector.modules())
    return has_changed or saved.get("sha256") == _digest(detector)


def _digest(module: nn.Module) -> str:
    """Of a module's class names, plain attributes and weights, as they were in version 2."""
    parts = {}
    for name, part in module.named_modules():
        kind = "GainDoubt" if type(part) is GainUncertainty else type(part).__name__
        attributes = {k: v for k, v in plain_attributes(part).items() if k != "training"}
        usual = {"work_bytes": WORK_BYTES} if isinstance(part, Receiver) else {}
        if not isinstance(part, ApFit):
            parts[f"{name}:{kind}"] = usual | attributes
    return digest({k: v for k, v in module.state_dict().items() if isinstance(v, Tensor)}, parts)


def _with_defaults(architecture: Mapping[str, object]) -> dict[str, object]:
    return (
        dict(architecture)
        if architecture["algorithm"] == "own"
        else _ARCHITECTURE | dict(architecture)
    )
