"""All that decides a run's result, and whether a saved run may go on."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol, runtime_checkable

import torch
from lightning.pytorch import Callback, Trainer, callbacks
from torch import Tensor, nn

from gfra_torch import __version__
from gfra_torch.core.base_module import copied, is_ours
from gfra_torch.core.errors import require, warn
from gfra_torch.core.truth import Batch
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import run
from gfra_torch.io import probe
from gfra_torch.io.identity import fingerprint, first_difference
from gfra_torch.io.networks import Description, looks_drawn
from gfra_torch.io.probe import PROBE_WINDOWS, Verdict
from gfra_torch.simulation.scenario import Scenario
from gfra_torch.training.data import SimulatedData, TrainingData, first_batch, undeclared
from gfra_torch.training.model import UnfoldedModel
from gfra_torch.training.state_files import SavedRun

_OPTIMISER = ("lr", "betas", "momentum", "weight_decay")

# Lightning's callbacks that change the weights, as far as its version has them. Others are taken to
# watch, log or stop.
_STEERING: dict[str, type[Callback]] = {
    name: kind
    for name, kind in vars(callbacks).items()
    if name
    in (
        "GradientAccumulationScheduler",
        "StochasticWeightAveraging",
        "WeightAveraging",
        "BaseFinetuning",
        "ModelPruning",
    )
}
_IDLE = ("training", "trainer", "num_workers", "draw", "mixture", "own_fusion")


def record_run(model: UnfoldedModel, data: TrainingData) -> Tensor:
    """The answer to save. It is empty where the model is random, or runs only in a trainer."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Lightning's, on logging without a trainer
        try:
            return probe.record(_probe_of(_twin(model), data))
        except Exception:  # a subclass's step may need anything of its trainer
            return torch.empty(0)


def compare_run(
    model: UnfoldedModel, data: TrainingData, weights: Mapping[str, Tensor], saved: Tensor
) -> Verdict:
    """Whether the model, with the saved run's weights, gives that run's answer."""
    if not saved.numel():
        return Verdict.UNSURE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            twin = _twin(model)
            twin.load_state_dict(weights)
            return probe.compare(saved, _probe_of(twin, data))
        except Exception:  # the saved run's model did not fail
            return Verdict.OTHER


def _twin(model: UnfoldedModel) -> UnfoldedModel:
    return configured(copied(model), "torch").cpu()


def _probe_of(twin: UnfoldedModel, data: TrainingData) -> probe.Ask:
    """The scores, the training loss and the optimiser's constants."""
    batch = first_batch(data)[:PROBE_WINDOWS]
    constants = torch.tensor(_constants(twin.configure_optimizers()))

    state = copied(twin.state_dict())

    def ask(way: int) -> Tensor:
        twin.load_state_dict(state)  # a step moves running statistics on
        nudged = Batch(probe.nudged(batch.observation, way), batch.truth)
        step: Tensor | Mapping[str, Tensor] = twin.train().training_step(nudged, 0)
        loss = step if isinstance(step, Tensor) else step["loss"]
        scores = probe.answer_of(run(twin.eval().network, nudged.observation))
        shared = torch.cat([loss.reshape(1).float(), (constants + 1e-30).log()])
        return torch.cat([scores, shared.expand(len(scores), -1)], 1)

    return ask


def _constants(configured: object) -> list[float]:
    """Of the optimisers, in any of the forms that Lightning takes them in."""
    if isinstance(configured, torch.optim.Optimizer):
        groups = configured.param_groups
        return _constants([[group.get(name) for name in _OPTIMISER] for group in groups])
    if isinstance(configured, Mapping | list | tuple):
        parts = configured.values() if isinstance(configured, Mapping) else configured
        return [value for part in parts for value in _constants(part)]
    return [float(configured)] if isinstance(configured, int | float) else []


@runtime_checkable
class _Drawn(Protocol):
    """PyTorch's layers that draw their starting weights at random."""

    def reset_parameters(self) -> None: ...


def describe_run(
    trainer: Trainer, own: list[Callback], model: UnfoldedModel, data: TrainingData
) -> dict[str, Mapping[str, object]]:
    """The settings that a resumed run must share with the one that it continues.

    Args:
        own: The trainer's callbacks.
    """
    settings = {
        "gradient_clip_val": trainer.gradient_clip_val,
        "gradient_clip_algorithm": trainer.gradient_clip_algorithm,
        "accumulate_grad_batches": trainer.accumulate_grad_batches,
        "precision": trainer.precision,
        "world_size": trainer.world_size,
        "limit_train_batches": trainer.limit_train_batches,
        "limit_val_batches": trainer.limit_val_batches,
        "overfit_batches": undeclared(trainer).overfit_batches,
        "val_check_interval": trainer.val_check_interval,
        "check_val_every_n_epoch": trainer.check_val_every_n_epoch,
        "fast_dev_run": undeclared(trainer).fast_dev_run,
    }
    steering = [
        (name, _attributes(callback))
        for callback in own
        for name, kind in _STEERING.items()
        if isinstance(callback, kind)
    ]
    parts = {
        "network": Description.of(model.network, model.architecture).attributes,
        "trainable weights": _trainable(model),
        "attributes of the model": "" if type(model) is UnfoldedModel else _attributes(model),
        "attributes of the data": "" if is_ours(type(data)) else _attributes(data),
        "callbacks": fingerprint(steering),
    }
    return {
        "model": model.describe(),
        "data": data.describe(),
        "trainer": {name: str(value) for name, value in settings.items()},
        "parts": parts,
    }


def describe_start(model: nn.Module) -> dict[str, str]:
    """Digests of the starting weights: those that PyTorch's layers drew at random, the rest, and
    of the rest those that a user's own modules cannot have drawn."""
    drawn = {
        f"{name}.{key}"
        for name, part in model.named_modules()
        for key, weight in part.named_parameters(recurse=False)
        if weight.requires_grad and isinstance(part, _Drawn)
    }
    state = model.state_dict()
    parts = model.named_modules(remove_duplicate=False)
    ours = {name for name, part in parts if is_ours(type(part))}
    may_be_random = {
        key
        for key, weight in state.items()
        if key.rpartition(".")[0] not in ours and looks_drawn(weight)
    }
    return {
        "typed": fingerprint({k: v for k, v in state.items() if k not in drawn | may_be_random}),
        "set": fingerprint({k: v for k, v in state.items() if k not in drawn}),
        "drawn": fingerprint({k: v for k, v in state.items() if k in drawn}),
    }


def require_same_run(
    folder: Path,
    saved: SavedRun,
    run: SavedRun,
    starts: list[dict[str, str]],
    model: UnfoldedModel,
    data: TrainingData,
) -> None:
    """Refuse a saved run that is another's. `starts` are the model's candidates for its start."""
    settings = {**run.settings, "code": {"trainable weights": _trainable(model)}}
    old = saved.settings
    known = {key: settings[key] for key in old}  # an early run kept fewer
    difference = first_difference(_unnamed(old), _unnamed(known))
    start = saved.start
    fixed = "typed" if start and "typed" in start else "set"  # an early run has only the latter
    if difference is None and start and all(start[fixed] != own[fixed] for own in starts):
        difference = "it started from other weights; if yours are random, call torch.manual_seed"
    difference = difference or _probed(folder, saved, model, data)
    require(
        difference is None,
        f"{folder} holds a run with other settings ({difference}); choose another folder",
    )
    if start and not any(start.items() <= own.items() for own in starts):
        warn(
            f"{folder} started from other random weights than this model's, and goes "
            "on from its own"
        )
    if saved.max_epochs not in (None, run.max_epochs):
        warn(
            f"{folder} was planned for {saved.max_epochs} epochs, so its learning rates so far "
            f"are not those of a run of {run.max_epochs}"
        )


def _probed(folder: Path, saved: SavedRun, model: UnfoldedModel, data: TrainingData) -> str | None:
    """Words for what the probe finds changed. Where it cannot tell, it warns."""
    if saved.weights is None:  # no epoch has ended
        return None
    shapes = [{k: v.shape for k, v in x.items()} for x in (saved.weights, model.state_dict())]
    if shapes[0] != shapes[1]:
        return "the model has other weights"
    if saved.probe is None:
        drawn_from = data.mixture.scenario if isinstance(data, SimulatedData) else None
        kinds = type(model), type(data), type(drawn_from)
        steps = Description.of(model.network, model.architecture).own_steps
        if steps or kinds != (UnfoldedModel, SimulatedData, Scenario):
            warn(f"{folder} holds no probe, so your own classes are taken to be the same")
        return None
    verdict = compare_run(model, data, saved.weights, saved.probe)
    if verdict is Verdict.UNSURE:
        warn(f"{folder} is of a model that is random or needs its trainer; it is taken to be this")
    elif verdict is Verdict.OTHER and saved.probed_by == __version__:
        return "its first batch gives other scores, another loss or another optimiser"
    elif verdict is Verdict.OTHER:
        warn(
            f"{folder} was begun by gfra_torch {saved.probed_by}, where its first batch gave "
            "other scores or another loss; it goes on all the same"
        )
    return None


def _unnamed(settings: Mapping[str, Mapping[str, object]]) -> dict[str, object]:
    """The name of a fusion's class does not count."""
    model = settings["model"]
    return {**settings, "model": {**model, "own_fusion": model.get("own_fusion") is not None}}


def _trainable(model: nn.Module) -> str:
    return fingerprint([name for name, weight in model.named_parameters() if weight.requires_grad])


def _attributes(instance: object) -> str:
    """A digest of the public attributes' numbers, which a later epoch may be the first to use."""
    public = {k: v for k, v in vars(instance).items() if not k.startswith("_") and k not in _IDLE}
    return fingerprint(sorted(public.items()))
