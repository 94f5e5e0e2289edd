"""Linear MMSE at each frequency, with the smallest inverse that will do."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gfra_torch.core.tensors import cholesky_factor, identity_like
from gfra_torch.packets.responses import FlatResponse, Response


class Solved(NamedTuple):
    """For y = H·x + white noise and x ~ CN(m, V), with R = I + H·V·Hᴴ.

    Attributes:
        gain, pull, variance: [batch, frequency or 1, candidate]: hᴴR⁻¹h, hᴴR⁻¹(y − H·m), and the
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


def equalising(
    response: Response, spectrum: Tensor, noise: Tensor, pooled: bool
) -> tuple[Mmse, Tensor]:
    """For a spectrum [batch, ap, frequency, antenna] in noise [batch, ap]: the solver, and H as it
    has it, [batch, frequency or 1, antenna of all APs, candidate].

    Args:
        pooled: All frequencies will have the same variances.
    """
    root = noise.rsqrt()[..., None, None]
    if pooled and isinstance(response, FlatResponse):
        common, leverage, surprise = response
        scale = root.transpose(1, 2)
        whitened = FlatResponse(common * scale, leverage, surprise * scale)
        return OneInverse(whitened, spectrum * root), common.flatten(2).mT[:, None]
    channels = response.values.transpose(1, 2).mT.flatten(2, 3)
    each = root.expand_as(spectrum[:, :, :1]).flatten(1)[:, None, :, None]
    return mmse(channels * each, (spectrum * root).transpose(1, 2).flatten(2)), channels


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


class OneInverse:
    """For flat channels: inverts I + HᴴH·V once, for the common H. One step of iterative refinement
    then allows for what each frequency's own H lacks of that."""

    def __init__(self, response: FlatResponse, spectrum: Tensor) -> None:
        self.response = response
        self.spectrum = spectrum.transpose(1, 2).contiguous().transpose(1, 2)  # as `times` has it
        self.adjoint = response.common.flatten(2).conj().to(torch.complex128)
        self.gram = self.adjoint @ self.adjoint.mH

    def __call__(self, mean: Tensor, variance: Tensor) -> Solved:
        response = self.response
        exact = torch.linalg.inv_ex(identity_like(self.gram) + self.gram * variance).inverse
        inverse = exact.to(mean)
        residual = self.spectrum - response.times(mean)
        pull = residual.transpose(1, 2).flatten(2) @ (exact @ self.adjoint).mT.to(mean)
        left = response.adjoint_times(residual - response.times(variance * pull)) - pull
        return Solved(
            gain=(exact * self.gram.mT).sum(-1).real[:, None].to(variance),
            pull=pull + left @ inverse.mT,
            variance=variance * inverse.diagonal(dim1=-2, dim2=-1).real[:, None],
            times_covariance=lambda rows: (rows * variance[:, :, None]) @ inverse[:, None],
        )
