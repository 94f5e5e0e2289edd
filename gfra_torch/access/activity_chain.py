"""A Markov chain on each UE's activity, whose transitions are learned from the posteriors.

A UE's state is how many slots ago it last sent, and whether that packet was delivered. Each state
has a hazard, the probability of sending next, which all UEs share. So the chain can learn bursts,
retries after a back-off, and periods. A hazard stays at the usual rate until its counts speak
against that: it is the posterior mean under a spike at that rate and a Jeffreys slab.

No past foretells an alarm or an outage. So each slot is also asked whether it bears its prior out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

#: Slots after which a UE's past is forgotten.
AGES = 32
# States run through the ages after a delivery, then those after a failure, and then comes "idle".
_STATES = 2 * AGES + 1
_JUST_SENT = [0, AGES]
# The slab's prior log-odds, where a UE has just sent and elsewhere.
_SLAB_FIRST, _SLAB_LATER = 0.0, -3.0
# No UE is trapped: its prior stays between this share of its usual rate and this probability.
_LEAST_SHARE, _MOST = 0.05, 0.95
# A prior within this factor of the usual rate is left to the receiver.
_ALIKE = 1.3
# Old counts fade by this factor a slot, and as soon as a state has seen this many senders.
_FADING, _MOST_SENDERS = 0.999, 500.0
# A slot overrules its prior where another one makes it this many nats likelier. By Wilks's theorem,
# chance does that in about one slot of seventy.
_SURPRISE = 3.0
# The shifts of the prior's log-odds that are tried: up to this far each way, in this many steps.
_WIDEST_SHIFT, _NUM_SHIFTS = 10.0, 41


class Chain(NamedTuple):
    """What is believed of the UEs, and what has been counted of the states, in double precision.

    Attributes:
        belief: [ue, state].
        seen, sent, expected: [state]: how often a UE was in it, how often it then sent, and how
            often it would have at its usual rate.
    """

    belief: Tensor
    seen: Tensor
    sent: Tensor
    expected: Tensor

    @classmethod
    def idle(cls, num_ues: int) -> "Chain":
        """Before the first slot."""
        belief = torch.zeros(num_ues, _STATES, dtype=torch.float64, device="cpu")
        belief[:, -1] = 1
        return cls(belief, *belief.new_zeros(3, _STATES))

    def to(self, device: torch.device | str) -> "Chain":
        """The same on a device."""
        return Chain(*(each.to(device) for each in self))

    def prior(self, stated: Tensor) -> Tensor:
        """[ue]: each UE's probability of sending next, given its `stated` usual rate. Both have NaN
        where they leave the rate to the receiver."""
        usual = self._usual(stated)
        prior = (self.belief * self._hazards(usual)).sum(1)
        least = _least(stated)
        prior, usual = prior.maximum(least), usual.maximum(least)
        differs = (
            (prior > _ALIKE * usual) | (_ALIKE * prior < usual) | (_ALIKE * (1 - prior) < 1 - usual)
        )
        return prior.where(differs & _is_free(stated), stated)

    def revised(self, stated: Tensor, active: Tensor) -> Tensor | None:
        """[ue]: the prior to run a slot again with, or None if the slot bears out its `prior`.

        The UEs that the chain spoke for form three groups: those less likely to send than usual,
        those more likely, and those expected to. Each group's log-odds move by the one shift that
        makes the slot likeliest. With a UE's posterior a = `active` under the prior p, the slot is
        a·q/p + (1 − a)·(1 − q)/(1 − p) times as likely under the prior q.
        """
        prior = self.prior(stated)
        is_own = ~prior.isnan() & (prior != stated)
        is_raised = prior > self._usual(stated)
        groups = torch.stack([~is_raised, is_raised & (prior <= 0.5), is_raised & (prior > 0.5)])
        groups = (groups & is_own).to(prior)  # [group, ue]

        before = prior.where(is_own, 0.5)
        shifts = torch.linspace(-_WIDEST_SHIFT, _WIDEST_SHIFT, _NUM_SHIFTS, device=prior.device)
        tried = (before.logit() + shifts[:, None]).sigmoid()  # [shift, ue]
        least = _least(stated).maximum(_LEAST_SHARE * stated.nan_to_num(0))
        tried = tried.clamp(least.minimum(before), before.clamp_min(_MOST))
        ratios = active * tried / before + (1 - active) * (1 - tried) / (1 - before)
        gain, best = (groups @ ratios.log().T).max(1)
        overruled = groups * (gain > _SURPRISE)[:, None]
        if not overruled.any():
            return None
        return (overruled * tried[best]).sum(0).where(overruled.any(0), prior)

    def after(self, stated: Tensor, active: Tensor, delivered: Tensor) -> "Chain":
        """One slot later, given each UE's posterior probability `active` [ue]."""
        usual = self._usual(stated)
        sending = self.belief * self._hazards(usual)
        silent = self.belief - sending
        # Each UE's state before this slot, together with what it did in it.
        sending = sending * (active / sending.sum(1))[:, None]
        silent = silent * ((1 - active) / silent.sum(1))[:, None]

        belief = silent.roll(1, 1)
        belief[:, -1] += silent[:, -1] + silent[:, AGES - 1]
        belief[:, 0] = active * delivered
        belief[:, AGES] = active * ~delivered

        counts = _is_free(stated).to(active)
        fading = _FADING * (_MOST_SENDERS / self.sent).clamp_max(1)
        return Chain(
            belief,
            seen=fading * self.seen + counts @ (sending + silent),
            sent=fading * self.sent + counts @ sending,
            expected=fading * self.expected + (counts * usual) @ (sending + silent),
        )

    def stay_probability(self) -> float:
        """How often a sender has sent in the next slot too; NaN before any has."""
        return float(self.sent[_JUST_SENT].sum() / self.seen[_JUST_SENT].sum())

    def _usual(self, stated: Tensor) -> Tensor:
        """[ue]: the stated rate, or else that at which UEs start to send."""
        seen, sent = (each.sum() - each[_JUST_SENT].sum() for each in (self.seen, self.sent))
        return stated.where(_is_free(stated) & ~stated.isnan(), (sent + 1) / (seen + 10))

    def _hazards(self, usual: Tensor) -> Tensor:
        """[ue, state]. What is learned moves each UE's own rate towards 0 or 1 by one share."""
        sent, silent = self.sent, (self.seen - self.sent).clamp_min(0)
        rate = ((self.expected + 1e-9) / (self.seen + 1e-8)).clamp(1e-9, 1 - 1e-9)
        spike = sent * rate.log() + silent * (-rate).log1p()
        slab = (sent + 0.5).lgamma() + (silent + 0.5).lgamma() - (sent + silent + 1).lgamma()
        odds = torch.full_like(sent, _SLAB_LATER)
        odds[_JUST_SENT] = _SLAB_FIRST
        weight = (slab - math.log(math.pi) - spike + odds).sigmoid() * self.seen.clamp_max(1)
        learned = rate.lerp((sent + 0.5) / (sent + silent + 1), weight)
        usual = usual[:, None]
        higher = 1 - (1 - usual) * (1 - learned) / (1 - rate)
        hazards = higher.where(learned > rate, usual * learned / rate)
        return hazards.clamp(_LEAST_SHARE * usual, usual.clamp_min(_MOST))


def _is_free(stated: Tensor) -> Tensor:
    """Neither scheduled nor ruled out."""
    return (stated != 0) & (stated != 1)


def _least(stated: Tensor) -> Tensor:
    """[ue]: where no rate is stated, the one that a receiver counts in an empty slot; else 0. A
    lower prior would save hardly a false alarm, and lose the first sender after a long silence."""
    is_unstated = stated.isnan().to(stated)
    return is_unstated / (is_unstated.sum() + 2)
