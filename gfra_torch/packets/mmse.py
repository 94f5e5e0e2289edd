"""Linear MMSE at each frequency, by inverting over the candidates or over the antennas."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gfra_torch.detection.posterior.portable import cholesky_factor, identity_like


class Solved(NamedTuple):
    """For y = H·x + white noise and x ~ CN(m, V), with R = I + H·V·Hᴴ.

    Attributes:
        gain, pull, variance: [batch, frequency, candidate]: hᴴR⁻¹h, hᴴR⁻¹(y − H·m), and the
            diagonal of x's posterior covariance.
        times_covariance: Multiplies [batch, frequency, row, candidate] by that covariance.
    """

    gain: Tensor
    pull: Tensor
    variance: Tensor
    times_covariance: Callable[[Tensor], Tensor]


class Mmse(Protocol):
    """One H and y, solved for one prior after another."""

    def __call__(self, mean: Tensor, variance: Tensor) -> Solved:
        """For m and V's diagonal, [batch, frequency or 1, candidate]."""


def mmse(channels: Tensor, samples: Tensor) -> Mmse:
    """The form with the smaller inverse, for H [batch, frequency, antenna, candidate] and y."""
    num_antennas, count = channels.shape[-2:]
    return (OverCandidates if count <= num_antennas else OverAntennas)(channels, samples)


class OverCandidates:
    """Inverts I + HᴴH·V."""

    def __init__(self, channels: Tensor, samples: Tensor) -> None:
        self.gram = channels.mH @ channels
        self.matched = channels.mH @ samples[..., None]

    def __call__(self, mean: Tensor, variance: Tensor) -> Solved:
        gram = self.gram
        inverse = torch.linalg.inv_ex(identity_like(gram) + gram * variance[:, :, None]).inverse
        return Solved(
            gain=(inverse * gram.mT).sum(-1).real,
            pull=(inverse @ (self.matched - gram @ mean[..., None]))[..., 0],
            variance=variance * inverse.diagonal(dim1=-2, dim2=-1).real,
            times_covariance=lambda rows: (rows * variance[:, :, None]) @ inverse,
        )


class OverAntennas:
    """Factors R. Under overload that is several times smaller."""

    def __init__(self, channels: Tensor, samples: Tensor) -> None:
        self.channels = channels.contiguous()
        self.adjoint = channels.mH.resolve_conj().contiguous()
        self.samples = samples[..., None]

    def __call__(self, mean: Tensor, variance: Tensor) -> Solved:
        prior = variance[:, :, None]
        factor = cholesky_factor((self.channels * prior) @ self.adjoint)
        whitener = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        whitened = whitener @ self.channels
        residual = whitener @ (self.samples - self.channels @ mean[..., None])
        gain = torch.view_as_real(whitened).square().sum(-3).sum(-1)

        def times_covariance(rows: Tensor) -> Tensor:
            return (rows - (rows * prior) @ whitened.mH @ whitened) * prior

        return Solved(
            gain=gain,
            pull=(residual.mH @ whitened)[:, :, 0].conj(),
            variance=variance * (1 - variance * gain).clamp_min(1e-6),
            times_covariance=times_covariance,
        )
