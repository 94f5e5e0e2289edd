"""Saving a receiver that was trained without Lightning."""

import copy

from torch import nn

from gfra_torch import __version__
from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.detection.architecture import blueprint_for
from gfra_torch.detection.receiver import Receiver
from gfra_torch.io.networks import Description, require_savable, save_network
from gfra_torch.io.paths import PathLike, as_path
from gfra_torch.io.probe import PROBE_WINDOWS
from gfra_torch.pipeline.stages import Pipeline
from gfra_torch.simulation.scenario import Scenario


def save_receiver(
    receiver: nn.Module, path: PathLike, observation: Observation | None = None
) -> None:
    """Write a checkpoint for `gfra.receiver`, for sweeps and for the command line.

    Args:
        receiver: A network from `Architecture.build` or `gfra.receiver`, or any module of yours.
            The file holds no code, so a module of yours is named again when it is loaded.
        observation: Windows that it runs on. The file keeps three with their scores, by which
            it knows your code again. By default they are the paper's.

    Example:
        >>> import gfra_torch as gfra
        >>> network = gfra.Architecture("evidence", num_layers=3).build()
        >>> gfra.save_receiver(network, "mine.safetensors")
        >>> gfra.receiver("mine.safetensors").num_iterations
        3
    """
    require(
        isinstance(receiver, nn.Module),
        f"save_receiver takes a module and then a path, got {type(receiver).__name__} first",
    )
    require(
        not isinstance(receiver, Pipeline),
        "a checkpoint holds no stages; save the pipeline's detector, and name them as you load it",
    )
    require(receiver.state_dict(), f"{type(receiver).__name__} has no weights to save")
    if observation is None:
        observation = Scenario().sample(PROBE_WINDOWS, split="validation").observation
    require_observation(observation)
    if isinstance(receiver, Receiver) and receiver.fallback is not None:  # an option of loading
        receiver = copy.copy(receiver)
        receiver.set_fallback(None)
    blueprint = blueprint_for(receiver)
    some = observation[:PROBE_WINDOWS].detach().cpu()
    require_savable(receiver, Description.of(receiver, blueprint).own_steps, lambda: some)
    description = Description.of(receiver, blueprint, some)
    save_network(as_path(path), receiver, description, {"version": __version__})
