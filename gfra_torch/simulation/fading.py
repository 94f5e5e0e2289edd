"""The amplitudes of the senders' paths at each antenna."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gfra_torch.core.seeds import complex_normal, uniform
from gfra_torch.core.tensors import along
from gfra_torch.simulation.inputs import Paths
from gfra_torch.simulation.path_delays import Delays
from gfra_torch.simulation.settings.all_settings import Settings


class Links(NamedTuple):
    """All that lies between the UEs and the APs. Its UE axis runs over `neighbours`, if given.

    Attributes:
        snr: [batch, ap, ue], ρ.
        paths: Given amplitudes [batch, ap, ue, antenna, path] of mean total power 1, or None.
    """

    snr: Tensor
    delays: Delays | None = None
    paths: Paths | None = None
    neighbours: Tensor | None = None


def path_amplitudes(
    settings: Settings, links: Links, senders: Tensor, generator: torch.Generator
) -> Tensor:
    """[batch, ap, sender, path, antenna], of mean total power 1 at each antenna."""
    shape = (*links.snr.shape[:2], senders.shape[-1])
    if links.paths is None:
        count = 1 if links.delays is None else links.delays.paths.shape[-1]
        return _fading(settings, (*shape, count), generator) / math.sqrt(count)
    given = along(links.paths.a, senders).mT
    if links.paths.tau is None:
        return given
    # A UE that moves by a wavelength keeps its paths, but not their phases.
    antennas = settings.num_antennas // given.shape[-1]
    return given * (2j * math.pi * uniform(generator, *given.shape[:4], antennas)).exp()


def _fading(settings: Settings, links: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """[*links, antenna] of unit power. Each link arrives from its own direction at a line array."""
    fading = complex_normal(generator, *links, settings.num_antennas)
    correlation = settings.antenna_correlation
    factor = settings.rician_factor
    if not correlation and not factor:
        return fading
    antenna = torch.arange(settings.num_antennas, dtype=torch.float64)
    if correlation:
        # The Cholesky factor of the matrix r^|i−j| in closed form, which also holds at r = 1.
        mixing = (correlation ** (antenna[:, None] - antenna).abs()).tril()
        mixing[:, 1:] *= math.sqrt(1 - correlation**2)
        fading = fading @ mixing.T.to(fading.dtype)
    direction, phase = 2 * math.pi * uniform(generator, 2, *links, 1)
    steering = (1j * math.pi * direction.sin() * antenna).exp()
    return steering * (math.sqrt(factor) * (1j * phase).exp() + fading) / math.sqrt(1 + factor)
