"""The families of pilots that the simulator draws."""

import math

import torch
from torch import Tensor

from gfra_torch.core.seeds import complex_normal, uniform


def gaussian(lengths: Tensor, width: int, generator: torch.Generator) -> Tensor:
    """[ue, width]: independent CN(0, 1) symbols, zero-padded."""
    return complex_normal(generator, len(lengths), width) * (torch.arange(width) < lengths[:, None])


def zadoff_chu(lengths: Tensor, width: int, generator: torch.Generator) -> Tensor:
    """[ue, width]: Zadoff-Chu sequences of one prime period, each cut to its UE's length.

    Two shifts of one root would be each other's offsets. So shifts lie a whole `width` apart, and
    the period is the least prime that then has a (root, shift) for every UE.
    """
    period = max(3, width)
    while (period - 1) * (period // width) < len(lengths) or not _is_prime(period):
        period += 1
    choice = uniform(generator, (period - 1) * (period // width)).argsort()[: len(lengths), None]
    root = choice % (period - 1) + 1
    place = choice // (period - 1) * width + torch.arange(width)
    turns = (place * (place + 1) // 2 % period * root % period).double() / period
    return (-2j * math.pi * turns).exp() * (torch.arange(width) < lengths[:, None])


def _is_prime(number: int) -> bool:
    return all(number % divisor for divisor in range(2, math.isqrt(number) + 1))
