"""The exact posterior where each link has a covariance over its antennas too.

A link adds (U·Γ·Uᴴ) ⊗ R to C, with its modes U, their covariance Γ and its spatial covariance R.
C then has a row for each symbol and antenna.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.tensors import cholesky_factor
from gfra_torch.detection.posterior.block_covariance import link_tests

# The cost grows as the cube of the beams that are taken together. Those of a larger array go in
# groups of neighbours, which share little with each other.
_GROUP = 8


class SpatialPosterior(NamedTuple):
    """Of Z [batch, ap, symbol, antenna] in noise of power 1.

    Attributes:
        inverse: [batch, ap, symbol, symbol, antenna, antenna], C⁻¹.
        solved: [batch, ap, symbol, antenna], C⁻¹z.
    """

    inverse: Tensor
    solved: Tensor

    @classmethod
    def of(
        cls, received: Tensor, shapes: Tensor, covariance: Tensor, spatial: Tensor
    ) -> "SpatialPosterior":
        """For Uᵀ [batch, ap or 1, link, mode, symbol], and Γ and R [batch, ap, link, n, n]."""
        batch, num_aps, length, size = received.shape
        rows = shapes.conj_physical()
        if shapes.shape[3] == 1:  # all APs may then share each U·Uᴴ
            temporal, spatial = shapes.mT * rows, spatial * covariance
        else:
            temporal = shapes.mT @ covariance @ rows
        signal = temporal.flatten(3).mT @ spatial.flatten(3)
        signal = signal.view(batch, num_aps, length, length, size, size).transpose(3, 4)
        factor = cholesky_factor(signal.reshape(batch, num_aps, length * size, -1))
        solved = torch.cholesky_solve(received.flatten(2)[..., None], factor)
        inverse = torch.cholesky_inverse(factor).unflatten(3, (-1, size)).unflatten(2, (-1, size))
        return cls(inverse.transpose(3, 4).contiguous(), solved.view(received.shape))

    def matched(self, shapes: Tensor) -> Tensor:
        """[batch, ap, link, mode·antenna, 1]: q = (U ⊗ I)ᴴ·C⁻¹z, for any links' Uᵀ."""
        rows = shapes.conj().flatten(2, 3) @ self.solved
        return rows.reshape(*rows.shape[:2], shapes.shape[2], -1, 1)

    def precision(self, shapes: Tensor) -> Tensor:
        """[batch, ap, link, mode·antenna, mode·antenna]: S = (U ⊗ I)ᴴ·C⁻¹·(U ⊗ I)."""
        batch, num_aps, length, size = self.solved.shape
        links, modes = shapes.shape[2:4]
        if modes == 1:
            outer = (shapes.mH * shapes).flatten(3)
            return (outer @ self.inverse.flatten(4).flatten(2, 3)).unflatten(3, (size, size))
        half = shapes.conj().flatten(2, 3) @ self.inverse.flatten(3)
        both = shapes[:, :, :, None] @ half.view(batch, num_aps, links, modes, length, -1)
        both = both.unflatten(5, (size, size)).transpose(4, 5)
        return both.reshape(batch, num_aps, links, modes * size, -1)


class Tested(NamedTuple):
    """What each link shows, with the others as C has them.

    Attributes:
        ratios: [batch, ap, link, scale], λ for each factor on its gain.
        means: [batch, ap, link, scale, mode, antenna], its posterior mean if it is in use.
    """

    ratios: Tensor
    means: Tensor


def tested_in_space(
    received: Tensor,
    shapes: Tensor,
    covariance: Tensor,
    spatial: Tensor,
    share: Tensor,
    scales: Tensor,
    scale_of: Callable[[Tensor, int, int], Tensor] | None = None,
) -> Tested:
    """Test each link against none, on samples whose antennas are beams.

    Args:
        shapes: [batch, ap or 1, link, mode, symbol].
        covariance, spatial: Γ [batch, ap, link, mode, mode] and R, of a link that is in use.
        share: [batch, ap, link], how much of that C holds.
        scales: [scale], the factors on the gain that are tried.
        scale_of: From the whitened samples' power [batch, ap], their symbols and their antennas,
            to the c for which links are tested against c·C. By default it is 1.
    """
    size = received.shape[-1]
    count = -(-size // _GROUP)
    width = -(-size // count)
    missing = count * width - size  # beams that hear nothing fill the last group
    received = torch.nn.functional.pad(received, (0, missing))
    spatial = torch.nn.functional.pad(spatial, (0, missing, 0, missing))
    held = covariance * share[..., None, None]
    ratios, means = [], []
    for first in range(0, size, width):
        group = slice(first, first + width)
        own = spatial[..., group, group]
        posterior = SpatialPosterior.of(received[..., group], shapes, held, own)
        misfit = torch.ones_like(share[..., 0])
        if scale_of is not None:
            sizes = received.shape[2], min(width, size - first)
            whitened = (received[..., group].conj() * posterior.solved).real.sum((2, 3))
            misfit = scale_of(whitened / math.prod(sizes), *sizes)
        factors, root = scales / misfit[..., None, None], misfit.sqrt()[..., None, None, None, None]
        prior = kron(covariance, own)[:, :, :, None] * factors[..., None, None]
        ratio, solved = link_tests(
            posterior.precision(shapes)[:, :, :, None],
            posterior.matched(shapes)[:, :, :, None] / root,
            prior,
            share[..., None] / factors,
            kept_share(prior),
        )
        ratios.append(ratio)
        means.append((prior @ solved * root).reshape(*solved.shape[:4], -1, width))
    return Tested(torch.stack(ratios).sum(0), torch.cat(means, -1)[..., :size])


def numbers_in_space(num_columns: int, length: int, num_antennas: int, num_modes: int) -> int:
    """About the real numbers that one AP's `tested_in_space` takes, at a sender for each symbol."""
    group = min(num_antennas, _GROUP)
    rows = max(1, num_modes) * group
    each_link = 4 * length * (length + rows * group) + 48 * rows**2 + 8 * num_antennas**2
    return 10 * (length * group) ** 2 + min(num_columns, 2 * length) * each_link


def kept_share(prior: Tensor) -> Tensor:
    """[...]: how much of a link must stay in C, for the rounding of S not to pass for a signal."""
    energy = prior.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1)
    return (8 * torch.finfo(energy.dtype).eps * energy - 1 / (1 + energy)).clamp(0, 0.5)


def kron(first: Tensor, second: Tensor) -> Tensor:
    """The Kronecker product over the last two axes."""
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.flatten(-2).flatten(-3, -2)
