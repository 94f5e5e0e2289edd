"""Setting up a run in a folder, and starting or resuming it."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from gfra_torch import __version__
from gfra_torch.core.devices import cuda_left_alone
from gfra_torch.core.errors import InputError, reason, require, warn
from gfra_torch.core.options import checked
from gfra_torch.core.plain import Untyped, called
from gfra_torch.detection.architecture import Architecture, Network
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import run
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.io.migrations import optimise_idle_constants
from gfra_torch.io.networks import Description, require_savable
from gfra_torch.io.paths import PathLike, as_path, claimed, require_writable_folder
from gfra_torch.runtime.execution import Compiler
from gfra_torch.training.data import TrainingData, first_batch, undeclared
from gfra_torch.training.identity import describe_run, describe_start, require_same_run
from gfra_torch.training.machine import OneSlurmTask, plain_endings, require_room
from gfra_torch.training.model import Start, UnfoldedModel
from gfra_torch.training.monitor import Monitor
from gfra_torch.training.own_data import LoadedData, Loader
from gfra_torch.training.saving import BEST, LAST, RESUME, SaveReceivers, run_settings
from gfra_torch.training.state_files import SafeCheckpointIO, SavedRun

TRAINER_DEFAULTS: dict[str, object] = {
    # Lightning's "auto" would pick Apple's MPS, which has no complex solves.
    "accelerator": "cpu",
    # Lightning's "auto" would take every GPU of the machine. See `_devices`.
    "devices": "usual",
    "max_epochs": 20,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 5,
    "num_sanity_val_steps": 0,
    "enable_checkpointing": False,
    "enable_model_summary": False,
}


@checked
def train(
    model: UnfoldedModel,
    data: TrainingData | Loader,
    out: PathLike,
    *,
    validation: Loader | None = None,
    **trainer_options: object,
) -> Path:
    """Train into a folder, or go on from where a run in it stopped.

    Args:
        data: `SimulatedData`, `RecordedData`, or a `DataLoader` that yields a `Batch` at a time.
        validation: Beside a loader, another one. By default the last tenth of the first one's data
            set is held out.
        trainer_options: Arguments of Lightning's `Trainer`, such as max_epochs and accelerator.

    Returns:
        The best checkpoint, for `gfra.receiver`.

    Example:
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(num_aps=8, num_ues=40, num_active=4)
        >>> data = gfra.SimulatedData(scenario, steps_per_epoch=2, validation_batches=1)
        >>> model = gfra.UnfoldedModel(gfra.Architecture("evidence", num_layers=2))
        >>> best = gfra.train(model, data, "run", max_epochs=1, enable_progress_bar=False)
        untrained: loss ...
        >>> gfra.receiver(best).num_iterations
        2
    """
    if isinstance(data, DataLoader):
        require(isinstance(validation, DataLoader | None), "validation must be a DataLoader")
        limit = trainer_options.get("limit_train_batches")
        data = LoadedData(data, validation, limit if isinstance(limit, int) else None)
    else:
        require(
            isinstance(data, TrainingData),
            f"data must be SimulatedData, RecordedData or a DataLoader, got {type(data).__name__}",
        )
        require(validation is None, f"validation has no effect beside {type(data).__name__}")
    folder = as_path(out)
    settings = partial(run_settings, folder, model, data, TRAINER_DEFAULTS | trainer_options)
    return fit(build_trainer(folder, trainer_options), model, data, folder, settings)


def build_trainer(folder: Path, options: dict[str, object]) -> Trainer:
    """A trainer that logs and saves to the folder. The user's callbacks and loggers are kept."""
    require_writable_folder(folder)
    board = TensorBoardLogger(folder, name="trained", version="", default_hp_metric=False)
    ours: dict[str, list[object]] = {
        "logger": [board],
        "callbacks": [Monitor(board), SaveReceivers(folder)],
        "plugins": [SafeCheckpointIO()],
    }
    # Lightning resumes from any requeue file in its root folder, whosever it is.
    options = TRAINER_DEFAULTS | options | {"default_root_dir": folder}
    require(not options.get("barebones"), "trainer: barebones would switch off saving and logging")
    for name, values in ours.items():
        theirs = options.get(name)
        if theirs is not None and not isinstance(theirs, bool):
            values.extend(theirs if isinstance(theirs, list | tuple) else [theirs])
    options.update(ours)
    options["enable_checkpointing"] = options["enable_checkpointing"] or any(
        isinstance(c, Checkpoint) for c in ours["callbacks"]
    )
    if options["devices"] == "usual":
        options["devices"] = _devices(folder, options)
    devices = str(options["devices"])
    alone = options.get("num_nodes", 1) == 1 and (
        devices == "1" or (devices == "auto" and options["accelerator"] == "cpu")
    )
    if (
        alone
        and OneSlurmTask.detect()
        and not any(isinstance(p, ClusterEnvironment) for p in ours["plugins"])
    ):
        ours["plugins"].append(OneSlurmTask())
    try:
        trainer = called(Trainer, options)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(f"trainer: {reason(error)}") from error
    require(
        trainer.precision in ("32-true", "16-mixed", "bf16-mixed"),
        f"trainer precision {trainer.precision} is not supported: receivers choose single or "
        "double precision for each window themselves",
    )
    require(trainer.max_epochs != 0, "max_epochs must be at least 1")
    require(
        trainer.max_steps != 0 and trainer.limit_train_batches != 0,
        "trainer: there is no step to take",
    )
    return trainer


def _devices(folder: Path, options: dict[str, object]) -> int | str:
    """One, unless a strategy or further nodes are named, or the folder's run began on several."""
    is_spread = options.get("strategy", "auto") != "auto" or options.get("num_nodes", 1) != 1
    if (
        not is_spread
        and options["accelerator"] != "cpu"
        and (saved := SavedRun.read(folder / RESUME))
    ):
        is_spread = saved.settings.get("trainer", {}).get("world_size", "1") != "1"
    return "auto" if is_spread else 1


def fit(
    trainer: Trainer,
    model: UnfoldedModel,
    data: TrainingData,
    folder: Path,
    settings: Callable[[], dict[str, object]] | None = None,
) -> Path:
    """Run the trainer from the folder's saved state, if any. `settings` are saved beside it."""
    configured(model, compiler=Compiler.for_long_work())
    if trainer.strategy.root_device.type == "cpu":
        require_room(model, data)
    _prepare(model, data)
    saver = next(c for c in undeclared(trainer).callbacks if isinstance(c, SaveReceivers))
    saver.settings = settings
    # The other ranks run this too, in processes that the first one starts.
    first = trainer.world_size == 1 or rank_zero_only(lambda: True)()
    with (
        claimed(folder, "training") if first else nullcontext(),
        plain_endings(folder),
        cuda_left_alone(trainer.strategy.root_device),
        warnings.catch_warnings(),
    ):
        epochs, saver.run = _saved_run(trainer, model, data, folder)
        require(
            trainer.max_epochs is None or not 0 <= trainer.max_epochs < epochs,
            f"{folder} has run {epochs} epochs already, more than max_epochs",
        )
        # These are not the user's to mend.
        idle = ["LeafSpec", "smaller than the logging", "across ranks is zero"]
        idle.append("does not have many workers")  # the data has as many as it can use
        for noise in idle:
            warnings.filterwarnings("ignore", f".*{noise}")
        try:
            trainer.fit(model, datamodule=data, ckpt_path=folder / RESUME if epochs else None)
        except MisconfigurationException as error:
            raise InputError(f"trainer: {reason(error)}") from error
    return folder / BEST


def _prepare(model: UnfoldedModel, data: TrainingData) -> None:
    """Give lazy layers their sizes, and refuse what could not be saved."""
    network = model.network
    if any(map(is_lazy, network.state_dict().values())):
        was_training = network.training
        with torch.no_grad(), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(data.seed)  # the same start on each rank
            run(network.eval(), first_batch(data).to(model.device).observation)
        network.train(was_training)
    own = Description.of(network, model.architecture).own_steps
    require_savable(network, own, lambda: first_batch(data).observation)


def _saved_run(
    trainer: Trainer, model: UnfoldedModel, data: TrainingData, folder: Path
) -> tuple[int, dict[str, object]]:
    """The epochs that the folder has run, and what identifies its run from here on."""
    saved = SavedRun.read(folder / RESUME)
    if saved and saved.weights is not None:
        _take_saved_network(folder, saved, model)
    data.settle(trainer.strategy.root_device, saved.settings.get("data", {}) if saved else None)
    start = describe_start(model)
    ours = SavedRun(
        describe_run(trainer, undeclared(trainer).callbacks, model, data), start, trainer.max_epochs
    )
    epochs = saved.epochs if saved else 0
    receivers = [name for name in (BEST, LAST) if (folder / name).exists()]
    require(
        saved or not receivers,
        f"{folder / (receivers or [BEST])[0]} would be overwritten, and there is no {RESUME} to go "
        "on from; choose another folder",
    )
    require(
        not any(folder.glob("hpc_ckpt_*")),
        f"{folder} holds another run's SLURM requeue file; choose another folder",
    )
    # A model that was stopped and is passed again has moved on from the weights that it began with.
    begun = model._starts.get(folder.resolve())
    if saved and (epochs or receivers):
        starts = [start] if begun is None else [start, begun.digests]
        require_same_run(folder, saved, ours, starts, model, data)
    if begun is None:
        digests = (saved.start if saved and epochs else None) or start
        begun = model._starts[folder.resolve()] = Start(digests, copy.deepcopy(model.state_dict()))
    elif not epochs:
        model.load_state_dict(begun.weights)
    begun_by = saved.begun_by if saved and epochs else __version__
    return epochs, replace(ours, start=begun.digests, begun_by=begun_by).identity()


def _take_saved_network(folder: Path, saved: SavedRun, model: UnfoldedModel) -> None:
    """Give the model the network that its run began with, where an upgrade has changed what the
    user left to us: a shipped network's weights, or the default of `any_array`."""
    stated, network = model.architecture, model.network
    if not (isinstance(stated, Architecture) and isinstance(network, Network)):
        return
    began = saved.architecture
    later: Untyped = {"any_array": None, "guarded": False}
    if isinstance(began, Architecture) and replace(began, **later) == replace(stated, **later):
        if model._is_shipped and saved.begun_by != __version__:
            if began.describe() != stated.describe():
                built = began.build(gradient_checkpointing=network.gradient_checkpointing)
                built.work_bytes = network.work_bytes
                model.network = built.use_backend(network.wanted_backend())
                model.architecture = began
            if saved.start is not None:
                weights = copy.deepcopy(model.state_dict())
                model._starts[folder.resolve()] = Start(saved.start, weights)
        elif stated.any_array is None and began.any_array is False and isinstance(network, Robust):
            del network.ap_fit  # or the empty place would stay among its modules
            network.ap_fit = None
            model.architecture = began
        if model.architecture.describe() != stated.describe():
            warn(f"{folder} was begun as {began}, and goes on so; a new run would differ")
    num_missing = saved.num_optimised - len(model._trained())
    optimise_idle_constants(model.network, stated.trainable, num_missing)
