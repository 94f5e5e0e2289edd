"""The shapes along the band of tones, and of what leaks in from outside it.

A tone at f puts 1/(f − k) on subcarrier k, times a factor of its own in each repetition and at
each antenna. So the shapes are real, and are taken out by projection.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from gfra_torch.core.tensors import highest, power
from gfra_torch.prach.flaws.levels import along_band, blocks, limits

_MOST = 8
# A tone's subcarrier has so many times the median power, and with its louder neighbour this share
# of the power of the subcarriers around. Anything wider is left to the weights.
_LOUDER, _SHARE, _AROUND = 6.0, 0.45, 13
_STEPS = 32
# Tones this many subcarriers beyond either edge stand for all that lies outside.
_OUTSIDE = 1.2, 4.0, 14.0, 50.0, 200.0
# They are taken out if the mean logarithm of the level falls by this more than by chance.
_WORTH = 0.05


class Tones(NamedTuple):
    """What has been found at each AP.

    Attributes:
        shapes: [occasion, ap, shape, subcarrier], orthonormal or zero.
        number, loudest: [occasion, ap]; the second in subcarriers from the middle one.
        leaks: [occasion, ap], bool.
    """

    shapes: Tensor
    number: Tensor
    loudest: Tensor
    leaks: Tensor


def without(values: Tensor, shapes: Tensor) -> Tensor:
    """[occasion, ap, any, repetition, subcarrier] with nothing left along these shapes."""
    if not shapes.shape[2]:
        return values
    rows, basis = values.flatten(2, 3), shapes.to(values)
    return (rows - rows @ basis.mT @ basis).view_as(values)


def find_tones(values: Tensor, floor: Tensor) -> Tones:
    """In [occasion, ap, antenna, repetition, subcarrier], above a power [occasion, ap, 1]."""
    length = values.shape[-1]
    subcarriers = torch.arange(length, device=values.device).double()
    shapes = values.real.new_zeros(*values.shape[:2], 0, length)
    count = torch.zeros(values.shape[:2], dtype=torch.long, device=values.device)
    loudest = values.real.new_zeros(values.shape[:2])
    for done in range(_MOST):
        peak, found = _peak(along_band(values)[..., :length] + floor, values.shape[3])
        if not found.any():
            break
        place = _place(values, peak)[..., None]
        # With its slope, which takes up what is wrong in the place.
        below, above = (_shape(place + step, subcarriers) for step in (-1e-3, 1e-3))
        pair = torch.cat([above + below, above - below], 2)
        new = _orthonormal(pair, shapes) * found[..., None, None]
        values, shapes = without(values, new), torch.cat([shapes, new], 2)
        count += found
        if not done:
            loudest = ((place[..., 0] - length // 2) * found).to(loudest)
    return Tones(shapes, count, loudest, count < 0)


def find_tones_and_leakage(values: Tensor, floor: Tensor) -> Tones:
    """The same, and the shapes of tones outside the band where those take much out."""
    shapes, count, loudest, _ = find_tones(values, floor)
    values, length = without(values, shapes), values.shape[-1]
    subcarriers = torch.arange(length, device=values.device).double()
    gaps = subcarriers.new_tensor(_OUTSIDE)
    outside = 1 / (torch.cat([-gaps, length - 1 + gaps])[:, None] - subcarriers)
    new = _orthonormal(outside.expand(*count.shape, -1, -1), shapes)
    before, after = (
        (blocks(along_band(each)) + floor).log().mean(-1) for each in (values, without(values, new))
    )
    leaks = before - after > _WORTH + 2 * len(outside) / length
    if leaks.any():
        shapes = torch.cat([shapes, new * leaks[..., None, None]], 2)
    return Tones(shapes, count, loudest, leaks)


def _peak(levels: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The loudest subcarrier that looks like a tone's, and whether there is one."""
    loud = levels > max(_LOUDER, limits(count)[1]) * levels.median(-1, keepdim=True).values
    padded = torch.nn.functional.pad(levels, (1, 1))
    pair = levels + padded[..., 2:].maximum(padded[..., :-2])
    around = avg_pool1d(levels, _AROUND, 1, _AROUND // 2) * _AROUND
    is_top = levels >= max_pool1d(levels, 3, 1, 1)
    best = (levels * (loud & is_top & (pair > _SHARE * around))).max(-1)
    return best.indices, best.values > 0


def _place(values: Tensor, peak: Tensor) -> Tensor:
    """The likeliest frequency within a subcarrier of the peak's, from the subcarriers around."""
    length = values.shape[-1]
    first = (peak - _AROUND // 2).clamp(0, length - _AROUND)
    near = first[..., None] + torch.arange(_AROUND, device=peak.device)
    rows = values.flatten(2, 3)
    rows = rows.gather(3, near[:, :, None].expand(-1, -1, rows.shape[2], -1))
    steps = torch.arange(-_STEPS, _STEPS + 1, device=peak.device).double() / _STEPS
    shapes = _shape(peak[..., None] + steps, near[:, :, None].double())
    shapes = (shapes / shapes.norm(dim=-1, keepdim=True).clamp_min(1e-9)).to(rows)
    best, beside = highest(power(rows @ shapes.mT).sum(2))
    return peak + steps[best] + beside / _STEPS


def _shape(place: Tensor, subcarriers: Tensor) -> Tensor:
    return torch.sinc(place[..., None] - subcarriers) * (1 - 2 * (subcarriers % 2))


def _orthonormal(new: Tensor, old: Tensor) -> Tensor:
    basis = old.double()
    return torch.linalg.qr((new - new @ basis.mT @ basis).mT).Q.mT.to(old)
