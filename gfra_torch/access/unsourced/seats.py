"""Several senders on one pilot, for a decoder that delivers one packet for each UE."""

import dataclasses

import torch
from torch import Tensor, nn

from gfra_torch.access.unsourced.slot_format import SlotFormat
from gfra_torch.core.base_module import BaseModule
from gfra_torch.core.codebook import Codebook
from gfra_torch.core.estimate import Estimate
from gfra_torch.core.observation import Observation
from gfra_torch.detection.decision import UNHEARD

# After the first detection, a slot keeps this many likely pilots for each sender, and some more.
_PER_SENDER, _SPARE = 4, 96


class Seats(BaseModule):
    """A detector for windows whose UEs are some of the pool's pilots, several times over.

    It runs on each pilot once, and gives what it finds there to the first of that pilot's UEs that
    is not ruled out, as the decoder rules out those that have delivered.

    Attributes:
        pilots, pool: Their numbers, and their codebook.
        rate: The prior probability of a sender on each.
    """

    def __init__(self, detector: nn.Module, pilots: Tensor, pool: Codebook, rate: float) -> None:
        super().__init__()
        self.detector = detector
        self.pilots = pilots
        self.pool = pool
        self.rate = rate

    @classmethod
    def on_shortlist(
        cls, detector: nn.Module, slot: Observation, scores: Tensor, count: int
    ) -> tuple["Seats", Observation]:
        """For one slot with these scores [pilot]: the detector, and the slot as it takes it."""
        assert isinstance(slot.packet_format, SlotFormat)
        senders = float(scores.sigmoid().sum())
        pilots = scores.topk(min(len(scores), round(_PER_SENDER * senders) + _SPARE)).indices
        symbols, length = slot.codebook.pilots[pilots], slot.codebook.window_length
        packets = dataclasses.replace(slot.packet_format, pilots=tuple(pilots.tolist()))
        seated = dataclasses.replace(
            slot, codebook=Codebook(symbols.repeat(count, 1), length), packet_format=packets
        )
        return cls(
            detector, pilots, Codebook(symbols, length), (senders + 1) / (len(scores) + 2)
        ), seated

    def forward(self, observation: Observation) -> Estimate:
        count = observation.codebook.num_ues // self.pool.num_ues
        prior = observation.activity_probability
        rate = observation.received.real.new_full((len(observation), self.pool.num_ues), self.rate)
        on_pool = dataclasses.replace(observation, codebook=self.pool, activity_probability=rate)
        found: Estimate = self.detector(on_pool)

        def repeated(values: Tensor, axis: int) -> Tensor:
            return torch.cat([values] * count, axis) if values.numel() else values

        score = repeated(found.score, 1)
        is_free = torch.ones_like(score, dtype=torch.bool) if prior is None else prior != 0
        is_next = is_free & (is_free.unflatten(1, (count, -1)).cumsum(1) == 1).flatten(1)
        score = score.where(is_next, UNHEARD)
        seated = Estimate.of_scores(observation, score, repeated(found.active, 1) & is_next)
        return dataclasses.replace(
            seated,
            offset=seated.active.long() - 1,
            column_score=score,
            link_snr=repeated(found.link_snr, 2),
            tap_lags=found.tap_lags,
            tap_filters=found.tap_filters,
            tap_shares=repeated(found.tap_shares, 2),
        )
