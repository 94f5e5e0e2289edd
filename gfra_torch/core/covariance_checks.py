"""Checking a user's spatial covariance, and mending it where that leaves no doubt."""

import torch
from torch import Tensor

from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.core.tensors import Numbers, numeric, require_finite
from gfra_torch.core.windowed import distinct

# Relative errors: what a file's rounding may leave, and what an estimate from samples may.
_ROUNDING, _ESTIMATED = 1e-3, 0.05


def checked_covariance(
    given: Numbers, shape: tuple[int, int, int], samples: Tensor, gains: Tensor | None
) -> Tensor:
    """[batch, ap, ue, antenna, antenna]: Hermitian, positive semidefinite, and of trace Nr.

    Args:
        shape: Windows, APs, and UEs or links.
        samples: They give the antennas and the device.
        gains: Linear, broadcasting to `shape`. What is said of a link without gain is not read.
    """
    size = samples.shape[-1]
    values = numeric("spatial_covariance", given, samples.device)
    whole = (*shape, size, size)
    require(
        values.shape in (whole, whole[1:], (1, *whole[1:])),
        f"spatial_covariance must have shape [APs, UEs, antennas, antennas] = {list(whole[1:])}, "
        f"or one of those for each window, got {list(values.shape)}",
    )
    values = distinct(values if values.ndim == 5 else values[None]).to(torch.complex128)
    identity = torch.eye(size, dtype=values.dtype, device=values.device)
    heard = torch.ones_like(values[..., 0, 0], dtype=torch.bool)
    if gains is not None:
        gains = gains.detach().expand(shape)
        gains = distinct(gains) if len(values) > 1 else distinct(gains).amax(0, keepdim=True)
        heard = heard & (gains > 0)
    values = values.where(heard[..., None, None], identity)
    require_finite("spatial_covariance", values)
    values = _of_trace(_hermitian(values), heard, gains)
    return _positive(values)


def require_trace(covariance: Tensor) -> None:
    """The one check that is cheap enough for every `Observation`."""
    trace = distinct(covariance).detach().diagonal(dim1=-2, dim2=-1).real.mean(-1)
    require(
        ((trace - 1).abs() <= _ROUNDING).all(),
        "spatial_covariance must be finite, with each link's trace the number of antennas; "
        "Observation.from_arrays checks and mends it",
    )


def _hermitian(values: Tensor) -> Tensor:
    skew = torch.linalg.matrix_norm((values - values.mH).detach())
    wrong = skew > _ROUNDING * torch.linalg.matrix_norm(values.detach())
    if wrong.any():
        raise InputError(
            f"spatial_covariance must be Hermitian, but is not for {_links(wrong)}; expected "
            "E[h·hᴴ] on the last two axes, with the conjugate"
        )
    return (values + values.mH) / 2


def _of_trace(values: Tensor, heard: Tensor, gains: Tensor | None) -> Tensor:
    size = values.shape[-1]
    mean = values.diagonal(dim1=-2, dim2=-1).real.mean(-1)

    def strays(wanted: Tensor | float, tolerance: float) -> Tensor:
        return heard & ((mean.detach() - wanted).abs() >= tolerance * wanted)

    if strays(1.0, _ROUNDING).any():
        readings: dict[str, Tensor | float] = {
            f"traces only near {size}": 1.0,
            "a trace of 1": 1 / size,
        }
        if gains is not None:
            readings["each link's gain in it"] = gains
        fitting = [k for k, wanted in readings.items() if not strays(wanted, _ESTIMATED).any()]
        if not fitting:
            wrong = strays(1.0, _ESTIMATED)
            raise InputError(
                f"spatial_covariance must have a trace of {size}, the number of antennas, but "
                f"has not for {_links(wrong)}, whose trace is {size * float(mean[wrong][0]):.3g}; "
                "expected E[h·hᴴ] over the link's gain"
            )
        warn(f"spatial_covariance has {fitting[0]}, and is scaled to a trace of {size}")
    return values / mean[..., None, None]


def _positive(values: Tensor) -> Tensor:
    size = values.shape[-1]
    # Below this, the floor that receivers add to every covariance makes up for it.
    slack = size * torch.finfo(torch.float32).eps * torch.eye(size, device=values.device)
    doubtful = torch.linalg.cholesky_ex(values.detach() + slack).info != 0
    if not doubtful.any():
        return values
    eigenvalues, directions = torch.linalg.eigh(values.detach()[doubtful])
    negative = values.real.new_zeros(doubtful.shape)
    negative[doubtful] = -eigenvalues.clamp_max(0).mean(-1)
    if (negative > _ESTIMATED).any():
        raise InputError(
            "spatial_covariance must be positive semidefinite, but has large negative "
            f"eigenvalues for {_links(negative > _ESTIMATED)}"
        )
    if (negative > _ROUNDING).any():
        warn(
            "spatial_covariance is not quite positive semidefinite for "
            f"{_links(negative > _ROUNDING)}; its negative eigenvalues are set to 0"
        )
    kept = eigenvalues.clamp_min(0)
    kept = kept / kept.mean(-1, keepdim=True)
    return values.index_put((doubtful,), (directions * kept[:, None]) @ directions.mH)


def _links(marked: Tensor) -> str:
    window, ap, ue = marked.nonzero()[0].tolist()
    place = f" in window {window}" if len(marked) > 1 else ""
    return f"{int(marked.sum())} link(s), first that of AP {ap} and UE {ue}{place} (from 0)"
