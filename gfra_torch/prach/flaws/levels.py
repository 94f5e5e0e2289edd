"""The noise's level along the band and along time, and the shapes of tones and leakage.

The shapes along the band of tones, and of what leaks in from outside it.

A tone at f puts 1/(f − k) on subcarrier k, times a factor of its own in each repetition and at
each antenna. So the shapes are real, and are taken out by projection.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammainccinv, gammaincinv
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from gfra_torch.core.tensors import highest, power
from gfra_torch.prach.zones import summed_power

#: Samples are lost in blocks of this many. A sequence is padded by one to hold them all.
BLOCK = 7
_WIDTHS = 1, 7, 35, 140, 840
# How often a block of white noise passes a limit. Antennas count as one or two, as interference
# makes them alike. A ratio below the least would cost too little to be worth weighting.
_BY_CHANCE, _LEAST_RATIO = 1e-6, 1.35
# This share of the blocks is taken to be clean.
_CLEAN = 0.25
_LOST_BELOW = 0.06

_MOST = 8
# A tone's subcarrier has so many times the median power, and with its louder neighbour this share
# of the power of the subcarriers around. Anything wider is left to the weights.
_LOUDER, _SHARE, _AROUND = 6.0, 0.45, 13
_STEPS = 32
# Tones this many subcarriers beyond either edge stand for all that lies outside.
_OUTSIDE = 1.2, 4.0, 14.0, 50.0, 200.0
# They are taken out if the mean logarithm of the level falls by this more than by chance.
_WORTH = 0.05


def along_band(values: Tensor) -> Tensor:
    """[..., antenna, repetition, subcarrier] to the mean power [..., subcarrier + 1]."""
    levels = _mean_power(values.flatten(-3, -2))
    return torch.cat([levels, levels[..., -2:-1]], -1)


def in_time(values: Tensor) -> Tensor:
    """The samples of each repetition, one more than its subcarriers."""
    samples: Tensor = torch.fft.ifft(values, values.shape[-1] + 1, norm="ortho")
    return samples


def along_time(values: Tensor) -> Tensor:
    """[..., antenna, repetition, subcarrier] to the mean power [..., sample] of all repetitions."""
    return _mean_power(in_time(values).flatten(-2))


def _mean_power(values: Tensor) -> Tensor:
    """Over the last axis but one."""
    return summed_power(values) / values.shape[-2]


def blocks(levels: Tensor, width: int = BLOCK) -> Tensor:
    """The mean of each run of this many."""
    return levels.unflatten(-1, (-1, width)) @ levels.new_full((width,), 1 / width)


@cache
def limits(count: int) -> tuple[float, float]:
    """What the mean power of so many values of white noise stays between."""
    low, high = (float(f(count, _BY_CHANCE)) / count for f in (gammaincinv, gammainccinv))
    return min(low, 1 / _LEAST_RATIO), max(high, _LEAST_RATIO)


def is_uneven(levels: Tensor, count: int, num_antennas: int) -> Tensor:
    """[...]: whether these powers, each a mean of `count` at an antenna, are not white noise's."""
    means = blocks(levels)
    excess = means @ _excesses(
        levels.shape[-1], count, min(num_antennas, 2), levels.dtype, levels.device
    )
    return (excess.amax(-1) > 0) | (levels.amax(-1) > limits(count)[1] * means.mean(-1))


@cache
def _excesses(
    size: int, count: int, antennas: int, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """[block, test]: from the blocks' means to how far each run of them passes a limit."""
    every = np.eye(size // BLOCK)
    tests = []
    for width in _widths(size)[1:]:
        runs = every.reshape(len(every), -1, width // BLOCK).mean(-1)
        low, high = limits(width * count * (antennas if width > BLOCK else 1))
        tests += [runs - high / len(every)] + [low / len(every) - runs] * (width > BLOCK)
    return torch.from_numpy(np.concatenate(tests, 1)).to(device, dtype)


def is_lost(levels: Tensor) -> Tensor:
    """[..., block]: far below the usual level, as where a radio has put zeros."""
    means = blocks(levels)
    return means < _LOST_BELOW * means.mean(-1, keepdim=True)


def raised(levels: Tensor, count: int, num_antennas: int, lost: Tensor | None = None) -> Tensor:
    """The power over that of the clean part, and exactly 1 wherever it does not stand out.

    Narrow places are judged first, so that a loud one does not taint its neighbours.
    """
    means = blocks(levels) if lost is None else blocks(levels).masked_fill(lost, torch.nan)
    means, size = blocks(means, 2), 2 * BLOCK * count * num_antennas
    clean = means.nanquantile(_CLEAN, -1, keepdim=True) * size / float(gammaincinv(size, _CLEAN))
    levels = levels / clean.nan_to_num(1).clamp_min(1e-30)
    ratios = torch.ones_like(levels)
    for width in _widths(levels.shape[-1]):
        means = blocks(levels / ratios, width)
        ratios *= means.where(means > limits(width * count)[1], 1).repeat_interleave(width, -1)
    return ratios


def _widths(size: int) -> list[int]:
    return [width for width in _WIDTHS if width < size and size % width == 0]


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
