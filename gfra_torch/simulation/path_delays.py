"""When each path of each link arrives."""

from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.links import at_links, best_link
from gfra_torch.core.seeds import uniform
from gfra_torch.core.tensors import power
from gfra_torch.simulation.deployment import Deployment
from gfra_torch.simulation.inputs import Paths
from gfra_torch.simulation.settings.system import Settings

LIGHT_M_PER_S = 299_792_458.0


class Delays(NamedTuple):
    """In symbols after the UE's offset.

    Attributes:
        paths, shares: [batch, ap, ue, path], and each path's share of its link's mean power.
        timing: [batch, ue], the part that is the UE's own error.
    """

    paths: Tensor
    shares: Tensor
    timing: Tensor


def draw_delays(
    settings: Settings, site: Deployment, count: int, generator: torch.Generator
) -> Delays | None:
    """Travel time, timing error and multipath, or None where the settings have none of them."""
    error = settings.symbols("timing_error_ns")
    spread = settings.symbols("delay_spread_ns")
    traced = None if site.paths is None else site.paths.tau
    travels = settings.travels and site.distance_m is not None
    if not (error or spread or travels or traced is not None):
        return None
    timing = error * (2 * uniform(generator, count, settings.num_ues) - 1)
    shape = (count, *site.gains.shape[1:])
    paths = at_links(timing, site.neighbours).expand(shape)[..., None]
    if site.paths is not None and traced is not None:
        shares = _path_shares(site.paths, site.gains)
        centre = _at_master(site, (traced * shares).sum(-1), settings.num_ues)
        paths = paths + (traced - centre[..., None]) * settings.bandwidth_hz
        return Delays(paths, shares.expand_as(paths), timing)
    if travels and site.distance_m is not None:
        further = site.distance_m - _at_master(site, site.distance_m, settings.num_ues)
        paths = paths + further[..., None] * (settings.bandwidth_hz / LIGHT_M_PER_S)
    if spread:
        exponential = uniform(generator, *shape, settings.num_paths).neg_().log1p_()  # less than 0
        paths = exponential.mul_(-spread).add_(paths - spread)
    return Delays(paths, paths.new_tensor(1 / paths.shape[-1]).expand_as(paths), timing)


def path_lengths_m(site: Deployment) -> Tensor | None:
    """[batch, ap, ue]: each link's distance, or the mean length of its traced paths."""
    if site.paths is None or site.paths.tau is None:
        return site.distance_m
    return LIGHT_M_PER_S * (site.paths.tau * _path_shares(site.paths, site.gains)).sum(-1)


def _path_shares(paths: Paths, gains: Tensor) -> Tensor:
    return power(paths.a).mean(3) / gains[..., None].clamp_min(1e-300)


def _at_master(site: Deployment, values: Tensor, num_ues: int) -> Tensor:
    """On each link, the non-negative value of its UE's master link."""
    ues = site.neighbours
    master = site.gains == at_links(best_link(site.gains, ues, num_ues), ues)
    return at_links(best_link(values * master, ues, num_ues), ues)
