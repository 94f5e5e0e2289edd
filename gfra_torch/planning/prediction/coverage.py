"""The miss rate of one more device at each place of a site."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.seeds import Draw
from gfra_torch.planning.prediction.interference import Devices
from gfra_torch.planning.prediction.load_draws import activity_probabilities, has_parts, load_draws
from gfra_torch.simulation.deployment import between
from gfra_torch.simulation.path_delays import draw_delays
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scenario import Scenario

_SIDE = 32
_PLACE_DRAWS, _PLACE_DRAWS_WITH_PARTS = 32, 8


class Coverage(NamedTuple):
    """Places are in metres.

    Attributes:
        x, y, miss_rates: The grid's lines, and [y, x].
        aps, ues: [2, ap or ue].
    """

    x: Tensor
    y: Tensor
    miss_rates: Tensor
    aps: Tensor
    ues: Tensor


@torch.no_grad()
def coverage(scenario: Scenario, threshold: float) -> Coverage:
    """The device borrows a UE's pilot, and meets the site's senders and its threshold."""
    with torch.device("cpu"):
        sampler = Sampler(scenario, scenario.inputs, 1, Draw(0))
        if sampler.site.positions is None:
            raise InputError(f"a coverage map needs positions, and {scenario.gain_source} has none")
        require(
            scenario.deployment_seed is not None or scenario.ap_positions is not None,
            "a coverage map is of one site; set deployment_seed",
        )
        aps, ues = sampler.site.positions
        x, y = _lines(scenario, aps[:2, 0], ues[:2, 0])
        places = torch.cartesian_prod(y, x).T.flip(0)
        if len(ues) == 3:
            places = torch.cat([places, ues[2].mean().expand(1, _SIDE**2)])
        odds = activity_probabilities(scenario)[1]
        odds = odds[odds.isfinite()].median().nan_to_num()

        count = _PLACE_DRAWS_WITH_PARTS if has_parts(scenario) else _PLACE_DRAWS
        total = torch.zeros(_SIDE**2, dtype=torch.float64)
        for index, (devices, active, interference) in enumerate(
            load_draws(scenario, count, 0, scenario.num_ues, most=1)
        ):
            generator = Draw(0, "calibration", index).generator("drops")
            # Only a silent UE's pilot is free to be borrowed.
            free = (~active[0]).nonzero()[:, 0]
            for some in torch.randperm(_SIDE**2, generator=generator).split(len(free)):
                borrowed = free[: len(some)]
                moved = places[:, :1].repeat(1, scenario.num_ues)
                moved[:, borrowed] = places[:, some]
                probes = _moved(devices, aps, moved[:, None], sampler, generator)
                sinrs = interference.sinrs(probes, borrowed, active[:, borrowed])
                offsets = devices.codebook.num_offsets[borrowed].double()
                total[some] += sinrs.miss(threshold + offsets.log() - odds)[0]
    return Coverage(x, y, total.view(_SIDE, _SIDE) / count, aps[:2, 0], ues[:2, 0])


def _lines(scenario: Scenario, aps: Tensor, ues: Tensor) -> tuple[Tensor, Tensor]:
    """The middles of the cells."""
    low, high = torch.cat([aps, ues], 1).aminmax(dim=1)
    if scenario.ap_positions is None and scenario.ue_positions is None:
        low, high = 0 * low, torch.full_like(high, scenario.area_side_m)
    middle, width = (low + high) / 2, (high - low).clamp_min(0.1 * (high - low).max() + 1e-3)
    x, y = middle[:, None] + width[:, None] * ((torch.arange(_SIDE) + 0.5) / _SIDE - 0.5)
    return x, y


def _moved(
    devices: Devices, aps: Tensor, places: Tensor, sampler: Sampler, generator: torch.Generator
) -> Devices:
    site = between(devices.scenario, aps, places, None)
    energy = (
        _power_mw(devices.scenario, sampler, site.gains[0].amax(0)) * devices.codebook.pilot_energy
    )
    snr = site.gains * energy / sampler.noise_mw[:, None]
    delays = draw_delays(devices.scenario, site, 1, generator)
    return dataclasses.replace(devices, site=site, snr=snr, delays=delays)


def _power_mw(scenario: Scenario, sampler: Sampler, best_gain: Tensor) -> Tensor:
    """[ue]: what the site's UEs have at such a master gain. Given powers follow no rule, and their
    median stands in."""
    own = sampler.power_mw[0]
    if scenario.power_mw is not None:
        return own.median().expand_as(best_gain)
    gains, order = sampler.site.gains[0].amax(0).sort()
    return torch.from_numpy(np.interp(best_gain.log(), gains.log(), own[order].log())).exp()
