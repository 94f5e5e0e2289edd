"""Fresh windows with the pilots, the gains and the noise of recorded ones."""

import dataclasses

import torch
from torch import Tensor

from gfra_torch.channel.delay_statistics import Profile
from gfra_torch.core.observation import Observation
from gfra_torch.core.seeds import Draw, complex_normal, uniform
from gfra_torch.core.tensors import along, identity_like, power
from gfra_torch.pipeline.front_end import dropouts
from gfra_torch.simulation.activity import choose_active
from gfra_torch.simulation.channel import transmit
from gfra_torch.simulation.deployment import Deployment
from gfra_torch.simulation.fading import Links, Scattering
from gfra_torch.simulation.path_delays import draw_delays
from gfra_torch.simulation.settings.system import Settings

# For each link that an AP kept, this many that it left out are simulated. The rest are white noise.
_GUESSED_PER_LINK = 6
# A link's gain falls with its rank to a power within these, found in this many halvings.
_SLOWEST, _FASTEST, _HALVINGS = 0.5, 12.0, 16
_MOST_NOISE = 100.0


def windows_like(
    observation: Observation, loads: Tensor, count: int, draw: Draw, profile: Profile | None
) -> tuple[Observation, Tensor]:
    """`count` windows like some of the observation's, drawn on the CPU, and who sent in them.

    Args:
        loads: Numbers of senders to draw from.
    """
    generator = draw.generator("activity")
    num_ues = observation.codebook.num_ues
    with torch.device("cpu"):
        like = observation[torch.randint(len(observation), (count,), generator=generator)]
        load = loads[torch.randint(len(loads), (count, 1), generator=generator)]
        own = like.cpu().double()
        ranks = uniform(generator, count, num_ues)
        if (prior := own.activity_probability) is not None:  # likelier UEs come first
            ranks = (ranks / prior.where(~prior.isnan(), load / num_ues)).where(prior != 1, -1)
        active = choose_active(ranks, load)
        rate = float(loads.double().mean()) / num_ues
        site, white = _with_unlinked(own, rate, draw.generator("gains"))
        antennas = own.received.shape[-1]
        rate_hz = own.codebook.sent_on().sample_rate_hz or Settings.bandwidth_hz
        settings = Settings(
            num_antennas=antennas,
            profile=profile,
            num_ues=num_ues,
            num_active=0,
            bandwidth_hz=rate_hz,
        )
        delays = draw_delays(settings, site, count, draw.generator("air"))
        links = Links(site.gains, delays, None, site.neighbours, _scattering(own, site))
        received = transmit(own.codebook, links, active, draw, settings, own.known_offset).received
        if white is not None:
            # An AP that is to have no say states far more noise than receivers take as samples.
            white = white.minimum(_MOST_NOISE * power(own.received).mean((2, 3)))
            more = complex_normal(draw.generator("far"), *received.shape)
            received = received + white.sqrt()[..., None, None] * more
        received = received * ~dropouts(own)[..., None, None]
    fresh = dataclasses.replace(like, received=received.to(like.received), received_data=None)
    return fresh, active


def _scattering(observation: Observation, site: Deployment) -> Scattering | None:
    """The stated covariances on the site's links. Those that were guessed fade independently."""
    covariance = observation.spatial_covariance
    if covariance is None:
        return None
    if observation.links is not None and site.neighbours is None:
        return Scattering(along(covariance, observation.links.argsort()))
    guessed = site.gains.shape[2] - covariance.shape[2]
    if not guessed:
        return Scattering(covariance)
    white = identity_like(covariance).expand(*covariance.shape[:2], guessed, -1, -1)
    return Scattering(torch.cat([covariance, white], 2))


def _with_unlinked(
    observation: Observation, rate: float, generator: torch.Generator
) -> tuple[Deployment, Tensor | None]:
    """ρ of the links and of some UEs beyond them, and the extra noise that those do not explain.

    A sender that an AP left out is no white noise: it resembles some pilots, and makes most of the
    false alarms. Its gain is unknown. So random UEs continue the AP's links as a power of their
    rank, at the slope that adds up to the extra noise.
    """
    snr = observation.snr
    links = observation.links
    extra = observation.extra_noise
    assert snr is not None
    num_ues = observation.codebook.num_ues
    kept = snr.shape[-1]
    if links is not None and kept == num_ues:
        return Deployment(torch.zeros_like(snr).scatter(2, links, snr)), extra
    count = min(num_ues - kept, _GUESSED_PER_LINK * kept)
    if links is None or extra is None or not count or not rate:
        return Deployment(snr, neighbours=links), extra
    per_snr = rate / observation.codebook.window_length
    weakest = snr.amin(-1, keepdim=True)
    rank = 1 + torch.arange(1, count + 1) / kept
    slow = torch.full_like(weakest, _SLOWEST)
    fast = torch.full_like(weakest, _FASTEST)
    for _ in range(_HALVINGS):
        middle = (slow + fast) / 2
        too_much = per_snr * (weakest * rank**-middle).sum(-1, keepdim=True) > extra[..., None]
        slow = middle.where(too_much, slow)
        fast = fast.where(too_much, middle)
    guessed = weakest * rank**-fast
    others = _other_ues(links, num_ues, count, generator)
    site = Deployment(torch.cat([snr, guessed], -1), neighbours=torch.cat([links, others], -1))
    return site, (extra - per_snr * guessed.sum(-1)).clamp_min(0)


def _other_ues(links: Tensor, num_ues: int, count: int, generator: torch.Generator) -> Tensor:
    """[batch, ap, count]: random UEs that are not among each AP's links."""
    order = torch.randperm(num_ues, generator=generator)
    first = torch.randint(num_ues, (*links.shape[:2], 1), generator=generator)
    drawn = order[(first + torch.arange(count + links.shape[-1])) % num_ues]
    known = links.sort().values
    nearest = known.gather(2, torch.searchsorted(known, drawn).clamp_max(known.shape[-1] - 1))
    return drawn.gather(2, (nearest == drawn).byte().argsort(stable=True)[..., :count])
