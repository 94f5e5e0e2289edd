"""Both tails of a UE's log-likelihood ratio at the detection bound, by the saddle point.

With x the SINRs of its links' independent parts, and G ~ Gamma(shape) for each,

    λ = Σ w·G − Σ shape·ln(1 + x),    w = x if it sends, and x/(1 + x) if it does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_NEWTON_STEPS = 6
_FAINTEST = 1e-12


class Sinrs(NamedTuple):
    """`values` and `shapes`, [..., part], in double precision."""

    values: Tensor
    shapes: Tensor

    def miss(self, threshold: Tensor) -> Tensor:
        """[...]: P(λ ≤ threshold) if the UE sends."""
        return (
            _deviate(self.values, self.shapes, threshold + self._cost()).neg().mul(0.5**0.5).erfc()
            / 2
        )

    def false_alarm(self, threshold: Tensor) -> Tensor:
        """[...]: P(λ > threshold) if it does not."""
        weights = self.values / (1 + self.values)
        return _deviate(weights, self.shapes, threshold + self._cost()).mul(0.5**0.5).erfc() / 2

    def _cost(self) -> Tensor:
        return (self.shapes * self.values.log1p()).sum(-1)


def _deviate(weights: Tensor, shapes: Tensor, level: Tensor) -> Tensor:
    """The z with P(Σ w·G ≤ level) ≈ Φ(z): Lugannani and Rice's formula in Barndorff-Nielsen's form,
    which stays a probability."""
    poles = weights.clamp_min(_FAINTEST).reciprocal()
    total = level.clamp_min(_FAINTEST**2)
    # 1/K' is concave and nearly straight, so Newton's steps fall to the root from this start.
    saddle = (poles - shapes / total[..., None]).amin(-1)
    for _ in range(_NEWTON_STEPS):
        tilted = (poles - saddle[..., None]).reciprocal()
        terms = shapes * tilted
        slope, bend = terms.sum(-1), (terms * tilted).sum(-1)
        saddle = saddle - slope * (slope / total - 1) / bend
    tilted = (poles - saddle[..., None]).reciprocal()
    terms = shapes * tilted.square()
    bend = terms.sum(-1)
    cumulant = -(shapes * (-saddle[..., None] / poles).log1p()).sum(-1)
    root = saddle.sign() * (2 * (saddle * total - cumulant)).clamp_min(0).sqrt()
    at_the_mean = (terms * tilted).sum(-1) / (3 * bend**1.5)
    correction = ((saddle * bend.sqrt() / root).log() / root).where(root.abs() > 1e-3, at_the_mean)
    return (root + correction).where(level > 0, -torch.inf)
