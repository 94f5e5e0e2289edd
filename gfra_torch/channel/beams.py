"""Beams: a unitary basis for each AP's antennas, in which its links' covariances are nearly
diagonal. A beam then fades almost on its own, like the one antenna of an AP."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.tensors import power
from gfra_torch.core.windowed import distinct

# The basis is fitted to at most this many of an AP's links, in this many steps.
_LINKS, _STEPS = 48, 6
# A covariance whose entries are all within this of I's has no direction.
_WHITE = 1e-4
# Neighbours along a diagonal differ by less than this, in the mean square, on a line array.
_TOEPLITZ = 1e-2


class Beams(NamedTuple):
    """Each AP's beams, and how its links' energy falls on them.

    Attributes:
        basis: [batch, ap, antenna, beam], U.
        gains: [batch, ap, ue, beam], uᴴ·R·u. Their mean over the beams is 1.
    """

    basis: Tensor
    gains: Tensor

    @classmethod
    def of(cls, covariance: Tensor) -> "Beams":
        """For R [batch, ap, ue, antenna, antenna]. What all windows share is worked out once."""
        own = distinct(covariance)
        basis = _basis(own.detach())
        gains = _diagonals(own, basis).clamp_min(0) + _floor(own.shape[-1])
        return cls(*(each.expand(len(covariance), -1, -1, -1) for each in (basis, gains)))

    def trusting(self, trust: Tensor) -> "Beams":
        """The same for `trusted` covariances."""
        return self._replace(gains=1 + trust[..., None, None] * (self.gains - 1))

    def into(self, values: Tensor) -> Tensor:
        """[batch, ap, ..., antenna] to [batch, ap·beam, ..., 1]: each beam is an AP."""
        turned = (values.flatten(2, -2) @ self.basis.conj()).view(values.shape)
        return turned.movedim(-1, 2).flatten(1, 2)[..., None].contiguous()

    def back(self, values: Tensor) -> Tensor:
        """The reverse of `into`."""
        by_beam = values.reshape(*self.basis.shape[:3], -1)
        antennas = by_beam.mT @ self.basis.mT
        return antennas.view(*self.basis.shape[:2], *values.shape[2:-1], -1)


def is_white(covariance: Tensor) -> Tensor:
    """[batch], bool: every R is I."""
    own = distinct(covariance).detach()
    off = torch.view_as_real(own - _identity(own)).flatten(1)
    return (off.abs().amax(1) < _WHITE).expand(len(covariance))


def trusted(covariance: Tensor, trust: Tensor) -> Tensor:
    """trust·R + (1 − trust)·I, for a `trust` [batch, ap]."""
    identity = _identity(covariance)
    return identity + trust[..., None, None, None] * (covariance - identity)


def with_floor(covariance: Tensor) -> Tensor:
    """R, kept positive whatever single precision has done to its smallest eigenvalues."""
    return covariance + _floor(covariance.shape[-1]) * _identity(covariance)


def _floor(num_antennas: int) -> float:
    return 2 * num_antennas * torch.finfo(torch.float32).eps


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _diagonals(covariance: Tensor, basis: Tensor) -> Tensor:
    """[..., link, beam]: uᴴ·R·u."""
    outer = basis.conj()[..., None, :] * basis[..., None, :, :]
    return (covariance.flatten(-2) @ outer.flatten(-3, -2)).real


def _basis(covariance: Tensor) -> Tensor:
    """The DFT for a calibrated line array, whose R are Toeplitz, and a fitted basis for others."""
    some = covariance[:, :, :: math.ceil(covariance.shape[2] / _LINKS)]
    basis = torch.fft.fft(_identity(some), norm="ortho").repeat(*some.shape[:2], 1, 1)
    other = power(some[..., 1:, 1:] - some[..., :-1, :-1]).mean((2, 3, 4)) > _TOEPLITZ
    if other.any():
        basis[other] = _jointly_diagonal(some[other], basis[other])
    return basis


def _jointly_diagonal(covariance: Tensor, basis: Tensor) -> Tensor:
    """Climbs Σ(uᴴ·R·u)² over the links of R [ap, link, antenna, antenna], from this basis.

    The sum is convex in U, so the unitary matrix that is nearest to its gradient never lowers it.
    """
    for _ in range(_STEPS):
        weighted = covariance.flatten(2).mT @ _diagonals(covariance, basis).to(basis)
        gradient = (weighted.unflatten(1, basis.shape[1:]) * basis[:, None]).sum(2)
        left, _, right = torch.linalg.svd(gradient)
        basis = left @ right
    return basis
