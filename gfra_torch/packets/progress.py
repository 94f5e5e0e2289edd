"""What a packet receiver knows of each UE between its passes, and the estimate that it ends in."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.core.windowed import Windowed
from gfra_torch.detection.activity_prior import CERTAIN
from gfra_torch.packets.frames import Frames, Taps


@dataclass(frozen=True, repr=False)
class Progress(Windowed):
    """Each UE's state, [batch, ue, ...], and each AP's noise; all are changed in place."""

    score: Tensor
    offset: Tensor
    snr: Tensor  # [batch, ap, ue], as stated or as the detector has last inferred it
    doubted: Tensor  # [batch, ue, offset], the log-odds that failed decodings took from each
    delivered: Tensor
    payload: Tensor
    symbols: Tensor  # 0 until the packet is delivered
    log_odds: Tensor  # the latest of each coded bit; none are kept unless retries are combined
    carrier: Tensor
    rows: Tensor  # [batch, ue, ap, filter, antenna]
    noise: Tensor  # [batch, ap], beyond the thermal noise and what the candidates explain

    @classmethod
    def start(cls, frames: Frames, taps: Taps) -> "Progress":
        """From the detector's estimate."""
        first = frames.detected
        received = frames.observation.received
        codebook = frames.observation.codebook
        _, num_aps, _, num_antennas = received.shape
        shape = first.score.shape
        stated = frames.observation.snr
        earlier = frames.observation.earlier_log_odds
        likeliest = codebook.per_ue(first.column_score).argmax(-1)
        return cls(
            score=first.score.to(received.real).clone(),
            offset=likeliest.where(~first.active, first.offset),
            snr=first.link_snr.to(received.real).clone() if stated is None else stated.clone(),
            doubted=received.real.new_zeros(*shape, codebook.max_offsets),
            delivered=torch.zeros_like(first.active),
            payload=first.active.new_zeros(*shape, frames.format.payload_bits),
            symbols=received.new_zeros(*shape, frames.format.num_symbols),
            log_odds=received.real.new_zeros(*shape, 0 if earlier is None else earlier.shape[2]),
            carrier=received.real.new_zeros(shape),
            rows=received.new_zeros(*shape, num_aps, taps.filters.shape[1], num_antennas),
            noise=frames.unexplained(),
        )

    def put(self, windows: Tensor, some: "Progress") -> None:
        """Take over the state of some of the windows."""
        for whole, part in zip(vars(self).values(), vars(some).values(), strict=True):
            whole[windows] = part


def improved(
    observation: Observation, first: Estimate, state: Progress, taps: Taps, threshold: float
) -> Estimate:
    """The estimate with the last pass's decisions, and the channels that the packets gave."""
    codebook = observation.codebook
    like = observation.received
    score = state.score.to(first.score)
    active = score > threshold
    column = codebook.first_column + state.offset
    copies = codebook.sent_on().copies(codebook.matrix.T.to(like), taps.lags)
    shapes = (copies @ taps.filters.to(like)).mT
    overlap = (shapes * codebook.matrix.T[:, None].conj().to(like)).sum(-1)
    rows = state.rows.transpose(1, 2).to(like) * active[:, None, :, None, None]
    single = (rows * overlap[column][:, None, :, :, None]).sum(3)

    def by_column(values: Tensor) -> Tensor:
        zeros = like.new_zeros(*like.shape[:2], codebook.num_columns, *values.shape[3:])
        index = column[:, None].view(len(column), 1, -1, *[1] * (values.ndim - 3))
        return zeros.scatter(2, index.expand_as(values), values)

    offset = state.offset.where(active, -1)
    return Estimate(
        active=active,
        offset=offset,
        score=score,
        channels=single * observation.channel_unit,
        mean=by_column(single),
        column_score=first.column_score.scatter_reduce(
            1, column, score.where(active, -CERTAIN), "amax"
        ),
        settled=first.settled,
        timing=first.timing.where(first.offset == offset, offset),
        tap_lags=first.tap_lags,
        tap_filters=first.tap_filters,
        tap_shares=first.tap_shares,
        compiled=first.compiled,
        in_double=first.in_double,
        link_snr=state.snr.to(score) if first.link_snr.numel() else first.link_snr,
        **({} if taps.is_flat else {"modes": shapes, "mode_mean": by_column(rows)}),
    )
