"""What all receivers share: from an observation through `infer` to an estimate."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TypeVar

from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule, is_ours
from gfra_torch.core.errors import plain_number, require, require_number, warn
from gfra_torch.core.estimate import Estimate, with_observation
from gfra_torch.core.observation import (
    SIZES,
    Observation,
    is_directed,
    require_observation,
    sizes_of,
)
from gfra_torch.detection.chunked import ChunkedModule, configured
from gfra_torch.detection.decision import (
    UNHEARD,
    Decision,
    decided,
    require_finite_answer,
    warn_if_impossible,
)
from gfra_torch.detection.inference import Inference, in_order
from gfra_torch.detection.windows import Windows
from gfra_torch.runtime.execution import Request

H = TypeVar("H", bound="Receiver")


class Receiver(ChunkedModule):
    """A detector and channel estimator. A subclass writes `infer`.

    Args:
        decision: Turns the statistic that `infer` returns into scores and offsets.
        threshold: A UE is reported when its score exceeds this.

    Attributes:
        work_bytes: Batches are cut into chunks of about this much work space. By default it is
            None, which means 256 MiB on a CPU, and an eighth of a GPU's memory. Above 4 GiB, it
            also lifts that limit on a batch's estimate and a window's work.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> class Energy(gfra.Receiver):
        ...     def infer(self, windows):
        ...         matched = windows.dictionary.correlate(windows.received)
        ...         return matched.abs().square().sum((1, 3))  # [batch, column]
        >>> Energy()(gfra.Scenario().sample(2).observation).score.shape
        torch.Size([2, 200])
    """

    #: Genies and bounds are handed the truth. No other receiver is.
    reads_truth = False
    #: False for references that are told who is active, and so have no error rates.
    detects = True
    #: Whether it runs where each AP keeps only some links.
    takes_links = False
    #: An unfolded network's fixed algorithm, which takes over the windows that its guard doubts.
    fallback: "Receiver | None" = None
    #: The least and the most of each size in a network's training, where that is known.
    _trained_sizes: Mapping[str, Sequence[int]] = {}
    #: The sizes that its weights may not carry over to.
    _sized_by: tuple[str, ...] = SIZES
    _warns = True
    #: The description of the `Architecture` that built it, if one did.
    _built_from: Mapping[str, object] | None = None

    def __init__(self, decision: nn.Module | None = None, threshold: float = 0.0) -> None:
        super().__init__()
        require_number("threshold", plain_number(threshold), UNHEARD / 2)
        self.decision = Decision() if decision is None else decision
        self.threshold: float = plain_number(threshold)

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor | None] | Tensor:
        """A statistic [batch, column] and the posterior mean [batch, ap, column, antenna].

        A receiver that only detects returns the statistic alone, and may give one for each UE.
        """
        raise NotImplementedError

    def forward(self, observation: Observation) -> Estimate:
        """Who sent, when and over which channels, in the observation's precision and device."""
        return self._estimate(observation, None)

    def set_fallback(self, receiver: "Receiver | None") -> None:
        """Not as a submodule: it has nothing learned, and stays out of the `state_dict`."""
        object.__setattr__(self, "fallback", receiver)

    def models_delays(self) -> bool:
        """Whether it explains delayed pilots, and so is no misfit where there are some."""
        return False

    def informed(self, observation: Observation) -> Observation:
        """The observation with any gains, noise power and activity that it knows itself."""
        return observation

    def require_supported(self, observation: Observation) -> None:
        """Refuse, before any work, windows that it cannot run on."""
        require_observation(observation)
        self._require_links_taken(observation)
        if observation.links is not None:
            for step in self.children():
                if isinstance(step, BaseModule) and not isinstance(step, Receiver):
                    require(
                        step.takes_links,
                        f"{type(step).__name__} needs all links; leave links_per_ap out",
                    )

    def _require_links_taken(self, observation: Observation) -> None:
        require(
            observation.links is None or self.takes_links,
            f"{type(self).__name__} needs all links; with links_per_ap, use evidence, robust or vb",
        )

    def _informed_estimate(self, observation: Observation) -> Estimate:
        """Made on what `informed` adds, and given in the observation's own unit."""
        require_observation(observation)
        informed = self.informed(observation)
        return self._estimate(informed, None).renormalised(informed, observation)

    def _estimate(self, observation: Observation, support: Tensor | None) -> Estimate:
        require_observation(observation)
        self._require_links_taken(observation)
        self._note_sizes(observation)
        name = type(self).__name__
        if self._warns and is_directed(observation) and not self.uses_covariance:
            warn(f"{name} cannot use spatial_covariance, and runs without it; try evidence")
        received = observation.received

        def infer(windows: Windows) -> Inference:
            return Inference.checked(self.infer(windows), windows, name).like(received)

        runtime, found = self._on_chunks(infer, observation, support)
        with runtime.entered():
            joined = in_order([chunk.places for chunk in runtime.chunks], found)
            decide = partial(self._decide, observation, _in_own_noise(joined, observation))
            estimate = runtime.in_precision(received.dtype, self.decision, decide)
        if self._warns and not estimate.score.requires_grad:
            warn_if_impossible(name, observation, estimate)
        return with_observation(estimate, observation)

    def _takes_square_root(self) -> bool:
        """A user's own `infer` may do other arithmetic that needs the digits."""
        return is_ours(type(self).infer) and super()._takes_square_root()

    def _untrained_sizes(self, observation: Observation) -> list[str]:
        sizes = sizes_of(observation)
        return [
            f"{name} is {sizes[name]}, not {low}" + f" to {high}" * (high != low)
            for name, (low, high) in self._trained_sizes.items()
            if name in self._sized_by and not low <= sizes[name] <= high
        ]

    def _has_guard(self) -> bool:
        return self.fallback is not None

    def _note_sizes(self, observation: Observation) -> None:
        if not self._has_guard() and (outside := self._untrained_sizes(observation)):
            warn(
                f"this network was trained for other sizes, and has no fallback, so it may do "
                f"badly: {'; '.join(outside)}"
            )

    def _decide(self, observation: Observation, found: Inference) -> Estimate:
        require_finite_answer(type(self).__name__, found)
        return decided(observation, found, self.decision, self.threshold, self._details)

    def _details(
        self, observation: Observation, found: Inference, offset: Tensor
    ) -> dict[str, Tensor]:
        """Further fields of the estimate. `offset` [batch, ue] is each UE's likeliest."""
        return {}


def as_helper(receiver: H, request: Request) -> H:
    """A receiver for the library's own trials, whose wrong answers are no news to the user."""
    receiver._warns = False
    receiver.work_bytes = request.work_bytes
    return configured(receiver, request.backend, compiler=request.compiler)


def _in_own_noise(found: Inference, observation: Observation) -> Inference:
    """Undo the normalisation by the extra noise."""
    if observation.extra_noise is None:
        return found
    root = (1 + observation.extra_noise).sqrt().to(found[0])
    return found.mapped(
        lambda x: x * root.view(*root.shape, *[1] * (x.ndim - 2)) if x.is_complex() else x
    )
