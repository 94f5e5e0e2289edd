"""`Robust` with a site's learned gains, delays and activity in place of any stated ones."""

from collections.abc import Mapping
from typing import cast

from torch import Tensor

from gfra_torch.core.errors import require
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.planning.site.site_model import Site
from gfra_torch.planning.site.site_prior import SitePrior, left_out

#: The options of `Robust` that a site leaves no room for.
LEARNED = (
    "profile",
    "delay_spread",
    "timing_error",
    "carrier_offset",
    "travel_time",
    "link_delays",
    "roll_off",
    "num_modes",
    "channel_prior",
)


class SiteReceiver(Robust):
    """A receiver that needs only samples and pilots.

    Args:
        options: Those of `Robust` that do not describe the delays, such as `threshold`.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(num_aps=8, num_ues=20, num_active=4, area_side_m=500)
        >>> scenario = scenario.replace(deployment_seed=0, pilot_seed=0)
        >>> receiver = gfra.SiteReceiver(gfra.fit_site(scenario.sample(64).observation))
        >>> batch = scenario.sample(2, seed=1)
        >>> torch.equal(receiver(batch.observation.without_gains()).active, batch.truth.active)
        True
    """

    def __init__(self, site: Site, **options: object) -> None:
        require(
            isinstance(site, Site), f"site must be a Site, such as Site.load(path), got {site!r}"
        )
        learned = ", ".join(name for name in LEARNED if name in options)
        require(not learned, f"a site has learned its delays; leave {learned} out")
        prior = SitePrior(site)
        super().__init__(channel_prior=prior, **options)  # type: ignore[arg-type]
        self.site = site
        # As buffers, the prior's values follow the module's device and its `state_dict`.
        for name, values in prior.learned.items():
            self.register_buffer(name, values.clone())
        prior.learned = cast(Mapping[str, Tensor], self._buffers)

    def beyond(self, variances: Tensor) -> Tensor:
        """What the modes leave out, [link, ...], judged by the last two of [link, mode, ...]."""
        return left_out(variances)
