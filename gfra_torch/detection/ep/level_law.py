"""A law on a link's level ρ in place of its gain, and how it is learned from the windows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.tensors import cholesky_factor, power
from gfra_torch.detection.ep.adaptation import GainUncertainty
from gfra_torch.detection.ep.fitted_links import FittedLinks
from gfra_torch.ops import formulas

_LOWEST_DB = -15.0
# Levels lie this many dB apart for one antenna. More antennas tell closer ones apart.
_STEP_DB, _FINEST_DB = 7.0, 1.0
# To start with, the share of links above a level falls as its root, as under a path-loss law.
_START_EXPONENT = 0.5
# That start counts as this many links in each fit, so that no level is ever ruled out.
_START_LINKS = 0.5
#: A UE that is less likely than this has no say in the law.
BELIEVED = 0.3
_STEPS = 8


class LinkLevels(NamedTuple):
    """The links of some columns, each left out of C, in double precision.

    Attributes:
        sinr, matched: [column, ap, mode], v·s' and v·‖q'‖² for ρ = 1.
        belief: [column].
        log_likelihood: [batch], of the windows under that C, but for a constant.
    """

    sinr: Tensor
    matched: Tensor
    belief: Tensor
    log_likelihood: Tensor
    num_antennas: int

    @classmethod
    def of(cls, received: Tensor, links: FittedLinks, gain_factor: Tensor) -> "LinkLevels":
        """The candidates of all windows, one after another, at the levels that the rounds found."""
        belief = links.belief.double() * links.candidates.linked
        root = links.noise.double().rsqrt()[..., None, None]
        variances = links.variances * root**2
        levels = links.candidates.of_links(gain_factor)
        prior = (variances * (belief * levels)[..., None]).flatten(2)

        matrix = links.shapes.flatten(2, 3).mT.to(torch.complex128)
        factor = cholesky_factor((matrix * prior[:, :, None]) @ matrix.mH)
        columns, samples = (
            torch.linalg.solve_triangular(factor, each, upper=False)
            for each in (matrix, received * root)
        )
        precision = power(columns).sum(2)
        rest = formulas.unexplained(prior, precision)
        sinr, matched = (
            (variances * each.view_as(variances)).transpose(1, 2).flatten(0, 1)
            for each in (precision / rest, power(columns.mH @ samples).sum(3) / rest**2)
        )
        size = received.shape[3]
        cost = 2 * size * factor.diagonal(dim1=2, dim2=3).real.log().sum((1, 2))
        return cls(
            sinr, matched, belief[:, 0].flatten(), -power(samples).sum((1, 2, 3)) - cost, size
        )

    @classmethod
    def joined(cls, parts: Sequence["LinkLevels"]) -> "LinkLevels":
        """Of several chunks of windows."""
        sinr, matched, belief, fit = map(torch.cat, zip(*(part[:4] for part in parts), strict=True))
        return cls(sinr, matched, belief, fit, parts[0].num_antennas)

    def ratios(self, levels: Tensor) -> Tensor:
        """[column, ap, level]: λ at each."""
        sinr, matched = self.sinr[:, :, None], self.matched[:, :, None]
        fit, spread = formulas.scaled_terms(sinr, matched, levels.to(sinr)[:, None])
        return (fit - self.num_antennas * spread.log()).sum(-1)


class LevelLaw(GainUncertainty):
    """Average each link's likelihood over all levels, with every stated ρ being 1.

    Attributes:
        levels, log_weights: [level], ρ and the logarithm of its probability.
    """

    finds_levels = True

    def __init__(self, levels: Tensor, log_weights: Tensor) -> None:
        with torch.device("cpu"):
            super().__init__()
        self.levels = levels
        self.log_weights = log_weights

    @classmethod
    def start(cls, loudest: float, num_antennas: int) -> "LevelLaw":
        """Before any window, for links that reach about this ρ at most."""
        step = max(_FINEST_DB, _STEP_DB / math.sqrt(num_antennas))
        highest = 10 * math.log10(max(loudest, 1)) + 2 * step
        levels = 10 ** (torch.arange(_LOWEST_DB, highest, step, device="cpu").double() / 10)
        return cls(levels, _start(levels).log())

    def scales(self, layer: int | Tensor) -> tuple[Tensor, Tensor]:
        shape = layer.shape if isinstance(layer, Tensor) else ()
        return self.levels.expand(*shape, -1), self.log_weights.expand(*shape, -1)

    def fitted(self, heard: LinkLevels) -> "LevelLaw":
        """By expectation-maximisation, with each sender's interference as it is."""
        has_say = heard.belief.cpu() > BELIEVED
        ratios = heard.ratios(self.levels).cpu()[has_say]
        belief = heard.belief.cpu()[has_say, None, None]
        log_weights = self.log_weights
        for _ in range(_STEPS):
            counts = ((ratios + log_weights).softmax(-1) * belief).sum((0, 1))
            counts = counts + _START_LINKS * _start(self.levels)
            log_weights = (counts / counts.sum()).log()
        return LevelLaw(self.levels, log_weights)


def _start(levels: Tensor) -> Tensor:
    weights = levels**-_START_EXPONENT
    return weights / weights.sum()
