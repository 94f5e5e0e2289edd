"""Telling whether a recording is in the unit that a site was learned in."""

import math

import torch
from torch import Tensor

from gfra_torch.data.observation import Observation, spread_windows
from gfra_torch.errors import require, warn
from gfra_torch.seeds import Draw, uniform
from gfra_torch.site.model import Site
from gfra_torch.tensors import power

_WINDOWS = 64
# In dB. Receivers adapt to a smaller change, and the load alone moves the level that much.
_LEAST_CHANGE, _MARGIN = 4.0, 2.0
# In dB, over the site's usual level and under its noise: doubtful, and then beyond adapting to.
_LOUD, _TOO_LOUD = 12.0, 24.0
_FAINT, _TOO_FAINT = 4.0, 10.0


def unit_of(site: Site, observation: Observation) -> float:
    """The site's unit of power in the recording's: 1, or the ratio of their noise powers.

    A stated noise power may be wrong, so that ratio counts only if the samples' level agrees.
    """
    some = spread_windows(observation.detach(), _WINDOWS)
    noise = some.noise_power.cpu()
    level = power(some.received).mean((2, 3)).cpu() * noise
    if not (heard := level > 0).any():
        return 1.0
    over_usual = _median_db((level / _usual_level(site))[heard])
    over_noise = _median_db((level / site.noise_power)[heard])
    stated = _median_db(noise / site.noise_power)

    def possible(unit_db: float) -> bool:
        return over_usual - unit_db < _LOUD and over_noise - unit_db > -_FAINT

    nearer = abs(over_usual - stated) + _MARGIN < abs(over_usual)
    if abs(stated) > _LEAST_CHANGE and possible(stated) and (nearer or not possible(0)):
        warn(
            f"the recording's noise_power and samples lie {stated:+.0f} dB from the site's, so it "
            "is taken to be in another unit, and the site is converted"
        )
        return 10 ** (stated / 10)
    if not possible(0):
        finding = f"{over_usual:.0f} dB louder than the site's traffic"
        if over_noise < 0:
            finding = f"{-over_noise:.0f} dB under the site's noise"
        message = (
            f"the samples are {finding}, as if in another unit; give the recording its "
            "noise_power in that unit, scale the samples, or fit a new site"
        )
        require(over_usual < _TOO_LOUD and over_noise > -_TOO_FAINT, message)
        warn(message)
    return 1.0


def _usual_level(site: Site) -> Tensor:
    """[ap]: a typical window's power. The mean would follow a few near UEs that seldom send."""
    rate = site.activity_probability
    sends = uniform(Draw(0, "calibration").generator("activity"), _WINDOWS, len(rate)) < rate
    each = site.gains * power(site.pilots).sum(1) / site.window_length
    return (sends.to(each) @ each.T).median(0).values + site.noise_power


def _median_db(ratios: Tensor) -> float:
    return 10 * math.log10(float(torch.quantile(ratios, 0.5)))
