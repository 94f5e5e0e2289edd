"""Each candidate's symbols, from all APs' blocks together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.tensors import highest, power
from gfra_torch.packets.block import Block, spectrum_of, symbols_of
from gfra_torch.packets.constellation import demodulate, log_likelihood
from gfra_torch.packets.mmse import equalising
from gfra_torch.packets.responses import Response

_DAMPING = 0.7
# Carrier offsets that are tried, in cycles a symbol. Most radios' lie within a few `_USUAL`.
_LARGEST_CARRIER, _USUAL_CARRIER, _UNUSUAL_ODDS = 0.0125, 2e-4, 0.02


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
