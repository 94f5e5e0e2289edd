"""The candidates' channels, from their pilots and from what is known of their packets."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import along, power
from gfra_torch.core.truth import Truth
from gfra_torch.core.waveforms.single_carrier import all_lags
from gfra_torch.packets.frames import Candidates
from gfra_torch.packets.responses import FlatResponse, Response, SelectiveResponse


class Channels(NamedTuple):
    """What an equaliser needs, and what the pilots can be cancelled with.

    Attributes:
        error: [batch, ap], the power of the response's error, summed over the candidates.
        rows, row_error: [batch, ap, candidate, filter, antenna] and without the antenna: the
            coefficients' posterior mean and variance.
    """

    response: Response
    error: Tensor
    rows: Tensor
    row_error: Tensor


class ChannelEstimator(BaseModule):
    """Linear MMSE at each AP, on the window's samples and the block's frequencies together.

    A soft symbol holds some of the noise that it was estimated from, and a channel that is fitted
    to it would confirm it. So that echo is taken out, and each frequency's response comes from
    all the other samples.
    """

    def forward(
        self,
        received: Tensor,
        spectrum: Tensor,
        pilots: Tensor,
        filters: Tensor,
        sent: Tensor,
        variances: Tensor,
        noise: Tensor,
        echo: Tensor | None = None,
        is_flat: bool = False,
    ) -> Channels:
        """The posterior of every candidate's coefficients.

        Args:
            received, spectrum: [batch, ap, symbol or frequency, antenna].
            pilots: [batch, symbol, candidate, filter], each pilot through each filter.
            filters: [batch, frequency, candidate, filter], their responses at the pilot's power.
            sent: [batch, frequency, candidate], the spectra of the symbols' means.
            variances: [batch, ap, candidate, filter], the prior.
            noise: [batch, ap, 2], in the window and in the block.
            echo: As in `Symbols`.
            is_flat: There is one filter, and it is the same at all frequencies.
        """
        window = pilots.flatten(2)
        block = (filters * sent[..., None]).flatten(2)
        root = variances.flatten(2).sqrt()
        weight = noise.reciprocal()[..., None, None]
        gram = (window.mH @ window)[:, None] * weight[:, :, 0] + (block.mH @ block)[
            :, None
        ] * weight[:, :, 1]
        # Scaled by the prior's root, so that a variance of 0 needs no inverse.
        gram = gram * (root[..., None] * root[..., None, :])
        gram.diagonal(dim1=-2, dim2=-1).add_(1)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(gram).L)
        covariance = inverse * (root[..., None] * root[..., None, :])
        matched = (
            window.mH[:, None] @ received * weight[:, :, 0]
            + block.mH[:, None] @ spectrum * weight[:, :, 1]
        )
        if echo is not None:
            summed = filters.sum(1, keepdim=True) if echo.shape[2] == 1 else filters
            bias = torch.einsum("bfct,blfca->blcta", summed.conj(), echo).flatten(2, 3)
            matched = matched - bias * weight[:, :, 1]
        rows = covariance @ matched

        pull = torch.einsum("bfi,blij->blfj", block, covariance).conj() * weight[:, :, 1]
        leverage = (pull * block[:, None]).real.sum(-1, keepdim=True).clamp(0, 0.99)
        surprise = (spectrum - block[:, None] @ rows) / (1 - leverage)
        rows = rows.unflatten(2, variances.shape[2:])
        shape = variances.shape[2:]
        own = (pull.unflatten(3, shape) * filters[:, None]).sum(-1)
        response: Response
        if is_flat:
            response = FlatResponse.of(rows[:, :, :, 0] * filters[:, None, 0], own, surprise)
        else:
            response = SelectiveResponse(
                torch.einsum("bfct,blcta->blfca", filters, rows)
                - own[..., None] * surprise[:, :, :, None]
            )
        row_error = covariance.diagonal(dim1=-2, dim2=-1).real.unflatten(2, shape)
        return Channels(
            response, (row_error * power(filters).mean(1)[:, None]).sum((2, 3)), rows, row_error
        )


def flat_response(
    observation: Observation, channels: Tensor, chosen: Candidates
) -> SelectiveResponse:
    """The response of one tap on each link, h [batch, ap, ue, antenna]."""
    rows = along(channels / observation.channel_unit, chosen.ues[:, None])
    rows = (rows * (chosen.amplitude * chosen.in_use)[:, None, :, None]).to(observation.received)
    return SelectiveResponse(rows[:, :, None])


def true_response(observation: Observation, truth: Truth, chosen: Candidates) -> SelectiveResponse:
    """The same for the true channels, with their delays."""
    if (arrivals := truth.arrivals) is None:
        return flat_response(observation, truth.channels, chosen)
    like = observation.received
    same = chosen.ues[:, :, None] == arrivals.senders[:, :1]
    # The amplitudes are in units of the true noise, as the genie's samples are.
    weights = (same * (chosen.amplitude * chosen.in_use)[..., None]).to(like)
    delays = all_lags(observation.codebook.window_length, like.device)
    amplitudes = arrivals.taps
    if not amplitudes.numel():
        delays = along(arrivals.delays, chosen.ues[:, None])
        amplitudes = arrivals.amplitudes
    own = torch.einsum("bck,blkpa->blcpa", weights, amplitudes.to(like))
    gains = chosen.block.waveform.response(delays, chosen.filters.shape[1]).to(like)
    return SelectiveResponse((gains @ own).transpose(2, 3))
