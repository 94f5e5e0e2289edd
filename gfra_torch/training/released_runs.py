"""Going on with runs from before version 1.3, whose networks had no `any_array`."""

import copy
import dataclasses
from pathlib import Path

from gfra_torch.core.errors import warn
from gfra_torch.detection.architecture import Architecture
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.vb.algorithm1 import VariationalBayes
from gfra_torch.io.paths import shipped
from gfra_torch.training.saving import RESUME
from gfra_torch.training.state_files import SavedRun
from gfra_torch.training.unfolded_model import Start, UnfoldedModel


def as_it_began(folder: Path, saved: SavedRun | None, model: UnfoldedModel) -> None:
    """Give the model the saved run's form, where only our defaults or shipped networks differ."""
    stated = model.architecture
    if not (
        isinstance(stated, Architecture)
        and saved
        and _lacks_any_array(saved)
        and stated.for_any_array
    ):
        return
    if not isinstance(model.network, Evidence | VariationalBayes):
        return
    earlier = dataclasses.replace(stated, any_array=False)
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
    warn(f"{folder} was begun without any_array, and goes on so; many antennas need a new run")


def earlier_recipe(folder: Path, recipe: Path) -> Path | None:
    """What a shipped recipe was when the run in this folder began, if it has changed since."""
    earlier = shipped("train") / "released" / recipe.name
    if recipe.parent != shipped("train") or not earlier.exists():
        return None
    saved = SavedRun.read(folder / RESUME)
    return earlier if saved and _lacks_any_array(saved) else None


def _lacks_any_array(saved: SavedRun) -> bool:
    return saved.weights is not None and "any_array" not in saved.settings["model"]
