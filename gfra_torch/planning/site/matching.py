"""Telling from the senders' links whether windows come from a site's own APs."""

import torch

from gfra_torch.core.errors import require
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.planning.site.link_statistics import statistics
from gfra_torch.planning.site.site_model import RARE
from gfra_torch.planning.site.site_prior import SitePrior
from gfra_torch.planning.site.site_receiver import SiteReceiver

_WINDOWS = 32
# A link is too loud this many standard errors above its gain, and too faint below this share of it.
_LOUDER, _FAINTER = 8.0, 0.25
# One link tells little. An AP needs this many of each kind, and this share of its clear links.
_LEAST, _SHARE = 4, 0.2


def require_same_aps(receiver: SiteReceiver, informed: Observation) -> None:
    """Refuse informed windows in which an AP hears other UEs than the site says.

    Such an AP has both links that are too loud and links that are too faint. A change in its gain
    alone makes only one kind, and passes. So does a recording too short to tell.
    """
    site = receiver.site
    some = spread_windows(informed, _WINDOWS).to(receiver.get_buffer("mode_gains").device)
    if some.links is not None:  # their noise power is already the site's, in their own unit
        unit = some.noise_power.cpu() / site.noise_power
        some = SitePrior(site).in_unit(some.without_gains(), unit)
    found = statistics(receiver, some)
    gains = site.mode_gains[:, 0]
    information = found.information[:, 0].clamp_min(1e-300)
    measured = found.weighted[:, 0] / information
    errors = information.rsqrt()
    known = (found.heard > 0) & (site.windows_heard >= RARE)
    # v + 1/s' is under 2v where a link stands above the interference.
    clear = known & (errors * (site.num_antennas * found.heard).sqrt() < 2 * gains)
    loud = (known & (measured > gains + _LOUDER * errors)).sum(1)
    faint = (clear & (measured < _FAINTER * gains)).sum(1)
    other = torch.minimum(loud, faint) >= (_SHARE * clear.sum(1)).clamp_min(_LEAST)
    named = ", ".join(map(str, other.nonzero()[:5, 0].tolist()))
    require(
        not other.any(),
        f"the site was fitted with other APs, or with these in another order: {int(other.sum())} "
        f"hear other UEs than it has learned (from 0: {named}). Fit a new site",
    )
