"""A front end, a detector and a decoder as one module."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar, cast, runtime_checkable

import torch
from torch import Tensor, nn

from gfra_torch.core.base_module import is_ours
from gfra_torch.core.errors import require
from gfra_torch.core.estimate import Delivery, Estimate
from gfra_torch.core.links import local_columns
from gfra_torch.core.observation import Observation, require_observation
from gfra_torch.core.tensors import along
from gfra_torch.detection.chunked import configured, request_of
from gfra_torch.detection.detector import declared, run
from gfra_torch.detection.receiver import Receiver
from gfra_torch.pipeline.dc_offset import DcOffsets, dc_offsets, remove_dc
from gfra_torch.pipeline.front_end import FrontEnd, Restores
from gfra_torch.pipeline.wrapper import Wrapper, require_memoryless
from gfra_torch.runtime.execution import BackendName, require_backend

P = TypeVar("P", bound="Pipeline")
FindOffsets = Callable[[Observation], DcOffsets]


def on_links(estimate: Estimate, made_on: Observation, wanted: Observation) -> Estimate:
    """The links that `made_on` left out get zeros."""
    if made_on.links is wanted.links:
        return estimate
    codebook = wanted.codebook
    shape = *wanted.received.shape[:2], codebook.num_ues
    every = torch.arange(shape[2], device=wanted.device).expand(shape)
    had = every if made_on.links is None else made_on.links
    ues = every if wanted.links is None else wanted.links
    slots = torch.arange(had.shape[-1], device=had.device).expand_as(had)
    slot = torch.full_like(every, -1).scatter(2, had, slots).gather(2, ues)

    old = local_columns(codebook, had)
    new = local_columns(codebook, ues)
    column_slot = slot.gather(2, new.slot)
    column = old.first.gather(2, column_slot.clamp_min(0)) + codebook.column_offset[new.column]
    column = column.where(new.in_use & (column_slot >= 0), -1)
    changes = {"channels": _taken(estimate.channels, slot)}
    if estimate.has_offsets:
        changes["mean"] = _taken(estimate.mean, column)
        changes["mode_mean"] = _taken(estimate.mode_mean, column)
    if estimate.tap_shares.numel():
        changes["tap_shares"] = _taken(estimate.tap_shares, slot)
    return dataclasses.replace(estimate, **changes)


def _taken(values: Tensor, index: Tensor) -> Tensor:
    """Each AP's rows at `index` [batch, ap, row], and zeros where that is −1."""
    there = (index >= 0).view(*index.shape, *[1] * (values.ndim - 3))
    return along(values, index.clamp_min(0)) * there


class Decoder(Protocol):
    """Delivers packets, from what the detector saw and found. It may run the detector again."""

    def require_supported(self, observation: Observation) -> None: ...

    def __call__(
        self, observation: Observation, estimate: Estimate, detector: nn.Module, /
    ) -> Delivery: ...


@runtime_checkable
class Chooses(Protocol):
    """A detector that stands for one of several, and picks it by the samples."""

    def chosen(self, observation: Observation) -> nn.Module: ...


class Pipeline(Wrapper, forwards=True):
    """Observation → front end → detector → decoder. Each stage knows only the type that it gets.

    The estimate is in the unit, and on the links, of the observation that was passed in. The
    settings of the detector and the decoder, such as `work_bytes`, can be read and set here too.
    Args:
        detector: A receiver, or any module that returns an `Estimate` or a score for each UE.
        front_end: Functions from `Observation` to `Observation`. Each runs once, in this order.
        decoder: If given, the result is a `Delivery`, with no gradients.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> batch = gfra.Scenario(num_aps=8, num_ues=40, num_active=4).sample(2)
        >>> receiver = gfra.Pipeline(gfra.Evidence(), [gfra.remove_dc])
        >>> receiver.num_iterations = 30
        >>> torch.equal(receiver(batch.observation).active, batch.truth.active)
        True
    """

    def __init__(
        self,
        detector: nn.Module,
        front_end: Iterable[FrontEnd] = (),
        decoder: Decoder | None = None,
    ) -> None:
        super().__init__()
        require(
            isinstance(detector, nn.Module),
            f"detector must be a receiver, such as gfra.receiver(name), got {detector!r}",
        )
        require(isinstance(front_end, Iterable), "front_end must be a list of steps")
        if decoder is not None:
            require_memoryless(detector, "a packet receiver; put it around that")
        self.front_end = tuple(front_end)
        self.detector = detector
        self.decoder = decoder
        for step in self.front_end:
            require(callable(step), f"a front-end step must be a function, got {step!r}")
        if modules := [step for step in self.front_end if isinstance(step, nn.Module)]:
            self._modules["front_end_modules"] = nn.ModuleList(
                modules
            )  # so that they move and train

    def _within(self) -> tuple[str, ...]:
        return "detector", "decoder"

    @property
    def work_bytes(self) -> int | None:
        """That of every receiver within."""
        return request_of(self).work_bytes

    @work_bytes.setter
    def work_bytes(self, value: int | None) -> None:
        for part in self.modules():
            if isinstance(part, Receiver):
                part.work_bytes = value

    @property
    def threshold(self) -> float:
        """The detector's."""
        return declared(self.detector).threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        object.__setattr__(self.detector, "threshold", value)

    @property
    def reads_truth(self) -> bool:
        """False: no stage is handed the truth."""
        return False

    @property
    def detects(self) -> bool:
        """Whether it has error rates."""
        return True

    def use_backend(self: P, backend: BackendName) -> P:
        """As for a `Receiver`."""
        require_backend(backend)
        return configured(self, backend)

    def wanted_backend(self) -> BackendName:
        """The detector's."""
        return declared(self.detector).wanted_backend()

    def models_delays(self) -> bool:
        """Whether the detector does."""
        return declared(self.detector).models_delays()

    def informed(self, observation: Observation) -> Observation:
        """The observation with what the detector knows itself, such as a site's gains."""
        return declared(self.detector).informed(observation)

    def stages(self) -> tuple[tuple[FrontEnd, ...], nn.Module]:
        """All front-end steps, those of a pipeline within too, and the detector behind them."""
        inner = self.detector
        if isinstance(inner, Pipeline) and is_ours(type(inner)) and inner.decoder is None:
            steps, detector = inner.stages()
            return (*self.front_end, *steps), detector
        return self.front_end, inner

    def prepared(self, observation: Observation) -> Observation:
        """The observation as the detector and the decoder see it."""
        return self.fitted_steps(observation)[1]

    def fitted_steps(
        self, observation: Observation, offsets_of: FindOffsets = dc_offsets
    ) -> tuple[list[FrontEnd], Observation]:
        """The front end with these windows' offsets in place of `remove_dc`, and its output."""
        require_observation(observation)
        require(
            not declared(self.detector).reads_truth,
            "a genie or a bound is no detector for packets, and has no front end",
        )
        observation = self.informed(observation)
        steps: list[FrontEnd] = []
        for step in self.stages()[0]:
            count = len(observation)
            steps.append(offsets_of(observation) if step is remove_dc else step)
            observation = steps[-1](observation)
            require(
                isinstance(observation, Observation) and len(observation) == count,
                f"a front-end step must return an Observation of the same windows; {step} did not",
            )
        return steps, observation

    @property
    def learns_from_batch(self) -> bool:
        """Whether a stage of ours finds something out from all windows of a call together."""
        steps, detector = self.stages()
        return any(step is remove_dc for step in steps) or chooses(detector)

    def fitted_to(
        self, observation: Observation, offsets_of: FindOffsets = dc_offsets
    ) -> "Pipeline":
        """The same stages, with what they find out from a batch fixed by these windows."""
        steps, detector, _ = self._fitted(observation, offsets_of)
        return Pipeline(detector, steps, self.decoder)

    def _fitted(
        self, observation: Observation, offsets_of: FindOffsets = dc_offsets
    ) -> tuple[list[FrontEnd], nn.Module, Observation]:
        steps, seen = self.fitted_steps(observation, offsets_of)
        detector = self.stages()[1]
        if not chooses(detector):
            return steps, detector, seen
        choice = as_pipeline(cast(Chooses, detector).chosen(seen))  # it may bring steps of its own
        own, seen = choice.fitted_steps(seen)
        return steps + own, choice.detector, seen

    def require_supported(self, observation: Observation) -> None:
        """Refuse, before any work, windows that a stage cannot run on."""
        seen = self.prepared(observation)
        declared(self.stages()[1]).require_supported(seen)
        if self.decoder is not None:
            self.decoder.require_supported(seen)

    def forward(self, observation: Observation) -> Estimate:
        """The detector's estimate or, with a decoder, the packets too."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.decoder is None):
            steps, detector, seen = self._fitted(observation)
            if self.decoder is None:
                found = run(detector, seen)
            else:
                self.decoder.require_supported(seen)
                found = self.decoder(seen, run(detector, seen), detector)
            for step in reversed(steps):
                found = step.restored(found) if isinstance(step, Restores) else found
        return on_links(found, seen, observation).renormalised(seen, observation)


def chooses(detector: nn.Module) -> bool:
    """By its class, as a pipeline lends its detector's names."""
    return issubclass(type(detector), Chooses)


def as_pipeline(module: nn.Module) -> Pipeline:
    """A pipeline as it is, and a lone detector as one."""
    return module if isinstance(module, Pipeline) else Pipeline(module)
