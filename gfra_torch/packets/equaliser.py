"""Each candidate's symbols, by linear MMSE at each frequency on all APs' blocks together."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.tensors import cholesky_factor, highest, identity_like, power
from gfra_torch.packets.codes import demodulate, log_likelihood
from gfra_torch.packets.responses import Block, FlatResponse, Response, spectrum_of, symbols_of

_DAMPING = 0.7
# Carrier offsets that are tried, in cycles a symbol. Most radios' lie within a few `_USUAL`.
_LARGEST_CARRIER, _USUAL_CARRIER, _UNUSUAL_ODDS = 0.0125, 2e-4, 0.02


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


class Symbols(NamedTuple):
    """What is known of each candidate's block.

    Attributes:
        mean: [batch, candidate, symbol], the posterior mean, before the carrier turns it.
        variance, carrier: [batch, candidate].
        log_odds: [batch, candidate, bit], of each sent bit.
        echo: [batch, ap, frequency or 1, candidate, antenna], what the means' own errors add, on
            average, to their correlation with the samples; None where they have none.
    """

    mean: Tensor
    variance: Tensor
    carrier: Tensor
    log_odds: Tensor
    echo: Tensor | None = None


class Equaliser(BaseModule):
    """Linear MMSE at each frequency, in turn with the constellation, by expectation propagation.

    Args:
        num_iterations: 1 is the plain linear equaliser.
    """

    def __init__(self, num_iterations: int = 3) -> None:
        super().__init__()
        self.num_iterations = num_iterations

    def forward(
        self,
        spectrum: Tensor,
        response: Response,
        noise: Tensor,
        before: Symbols,
        known: Tensor,
        block: Block,
        bits_per_symbol: int,
        finds_carrier: bool,
    ) -> Symbols:
        """New beliefs about the symbols.

        Args:
            spectrum, noise: [batch, ap, frequency, antenna] and [batch, ap].
            known: [batch, candidate], bool: these keep the symbols of `before`, and are cancelled.
            finds_carrier: Search each candidate's carrier frequency offset.
        """
        carrier = before.carrier
        waveform = block.waveform
        solve, by_antenna = equalising(response, spectrum, noise, waveform.spreads)
        mean = block.turned(before.mean, carrier) * known[..., None]
        variance = (~known).to(noise)[..., None]  # [batch, candidate, symbol or 1], like the gain
        for iteration in range(self.num_iterations):
            solved = solve(spectrum_of(waveform, mean).mT, variance.mT)
            gain = block.pooled(solved.gain.mT).clamp_min(1e-9)
            seen = mean + symbols_of(waveform, solved.pull.mT) / gain
            sinr = gain / (1 - variance * gain).clamp_min(1e-6)
            if finds_carrier and not iteration:
                carrier = _likeliest_carrier(seen, sinr, before.mean, known, block, bits_per_symbol)
            log_odds, posterior, spread = demodulate(
                block.turned(seen, -carrier), sinr, bits_per_symbol
            )
            posterior = before.mean.where(known[..., None], posterior)
            turned = block.turned(posterior, carrier)
            spread = block.pooled(spread) * ~known[..., None]
            # What the constellation adds to what the equaliser said is the next prior.
            share = (spread * sinr).clamp_max(0.95)
            added = (turned - share * seen) / (1 - share)
            mean = turned.where(known[..., None], mean + _DAMPING * (added - mean))
            variance = variance.lerp((spread / (1 - share)).clamp_max(1), _DAMPING)
        # The equaliser's correlations between the errors, at the constellation's variances.
        size = (spread / block.pooled(solved.variance.mT).clamp_min(1e-12)).sqrt().mT[:, :, None]
        echo = solved.times_covariance(by_antenna * size) * size
        echo = echo.unflatten(2, (noise.shape[1], -1)).transpose(1, 2).mT
        return Symbols(posterior, spread.mean(-1), carrier, log_odds, echo)


def _likeliest_carrier(
    seen: Tensor, sinr: Tensor, sent: Tensor, known: Tensor, block: Block, bits_per_symbol: int
) -> Tensor:
    # One step turns the block's end by about a fifth of a radian.
    step = 0.04 / (seen.shape[-1] + 24)
    count = min(60, math.ceil(_LARGEST_CARRIER / step))
    grid = step * torch.arange(-count, count + 1, device=seen.device).to(sinr)
    undone = block.turned(seen[:, :, None], -grid)
    blind = log_likelihood(undone, sinr[:, :, None], bits_per_symbol).sum(-1)
    aided = -(power(undone - sent[:, :, None]) * sinr[:, :, None]).sum(-1)
    prior = ((-0.5 * (grid / _USUAL_CARRIER).square()).exp() + _UNUSUAL_ODDS).log()
    fit = aided.where(known[..., None], blind) + prior * ~known[..., None]
    place, beside = highest(fit)
    return step * (place - count + beside)
