"""Square constellations of mean power 1, with Gray labels on each axis."""

from functools import reduce

import torch
from torch import Tensor

from gfra_torch.core.tensors import power

#: Each axis's level for each label. A label's first bit is its most significant.
_LEVELS = {2: (0.5**0.5, -(0.5**0.5)), 4: tuple(x * 0.1**0.5 for x in (1, 3, -1, -3))}


def modulate(bits: Tensor, bits_per_symbol: int) -> Tensor:
    """Bits [..., symbol·bits] to symbols [..., symbol]: the real axis's bits, then the other's."""
    levels, labels = _axis(bits_per_symbol, bits.device)
    grouped = bits.unflatten(-1, (-1, 2, 1, bits_per_symbol // 2))
    return torch.view_as_complex(((grouped == labels).all(-1) * levels).sum(-1))


def demodulate(seen: Tensor, sinr: Tensor, bits_per_symbol: int) -> tuple[Tensor, Tensor, Tensor]:
    """From symbols [..., symbol] in noise of power 1/`sinr`: each bit's log-odds of 1
    [..., symbol·bits], and each symbol's posterior mean and variance."""
    if bits_per_symbol == 2:  # each axis has one bit
        half = torch.view_as_real(seen * (2**0.5 * sinr))
        soft = half.tanh()
        mean = torch.view_as_complex(soft * 0.5**0.5)
        return -2 * half.flatten(-2), mean, (1 - power(mean)).clamp_min(0)
    levels, labels = _axis(bits_per_symbol, seen.device)
    levels = levels.to(sinr.dtype)
    log_weight = -(torch.view_as_real(seen)[..., None] - levels).square() * sinr[..., None, None]
    ones, zeros = (
        log_weight[..., None].masked_fill(labels != bit, -torch.inf).logsumexp(-2)
        for bit in (True, False)
    )
    weight = log_weight.softmax(-1)
    mean = weight @ levels
    variance = (weight @ levels.square() - mean.square()).sum(-1).clamp_min(0)
    return (ones - zeros).flatten(-3), torch.view_as_complex(mean), variance


def log_likelihood(seen: Tensor, sinr: Tensor, bits_per_symbol: int) -> Tensor:
    """[..., symbol]: ln p of each symbol as it was seen, up to a constant."""
    parts = torch.view_as_real(seen).abs()
    # The far side's levels are left out but for the nearest, which matters around 0.
    levels = [level for level in _LEVELS[bits_per_symbol] if level > 0]
    terms = [-(parts - level).square() * sinr[..., None] for level in (-levels[0], *levels)]
    return reduce(torch.logaddexp, terms).sum(-1)


def _axis(bits_per_symbol: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The levels [level] and their bits [level, bit]."""
    levels = torch.tensor(_LEVELS[bits_per_symbol], device=device)
    places = torch.arange(bits_per_symbol // 2 - 1, -1, -1, device=device)
    return levels, (torch.arange(len(levels), device=device)[:, None] >> places) % 2 == 1
