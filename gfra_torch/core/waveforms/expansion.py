"""The few matrices that a family of delays, or of carrier offsets, is made of."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

TURNS = 3
_CARRIERS = 17
# Delays are tried this many to a sample, and within these counts.
_PER_SAMPLE, _FEWEST_LAGS, _MOST_LAGS = 8, 24, 256
# A part is dropped below this share of the first one's amplitude. Zeros fill up to the fewest.
_NEGLIGIBLE, _FEWEST_PARTS, _MOST_PARTS = 1e-3, 8, 24
_PROBES = 4


class DelayBasis(NamedTuple):
    """A delayed signal is a sum of parts, and each part a fixed mix of the signal at some lags.

    Attributes:
        lags, mix: [lag] and [lag, part].
        covariances: [class, part, part], of the parts' coefficients on a link of power 1.
    """

    lags: Tensor
    mix: Tensor
    covariances: Tensor


class CarrierBasis(NamedTuple):
    """Matrices B with Σ B·x·xᴴ·Bᴴ the mean of a turned x times its adjoint.

    Attributes:
        strengths, matrices: [turn], falling and about 1 in all; and [turn, symbol, symbol].
    """

    strengths: Tensor
    matrices: Tensor


def delay_basis(
    copies: Callable[[Tensor, Tensor], Tensor], groups: Sequence[Tensor], length: int
) -> DelayBasis:
    """By the SVD of what each delay on a fine grid does to a few signals of constant modulus."""
    groups = [group.clamp(-length, length) for group in groups]
    low, high = map(float, torch.cat(groups).aminmax())
    count = min(max(math.ceil(_PER_SAMPLE * (high - low)), _FEWEST_LAGS), _MOST_LAGS)
    lags = torch.linspace(low, high, count, dtype=torch.float64)
    step = max((high - low) / (count - 1), 1e-9)
    weights = torch.stack(
        [(1 - (group[:, None] - lags).abs() / step).clamp_min(0).sum(0) for group in groups]
    )
    weights = weights / weights.sum(1, keepdim=True)

    generator = torch.Generator().manual_seed(0)
    phases = torch.rand(_PROBES, length, generator=generator, dtype=torch.float64)
    family = copies((2j * math.pi * phases).exp(), lags).flatten(0, 1) / phases.numel() ** 0.5
    root = weights.mean(0).sqrt()
    _, values, right = torch.linalg.svd(family * root, full_matrices=False)
    kept = min(int((values > _NEGLIGIBLE * values[0]).sum()), _MOST_PARTS)
    mix = root[:, None] * right[:kept].mH / values[:kept]
    mix = torch.nn.functional.pad(mix, (0, max(0, _FEWEST_PARTS - kept)))
    coefficients = (family @ mix).mH @ family
    return DelayBasis(lags, mix, (coefficients * weights[:, None]) @ coefficients.mH)


def carrier_basis(matrix: Callable[[float], Tensor], bound: float) -> CarrierBasis:
    """By the SVD of the matrices of evenly spread carrier offsets."""
    shares = ((2 * place + 1) / _CARRIERS - 1 for place in range(_CARRIERS))
    family = torch.stack([matrix(bound * share) for share in shares]) / _CARRIERS**0.5
    flat = family.flatten(1)
    values, vectors = (part.flip(-1)[..., :TURNS] for part in torch.linalg.eigh(flat @ flat.mH))
    return CarrierBasis(
        values.clamp_min(0) / family.shape[1], torch.tensordot(vectors.mH, family, 1)
    )
