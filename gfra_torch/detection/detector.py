"""The joint between a detector and all that runs one: decoders, sweeps and the command line."""

from typing import Protocol, runtime_checkable

from torch import Tensor, nn

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.estimate import Estimate, with_observation
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.truth import Truth
from gfra_torch.detection.channel_prior import ChannelPrior
from gfra_torch.detection.ep.evidence import Evidence
from gfra_torch.detection.neural.network import Neural
from gfra_torch.runtime.execution import BackendName


@runtime_checkable
class Detector(Protocol):
    """What a module that finds senders declares. `Receiver` has each member's meaning."""

    threshold: float

    @property
    def reads_truth(self) -> bool: ...

    @property
    def detects(self) -> bool: ...

    def wanted_backend(self) -> BackendName: ...

    def models_delays(self) -> bool: ...

    def informed(self, observation: Observation) -> Observation: ...

    def require_supported(self, observation: Observation) -> None: ...


def prior_of(detector: nn.Module) -> ChannelPrior | None:
    """The channel prior of `evidence`, `robust` or a network; None for other detectors."""
    return detector.channel_prior if isinstance(detector, Evidence | Neural) else None


class _Adopted:
    """A user's plain module as a `Detector`. Whatever it does not declare gets a default."""

    def __init__(self, module: object) -> None:
        self.threshold: float = getattr(module, "threshold", 0.0)
        self.reads_truth: bool = getattr(module, "reads_truth", False)
        self.detects: bool = getattr(module, "detects", True)
        self._informed = getattr(module, "informed", None)

    def wanted_backend(self) -> BackendName:
        return "auto"

    def models_delays(self) -> bool:
        return False

    def informed(self, observation: Observation) -> Observation:
        return observation if self._informed is None else self._informed(observation)

    def require_supported(self, observation: Observation) -> None:
        require_observation(observation)


def declared(module: nn.Module) -> Detector:
    """What a receiver, a pipeline or a user's plain module declares."""
    return module if isinstance(module, Detector) else _Adopted(module)


def run(module: nn.Module, observation: Observation, truth: Truth | None = None) -> Estimate:
    """Call a detector. Only one that declares `reads_truth` is given the truth.

    A module may answer with an `Estimate`, or with one score for each UE.
    """
    detector = declared(module)
    answer = module(observation, truth) if detector.reads_truth else module(observation)
    if isinstance(answer, Estimate):
        return with_observation(answer, observation)
    name = type(module).__name__
    shape = [len(observation), observation.codebook.num_ues]
    if not isinstance(answer, Tensor) or list(answer.shape) != shape or answer.is_complex():
        got = list(answer.shape) if isinstance(answer, Tensor) else type(answer).__name__
        raise InputError(
            f"{name} must return an Estimate, or real scores of shape [batch, ue] = {shape}, "
            f"got {got}"
        )
    score = answer.to(observation.received.real)
    require(score.isfinite().all(), f"{name} returned NaN or infinite scores")
    return Estimate.of_scores(observation, score, score > detector.threshold)
