"""Decoding the candidates that stand a chance: alone, and Chase-combined with earlier tries."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from gfra_torch.core.observation import Decode
from gfra_torch.core.tensors import pick
from gfra_torch.packets.codes import demodulate
from gfra_torch.packets.frames import Candidates, Frames
from gfra_torch.packets.progress import Progress

# In nats: how much better than a random codeword's a packet's bits must explain its own slot.
_PRESENT = 12.0
_SUREST = 30.0

# In nats for each payload bit: a decoding is tried above the first. One that fails above the
# second hints at a wrong offset, which then loses this much of its log-odds.
_HOPEFUL, _STRONG, _DOUBT = 0.6, 1.1, 12.0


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


def attempt(
    decode: Decode,
    frames: Frames,
    chosen: Candidates,
    log_odds: Tensor,
    known: Tensor,
    state: Progress,
) -> Tensor:
    """Deliver what passes, given log-odds [batch, candidate, bit]. Returns which windows have a new
    packet."""
    packets = frames.format
    failed = ~known

    def deliver(tried: Tensor, summed: Tensor | None = None) -> None:
        window, place = tried.nonzero().T
        if not len(window):
            return
        ues = chosen.ues[window, place]
        fresh = log_odds[window, place]
        payload, passed, symbols = decode(fresh if summed is None else summed[window, place], ues)
        if summed is not None:
            codeword = demodulate(
                symbols, torch.full_like(symbols.real, 30), packets.bits_per_symbol
            )
            passed = passed & is_present(codeword[0] > 0, fresh)
        at = window[passed], ues[passed]
        state.delivered[at] = True
        state.payload[at] = payload[passed]
        state.symbols[at] = symbols[passed].to(state.symbols)
        failed[window[passed], place[passed]] = False

    information = _information(log_odds) / packets.payload_bits
    deliver(failed & (information > _HOPEFUL))
    if (earlier := frames.observation.earlier_log_odds) is not None:
        chosen.put(state.log_odds, log_odds * ~known[..., None])
        earlier = pick(earlier, chosen.ues).to(log_odds)
        summed = earlier + log_odds
        is_hopeful = _information(summed) > _HOPEFUL * packets.payload_bits
        deliver(failed & is_hopeful & is_same_codeword(earlier, log_odds), summed)
    window, place = (failed & (information > _STRONG)).nonzero().T
    ues = chosen.ues[window, place]
    state.doubted[window, ues, state.offset[window, ues]] += _DOUBT
    return (~failed & ~known).any(1)


def _information(log_odds: Tensor) -> Tensor:
    """[...], in nats: what log-odds [..., bit] say of their bits, if they are right."""
    size = log_odds.abs()
    return (math.log(2) - softplus(-size) - size * (-size).sigmoid()).sum(-1)
