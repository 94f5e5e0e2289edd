"""Each candidate's symbols, from all APs' blocks together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.packets.constellation import demodulate, log_likelihood
from gfra_torch.part import Part
from gfra_torch.tensors import power

_DAMPING = 0.7
# Carrier offsets that are tried, in cycles a symbol. Most radios' lie within a few `_USUAL`.
_LARGEST_CARRIER, _USUAL_CARRIER, _UNUSUAL_ODDS = 0.0125, 2e-4, 0.02


class Symbols(NamedTuple):
    """What is known of each candidate's block.

    Attributes:
        mean: [batch, candidate, symbol], the posterior mean, before the carrier turns it.
        variance, carrier: [batch, candidate].
        log_odds: [batch, candidate, bit], of each sent bit.
        echo: [batch, ap, frequency, candidate, antenna], what the means' own errors add, on
            average, to their correlation with the samples; None where they have none.
    """

    mean: Tensor
    variance: Tensor
    carrier: Tensor
    log_odds: Tensor
    echo: Tensor | None = None


class Equaliser(Part, builtin=True):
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
        response: Tensor,
        noise: Tensor,
        before: Symbols,
        known: Tensor,
        time: Tensor,
        bits_per_symbol: int,
        finds_carrier: bool,
    ) -> Symbols:
        """New beliefs about the symbols.

        Args:
            spectrum, noise: [batch, ap, frequency, antenna] and [batch, ap].
            response: As in `Channels`.
            known: [batch, candidate], bool: these keep the symbols of `before`, and are cancelled.
            time: [batch, candidate, symbol], from each pilot's middle.
            finds_carrier: Search each candidate's carrier frequency offset.
        """
        root = noise.rsqrt()[..., None, None]
        white = (
            (response * root[..., None]).permute(0, 2, 3, 1, 4).flatten(3)
        )  # [batch, frequency, candidate, ·]
        gram = white.conj() @ white.mT
        matched = white.conj() @ (spectrum * root).transpose(1, 2).flatten(2)[..., None]
        carrier = before.carrier
        identity = torch.eye(gram.shape[-1], device=gram.device)
        mean = before.mean * turns(carrier, time) * known[..., None]
        variance = (~known).to(noise)
        for iteration in range(self.num_iterations):
            residual = matched - gram @ torch.fft.fft(mean, norm="ortho").mT[..., None]
            inverse = torch.linalg.inv_ex(identity + gram * variance[:, None, None]).inverse
            covariance = variance[:, None, :, None] * inverse
            gain = (inverse * gram.mT).sum(-1).real.mean(1).clamp_min(1e-9)
            seen = (
                mean
                + torch.fft.ifft((inverse @ residual)[..., 0].mT, norm="ortho") / gain[..., None]
            )
            sinr = gain / (1 - variance * gain).clamp_min(1e-6)
            if finds_carrier and not iteration:
                carrier = _likeliest_carrier(seen, sinr, before.mean, known, time, bits_per_symbol)
            turn = turns(carrier, time)
            log_odds, posterior, spread = demodulate(
                seen * turn.conj(), sinr[..., None], bits_per_symbol
            )
            posterior = before.mean.where(known[..., None], posterior)
            spread = spread.mean(-1) * ~known
            # What the constellation adds to what the equaliser said is the next prior.
            share = (spread * sinr).clamp_max(0.95)
            added = (posterior * turn - share[..., None] * seen) / (1 - share)[..., None]
            mean = mean + _DAMPING * (added - mean)
            variance = variance.lerp((spread / (1 - share)).clamp_max(1), _DAMPING)
            mean = (before.mean * turn).where(known[..., None], mean)
        # The equaliser's correlations between the errors, at the constellation's variances.
        size = (spread / covariance.diagonal(dim1=-2, dim2=-1).real.mean(1).clamp_min(1e-12)).sqrt()
        covariance = covariance * (size[:, :, None] * size[:, None])[:, None]
        echo = torch.einsum("bfjc,blfja->blfca", covariance, response)
        return Symbols(posterior, spread, carrier, log_odds, echo)


def turns(carrier: Tensor, time: Tensor) -> Tensor:
    """e^(2πi·f·t) for carrier offsets [...] and times [..., symbol]."""
    phase = 2 * math.pi * carrier[..., None] * time
    return torch.complex(phase.cos(), phase.sin())


def _likeliest_carrier(
    seen: Tensor, sinr: Tensor, sent: Tensor, known: Tensor, time: Tensor, bits_per_symbol: int
) -> Tensor:
    # One step turns the block's end by about a fifth of a radian.
    step = 0.04 / (time.shape[-1] + 24)
    count = min(60, math.ceil(_LARGEST_CARRIER / step))
    grid = step * torch.arange(-count, count + 1, device=seen.device).to(sinr)
    undone = seen[:, :, None] * turns(-grid, time[:, :, None])
    blind = log_likelihood(undone, sinr[..., None, None], bits_per_symbol).sum(-1)
    told = -power(undone - sent[:, :, None]).sum(-1) * sinr[..., None]
    prior = ((-0.5 * (grid / _USUAL_CARRIER).square()).exp() + _UNUSUAL_ODDS).log()
    fit = told.where(known[..., None], blind) + prior * ~known[..., None]
    best = fit[..., 1:-1].argmax(-1, keepdim=True)
    early, peak, late = (fit.gather(-1, best + place)[..., 0] for place in range(3))
    shift = ((late - early) / (2 * (2 * peak - early - late)).clamp_min(1e-9)).clamp(-1, 1)
    return step * (best[..., 0] + 1 - count + shift)
