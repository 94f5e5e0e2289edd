"""The noise's level along the band, or along time: whether it is even, and where it is raised."""

from functools import cache

import numpy as np
import torch
from scipy.special import gammainccinv, gammaincinv
from torch import Tensor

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
