"""Each link's spatial covariance at a line array, from where its UE stands or from its paths."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import jv
from torch import Tensor

from gfra_torch.core.tensors import power
from gfra_torch.simulation.deployment import Deployment
from gfra_torch.simulation.settings.all_settings import Settings


class Scattering(NamedTuple):
    """A link's channel is `sight` at a random phase, plus CN(0, `scattered`). Their powers add up
    to 1 at each antenna.

    Attributes:
        scattered: [batch or 1, ap, ue, antenna, antenna].
        sight: [batch or 1, ap, ue, antenna], or None.
    """

    scattered: Tensor
    sight: Tensor | None = None

    @property
    def covariance(self) -> Tensor:
        """R, of both parts."""
        if self.sight is None:
            return self.scattered
        return self.scattered + self.sight[..., None] * self.sight[..., None, :].conj()


def scattering_of(settings: Settings, site: Deployment, error_deg: float = 0) -> Scattering | None:
    """None where the deployment has no directions. `error_deg` is added to each azimuth."""
    if site.azimuth is None or site.elevation is None or site.distance_m is None:
        return None
    size = settings.num_antennas
    broadside = torch.tensor(settings.orientations_deg(settings.num_aps), dtype=torch.float64)
    azimuth = site.azimuth + (error_deg - broadside[:, None]).deg2rad()
    spread = settings.of_the_book("angular_spread_deg")
    if spread is None:
        scattered = torch.eye(size, dtype=torch.complex128).expand(*azimuth.shape, -1, -1)
    else:
        scattered = local_scattering(azimuth, site.elevation, math.radians(spread), size)
    if not (settings.rician_by_distance or settings.rician_factor):
        return Scattering(scattered)
    factor = torch.full_like(azimuth, settings.rician_factor)
    if settings.rician_by_distance:
        factor = 10 ** (1.3 - 0.003 * site.distance_m)
    step = math.pi * azimuth.sin() * site.elevation.cos()
    steering = (1j * step[..., None] * torch.arange(size)).exp()
    return Scattering(
        scattered / (1 + factor[..., None, None]),
        steering * (factor / (1 + factor)).sqrt()[..., None],
    )


def local_scattering(azimuth: Tensor, elevation: Tensor, spread: float, size: int) -> Tensor:
    """[..., antenna, antenna]: the mean of exp(iπ·(m − n)·sin φ·cos θ), for φ and θ normal around
    these angles. That is the model of Demir, Björnson and Sanguinetti. All angles are in radians.

    sin φ·cos θ is half of sin(φ + θ) + sin(φ − θ), and that sum and difference are independent.
    So the mean is a product of two, and each is a series of Bessel functions, by Jacobi and Anger.
    """
    reach = math.pi * (size - 1) / 2
    highest = math.ceil(reach + 8 * reach ** (1 / 3) + 4)  # where the series has ended, to 1e-12
    orders = np.arange(-highest, highest + 1)[:, None]
    series = jv(orders, math.pi * np.arange(size) / 2) * np.exp(-((orders * spread) ** 2))
    weights = torch.from_numpy(series)
    lags = torch.ones((), dtype=torch.complex128)
    for angle in (azimuth + elevation, azimuth - elevation):
        phases = angle[..., None] * torch.from_numpy(orders[:, 0])
        lags = lags * torch.complex(phases.cos() @ weights, phases.sin() @ weights)
    both_ways = torch.cat([lags[..., 1:].flip(-1).conj(), lags], -1)
    antenna = torch.arange(size)
    return both_ways[..., antenna[:, None] - antenna + size - 1]


def path_covariance(amplitudes: Tensor) -> Tensor:
    """R of paths [..., antenna, path] whose phases are independent; I where there are none."""
    gain = power(amplitudes).mean(-2).sum(-1)[..., None, None]
    identity = torch.eye(amplitudes.shape[-2]).to(amplitudes)
    return (amplitudes @ amplitudes.mH / gain).where(gain > 0, identity)
