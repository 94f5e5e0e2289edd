"""A learned site as a channel prior."""

import dataclasses
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from gfra_torch.core.observation import Observation, on_slots
from gfra_torch.core.windowed import distinct
from gfra_torch.detection.detector import prior_of
from gfra_torch.detection.priors.delay_prior import DelayPrior
from gfra_torch.detection.windows import Windows
from gfra_torch.planning.site.site_model import EXPECTED, NUM_MODES, Site
from gfra_torch.planning.site.units import unit_of

# What the modes leave out, as a share of the mean of the last two.
_BEYOND = 0.5


class SitePrior(DelayPrior):
    """Each link's own variance on each mode, with the site's directions, noise and activity.

    Attributes:
        learned: The site's mode_gains, noise_power and activity_probability, by those names, and
            any spatial_covariance, as pairs of real numbers.
    """

    def __init__(self, site: Site) -> None:
        super().__init__(EXPECTED, NUM_MODES)
        self.site = site
        learned = {
            "mode_gains": site.mode_gains,
            "noise_power": site.noise_power,
            "activity_probability": site.activity_probability,
        }
        if (covariance := site.spatial_covariance) is not None:
            learned["spatial_covariance"] = torch.view_as_real(covariance)
        self.learned: Mapping[str, Tensor] = learned

    def informed(self, observation: Observation) -> Observation:
        """The samples with the site's gains, noise power and priors. Stated priors stay."""
        self.site.require_same(observation)
        snr = self._snr(observation)
        stated = observation.snr
        if stated is not None and torch.allclose(distinct(stated), distinct(snr), atol=0):
            return self._with_priors(observation)
        return self.in_unit(observation, unit_of(self.site, observation))

    def in_unit(self, observation: Observation, unit: Tensor) -> Observation:
        """`informed`, for samples whose powers are `unit` [ap] times those in the site's unit."""
        noise = self.learned["noise_power"].to(observation.noise_power)
        noise = noise * unit.to(noise)
        scaled = observation.with_noise(noise)
        return self._with_priors(dataclasses.replace(scaled, snr=self._snr(observation)))

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """Each AP is a class of its own."""
        gains = self.learned["mode_gains"]
        shares = gains / gains.sum(1, keepdim=True).clamp_min(torch.finfo(gains.dtype).tiny)
        shares = torch.cat([shares, left_out(shares)[:, None]], 1).to(windows.received.real)
        classes = torch.arange(len(gains), device=shares.device)[:, None]
        return windows.codebook.per_column(shares), classes.expand_as(windows.ue_snr)

    def _snr(self, observation: Observation) -> Tensor:
        gains = self.learned["mode_gains"].to(observation.noise_power).sum(1)
        noise = self.learned["noise_power"].to(observation.noise_power)
        snr = (gains * observation.codebook.pilot_energy / noise[:, None]).to(
            observation.received.real
        )
        snr = snr.expand(len(observation), -1, -1)
        return snr if observation.links is None else snr.gather(2, observation.links)

    def _with_priors(self, observation: Observation) -> Observation:
        learned = self.learned["activity_probability"].to(observation.noise_power)
        stated = observation.activity_probability
        prior = learned.expand(len(observation), -1)
        prior = prior if stated is None else stated.where(~stated.isnan(), learned.to(stated))
        covariance = observation.spatial_covariance
        if covariance is None and "spatial_covariance" in self.learned:
            pairs = self.learned["spatial_covariance"].to(observation.received.real)
            covariance = torch.view_as_complex(pairs).expand(len(observation), -1, -1, -1, -1)
            if observation.links is not None:
                covariance = on_slots(covariance, observation.links)
        return dataclasses.replace(
            observation, activity_probability=prior, spatial_covariance=covariance
        )


def left_out(variances: Tensor) -> Tensor:
    """What the modes leave out, [link, ...], judged by the last two of [link, mode, ...]."""
    return _BEYOND * variances[:, -2:].mean(1)


def site_of(detector: nn.Module) -> Site | None:
    """The site that a detector runs on, if any."""
    prior = prior_of(detector)
    return prior.site if isinstance(prior, SitePrior) else None
