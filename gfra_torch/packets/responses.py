"""Channel responses that do not come from the decoder's own estimator."""

import torch
from torch import Tensor

from gfra_torch.air.pulse import all_lags
from gfra_torch.data.observation import Observation
from gfra_torch.data.truth import Truth
from gfra_torch.packets.candidates import Candidates, responses
from gfra_torch.tensors import along


def flat_response(observation: Observation, channels: Tensor, chosen: Candidates) -> Tensor:
    """The `response` of `Channels` for one tap on each link, h [batch, ap, ue, antenna]."""
    rows = along(channels / observation.channel_unit, chosen.ues[:, None])
    rows = (rows * (chosen.amplitude * chosen.in_use)[:, None, :, None]).to(observation.received)
    return rows[:, :, None].expand(-1, -1, chosen.time.shape[-1], -1, -1)


def true_response(observation: Observation, truth: Truth, chosen: Candidates) -> Tensor:
    """The same for the true channels, with their delays."""
    if (arrivals := truth.arrivals) is None:
        return flat_response(observation, truth.channels, chosen)
    like = observation.received
    lags = all_lags(observation.codebook.window_length, like.device)
    same = chosen.ues[:, :, None] == arrivals.senders[:, :1]
    # The taps are in units of the true noise, as the genie's samples are.
    weights = same * (chosen.amplitude * chosen.in_use)[..., None]
    taps = torch.einsum("bck,blkga->blcga", weights.to(like), arrivals.taps.to(like))
    return torch.einsum("fg,blcga->blfca", responses(lags, chosen.time.shape[-1], taps), taps)
