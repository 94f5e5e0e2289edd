"""Checks on the arrays that users bring, with messages in their terms."""

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import InputError, require, warn
from gfra_torch.core.tensors import Numbers, from_db, numeric, require_finite
from gfra_torch.core.windowed import distinct

# Relative errors: what a file's rounding may leave, and what an estimate from samples may.
_ROUNDING, _ESTIMATED = 1e-3, 0.05


def require_pilots_in_rows(pilots: Tensor, window_length: int, gains: Numbers | None) -> None:
    if pilots.ndim != 2 or len(pilots) == pilots.shape[1]:
        return
    num_ues = () if gains is None else numeric("gains", gains).shape[-1:]
    fits = len(pilots) <= window_length and num_ues != (len(pilots),)
    turned = num_ues == pilots.shape[1:] if num_ues else pilots[:, 2 * window_length :].any()
    require(
        not (fits and turned),
        f"pilots has shape {list(pilots.shape)}, so it seems to have one column for each UE; "
        "give one row for each, as in MATLAB's pilots.' (with the point, which does not conjugate)",
    )


def checked_noise(noise: Tensor, num_aps: int) -> Tensor:
    require(
        noise.shape in ((), (1,), (num_aps,)),
        f"noise_power must be a scalar or have shape [{num_aps}], one for each AP, "
        f"got {list(noise.shape)}",
    )
    require(
        not noise.is_complex() and (noise.isfinite() & (noise > 0)).all(),
        "noise_power must be real, finite and above 0: a linear power, not dB or dBm",
    )
    return noise.double().expand(num_aps)


def checked_gains(
    gains: Numbers | None,
    gains_db: Numbers | None,
    shape: tuple[int, int, int],
    device: torch.device,
) -> Tensor:
    require(gains is None or gains_db is None, "give gains or gains_db, not both")
    name = "gains" if gains_db is None else "gains_db"
    values = numeric(name, gains if gains_db is None else gains_db, device)
    require(
        values.shape in (shape, shape[1:], (1, *shape[1:])),
        f"{name} must have shape [windows, APs, UEs] = {list(shape)} or [APs, UEs] = "
        f"{list(shape[1:])} to match received and pilots, got {list(values.shape)}",
    )
    require(not values.is_complex(), f"{name} must be real: mean |h|², not the channel h")
    linear = values.double() if gains_db is None else from_db(values.double())
    require(
        not (linear < 0).any(),
        "gains must be linear and at least 0, but has negative values; if they are in dB, "
        "name the array gains_db",
    )
    require_finite(name if gains_db is not None else "gains (0 marks a missing link)", linear)
    return linear


def checked_links(links: Numbers, shape: tuple[int, int, int], device: torch.device) -> Tensor:
    """[batch, ap, link], for a `shape` of windows, APs and UEs."""
    values = numeric("links", links, device)
    require(
        values.ndim in (2, 3)
        and values.numel()
        and values.shape[:-1] in (shape[:2], shape[1:2], (1, shape[1])),
        f"links must have shape [windows, APs, links] or [APs, links] for {shape[1]} APs, "
        f"got {list(values.shape)}",
    )
    require(
        not values.is_complex() and ((values % 1 == 0) & (values >= 0) & (values < shape[2])).all(),
        f"links must be UEs' numbers, from 0 to {shape[2] - 1}",
    )
    require(values.sort().values.diff().all(), "links names a UE twice at one AP")
    return values.long().expand(*shape[:2], -1)


def checked_probability(given: Numbers, batch: int, codebook: Codebook) -> Tensor:
    """[batch, ue]; NaN where a UE's activity probability is not known."""
    values = _per_ue("activity_probability", given, batch, codebook)
    require(
        not ((values < 0) | (values > 1)).any(),
        "activity_probability must lie from 0 to 1, or be NaN where it is not known",
    )
    return values.expand(batch, codebook.num_ues)


def checked_offsets(given: Numbers, batch: int, codebook: Codebook) -> Tensor:
    """[batch, ue]; −1 where a UE's offset is not known."""
    values = _per_ue("known_offset", given, batch, codebook).nan_to_num(-1)
    require(
        ((values % 1 == 0) & (values >= -1) & (values < codebook.num_offsets)).all(),
        "known_offset must be a whole offset at which the UE's pilot fits the window, or −1",
    )
    return values.long().expand(batch, codebook.num_ues)


def _per_ue(name: str, given: Numbers, batch: int, codebook: Codebook) -> Tensor:
    values = numeric(name, given, codebook.pilots.device)
    count = codebook.num_ues
    require(
        not values.is_complex()
        and values.shape in ((), (1,), (count,), (1, count), (batch, count)),
        f"{name} must be real, with one value for each of the {count} UEs, "
        f"got shape {list(values.shape)}",
    )
    return values.double()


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
