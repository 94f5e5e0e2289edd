"""Chase combining: a packet that is sent again adds its bits' log-odds to those of before."""

import math

from torch import Tensor
from torch.nn.functional import softplus

# In nats: how much better than a random codeword's a packet's bits must explain its own slot.
_PRESENT = 12.0
_SUREST = 30.0


def is_same_codeword(earlier: Tensor, fresh: Tensor) -> Tensor:
    """Whether log-odds [..., bit] are likelier those of one codeword than of two different ones."""
    agreement = (earlier / 2).tanh() * (fresh / 2).tanh()
    return agreement.clamp_min(-0.99).log1p().sum(-1) > 0


def is_present(codeword: Tensor, fresh: Tensor) -> Tensor:
    """A likelihood-ratio test of a codeword [..., bit] on this slot's log-odds alone. For one that
    was not sent here, Π 2·P(bit) has mean 1, so it passes with a probability under e⁻¹²."""
    fresh = fresh.clamp(-_SUREST, _SUREST)
    return (math.log(2) - softplus(fresh.where(~codeword, -fresh))).sum(-1) > _PRESENT


def remembered(earlier: Tensor, fresh: Tensor, is_detected: Tensor) -> Tensor:
    """What to keep [ue, bit] of packets that failed: the sum for a retry, and else the new one.

    A UE that may not have sent at all keeps what it had.
    """
    replaces = is_detected | ~earlier.any(-1)
    either = fresh.where(replaces[:, None], earlier)
    summed = (earlier + fresh).where(is_same_codeword(earlier, fresh)[:, None], either)
    return summed.clamp(-_SUREST, _SUREST)
