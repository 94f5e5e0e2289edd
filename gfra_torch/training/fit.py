"""Setting up a run in a folder, and starting or resuming it."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from gfra_torch.errors import InputError, reason, require
from gfra_torch.files.comparison import first_difference
from gfra_torch.files.paths import PathLike, require_writable_folder
from gfra_torch.training.data import SimulatedData
from gfra_torch.training.module import UnfoldedModel
from gfra_torch.training.monitor import Monitor
from gfra_torch.training.saving import (
    BEST,
    LAST,
    RESUME,
    SafeCheckpointIO,
    SaveReceivers,
    describe_run,
)

TRAINER_DEFAULTS: dict[str, Any] = {
    # Lightning's "auto" would pick Apple's MPS, which has no complex solves.
    "accelerator": "cpu",
    "max_epochs": 20,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 5,
    "num_sanity_val_steps": 0,
    "enable_checkpointing": False,
    "enable_model_summary": False,
}


def train(model: UnfoldedModel, data: SimulatedData, out: PathLike, **trainer_options: Any) -> Path:
    """Train into a folder, or go on from where a run in it stopped.

    Args:
        trainer_options: Arguments of Lightning's `Trainer`, such as max_epochs and accelerator.

    Returns:
        The best checkpoint, for `gfra.receiver`.
    """
    return fit(build_trainer(Path(out), trainer_options), model, data, Path(out))


def build_trainer(folder: Path, options: dict[str, Any]) -> Trainer:
    """A trainer that logs and saves to the folder. The user's callbacks and loggers are kept."""
    require_writable_folder(folder)
    board = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    ours: dict[str, list[Any]] = {
        "logger": [board],
        "callbacks": [Monitor(board), SaveReceivers(folder)],
        "plugins": [SafeCheckpointIO()],
    }
    options = TRAINER_DEFAULTS | options
    for name, values in ours.items():
        theirs = options.get(name)
        if theirs is not None and not isinstance(theirs, bool):
            values.extend(theirs if isinstance(theirs, list) else [theirs])
    options.update(ours)
    try:
        trainer = Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {reason(error)}") from error
    require(
        trainer.precision in ("32-true", "16-mixed", "bf16-mixed"),
        f"trainer precision {trainer.precision} is not supported: receivers choose single or "
        "double precision for each window themselves",
    )
    require(trainer.max_epochs != 0, "max_epochs must be at least 1")
    return trainer


def fit(trainer: Trainer, model: UnfoldedModel, data: SimulatedData, folder: Path) -> Path:
    """Run the trainer from the folder's saved state, if it has one."""
    saved = _saved_state(folder, describe_run(model, data))
    epochs = saved.get("epoch", -1) + 1
    require(
        trainer.max_epochs is None or not 0 <= trainer.max_epochs < epochs,
        f"{folder} has run {epochs} epochs already, more than max_epochs",
    )
    with warnings.catch_warnings():
        # Simulation is a sliver of a step, so workers rarely help; the rest is not the user's.
        for noise in ("does not have many workers", "LeafSpec", "smaller than the logging"):
            warnings.filterwarnings("ignore", f".*{noise}")
        trainer.fit(model, datamodule=data, ckpt_path=folder / RESUME if epochs else None)
    return folder / BEST


def _saved_state(folder: Path, settings: dict[str, Any]) -> dict[str, Any]:
    if not (folder / RESUME).exists():
        for name in (BEST, LAST):
            require(
                not (folder / name).exists(),
                f"{folder / name} would be overwritten, and there is no {RESUME} to go on from; "
                "choose another folder",
            )
        return {}
    saved = SafeCheckpointIO().load_checkpoint(folder / RESUME)
    difference = first_difference(saved["settings"], settings)
    require(
        difference is None,
        f"{folder} holds a run with other settings ({difference}); choose another folder",
    )
    return saved
