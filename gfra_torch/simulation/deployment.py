"""Path gains, and the transmit powers that follow from them."""

import torch
from torch import Tensor

from gfra_torch.seeds import normal, uniform
from gfra_torch.simulation.settings import Settings
from gfra_torch.tensors import from_db

# Beyond this many rows, shuffling them all costs much and two UEs hardly ever share one.
_MAX_SHUFFLED_ROWS = 50_000


def dropped_gains(settings: Settings, count: int, generator: torch.Generator) -> Tensor:
    """[batch, ap, ue]: linear gains between APs and UEs placed uniformly on a square."""
    side = settings.area_side_m
    aps = side * uniform(generator, 2, count, settings.num_aps, 1)
    ues = side * uniform(generator, 2, count, 1, settings.num_ues)
    apart = (aps - ues).abs()
    if settings.wrap_around:
        apart = apart.minimum(side - apart)
    squared_km = (apart[0].square() + apart[1].square() + settings.ap_height_m**2) / 1e6
    gains_db = settings.gain_at_1km_db - 5 * settings.path_loss_exponent * squared_km.log10()
    return from_db(gains_db + settings.shadowing_db * normal(generator, *gains_db.shape))


def table_gains(table: Tensor, num_ues: int, count: int, generator: torch.Generator) -> Tensor:
    """[batch, ap, ue]: random rows of a table [position, ap], all different if it has enough."""
    if num_ues <= len(table) <= _MAX_SHUFFLED_ROWS:
        rows = torch.cat(
            [_distinct(len(table), num_ues, size, generator) for size in _sizes(count)]
        )
    else:
        rows = torch.randint(len(table), (count, num_ues), generator=generator)
    return table[rows].mT.contiguous()


def transmit_power_mw(
    settings: Settings, gains: Tensor, active: Tensor, symbol_energy: Tensor
) -> Tensor:
    """[batch, ue], from gains [batch, ap, ue] and each pilot's energy per symbol [ue]."""
    master = gains.amax(1)
    heard = master > 0
    full = torch.full_like(master, settings.max_power_mw)
    if settings.power_control == "none":
        return full
    if settings.target_snr_db is not None:
        wanted = 10 ** (settings.target_snr_db / 10) * settings.noise_power_mw
        return full.minimum(wanted / (master * symbol_energy))
    counted = heard
    if settings.power_control == "active":
        # Silent UEs follow the same rule, uncapped: a cap would tell receivers who is silent.
        counted = heard & (active | ~(heard & active).any(1, keepdim=True))
    weakest = master.where(counted, torch.inf).amin(1, keepdim=True)
    return (full * weakest / master).where(heard, full)


def _distinct(num_rows: int, num_ues: int, count: int, generator: torch.Generator) -> Tensor:
    return uniform(generator, count, num_rows).topk(num_ues).indices


def _sizes(count: int) -> list[int]:
    return [min(256, count - first) for first in range(0, count, 256)]
