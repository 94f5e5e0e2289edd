"""Going on with runs whose networks had no `any_array`, before 1.3, or no guard, before 1.4."""

import copy
import dataclasses
from pathlib import Path

from gfra_torch.core.errors import warn
from gfra_torch.detection.architecture import Architecture, Network, idle_constants
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.io.paths import shipped
from gfra_torch.training.saving import RESUME
from gfra_torch.training.state_files import SavedRun
from gfra_torch.training.unfolded_model import Start, UnfoldedModel

_OTHER_NETWORK = (
    "--receiver",
    *(f"--model.{name}" for name in ("receiver", "architecture", "kernel", "decision")),
)


def as_it_began(folder: Path, saved: SavedRun | None, model: UnfoldedModel) -> None:
    """Give the model the saved run's form, where only our defaults or shipped networks differ."""
    stated = model.architecture
    if not (isinstance(stated, Architecture) and saved and isinstance(model.network, Network)):
        return
    _keep_idle_constants(saved, model, stated)
    if stated.guarded and _lacks("guarded", saved):
        lacking, earlier = "a guard", dataclasses.replace(stated, guarded=False)
    elif stated.for_any_array and _lacks("any_array", saved) and stated.algorithm != "neural":
        lacking, earlier = "any_array", dataclasses.replace(stated, any_array=False)
    else:
        return
    if model._is_shipped:  # its weights are the saved run's from here on
        checkpointing = model.network.gradient_checkpointing
        model.network = earlier.build(gradient_checkpointing=checkpointing)
        if saved.start is not None:
            weights = copy.deepcopy(model.state_dict())
            model._starts[folder.resolve()] = Start(saved.start, weights)
    elif stated.any_array is None and isinstance(model.network, Robust):
        del model.network.ap_fit  # or the empty place would stay among its modules
        model.network.ap_fit = None
    else:
        return
    model.architecture = earlier
    warn(f"{folder} was begun without {lacking}, and goes on so; a new run would have it")


def _keep_idle_constants(saved: SavedRun, model: UnfoldedModel, stated: Architecture) -> None:
    """Up to version 6, constants with nothing to learn had a place in the optimiser."""
    idle = idle_constants(model.network, stated.trainable)
    if saved.num_optimised == len(model._trained()) + len(idle):
        for constant in idle:
            constant.requires_grad_()


def earlier_recipe(folder: Path, recipe: Path, flags: list[str]) -> Path | None:
    """What a shipped recipe was when the run in this folder began, if it has changed since.

    That of `unfolded-neural` now goes on from trained weights. Flags for another network get the
    earlier one, which starts from none.
    """
    earlier = shipped("train") / "released" / recipe.name
    if recipe.parent != shipped("train") or not earlier.exists():
        return None
    if recipe.stem == "unfolded-neural" and any(flag.startswith(_OTHER_NETWORK) for flag in flags):
        return earlier
    saved = SavedRun.read(folder / RESUME)
    added = "guarded" if recipe.stem == "unfolded-neural" else "any_array"
    return earlier if saved and _lacks(added, saved) else None


def _lacks(setting: str, saved: SavedRun) -> bool:
    return saved.weights is not None and setting not in saved.settings["model"]
