"""All that decides a run's result, and whether a saved run may go on."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import callbacks

from gfra_torch.errors import InputWarning, require
from gfra_torch.files.comparison import first_difference
from gfra_torch.files.fingerprint import fingerprint

_TRAINER = (
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "accumulate_grad_batches",
    "precision",
    "world_size",
    "limit_train_batches",
    "limit_val_batches",
    "overfit_batches",
    "val_check_interval",
    "check_val_every_n_epoch",
    "fast_dev_run",
)
# Lightning's callbacks that change the weights. Others are taken to watch, log or stop.
_STEERING = tuple(
    getattr(callbacks, name)
    for name in (
        "GradientAccumulationScheduler",
        "StochasticWeightAveraging",
        "WeightAveraging",
        "BaseFinetuning",
        "ModelPruning",
    )
    if hasattr(callbacks, name)
)


def describe_run(trainer: Any, model: Any, data: Any) -> dict[str, Any]:
    """The settings that a resumed run must share with the one that it continues."""
    code = {
        "network": fingerprint(model.network, weights=False),
        "trainable weights": fingerprint(
            [n for n, p in model.named_parameters() if p.requires_grad]
        ),
        "model class": fingerprint(type(model)),
        "data class": fingerprint(type(data)),
        "scenario class": fingerprint(type(data.mixture.scenario)),
        "attributes of the subclasses": fingerprint([_added(model), _added(data)]),
        "callbacks": fingerprint([c for c in trainer.callbacks if isinstance(c, _STEERING)]),
    }
    settings = {name: str(getattr(trainer, name)) for name in _TRAINER}
    return {"model": model.describe(), "data": data.describe(), "trainer": settings, "code": code}


def describe_start(model: Any) -> dict[str, str]:
    """The starting weights: those that were set, and those that PyTorch's layers drew at random."""
    drawn = {
        f"{name}.{key}"
        for name, part in model.named_modules()
        if hasattr(part, "reset_parameters")
        for key, weight in part.named_parameters(recurse=False)
        if weight.requires_grad
    }
    state = model.state_dict()
    return {
        "set": fingerprint({k: v for k, v in state.items() if k not in drawn}),
        "drawn": fingerprint({k: v for k, v in state.items() if k in drawn}),
    }


def require_same_run(
    folder: Path,
    saved: dict[str, Any],
    settings: dict[str, Any],
    starts: list[dict[str, str]],
    max_epochs: Any,
) -> None:
    """Refuse a saved run that is another's. `starts` are the model's candidates for its start."""
    known = {
        key: settings[key] for key in saved["settings"]
    }  # version 1 kept the model and the data
    difference, start = first_difference(saved["settings"], known), saved.get("start")
    if difference is None and start and all(start["set"] != own["set"] for own in starts):
        difference = "it started from other weights"
    require(
        difference is None,
        f"{folder} holds a run with other settings ({difference}); choose another folder",
    )
    if start and start not in starts:
        _warn(
            f"{folder} started from other random weights than this model's, and goes "
            "on from its own"
        )
    if "code" not in saved["settings"] and settings["model"]["own_fusion"]:
        _warn(
            f"{folder} is from a release that did not record your fusion's code; it is "
            "taken to be the same"
        )
    if saved.get("max_epochs", max_epochs) != max_epochs:
        _warn(
            f"{folder} was planned for {saved['max_epochs']} epochs, so its learning rates so far "
            f"are not those of a run of {max_epochs}"
        )


def _added(instance: Any) -> dict[str, Any]:
    """The public attributes of a user's subclass. Ours are in `describe`."""
    if type(instance).__module__.startswith("gfra_torch."):
        return {}
    idle = ("training", "trainer", "num_workers", "mixture")
    return {k: v for k, v in vars(instance).items() if not k.startswith("_") and k not in idle}


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)
