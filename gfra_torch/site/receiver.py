"""`Robust` with a site's learned gains, delays and activity in place of any stated ones."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from gfra_torch.data.estimate import Estimate
from gfra_torch.data.observation import Observation
from gfra_torch.errors import require
from gfra_torch.kernel.windows import Windows
from gfra_torch.receivers.robust import Robust
from gfra_torch.site.model import EXPECTED, NUM_MODES, Site

_BEYOND = 0.5


class SiteReceiver(Robust):
    """A receiver that needs only samples and pilots.

    Args:
        options: Those of `Robust` that do not describe the delays, such as `threshold`.
    """

    takes_links = False

    def __init__(self, site: Site, **options: Any) -> None:
        learned = {
            "profile",
            "delay_spread",
            "timing_error",
            "carrier_offset",
            "travel_time",
            "link_delays",
            "roll_off",
            "num_modes",
        } & options.keys()
        require(
            not learned, f"a site has learned its delays; leave {', '.join(sorted(learned))} out"
        )
        super().__init__(num_modes=NUM_MODES, **options)
        self.site, self.expected = site, EXPECTED
        # As buffers, they follow the module's device, and count in a sweep's identity.
        for name in ("mode_gains", "noise_power", "activity_probability"):
            self.register_buffer(name, getattr(site, name).clone())

    def informed(self, observation: Observation) -> Observation:
        """The samples with the site's gains, noise power and activity. Stated priors stay."""
        self.site.require_same(observation)
        require(observation.links is None, "a site keeps all links; leave links_per_ap out")
        gains, noise, learned = (
            self.get_buffer(n).to(observation.noise_power)
            for n in ("mode_gains", "noise_power", "activity_probability")
        )
        scaled, batch = (
            dataclasses.replace(observation, snr=None).with_noise(noise),
            len(observation),
        )
        snr = gains.sum(1) * observation.codebook.pilot_energy / noise[:, None]
        stated = observation.activity_probability
        prior = (
            learned.expand(batch, -1) if stated is None else stated.where(~stated.isnan(), learned)
        )
        snr = snr.to(observation.received.real).expand(batch, -1, -1)
        return dataclasses.replace(scaled, snr=snr, activity_probability=prior)

    def forward(self, observation: Observation) -> Estimate:
        require(
            isinstance(observation, Observation),
            f"a receiver takes an Observation, got {type(observation).__name__}",
        )
        informed = self.informed(observation)
        found = super().forward(informed)
        unit = (
            (informed.noise_power / observation.noise_power).sqrt().to(found.score)[:, None, None]
        )
        return dataclasses.replace(
            found, mean=found.mean * unit, mode_mean=found.mode_mean * unit[..., None]
        )

    def beyond(self, variances: Tensor) -> Tensor:
        """What the modes leave out, [link, ...], judged by the last two of [link, mode, ...]."""
        return _BEYOND * variances[:, -2:].mean(1)

    def link_shares(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """Each AP is a class of its own."""
        gains = self.get_buffer("mode_gains").to(windows.received.real)
        shares = self.get_buffer("mode_gains") / self.get_buffer("mode_gains").sum(
            1, keepdim=True
        ).clamp_min(1e-300)
        shares = torch.cat([shares, self.beyond(shares)[:, None]], 1).to(gains)
        classes = torch.arange(len(gains), device=gains.device)[:, None].expand_as(windows.ue_snr)
        return windows.codebook.per_column(shares), classes
