"""What a receiver got right and wrong, in a form that adds up over chunks."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gfra_torch.data import Batch, Estimate
from gfra_torch.metrics.histogram import Histogram
from gfra_torch.tensors import power

#: Counted in each window. Saved results rely on this order.
QUANTITIES = (
    "windows",
    "active",
    "silent",
    "misses",
    "false_alarms",
    "detected",
    "offset_errors",
    "bits",
    "bit_errors",
    "delivered_bits",
    "error_energy",
    "channel_energy",
)


@dataclass(frozen=True)
class Tally:
    """Sums over windows.

    Attributes:
        products: [quantity, quantity], Σ of each pair's product. A window counts 1 for "windows",
            so the first row holds the plain sums.
        active, silent: The scores of the UEs that sent and of those that did not.
        seconds: Time spent in the receiver.
    """

    products: np.ndarray
    active: Histogram
    silent: Histogram
    seconds: float

    @classmethod
    def of(cls, estimate: Estimate, batch: Batch, seconds: float = 0.0) -> "Tally":
        """Compare an estimate with the truth."""
        truth, codebook = batch.truth, batch.observation.codebook
        detected = truth.active & estimate.active
        right = detected & (estimate.offset == truth.offset)
        bits = wrong_bits = torch.zeros_like(truth.offset)
        if codebook.offset_bits:
            differ = codebook.decode(estimate.offset) != codebook.decode(truth.offset)
            bits, wrong_bits = codebook.num_bits * detected, differ.sum(-1) * detected
        per_ue = (
            truth.active,
            ~truth.active,
            truth.active & ~estimate.active,
            estimate.active & ~truth.active,
            detected,
            detected & ~right,
            bits,
            wrong_bits,
            bits * right,
        )
        energies = channel_errors(estimate.mean.detach(), batch)
        columns = [torch.ones_like(energies[0]), *(x.sum(1) for x in per_ue), *energies]
        table = torch.stack([column.double() for column in columns], 1).cpu().numpy()
        score, active = estimate.score.detach().cpu().numpy(), truth.active.cpu().numpy()
        scores = Histogram.of(score, active, True), Histogram.of(score, ~active, False)
        return cls(np.einsum("wi,wj->ij", table, table), *scores, seconds)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.products + other.products,
            self.active + other.active,
            self.silent + other.silent,
            self.seconds + other.seconds,
        )

    def sum(self, quantity: str, times: str = "windows") -> float:
        """Σ over windows of a quantity, or of its product with another."""
        return float(self.products[QUANTITIES.index(quantity), QUANTITIES.index(times)])

    @property
    def num_windows(self) -> int:
        """Windows counted."""
        return round(self.sum("windows"))

    def misses_at(self, false_alarm: float) -> int:
        """Misses at this false-alarm rate; if no UE was silent, at the receiver's own threshold."""
        if not self.silent.total:
            return round(self.sum("misses"))
        return int(self.active.up_to(self.silent.threshold(false_alarm))[0])


def channel_errors(mean: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """‖Ĝ − G‖² and ‖G‖² of each window, over all APs and all rows of G."""
    codebook, truth = batch.observation.codebook, batch.truth
    rows = truth.channels / batch.observation.channel_unit
    column = (codebook.first_column + truth.offset.clamp_min(0))[:, None, :, None]
    error = mean.scatter_add(2, column.expand_as(rows), -rows.to(mean.dtype))
    return power(error).sum((1, 2, 3)), power(rows).sum((1, 2, 3))
