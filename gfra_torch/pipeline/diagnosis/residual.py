"""What a receiver's senders leave of the samples."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from gfra_torch.core.observation import Observation
from gfra_torch.core.tensors import power
from gfra_torch.detection.detector import run

# What is left may exceed the noise by this share, and by this many standard errors beyond.
_EXCESS, _ERRORS = 0.12, 5.0
# The share of the signal that may stay unexplained, and the same where the senders are guesses.
_UNEXPLAINED, _UNEXPLAINED_BY_GUESSES = 0.25, 0.02
# Above this doubt, the senders that were found are mostly guesses.
_DOUBT = 0.12
# Windows that are cut a sample off move the senders' mean timing by more than this.
_ASIDE = 0.4
# Numbers in the waveforms that are worked out at once.
_AT_ONCE = 2**24


@dataclass(frozen=True)
class Residual:
    """A receiver's answer, and powers over the noise's, [batch, ap].

    Attributes:
        powers: Of the samples, of what the senders leave of them, and of the part of their
            waveforms that no whole offset explains.
        late: [batch, ue], each sender's timing from the middle of its offsets; NaN for others.
        counts: [batch, ap], bool: where these count.
        size: The samples of one AP in one window.
    """

    score: Tensor
    column_score: Tensor
    powers: Tensor
    late: Tensor
    counts: Tensor
    size: int

    @classmethod
    def of(cls, receiver: nn.Module, observation: Observation) -> "Residual":
        """Run the receiver, a few windows at a time."""
        num_ues = observation.codebook.num_ues
        width = num_ues if observation.links is None else observation.links.shape[-1]
        step = max(1, _AT_ONCE // (observation.received[0].numel() * width))
        firsts = range(0, len(observation), step)
        parts = [_measured(receiver, observation[first : first + step]) for first in firsts]
        score, column_score, powers, late = map(torch.cat, zip(*parts, strict=True))
        size = observation.received[0, 0].numel()
        return cls(score, column_score, powers, late, counts=powers[..., 0] > 1e-9, size=size)

    def without(self, aps: list[int]) -> "Residual":
        """The same over the other APs."""
        counts = self.counts.clone()
        counts[:, aps] = False
        return replace(self, counts=counts)

    @property
    def whole(self) -> float:
        """The mean of the first of `powers`."""
        return self._mean(0)

    @property
    def left(self) -> float:
        """Of the second."""
        return self._mean(1)

    @property
    def delayed(self) -> float:
        """Of the third."""
        return self._mean(2)

    @property
    def chance(self) -> float:
        """What such a mean could be off by, by luck."""
        return _ERRORS / (self.size * max(1, int(self.counts.sum()))) ** 0.5

    @property
    def guesses(self) -> bool:
        """Whether Σ2π(1 − π)/Σπ is high."""
        belief = self.score.sigmoid()
        return bool((2 * belief * (1 - belief)).sum() / (belief.sum() + 1) >= _DOUBT)

    @property
    def fails(self) -> bool:
        """Whether too much is left. Enough doubtful UEs explain most of any signal, so their fit
        must be close."""
        allowed = (_UNEXPLAINED_BY_GUESSES if self.guesses else _UNEXPLAINED) * (self.whole - 1)
        return self.left - 1 > max(_EXCESS + self.chance, allowed)

    @property
    def may_be_shifted(self) -> bool:
        """Whether the senders lie to one side of their offsets, or are too few to tell."""
        late = self.late[~self.late.isnan()]
        return len(late) < 3 or bool(late.mean().abs() + late.std() / len(late) ** 0.5 > _ASIDE)

    def delayed_by(self, share: float) -> bool:
        """Whether more than this share of the signal lies outside the flat model."""
        return self.delayed > max(self.chance, share * (self.whole - 1))

    def _mean(self, place: int) -> float:
        return float(self.powers[..., place][self.counts].sum() / self.counts.sum().clamp_min(1))


def _measured(receiver: nn.Module, observation: Observation) -> tuple[Tensor, ...]:
    estimate = run(receiver, observation)
    received = observation.received
    shapes, rows = estimate.shapes_and_rows(observation)
    if observation.links is None:
        explained = shapes.flatten(0, 1).T @ rows.flatten(2, 3)
    else:
        explained = estimate.normalised_waveforms(observation).sum(2)
    beside = power(estimate.mode_mean).sum((2, 3, 4)) - power(estimate.mean).sum((2, 3))
    parts = (
        power(received).mean((2, 3)),
        power(received - explained).mean((2, 3)),
        beside / received[0, 0].numel(),
    )
    noise = 1 if observation.extra_noise is None else 1 + observation.extra_noise
    late = estimate.timing - (observation.codebook.num_offsets - 1) / 2
    powers = torch.stack([part / noise for part in parts], -1)
    return estimate.score, estimate.column_score, powers, late.where(estimate.active, torch.nan)
