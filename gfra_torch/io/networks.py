"""Unfolded networks to and from checkpoints: each loads as what was saved, or is refused."""

import copy
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import is_held, is_hooked
from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation
from gfra_torch.core.plain import Record
from gfra_torch.detection.architecture import STEPS, Blueprint, OwnArchitecture, blueprint_of
from gfra_torch.detection.receiver import Receiver
from gfra_torch.io.checkpoint import read_checkpoint, write_checkpoint
from gfra_torch.io.network_probe import make_probe, require_same_answer
from gfra_torch.io.paths import reading

Steps = Mapping[str, nn.Module | None]
_PROBE = "probe."
# Of a module's attributes, these change nothing that it computes.
_IDLE = ("training", "gradient_checkpointing", "work_bytes")


def describe_network(network: nn.Module, architecture: Blueprint) -> Record:
    """The architecture, and how the network differs from what that builds."""
    if isinstance(architecture, OwnArchitecture):
        whole = {"receiver": {"class": type(network).__name__}}
        return {"architecture": architecture.describe(), "own_steps": whole, "attributes": {}}
    plain = architecture.build()
    own = {}
    theirs = dict(network.named_children())
    for name in STEPS[architecture.algorithm]:
        if name in theirs and not _same_form(theirs[name], plain.get_submodule(name)):
            own[name] = {"class": type(theirs[name]).__name__}
            setattr(plain, name, theirs[name])
    changed = {
        name: value
        for name, value in _settings(network).items()
        if isinstance(value, int | float | str) and value != vars(plain).get(name)
    }
    for name, value in changed.items():
        setattr(plain, name, value)
    require(
        _same_form(network, plain),
        "a checkpoint could not rebuild this network: it differs from its architecture in more "
        f"than its plain attributes and the steps {', '.join(STEPS[architecture.algorithm])}",
    )
    return {
        "architecture": architecture.describe(),
        "own_steps": own,
        "attributes": changed,
    }


def with_probe(network: nn.Module, description: Record, windows: Observation | None) -> Record:
    """The description with a probe, if the network has steps whose code it cannot hold."""
    if not description["own_steps"] or windows is None:
        return description
    architecture = blueprint_of(description["architecture"])
    return description | {"probe": make_probe(network, architecture, windows)}


def unshared(steps: Steps) -> dict[str, nn.Module]:
    """The steps to load weights into: a copy of each that another receiver runs on."""
    return {
        name: copy.deepcopy(step) if is_held(step) else step
        for name, step in steps.items()
        if step is not None
    }


def rebuilt(
    source: object, description: Record, tensors: Mapping[str, Tensor], steps: Steps
) -> Receiver:
    """The network of `describe_network` with these weights, loaded into the given steps."""
    own = dict(description.get("own_steps", {}))
    if description.get("own_fusion"):  # version 1 has its name alone
        own.setdefault("fusion", {"class": description["own_fusion"]})
    given = {name: step for name, step in steps.items() if step is not None}
    call = ", ".join(f"{name}={entry['class']}(...)" for name, entry in own.items())
    require(
        own.keys() <= given.keys(),
        f"{source} was trained with your own {' and '.join(own)}, and a checkpoint holds no code; "
        f"load it with gfra.receiver(path, {call}), or name each as an option, module:Class",
    )
    for name in given:
        require(name in own, f"{source} has its own {name}; leave {name} out")
    require(
        all(v.isfinite().all() for v in tensors.values()), f"{source} has NaN or infinite weights"
    )
    architecture = blueprint_of(description["architecture"])
    what = " or ".join(own) or "architecture"

    def loaded(steps: Record) -> Receiver:
        network = architecture.build(**steps)
        for name, value in description.get("attributes", {}).items():
            setattr(network, name, value)
        shapes = [{k: v.shape for k, v in x.items()} for x in (tensors, network.state_dict())]
        require(shapes[0] == shapes[1], f"the weights in {source} do not fit this {what}")
        double = any(v.dtype == torch.float64 for v in tensors.values())
        network.load_state_dict(tensors, assign=double)
        return network

    if given:  # on copies, so that a refusal leaves the user's steps as they were
        trial = loaded(copy.deepcopy(given))
        require_same_answer(source, what, trial, architecture, description.get("probe", {}))
    return loaded(given)


def save_network(path: Path, network: nn.Module, description: Record, training: Record) -> None:
    """Write the file that `gfra.receiver(path)` reads."""
    description = dict(description)
    own = description["own_steps"]
    probe = {_PROBE + name: values for name, values in description.pop("probe", {}).items()}
    more = {"own_fusion": own["fusion"]["class"] if "fusion" in own else None, "training": training}
    version = 3 if own else 2 if description["attributes"] else 1
    version = 4 if "any_array" in description["architecture"] or "receiver" in own else version
    write_checkpoint(path, "receiver", network.state_dict() | probe, description | more, version)


def read_network(path: Path) -> tuple[dict[str, Tensor], Record]:
    """The weights and the description that `save_network` wrote."""
    tensors, description = read_checkpoint(path, "receiver")
    names = [name for name in tensors if name.startswith(_PROBE)]
    probe = {name.removeprefix(_PROBE): tensors.pop(name) for name in names}
    return tensors, description | {"probe": probe}


def load_network(path: Path, steps: Steps) -> tuple[Receiver, Blueprint]:
    """The reverse of `save_network`."""
    tensors, description = read_network(path)
    steps = unshared(steps)
    with reading(path, "a checkpoint of this architecture"):
        architecture = blueprint_of(description["architecture"])
    return rebuilt(path, description, tensors, steps), architecture


def trained_sizes(path: Path) -> dict[str, list[int]]:
    """The least and the most of each size in the training. Files before 1.3 do not say."""
    return dict(read_network(path)[1].get("training", {}).get("sizes", {}))


def _settings(module: nn.Module) -> dict[str, object]:
    public = {name: value for name, value in vars(module).items() if not name.startswith("_")}
    return {name: value for name, value in public.items() if name not in _IDLE}


def _same_form(module: nn.Module, built: nn.Module) -> bool:
    """Whether a module is what the architecture built, but for the values of its weights."""
    if module is built:
        return True
    children = dict(module.named_children())
    theirs = dict(built.named_children())
    shapes = [{k: v.shape for k, v in each.state_dict().items()} for each in (module, built)]
    return (
        type(module) is type(built)
        and not is_hooked(module)
        and _settings(module) == _settings(built)
        and shapes[0] == shapes[1]
        and children.keys() == theirs.keys()
        and all(_same_form(child, theirs[name]) for name, child in children.items())
    )
