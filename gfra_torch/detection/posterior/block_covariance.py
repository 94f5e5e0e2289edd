"""The exact posterior where each link has a full covariance over its modes."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.tensors import cholesky_factor, identity_like, power

# Leaving a link out of C keeps this share of it in, so that nothing cancels to zero at a high SNR.
_KEPT = 1e-3


class Shapes(NamedTuple):
    """Each link's modes as rows, Uᵀ, in the layouts that the products are fastest in.

    Attributes:
        shared: [batch, group, link, mode, symbol]. A group is all APs, or one with its own links.
        each: The same for every AP.
    """

    shared: Tensor
    each: Tensor

    @classmethod
    def of(cls, shared: Tensor, num_aps: int) -> "Shapes":
        """From `shared`."""
        return cls(shared, shared.expand(-1, num_aps, -1, -1, -1).contiguous())


class BlockPosterior(NamedTuple):
    """Of Z = Σ U·g + noise, for g ~ CN(0, Γ) on each link and so C = I + Σ U·Γ·Uᴴ.

    Attributes:
        whitener: [batch, ap, symbol, symbol], the inverse of C's Cholesky factor.
        whitened: [batch, ap, symbol, antenna], Z after it.
        shapes: U.
    """

    whitener: Tensor
    whitened: Tensor
    shapes: Shapes

    @classmethod
    def of(cls, received: Tensor, shapes: Shapes, covariance: Tensor) -> "BlockPosterior":
        """For Γ [batch, ap, link, mode, mode]."""
        rows = shapes.shared
        batch, groups, links, modes, length = rows.shape
        by_link = covariance.unflatten(1, (groups, -1)).permute(0, 1, 3, 4, 2, 5).flatten(3, 4)
        weighted = (by_link @ rows.conj_physical()).view(batch, groups, links * modes, -1)
        signal = (rows.flatten(2, 3).mT @ weighted).unflatten(3, (-1, length))
        factor = cholesky_factor(signal.transpose(2, 3).flatten(1, 2))
        whitener = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        return cls(whitener, whitener @ received, shapes)

    def matched(self) -> Tensor:
        """[batch, ap, link, mode, antenna]: Q = UᴴC⁻¹Z. The posterior mean is Γ·Q."""
        rows = self.shapes.shared
        solved = (self.whitener.mH @ self.whitened).unflatten(1, (rows.shape[1], -1))
        return torch.einsum("bgkis,bgasn->bgakin", rows.conj(), solved).flatten(1, 2).contiguous()

    def precision(self) -> Tensor:
        """[batch, ap, link, mode, mode]: S = UᴴC⁻¹U."""
        rows = self.shapes.each
        modes = (rows.flatten(2, 3) @ self.whitener.mT).view_as(rows)
        return modes.conj_physical() @ modes.mT

    def log_likelihood(self, noise: Tensor) -> Tensor:
        """[batch], but for a constant, of samples that were normalised by `noise` [batch, ap]."""
        length, num_antennas = self.whitened.shape[2:]
        log_det = length * noise.log() - 2 * self.whitener.diagonal(0, -2, -1).real.log().sum(-1)
        return -(power(self.whitened).sum((2, 3)) + num_antennas * log_det).sum(1)

    def misfits(self) -> Tensor:
        """[batch, ap, 3]: what the samples hold over what C says, in all and where the noise
        rules; and the share of the samples in which it does."""
        length, num_antennas = self.whitened.shape[2:]
        level = power(self.whitened).mean((2, 3))
        trace = power(self.whitener).sum((2, 3))
        seen = power(self.whitener.mH @ self.whitened).sum((2, 3)) / num_antennas
        return torch.stack([level, seen / trace, trace / length], -1)


def log_likelihood_ratio(
    precision: Tensor, matched: Tensor, covariance: Tensor, share: Tensor
) -> Tensor:
    """[...]: for a link with this covariance R against none, where C holds `share` of R."""
    return link_tests(precision, matched, covariance, share, _KEPT)[0]


def link_tests(
    precision: Tensor, matched: Tensor, covariance: Tensor, share: Tensor, kept: Tensor | float
) -> tuple[Tensor, Tensor]:
    """That ratio, and X·Q: a link in use has R times that as its mean. `kept` is as `_KEPT`.

    Adding t·R to the link's Γ raises the log-likelihood by t·tr(QᴴR·X·Q) + Nr·ln det X, with
    X = (I + t·S·R)⁻¹. The ratio is that rise for t = 1 − share, less that for t = −share.
    """
    added = torch.stack([1 - share, (kept - 1) * share])
    # Transposed, so that the matrices lie in memory as the factorisation wants them.
    product = covariance.mT @ precision.mT
    changed = identity_like(product).addcmul(added[..., None, None].to(product), product).mT
    factors, pivots, _ = torch.linalg.lu_factor_ex(changed)
    solved = torch.linalg.lu_solve(factors, pivots, matched.expand(*added.shape, -1, -1))
    log_det = power(factors.diagonal(dim1=-2, dim2=-1)).log().sum(-1) / 2
    fit = (solved * (covariance @ matched).conj()).sum((-2, -1)).real
    rise = added * fit - matched.shape[-1] * log_det
    return rise[0] - rise[1], solved[0]


def packed_outer(vectors: Tensor) -> Tensor:
    """`packed` of each a·aᴴ, as one real product."""
    return (torch.view_as_real((1 - 1j) * vectors) @ torch.view_as_real(vectors).mT).flatten(-2)


def per_link(values: Tensor, matrices: Tensor) -> Tensor:
    """[batch, ap, link, i] times [batch, ap or 1, link, i, j]."""
    grouped = values.unflatten(1, (matrices.shape[1], -1))  # APs that share their matrices
    return torch.einsum("bgaki,bgkij->bgakj", grouped, matrices).flatten(1, 2)
