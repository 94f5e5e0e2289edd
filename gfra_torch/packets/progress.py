"""What a packet receiver knows of each UE between its passes, and the estimate that it ends in."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gfra_torch.data.estimate import Estimate
from gfra_torch.data.observation import Observation
from gfra_torch.data.windowed import Windowed
from gfra_torch.packets.candidates import Filters
from gfra_torch.steps.priors import CERTAIN


@dataclass(frozen=True, repr=False)
class Progress(Windowed):
    """Each UE's state, [batch, ue, ...], and each AP's noise; all are changed in place."""

    score: Tensor
    offset: Tensor
    doubted: Tensor  # [batch, ue, offset], the log-odds that failed decodings took from each
    delivered: Tensor
    payload: Tensor
    symbols: Tensor  # 0 until the packet is delivered
    carrier: Tensor
    rows: Tensor  # [batch, ue, ap, filter, antenna]
    noise: Tensor  # [batch, ap], beyond the thermal noise and what the candidates explain

    @classmethod
    def start(cls, work: Observation, first: Estimate, filters: Filters) -> "Progress":
        """From the detector's estimate."""
        packets, (batch, num_aps, _, num_antennas) = work.packet_format, work.received.shape
        shape, real = first.score.shape, work.received.real
        likeliest = work.codebook.per_ue(first.column_score).argmax(-1)
        return cls(
            first.score.to(real).clone(),
            likeliest.where(~first.active, first.offset),
            real.new_zeros(*shape, work.codebook.max_offsets),
            torch.zeros_like(first.active),
            first.active.new_zeros(*shape, packets.payload_bits),
            work.received.new_zeros(*shape, packets.num_symbols),
            real.new_zeros(shape),
            work.received.new_zeros(*shape, num_aps, filters.taps.shape[1], num_antennas),
            real.new_zeros(batch, num_aps),
        )


def improved(
    given: Observation,
    observation: Observation,
    first: Estimate,
    state: Progress,
    filters: Filters,
    threshold: float,
) -> Estimate:
    """The estimate with the last pass's decisions, and the channels that the packets gave."""
    codebook, like = observation.codebook, first.mean
    score = state.score.to(first.score)
    active = score > threshold
    column = codebook.first_column + state.offset
    shapes = (codebook.shifted(filters.lags).to(like) @ filters.taps.to(like)).mT
    flat = (shapes * codebook.matrix.T[:, None].conj().to(like)).sum(-1)
    unit = (observation.noise_power / given.noise_power).sqrt().to(score)[:, None, None, None]
    rows = state.rows.transpose(1, 2).to(like) * unit * active[:, None, :, None, None]
    single = (rows * flat[column][:, None, :, :, None]).sum(3)
    mean = torch.zeros_like(like).scatter(2, column[:, None, :, None].expand_as(single), single)
    more: Any = {}
    if filters.shares is not None:
        none = like.new_zeros(*like.shape[:3], *rows.shape[3:])
        more = {
            "modes": shapes,
            "mode_mean": none.scatter(2, column[:, None, :, None, None].expand_as(rows), rows),
        }
    offset = state.offset.where(active, -1)
    timing = first.timing.where(first.offset == offset, offset)
    column_score = first.column_score.scatter_reduce(
        1, column, score.where(active, -CERTAIN), "amax"
    )
    channels = single * given.channel_unit
    return Estimate(
        active, offset, score, channels, mean, column_score, first.settled, timing, **more
    )
