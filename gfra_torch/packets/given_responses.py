"""Channel responses that do not come from the decoder's own estimator."""

import torch
from torch import Tensor

from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import along
from gfra_torch.core.truth import Truth
from gfra_torch.core.waveforms.single_carrier import all_lags
from gfra_torch.packets.candidates import Candidates
from gfra_torch.packets.responses import SelectiveResponse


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
