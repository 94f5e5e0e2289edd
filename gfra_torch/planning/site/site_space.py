"""Each link's spatial covariance R = I + D, from the scatter of what was matched to it.

The scatter over its weight w measures each entry of D with a variance of 1/w. D has a Toeplitz
part, which is all that a calibrated line array gives, and a rest. Each part is shrunk by how much
the AP's links together show of it beyond that error.
"""

import torch
from torch import Tensor

from gfra_torch.core.tensors import power

# A part counts where its variance passes this, and this many of its standard errors.
_LEAST, _SURE = 0.03, 4.0
# No link has more say in that variance than one of this weight.
_ENOUGH = 10.0
# An eigenvalue of R stays above this many errors of an entry, and above the second number.
_FLOOR, _LOWEST = 0.3, 0.01
# Below this correlation between neighbouring antennas, a link has no direction.
_DIRECTED = 0.2


def learned_covariance(scatter: Tensor, weight: Tensor) -> Tensor | None:
    """R from the scatter [ap, ue, antenna, antenna] and w [ap, ue]; None if all of them are I."""
    size = scatter.shape[-1]
    weight = weight.clamp_min(1e-6).to(scatter.real)
    measured = scatter / weight[..., None, None]
    toeplitz = _toeplitz(measured)
    parts = (toeplitz, 2 * size - 2), (measured - toeplitz, (size - 1) ** 2)
    variances = [_variance(part, weight, freedom) for part, freedom in parts]
    if not any(variance.any() for variance in variances):
        return None
    identity = torch.eye(size).to(scatter)
    covariance = identity
    for (part, _), variance in zip(parts, variances, strict=True):
        covariance = covariance + part * (1 - 1 / (1 + variance * weight))[..., None, None]
    values, directions = torch.linalg.eigh(covariance)
    values = values.maximum((_FLOOR * (1 + weight).rsqrt()).clamp_min(_LOWEST)[..., None])
    values = values / values.mean(-1, keepdim=True)
    return (directions * values[..., None, :]) @ directions.mH


def directions_deg(covariance: Tensor) -> Tensor:
    """[ap, ue]: the angle from a half-wavelength line array's broadside; NaN where none shows."""
    neighbours = covariance.diagonal(-1, -2, -1).mean(-1)
    angle = (neighbours.angle() / torch.pi).clamp(-1, 1).asin().rad2deg()
    return angle.where(neighbours.abs() > _DIRECTED, torch.nan)


def _toeplitz(matrices: Tensor) -> Tensor:
    """Each diagonal replaced by its mean."""
    size = matrices.shape[-1]
    means = [matrices.diagonal(lag, -2, -1).mean(-1) for lag in range(1 - size, size)]
    places = torch.arange(size, device=matrices.device)
    return torch.stack(means, -1)[..., places - places[:, None] + size - 1]


def _variance(part: Tensor, weight: Tensor, freedom: int) -> Tensor:
    """[ap, 1]: of each of a part's `freedom` real numbers, over the AP's links."""
    beyond = power(part).sum((2, 3)) / freedom - 1 / weight
    say = (1 / weight + 1 / _ENOUGH) ** -2
    total = say.sum(1)
    variance = (say * beyond).sum(1) / total
    error = (2 / freedom * (say / weight).square().sum(1)).sqrt() / total
    return (variance * (variance > _LEAST + _SURE * error))[:, None]
