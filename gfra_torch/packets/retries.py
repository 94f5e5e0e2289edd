"""Chase combining: a packet that is sent again adds its bits' log-odds to those of before."""

import math

from torch import Tensor
from torch.nn.functional import softplus

# In nats: how much better than a random word's a packet's bits must explain its own slot.
_PRESENT = 12.0
_SUREST = 30.0


def is_same_word(earlier: Tensor, fresh: Tensor) -> Tensor:
    """Whether log-odds [..., bit] are likelier those of one word than of two independent ones."""
    agreement = (earlier / 2).tanh() * (fresh / 2).tanh()
    return agreement.clamp_min(-0.99).log1p().sum(-1) > 0


def is_present(word: Tensor, fresh: Tensor) -> Tensor:
    """Whether this slot's own log-odds bear a word [..., bit] out. For a word that was not sent in
    it, Π 2·P(bit) has mean 1, so it passes with a probability under e⁻¹²."""
    fresh = fresh.clamp(-_SUREST, _SUREST)
    return (math.log(2) - softplus(fresh.where(~word, -fresh))).sum(-1) > _PRESENT


def remembered(earlier: Tensor, fresh: Tensor, is_detected: Tensor) -> Tensor:
    """What to keep [ue, bit] of packets that failed: the sum for a retry, and else the new one.

    A UE that may not have sent at all keeps what it had.
    """
    replaces = is_detected | ~earlier.any(-1)
    either = fresh.where(replaces[:, None], earlier)
    summed = (earlier + fresh).where(is_same_word(earlier, fresh)[:, None], either)
    return summed.clamp(-_SUREST, _SUREST)
