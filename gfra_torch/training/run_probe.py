"""The probe of a training run: what its model makes of its first batch."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from gfra_torch.core.base_module import copied
from gfra_torch.core.truth import Batch
from gfra_torch.detection.chunked import configured
from gfra_torch.detection.detector import run
from gfra_torch.io import probe
from gfra_torch.io.probe import PROBE_WINDOWS, Verdict
from gfra_torch.training.simulated_data import SimulatedData, first_batch
from gfra_torch.training.unfolded_model import UnfoldedModel

_OPTIMISER = ("lr", "betas", "momentum", "weight_decay")


def record_run(model: UnfoldedModel, data: SimulatedData) -> Tensor:
    """The answer to save. It is empty where the model is random, or runs only in a trainer."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Lightning's, on logging without a trainer
        try:
            return probe.record(_probe_of(_twin(model), data))
        except Exception:  # a subclass's step may need anything of its trainer
            return torch.empty(0)


def compare_run(
    model: UnfoldedModel, data: SimulatedData, weights: Mapping[str, Tensor], saved: Tensor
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


def _probe_of(twin: UnfoldedModel, data: SimulatedData) -> probe.Ask:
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
