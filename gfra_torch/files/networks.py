"""Unfolded networks to and from checkpoints: each loads as what was saved, or is refused."""

import dataclasses
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from gfra_torch.errors import require
from gfra_torch.files.checkpoint import read_checkpoint, write_checkpoint
from gfra_torch.files.fingerprint import UNKNOWN, fingerprint
from gfra_torch.files.paths import reading
from gfra_torch.receivers.base import Receiver
from gfra_torch.receivers.unfolded import STEPS, Architecture

# A fingerprint covers bytecode, which differs between these.
_PYTHON = "{}.{}".format(*sys.version_info)


def describe_network(network: nn.Module, architecture: Architecture) -> dict[str, Any]:
    """The architecture, and how the network differs from what that builds."""
    plain = architecture.build()
    own = {}
    for name in STEPS[architecture.algorithm]:
        step = getattr(network, name)
        if step is not None and _form(step) != _form(getattr(plain, name)):
            own[name] = {
                "class": type(step).__name__,
                "fingerprint": _form(step),
                "python": _PYTHON,
            }
            setattr(plain, name, step)
    changed = {
        name: value
        for name, value in vars(network).items()
        if isinstance(value, int | float | str)
        and name not in ("training", "gradient_checkpointing", "work_bytes")
        and value != vars(plain).get(name)
    }
    vars(plain).update(changed)
    require(
        _form(plain) == _form(network) or _form(network).startswith(UNKNOWN),
        "a checkpoint could not rebuild this network: it differs from its architecture in more "
        f"than its plain attributes and the steps {', '.join(STEPS[architecture.algorithm])}",
    )
    return {
        "architecture": dataclasses.asdict(architecture),
        "own_steps": own,
        "attributes": changed,
    }


def rebuilt(
    source: object,
    description: Mapping[str, Any],
    tensors: Mapping[str, Tensor],
    steps: Mapping[str, nn.Module | None],
) -> Receiver:
    """The network of `describe_network` with these weights, given its own steps afresh."""
    own = dict(description.get("own_steps", {}))
    if description.get("own_fusion"):  # version 1 has its name alone
        own.setdefault("fusion", {"class": description["own_fusion"]})
    given = {name: step for name, step in steps.items() if step is not None}
    call = ", ".join(f"{name}={entry['class']}(...)" for name, entry in own.items())
    require(
        own.keys() <= given.keys(),
        f"{source} was trained with your own {' and '.join(own)}, and a checkpoint holds no code; "
        f"load it with gfra.receiver(path, {call})",
    )
    for name, step in given.items():
        require(name in own, f"{source} has its own {name}; leave {name} out")
        saved = own[name].get("fingerprint", UNKNOWN)
        python = own[name].get("python", _PYTHON)
        hint = "" if python == _PYTHON else f", or cannot be compared: load it with Python {python}"
        require(
            type(step).__name__ == own[name]["class"]
            and (saved.startswith(UNKNOWN) or saved == _form(step)),
            f"{source} was trained with another {name}: {own[name]['class']}, with the code and "
            f"attributes that it had then. This {type(step).__name__} differs{hint}",
        )
    network = Architecture(**description["architecture"]).build(**given)  # type: ignore[arg-type]
    vars(network).update(description.get("attributes", {}))
    shapes = [{k: v.shape for k, v in x.items()} for x in (tensors, network.state_dict())]
    require(
        shapes[0] == shapes[1], f"the weights in {source} do not fit this fusion or architecture"
    )
    require(
        all(v.isfinite().all() for v in tensors.values()), f"{source} has NaN or infinite weights"
    )
    network.load_state_dict(tensors, assign=any(v.dtype == torch.float64 for v in tensors.values()))
    return network


def save_network(
    path: Path, network: nn.Module, description: dict[str, Any], training: dict[str, Any]
) -> None:
    """Write the file that `gfra.receiver(path)` reads."""
    own = description["own_steps"]
    more = {"own_fusion": own["fusion"]["class"] if "fusion" in own else None, "training": training}
    version = 2 if own or description["attributes"] else 1
    write_checkpoint(path, "receiver", network.state_dict(), description | more, version)


def load_network(
    path: Path, steps: Mapping[str, nn.Module | None]
) -> tuple[Receiver, Architecture]:
    """The reverse of `save_network`."""
    tensors, description = read_checkpoint(path, "receiver")
    with reading(path, "a checkpoint of this architecture"):
        return rebuilt(path, description, tensors, steps), Architecture(
            **description["architecture"]
        )


def _form(module: nn.Module | None) -> str:
    return fingerprint(module, weights=False)
