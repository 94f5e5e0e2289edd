"""What all receivers share: the choice of precision, chunking, checks, and the estimate."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from gfra_torch.data.estimate import Estimate
from gfra_torch.data.links import at_links, local_columns
from gfra_torch.data.observation import Observation, heard
from gfra_torch.data.truth import Truth
from gfra_torch.errors import InputError, plain_number, require, require_number
from gfra_torch.kernel.precision import can_compile, weights_in, without_autocast
from gfra_torch.kernel.threads import one_thread, shared
from gfra_torch.kernel.windows import Windows
from gfra_torch.limits import WORK_BYTES, require_memory
from gfra_torch.receivers.chunks import Chunk, chunks, is_stock, windows_of
from gfra_torch.receivers.inference import Inference, in_order
from gfra_torch.steps.decision import Decision
from gfra_torch.steps.iteration import own_weights
from gfra_torch.steps.priors import CERTAIN
from gfra_torch.tensors import along

#: The score of a UE that no AP can hear: finite, and below any threshold.
UNHEARD = -1e30
# A lone window of more numbers than this gains from PyTorch's own threads.
_LARGE = 10**7


class Receiver(nn.Module):
    """A detector and channel estimator. A subclass writes `infer`.

    Args:
        decision: Turns the statistic that `infer` returns into scores and offsets.
        threshold: A UE is reported when its score exceeds this.

    Attributes:
        work_bytes: Batches are cut into chunks of about this much work space. Raise it on a GPU.
    """

    #: Genies and bounds are handed the truth. No other receiver is.
    reads_truth = False
    #: False for references that are told who is active, and so have no error rates.
    detects = True
    #: Whether it runs where each AP keeps only some links.
    takes_links = False
    #: Waveforms for each column, in a receiver that models delays.
    _modes_per_column = 0

    def __init__(self, decision: nn.Module | None = None, threshold: float = 0.0) -> None:
        super().__init__()
        require_number("threshold", plain_number(threshold), UNHEARD / 2)
        self.decision = Decision() if decision is None else decision
        self.threshold = plain_number(threshold)
        self.work_bytes = WORK_BYTES

    def infer(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """A statistic [batch, column] and the posterior mean [batch, ap, column, antenna]."""
        raise NotImplementedError

    def forward(self, observation: Observation) -> Estimate:
        """Who sent, when and over which channels, in the observation's precision and device."""
        return self._estimate(observation, None)

    def _estimate(self, observation: Observation, support: Tensor | None) -> Estimate:
        require(
            isinstance(observation, Observation),
            f"a receiver takes an Observation, such as batch.observation, "
            f"got {type(observation).__name__}",
        )
        received = observation.received
        width, numbers = self._sizes(observation)
        given = [v for v in vars(observation).values() if isinstance(v, Tensor)]
        # Whole chunks go to threads of our own, unless a user's step might not expect that.
        alone = (
            (len(received) > 1 or numbers < _LARGE)
            and is_stock(self)
            and can_compile(*given, observation.codebook.matrix, *self.parameters())
        )
        threads = torch.get_num_threads() if alone else 1
        with without_autocast(received.device), one_thread() if alone else nullcontext():

            def infer(chunk: Chunk) -> Inference:
                with (
                    torch.no_grad() if alone else nullcontext(),
                    one_thread() if alone else weights_in(chunk.dtype, own_weights(self)),
                ):
                    statistic, mean = pair = self.infer(
                        windows_of(observation, chunk, support, width)
                    )
                found = Inference(statistic, mean.to(chunk.dtype), **getattr(pair, "more", {}))
                return found.mapped(lambda values: _like(values, received))

            parts = list(chunks(observation, self.work_bytes, numbers, threads))
            ordered = parts[0].dtype == parts[-1].dtype
            found = in_order(
                [part.places for part in parts], shared(infer, parts, threads), ordered
            )
            self._require_finite(*found)
            with weights_in(received.dtype, own_weights(self.decision)):
                return self._decide(observation, _in_own_noise(found, observation))

    def _sizes(self, observation: Observation) -> tuple[int, int]:
        """Columns at each AP, and the real numbers that the work on one window takes."""
        batch, num_aps, length, num_antennas = observation.received.shape
        codebook, links, modes = observation.codebook, observation.links, self._modes_per_column
        require(
            links is None or self.takes_links,
            f"{type(self).__name__} needs all links; with links_per_ap, use evidence, robust or vb",
        )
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
        )
        numbers = num_aps * (width * max(1, modes) * (24 + 12 * num_antennas) + 12 * length**2)
        require_memory(
            "the work on one window",
            8 * numbers,
            "use fewer APs, UEs or offsets, or set links_per_ap",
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
        (statistic, mean), codebook, links = found, observation.codebook, observation.links
        if observation.known_offset is not None:
            known = codebook.per_column(observation.known_offset)
            statistic = statistic.where(
                (known < 0) | (known == codebook.column_offset), -2 * CERTAIN
            )
        column_score, score, offset = self.decision(codebook, statistic)
        if (prior := observation.activity_probability) is not None:
            score = score.where(prior != 1, CERTAIN).where(prior != 0, UNHEARD)
        if observation.snr is not None:
            score = score.where(heard(observation.snr, observation), UNHEARD)
        active = score > self.threshold
        first = (
            codebook.first_column
            if links is None
            else local_columns(codebook, links, mean.shape[2]).first
        )
        own = first + at_links(offset, links)
        channels = along(mean, own) * (
            observation.channel_unit * at_links(active, links)[..., None]
        )
        more = self._details(observation, found, own, offset)
        if "timing" in more:
            more["timing"] = more["timing"].where(active, -1)
        return Estimate(
            active, offset.where(active, -1), score, channels, mean, column_score, **more
        )

    def _details(
        self, observation: Observation, found: Inference, own: Tensor, offset: Tensor
    ) -> dict[str, Any]:
        """The estimate's optional fields. `own` [batch, ap, ue] is each UE's likeliest column."""
        return {"settled": found.more.get("settled")}


def run(receiver: nn.Module, observation: Observation, truth: Truth) -> Estimate:
    """Call a receiver on simulated windows. Only one that declares `reads_truth` is given it."""
    if getattr(receiver, "reads_truth", False):
        return receiver(observation, truth)
    return receiver(observation)


def _like(values: Tensor, received: Tensor) -> Tensor:
    if values.is_complex() or values.is_floating_point():
        return values.to(received.dtype if values.is_complex() else received.dtype.to_real())
    return values


def _in_own_noise(found: Inference, observation: Observation) -> Inference:
    """Undo the normalisation by the extra noise."""
    if observation.extra_noise is None:
        return found
    root = (1 + observation.extra_noise).sqrt().to(found[0])
    return found.mapped(
        lambda x: x * root.view(*root.shape, *[1] * (x.ndim - 2)) if x.is_complex() else x
    )
