"""A site's new variances, from what a pass over the traffic measured."""

import dataclasses

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import codebook_modes
from gfra_torch.channel.delay_statistics import link_classes
from gfra_torch.planning.site.link_statistics import Statistics
from gfra_torch.planning.site.site_model import EXPECTED, NUM_MODES, RARE, Site

# An unknown UE's stand-in gains, as a share of each AP's interference.
_FAINT = 0.5


def updated(site: Site, found: Statistics, start: Site | None, estimate_noise: bool) -> Site:
    """One step of Fisher's scoring. `start` is a site whose own traffic counts too."""
    weighted = found.weighted
    information = found.information
    heard = found.heard
    noise = site.noise_power
    if estimate_noise:
        noise = noise * (found.noise_seen / found.noise_expected).clamp(0.1, 10)
    if start is not None:
        share = start.num_windows / site.num_windows
        weighted = weighted + start.information * start.mode_gains
        information = information + start.information
        heard = heard + start.windows_heard
        if estimate_noise:
            noise = noise.lerp(start.noise_power, share)
    error = information.clamp_min(1e-300).rsqrt()
    own = weighted * error.square()

    # A weak link's modes are measured poorly. Its total is measured better, and the site's links
    # of about its strength say how that is shared. Each mode then moves from there by its evidence.
    profile = _site_profile(site, own, information, heard)
    spread = (information * profile.square()).sum(1).clamp_min(1e-300)
    total = (information * profile * own).sum(1) / spread
    total = _positive(total, spread.rsqrt())
    expected = total[:, None] * profile
    trust = expected.square() / (expected.square() + error.square())
    gains = expected.lerp(own, trust).maximum(expected / 10)

    known = (heard / RARE).clamp_max(1).square()
    usual = _stand_in(site, error[:, 0] * (site.num_antennas * heard).sqrt(), known)
    gains = usual.lerp(gains.minimum(1e3 * site.mode_gains.amax(1, keepdim=True)), known)
    return dataclasses.replace(
        site, mode_gains=gains, information=information, noise_power=noise, windows_heard=heard
    )


def with_directions(site: Site, found: Statistics, start: Site | None) -> Site:
    """The site with the spatial covariances that the pass shows, or with none."""
    # Where a link's windows spread more than its weight allows, the weight is too high.
    expected = found.scatter_weight * (site.num_antennas**2 - 1)
    factor = (expected / found.scatter_power.clamp_min(1e-300)).clamp_max(1)
    scatter, weight = found.scatter * factor.float()[..., None, None], found.scatter_weight * factor
    if start is not None and start.scatter is not None and start.scatter_weight is not None:
        scatter, weight = scatter + start.scatter, weight + start.scatter_weight
    directed = dataclasses.replace(site, scatter=scatter, scatter_weight=weight)
    if site.num_antennas > 1 and directed.spatial_covariance is not None:
        return directed
    return dataclasses.replace(site, scatter=None, scatter_weight=None)


def _positive(value: Tensor, error: Tensor) -> Tensor:
    """An estimate of what cannot be negative, kept a fifth of its error above 0."""
    return (value + (value.square() + 0.16 * error.square()).sqrt()) / 2


def _stand_in(site: Site, level: Tensor, known: Tensor) -> Tensor:
    """[ap, mode, ue]: gains that let an unknown UE be found, from each link's v + 1/s' [ap, ue].

    They lie a little under each AP's interference. Louder ones would speak against the UE at all
    the APs that do not hear it.
    """
    if known.max() < 0.5:
        return site.mode_gains
    gains = _FAINT * level[:, known >= 0.5].quantile(0.4, 1, keepdim=True).expand_as(level)
    return gains[:, None] * usual_profile(site, gains, middling=True)


def usual_profile(site: Site, gains: Tensor, middling: bool = False) -> Tensor:
    """[ap, mode, ue]: the shares that `Robust` expects of these links."""
    shares = codebook_modes(site.codebook(), EXPECTED, NUM_MODES, torch.complex128).shares.mean(-1)[
        :, :-1
    ]
    classes = torch.full(gains.shape, 2) if middling else _classes(site, gains)
    return shares[classes].mT


def _site_profile(site: Site, own: Tensor, information: Tensor, heard: Tensor) -> Tensor:
    """[ap, mode, ue]: the mean shares of this site's links in each link's class."""
    gains = site.gains
    usual = usual_profile(site, site.gains)
    classes = _classes(site, gains).flatten()
    weight = (information * gains[:, None].square()).amin(1, keepdim=True).clamp_max(100) * (
        heard >= RARE
    )
    # Pooled as ratios to each link's gain, and with the usual shares as one more measurement.
    sums = weight * own / gains[:, None], weight.expand_as(own)
    top, count = (
        own.new_zeros(int(classes.max()) + 1, NUM_MODES)
        .index_add(0, classes, x.mT.flatten(0, 1))[classes]
        .unflatten(0, gains.shape)
        .mT
        for x in sums
    )
    shares = ((top + 10 * usual) / (count + 10)).maximum(usual / 30)
    return shares / shares.sum(1, keepdim=True)


def _classes(site: Site, gains: Tensor) -> Tensor:
    snr = gains / site.noise_power[:, None]
    return link_classes(snr, snr.amax(0))
