"""What all receivers share: from an observation through `infer` to an estimate."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TypeVar

from torch import Tensor, nn

from gfra_torch.core.base_module import BaseModule, has_own_code, is_ours, parts_of, weights_of
from gfra_torch.core.errors import InputError, plain_number, require, require_number, warn
from gfra_torch.core.estimate import Estimate, answering
from gfra_torch.core.limits import require_memory, require_work_space
from gfra_torch.core.links import at_links, own_columns
from gfra_torch.core.observation import (
    SIZES,
    Observation,
    has_link,
    is_directed,
    require_observation,
    sizes_of,
)
from gfra_torch.core.tensors import along, are_plain
from gfra_torch.detection.activity_prior import CERTAIN
from gfra_torch.detection.decision import UNHEARD, Decision
from gfra_torch.detection.inference import Inference, in_order
from gfra_torch.detection.plausibility import warn_if_impossible
from gfra_torch.detection.posterior.gamp import GampKernel
from gfra_torch.detection.posterior.kernel import Kernel
from gfra_torch.detection.posterior.spatial import numbers_in_space
from gfra_torch.detection.windows import Windows
from gfra_torch.ops.backend import Operation, Task
from gfra_torch.ops.choice import choose, resolved
from gfra_torch.runtime.compiler import Compiler
from gfra_torch.runtime.execution import BackendName, Chunk, Request, Runtime, Work, require_backend
from gfra_torch.runtime.precision import Tier

T = TypeVar("T")
H = TypeVar("H", bound="Receiver")
R = TypeVar("R", bound=nn.Module)


class Receiver(BaseModule):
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
    #: Whether it reads a spatial covariance. If not, it says so when it is given one.
    uses_covariance = False
    _backend: BackendName = "auto"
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
        self.work_bytes: int | None = None

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor | None] | Tensor:
        """A statistic [batch, column] and the posterior mean [batch, ap, column, antenna].

        A receiver that only detects returns the statistic alone, and may give one for each UE.
        """
        raise NotImplementedError

    def forward(self, observation: Observation) -> Estimate:
        """Who sent, when and over which channels, in the observation's precision and device."""
        return self._estimate(observation, None)

    def use_backend(self: R, backend: BackendName) -> R:
        """Ask for "torch", "compiled" or "triton", or leave it to "auto". An estimate says which
        ran."""
        require_backend(backend)
        return configured(self, backend)

    def wanted_backend(self) -> BackendName:
        """What `use_backend` asked for."""
        return self._backend

    @cached_property
    def _compiler(self) -> Compiler:
        return Compiler()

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
        return answering(estimate, observation)

    def _on_chunks(
        self, job: Callable[[Windows], T], observation: Observation, support: Tensor | None = None
    ) -> tuple[Runtime, list[T]]:
        """`job` of each chunk of windows, in the precision and with the back end that suit it."""
        width, numbers = self._sizes(observation)
        parts = parts_of(self)
        given = [v for v in vars(observation).values() if isinstance(v, Tensor)]
        is_plain = are_plain(*given, observation.codebook.matrix, *weights_of(parts))
        # The square-root form is PyTorch's. The other back ends are faster in double precision.
        in_pytorch = resolved(self._backend, observation.device) == "torch"
        square_root = in_pytorch and not is_plain and self._takes_square_root()
        work = Work(numbers, self._usual_rounds(), is_plain, has_own_code(parts), square_root)
        runtime = Runtime.resolve(self._request(), observation, work)
        task = self._task(observation, parts)._replace(may_compile=runtime.may_compile)

        def on(chunk: Chunk) -> T:
            dtype, is_loud = chunk.tier.dtype, chunk.tier is Tier.LOUD
            backend = choose(self._backend, task._replace(dtype=dtype, needs_square_root=is_loud))
            windows = Windows.of(observation, chunk, backend, support, width)
            return runtime.in_precision(dtype, self, partial(job, windows))

        with runtime.entered():
            return runtime, runtime.run(on)

    def _request(self) -> Request:
        return Request(self._backend, self.work_bytes, self._compiler)

    def _space(self, observation: Observation) -> int:
        return self._request().space(observation.device)

    def _task(self, observation: Observation, parts: Sequence[nn.Module]) -> Task:
        """What a back end has to know of this receiver's work. Its kernels say what it repeats."""
        operation: Operation | None = None
        why_not = f"{type(self).__name__} holds no Kernel, and so has no compiled form"
        for part in parts:
            if isinstance(part, GampKernel):
                operation = operation or "gamp"
            elif isinstance(part, Kernel) and part.form == "auto":
                operation = "posterior"
            elif isinstance(part, Kernel):
                why_not = f"the kernel's form is {part.form}"
        received = observation.received
        _, num_aps, length, num_antennas = received.shape
        return Task(
            operation,
            received.device,
            received.dtype,
            num_aps,
            length,
            num_antennas,
            observation.codebook.num_columns,
            has_links=observation.links is not None,
            why_not=why_not,
        )

    def _takes_square_root(self) -> bool:
        """Whether loud windows may stay in single precision. Only the exact kernel can see to that,
        and a user's own `infer` may do other arithmetic that needs the digits."""
        kernels = [part for part in self.children() if isinstance(part, Kernel)]
        return is_ours(type(self).infer) and [kernel.form for kernel in kernels] == ["auto"]

    def _untrained_sizes(self, observation: Observation) -> list[str]:
        sizes = sizes_of(observation)
        return [
            f"{name} is {sizes[name]}, not {low}" + f" to {high}" * (high != low)
            for name, (low, high) in self._trained_sizes.items()
            if name in self._sized_by and not low <= sizes[name] <= high
        ]

    def _note_sizes(self, observation: Observation) -> None:
        if outside := self._untrained_sizes(observation):
            warn(
                f"this network was trained for other sizes, and may do badly: {'; '.join(outside)}"
            )

    def _usual_rounds(self) -> int:
        """About how often a call runs the kernel."""
        return 15

    def _modes_per_column(self) -> int:
        """Waveforms for each column that the estimate keeps beside its single tap."""
        return 0

    def _sizes(self, observation: Observation) -> tuple[int, int]:
        """Columns at each AP, and the real numbers that the work on one window takes."""
        batch, num_aps, length, num_antennas = observation.received.shape
        codebook = observation.codebook
        links = observation.links
        modes = self._modes_per_column()
        width = (
            codebook.num_columns
            if links is None
            else int(codebook.num_offsets[links].sum(-1).max())
        )
        row_bytes = batch * num_aps * num_antennas * observation.received.element_size()
        require_memory(
            f"the estimate of {batch} windows",
            row_bytes * (2 * width * (1 + modes) + min(width, codebook.num_ues)),
            "pass fewer windows at a time",
            self._space(observation),
        )
        numbers = num_aps * (width * max(1, modes) * (24 + 12 * num_antennas) + 12 * length**2)
        if is_directed(observation) and self.uses_covariance:
            numbers = num_antennas * numbers // 2 + num_aps * numbers_in_space(
                width, length, num_antennas, modes
            )
        require_memory(
            "the work on one window",
            8 * numbers,
            "use fewer APs, UEs or offsets, or set links_per_ap",
            self._space(observation),
        )
        return width, numbers

    def _require_finite(self, statistic: Tensor, mean: Tensor) -> None:
        finite = statistic.isfinite().all(1) & mean.sum((1, 2, 3)).isfinite()
        if not finite.all():
            raise InputError(
                f"{type(self).__name__} diverged on window {int((~finite).nonzero()[0])}; check "
                "that gains and noise_power describe the samples, or use another receiver"
            )

    def _decide(self, observation: Observation, found: Inference) -> Estimate:
        statistic, mean = found
        codebook = observation.codebook
        self._require_finite(statistic, mean)
        if statistic.shape[1] != codebook.num_columns:  # each UE's first column stands for it
            statistic = codebook.per_column(statistic).where(codebook.column_offset == 0, UNHEARD)
            score = self._scores(observation, statistic)[1]
            alone = Estimate.of_scores(observation, score, score > self.threshold)
            return dataclasses.replace(alone, **found.what_ran())
        if observation.known_offset is not None:
            known = codebook.per_column(observation.known_offset)
            is_possible = (known < 0) | (known == codebook.column_offset)
            statistic = statistic.where(is_possible, -2 * CERTAIN)
        column_score, score, likeliest = self._scores(observation, statistic)
        active = score > self.threshold
        unit = observation.channel_unit * at_links(active, observation.links)[..., None]
        own = own_columns(codebook, observation.links, mean.shape[2], likeliest)
        channels = along(mean, own) * unit
        offset = likeliest.where(active, -1)
        more = found.what_ran() | ({} if found.settled is None else {"settled": found.settled})
        more |= self._details(observation, found, likeliest)
        if "timing" in more:
            more["timing"] = more["timing"].where(active, -1)
        return Estimate(active, offset, score, channels, mean, column_score, **more)

    def _scores(self, observation: Observation, statistic: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        column_score, score, offset = self.decision(observation.codebook, statistic)
        if (prior := observation.activity_probability) is not None:
            score = score.where(prior != 1, CERTAIN).where(prior != 0, UNHEARD)
        if observation.snr is not None:
            score = score.where(has_link(observation.snr, observation), UNHEARD)
        return column_score, score, offset

    def _details(
        self, observation: Observation, found: Inference, offset: Tensor
    ) -> dict[str, Tensor]:
        """Further fields of the estimate. `offset` [batch, ue] is each UE's likeliest."""
        return {}


def request_of(module: nn.Module) -> Request:
    """How a receiver, or the first one within a module, is asked to run."""
    first = next((part for part in parts_of(module) if isinstance(part, Receiver)), None)
    return Request() if first is None else first._request()


def configured(
    module: R,
    backend: BackendName | None = None,
    work_mib: float | None = None,
    compiler: Compiler | None = None,
) -> R:
    """Say how every receiver in a module is to run. None changes nothing."""
    require_backend("auto" if backend is None else backend)
    require_work_space(work_mib)
    receivers = [part for part in module.modules() if isinstance(part, Receiver)]
    require(
        receivers or backend in (None, "auto", "torch"),
        f"backend {backend} cannot run: {type(module).__name__} holds no Receiver",
    )
    for part in receivers:
        if backend is not None:
            part._backend = backend
        if work_mib is not None:
            part.work_bytes = round(work_mib * 2**20)
        if compiler is not None:
            part._compiler = compiler
    return module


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
