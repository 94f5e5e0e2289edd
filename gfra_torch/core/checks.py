"""Checks on the arrays that users bring, with messages in their terms."""

import torch
from torch import Tensor

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.errors import require
from gfra_torch.core.tensors import Numbers, from_db, numeric, require_finite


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
