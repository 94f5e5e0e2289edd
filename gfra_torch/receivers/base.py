"""What all receivers share: the choice of precision, chunking, checks, and the estimate."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from gfra_torch.data import Estimate, Observation, Truth
from gfra_torch.errors import InputError, require, require_number
from gfra_torch.kernel.dictionary import Dictionary
from gfra_torch.kernel.precision import needs_double, without_autocast
from gfra_torch.kernel.windows import Windows
from gfra_torch.limits import WORK_BYTES, require_memory
from gfra_torch.steps.decision import Decision

#: The score of a UE that no AP can hear: finite, and below any threshold.
UNHEARD = -1e30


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

    def __init__(self, decision: nn.Module | None = None, threshold: float = 0.0) -> None:
        super().__init__()
        require_number("threshold", threshold, UNHEARD / 2)
        self.decision = Decision() if decision is None else decision
        self.threshold = threshold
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
        received, codebook = observation.received, observation.codebook
        require_memory(
            f"the estimate of {len(received)} windows",
            received.nbytes
            / codebook.window_length
            * (2 * codebook.num_columns + codebook.num_ues),
            "pass fewer windows at a time",
        )
        with without_autocast(received.device):
            chunks = self._chunks(observation, support)
            parts = [(index, *self.infer(windows)) for index, windows in chunks]
            places, statistics, means = zip(*parts, strict=True)
            statistic = _in_order(places, [s.to(received.dtype.to_real()) for s in statistics])
            mean = _in_order(places, [m.to(received.dtype) for m in means])
            self._require_finite(statistic, mean)
            return self._decide(observation, statistic, mean)

    def _chunks(
        self, observation: Observation, support: Tensor | None
    ) -> Iterator[tuple[Tensor, Windows]]:
        """Windows grouped by the precision that each needs, a work space's worth at a time."""
        _, num_aps, length, num_antennas = observation.received.shape
        codebook, snr = observation.codebook, observation.snr
        numbers = num_aps * (codebook.num_columns * (24 + 12 * num_antennas) + 12 * length**2)
        require_memory("the work on one window", 8 * numbers, "use fewer APs, UEs or offsets")
        double = needs_double(observation)
        for dtype, chosen in ((torch.complex64, ~double), (torch.complex128, double)):
            if not chosen.any():
                continue
            dictionary, real = Dictionary(codebook, dtype), dtype.to_real()
            size = max(1, self.work_bytes // (numbers * real.itemsize))
            size = size // 8 * 8 or size  # whole vectors of problems, shared evenly among threads
            for index in chosen.nonzero()[:, 0].split(size):
                yield (
                    index,
                    Windows(
                        observation.received[index].to(dtype),
                        dictionary,
                        None if snr is None else snr[index].to(real),
                        None if support is None else support[index],
                    ),
                )

    def _require_finite(self, statistic: Tensor, mean: Tensor) -> None:
        finite = statistic.isfinite().all(1) & mean.sum((1, 2, 3)).isfinite()
        if not finite.all():
            raise InputError(
                f"{type(self).__name__} diverged on window {int((~finite).nonzero()[0])}; check "
                "that gains and noise_power describe the samples, or use another receiver"
            )

    def _decide(self, observation: Observation, statistic: Tensor, mean: Tensor) -> Estimate:
        codebook = observation.codebook
        column_score, score, offset = self.decision(codebook, statistic)
        if observation.snr is not None:
            score = score.masked_fill(observation.snr.amax(1) == 0, UNHEARD)
        active = score > self.threshold
        column = (codebook.first_column + offset)[:, None, :, None]
        rows = mean.gather(2, column.expand(-1, mean.shape[1], -1, mean.shape[3]))
        channels = rows * (observation.channel_unit * active[:, None, :, None])
        return Estimate(active, offset.where(active, -1), score, channels, mean, column_score)


def run(receiver: nn.Module, observation: Observation, truth: Truth) -> Estimate:
    """Call a receiver on simulated windows. Only one that declares `reads_truth` is given it."""
    if getattr(receiver, "reads_truth", False):
        return receiver(observation, truth)
    return receiver(observation)


def _in_order(places: tuple[Tensor, ...], parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)[torch.cat(places).argsort()]
