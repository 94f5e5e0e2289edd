"""The network that a training starts from: built, loaded, or the user's own."""

from dataclasses import replace

from torch import nn

from gfra_torch.catalog import checkpoint_path, names_a_class, own_module
from gfra_torch.core.errors import InputError, require, require_choice
from gfra_torch.core.plain import called
from gfra_torch.detection.architecture import Architecture, Blueprint, Network, OwnArchitecture
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.receiver import Receiver
from gfra_torch.io.networks import load_network, rebuilt, unshared
from gfra_torch.runtime.execution import BackendName

# For an algorithm's few constants, and for the weights of perceptrons.
_RATES = {"usual": (0.03, 0.003), "gentle": (0.01, 0.0003)}


def starting_network(
    architecture: Architecture,
    pretrained: str | None,
    receiver: str | nn.Module | None,
    steps: dict[str, nn.Module | None],
) -> tuple[Receiver, Blueprint]:
    """The network and what describes it. `UnfoldedModel` has the arguments."""
    require(
        architecture == Architecture()
        or (receiver is None and (pretrained is None or architecture.guarded)),
        f"give architecture or {'receiver' if pretrained is None else 'pretrained'}, not both",
    )
    blueprint: Blueprint = architecture
    if receiver is not None:
        steps = steps | {"receiver": own_receiver(receiver)}
        blueprint = OwnArchitecture()
    if pretrained is None:
        return called(blueprint.build, steps), blueprint
    network, description = load_network(checkpoint_path(pretrained), steps)
    if not architecture.guarded:
        return network, description.architecture
    require(
        description.architecture in (architecture, replace(architecture, guarded=False)),
        f"beside pretrained, architecture may only add guarded to {description.architecture}",
    )
    guarded = replace(description, architecture=architecture)
    return rebuilt(pretrained, guarded, network.state_dict(), unshared(steps)), architecture


def own_receiver(receiver: str | nn.Module) -> nn.Module:
    """The user's instance, or one of the class that they name."""
    if not isinstance(receiver, str):
        return receiver
    require(
        names_a_class(receiver),
        f"receiver must be named as module:Class, got {receiver}; for one of ours, give pretrained",
    )
    return own_module(receiver, {}).train()


def for_training(
    network: Receiver, checkpointing: bool, work_mib: float | None, backend: BackendName
) -> Receiver:
    """The network with the settings that decide its memory and its time."""
    if checkpointing:
        if not isinstance(network, Network):
            raise InputError(f"{type(network).__name__} has no gradient_checkpointing")
        network.gradient_checkpointing = True
    return configured(network, None if backend == "auto" else backend, work_mib)


def named_rate(name: str, blueprint: Blueprint) -> float:
    """The usual or the gentle learning rate for this kind of network."""
    require_choice("learning_rate", name, _RATES)
    return _RATES[name][blueprint.algorithm in ("neural", "own")]
