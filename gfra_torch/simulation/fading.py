"""The senders' paths at each antenna: their amplitudes, covariance and change in time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import jv
from torch import Tensor

from gfra_torch.channel.beams import with_floor
from gfra_torch.core.errors import warn
from gfra_torch.core.seeds import complex_normal, uniform
from gfra_torch.core.tensors import along, power
from gfra_torch.core.waveforms.waveform import phasor
from gfra_torch.simulation.deployment import Deployment
from gfra_torch.simulation.inputs import Paths
from gfra_torch.simulation.path_delays import LIGHT_M_PER_S, Delays
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.stages import Drop, Stage

# Doppler shifts of a moving link, beside that of its line of sight.
_SINUSOIDS = 16
# No blockage takes so much from all of a batch's links, but a path gain does.
_FAINTEST = 1e-6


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
    weights, turns = (torch.from_numpy(each).to(azimuth.device) for each in (series, orders[:, 0]))
    lags = torch.ones((), dtype=torch.complex128)
    for angle in (azimuth + elevation, azimuth - elevation):
        phases = angle[..., None] * turns
        lags = lags * torch.complex(phases.cos() @ weights, phases.sin() @ weights)
    both_ways = torch.cat([lags[..., 1:].flip(-1).conj(), lags], -1)
    antenna = torch.arange(size)
    return both_ways[..., antenna[:, None] - antenna + size - 1]


def path_covariance(amplitudes: Tensor) -> Tensor:
    """R of paths [..., antenna, path] whose phases are independent; I where there are none."""
    gain = power(amplitudes).mean(-2).sum(-1)[..., None, None]
    identity = torch.eye(amplitudes.shape[-2]).to(amplitudes)
    return (amplitudes @ amplitudes.mH / gain).where(gain > 0, identity)


class OwnFading(NamedTuple):
    """A user's stage, and what it is called with. The times are of a window and its block."""

    stage: Stage
    drop: Drop
    times_s: Tensor


class Links(NamedTuple):
    """All that lies between the UEs and the APs. Its UE axis runs over `neighbours`, if given.

    Attributes:
        snr: [batch, ap, ue], ρ.
        paths: Given amplitudes [batch, ap, ue, antenna, path] of mean total power 1, or None.
        phases: [batch or 1, ap, antenna], the factor that each antenna puts on all that it hears.
    """

    snr: Tensor
    delays: Delays | None = None
    paths: Paths | None = None
    neighbours: Tensor | None = None
    scattering: Scattering | None = None
    phases: Tensor | None = None
    own_fading: OwnFading | None = None

    @property
    def num_paths(self) -> int:
        """On each link."""
        return 1 if self.delays is None else self.delays.paths.shape[-1]


class Sinusoid(NamedTuple):
    """The part of the senders' channels that has one Doppler shift on each link.

    Attributes:
        amplitudes: [batch, ap, sender, path, antenna], at the start of the first window.
        doppler: [batch, ap, sender], in Hz; None where nothing moves.
        course: [batch, ap, sender, path, symbol, antenna], the amplitudes at each symbol, where a
            user's fading changes in its own way. `amplitudes` is then their mean.
    """

    amplitudes: Tensor
    doppler: Tensor | None = None
    course: Tensor | None = None

    def times(self, factor: Tensor) -> "Sinusoid":
        """With a factor that broadcasts to the amplitudes."""
        course = None if self.course is None else self.course * factor[..., None, :]
        return Sinusoid(self.amplitudes * factor, self.doppler, course)


def highest_doppler_hz(settings: Settings) -> float:
    """That of a wave from straight ahead."""
    return (settings.speed_m_per_s or 0) * settings.carrier_frequency_hz / LIGHT_M_PER_S


def sinusoids(
    settings: Settings, links: Links, senders: Tensor, generator: torch.Generator
) -> Iterator[Sinusoid]:
    """Together they have a mean power of 1 at each antenna. Without a speed there is one."""
    senders = senders.expand(*links.snr.shape[:2], -1)
    if links.own_fading is not None:
        parts = iter([_of_stage(links.own_fading, links.num_paths, senders, generator)])
    elif settings.speed_m_per_s is None:
        parts = iter([Sinusoid(_fresh(settings, links, senders, generator))])
    else:
        parts = _moving(settings, links, senders, generator, highest_doppler_hz(settings))
    if links.phases is None:
        return parts
    phases = links.phases[:, :, None, None]
    return (part.times(phases) for part in parts)


def _of_stage(
    own: OwnFading, num_paths: int, senders: Tensor, generator: torch.Generator
) -> Sinusoid:
    """The stage is called once for each path."""
    stage, drop, times_s = own
    shape = *drop.gains.shape, (len(times_s), 1), drop.num_antennas
    paths = [
        along(stage(drop, times_s, generator=generator, shape=shape, call=path), senders)
        for path in range(num_paths)
    ]
    course = torch.stack(paths, 3).to(torch.complex128)
    # Every sweep and run draws some windows on the host, so a device need not wait for this.
    level = float(power(course.detach()).mean()) if course.is_cpu else 1
    if 0 < level < _FAINTEST:
        warn("fading has a mean power of under -60 dB, and not 1; leave the gains out of it")
    if num_paths > 1:  # a phase of its own keeps each path's power, even if all are alike
        course = course * phasor(uniform(generator, *course.shape[:4], 1, 1)) / num_paths**0.5
    return Sinusoid(course.mean(4), None, course if course.shape[4] > 1 else None)


def _fresh(settings: Settings, links: Links, senders: Tensor, generator: torch.Generator) -> Tensor:
    """Amplitudes that owe nothing to those of another window."""
    if links.paths is not None:
        given = along(links.paths.a, senders).mT
        if links.paths.tau is None:
            return given
        # A UE that moves by a wavelength keeps its paths, but not their phases.
        antennas = settings.num_antennas // given.shape[-1]
        return given * (2j * math.pi * uniform(generator, *given.shape[:4], antennas)).exp()
    shape = (*senders.shape, links.num_paths)
    fading = complex_normal(generator, *shape, settings.num_antennas)
    if links.scattering is None:
        return _from_anywhere(settings, fading, generator) / math.sqrt(links.num_paths)
    fading = fading @ _mixing(links.scattering, senders) / math.sqrt(links.num_paths)
    if links.scattering.sight is None:
        return fading
    phase = uniform(generator, *senders.shape)
    return fading + _along_sight(links, links.scattering.sight, senders, phase)


def _moving(
    settings: Settings, links: Links, senders: Tensor, generator: torch.Generator, highest: float
) -> Iterator[Sinusoid]:
    """Clarke's model: waves from evenly spread directions, the same ones in every window.

    Each link's directions have a random start, so that its correlation in time is J₀ at any lag.
    """
    every = (1, *links.snr.shape[1:])
    start = _own(uniform(generator, *every), senders)
    dopplers = (highest * (math.pi * (n + start) / _SINUSOIDS).cos() for n in range(_SINUSOIDS))
    if links.paths is not None:  # each path keeps its strength, and is one of those waves
        given = along(links.paths.a, senders).mT
        shape = *every, given.shape[3]
        phases = uniform(generator, *shape, settings.num_antennas // given.shape[-1])
        given = given * phasor(_own(phases, senders))
        wave = _own((_SINUSOIDS * uniform(generator, *shape, 1)).long(), senders)
        yield from (Sinusoid(given * (wave == n), doppler) for n, doppler in enumerate(dopplers))
        return
    mixing = None if links.scattering is None else _mixing(links.scattering, senders)
    for doppler in dopplers:
        fading = complex_normal(generator, *every, links.num_paths, settings.num_antennas)
        fading = _own(fading, senders) / math.sqrt(_SINUSOIDS * links.num_paths)
        yield Sinusoid(fading if mixing is None else fading @ mixing, doppler)
    if links.scattering is not None and links.scattering.sight is not None:
        phase, heading = (_own(uniform(generator, *every), senders) for _ in range(2))
        sight = _along_sight(links, links.scattering.sight, senders, phase)
        yield Sinusoid(sight, highest * (math.pi * heading).cos())


def _own(values: Tensor, senders: Tensor) -> Tensor:
    """The senders' entries of [batch or 1, ap, ue, ...]."""
    return along(values.expand(len(senders), *values.shape[1:]), senders)


def _mixing(scattering: Scattering, senders: Tensor) -> Tensor:
    """Takes rows of independent fading to rows of the senders' covariance."""
    return torch.linalg.cholesky(with_floor(_own(scattering.scattered, senders))).mT


def _along_sight(links: Links, sight: Tensor, senders: Tensor, phase: Tensor) -> Tensor:
    """The line of sight, on each link's earliest path."""
    amplitudes = (_own(sight, senders) * phasor(phase)[..., None])[..., None, :]
    if links.delays is None:
        return amplitudes
    earliest = along(links.delays.paths, senders).argmin(-1, keepdim=True)
    return amplitudes * (torch.arange(links.num_paths) == earliest)[..., None]


def _from_anywhere(settings: Settings, fading: Tensor, generator: torch.Generator) -> Tensor:
    """Where links have no direction, a correlated or Rician path gets a new one each time."""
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
    direction, phase = 2 * math.pi * uniform(generator, 2, *fading.shape[:-1], 1)
    steering = (1j * math.pi * direction.sin() * antenna).exp()
    return steering * (math.sqrt(factor) * (1j * phase).exp() + fading) / math.sqrt(1 + factor)
