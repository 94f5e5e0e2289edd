"""Upgrades of what earlier releases stored, so that each reader sees only the newest format.

Recordings, plans and sites need none: their later versions only added optional arrays.
"""

import re
from collections.abc import Mapping, Sequence

from torch import Tensor, nn

import gfra_torch
from gfra_torch.core.plain import Untyped
from gfra_torch.detection.architecture import Architecture, idle_constants
from gfra_torch.detection.constant import Constant

_OUR_CLASS = re.compile(r"gfra_torch\.[\w.]+([.:])(\w+)")
# What an architecture and a training were, where a file does not say.
_ARCHITECTURE = {"any_array": False, "guarded": False}
_LOSS = {"offset_weight": 1.0, "loss_floor": None}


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
    return {"gfra_torch": described, **stored, "settings": settings}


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


def _with_defaults(architecture: Mapping[str, object]) -> dict[str, object]:
    return (
        dict(architecture)
        if architecture["algorithm"] == "own"
        else _ARCHITECTURE | dict(architecture)
    )
