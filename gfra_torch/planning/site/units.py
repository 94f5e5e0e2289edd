"""Telling whether a recording is in the unit that a site was learned in."""

import torch
from torch import Tensor

from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation, spread_windows
from gfra_torch.core.seeds import Draw, complex_normal, uniform
from gfra_torch.core.tensors import power
from gfra_torch.planning.site.site_model import Site

_WINDOWS = 64
# In dB. Receivers adapt to a smaller change, and the load alone moves the level that much.
_LEAST_CHANGE, _MARGIN = 4.0, 2.0
# In dB, over the site's usual level and under its noise: doubtful, and then beyond adapting to.
_LOUD, _TOO_LOUD = 12.0, 24.0
_FAINT, _TOO_FAINT = 4.0, 10.0


def unit_of(site: Site, observation: Observation) -> Tensor:
    """[ap]: the site's unit of power in the recording's; 1, or the ratio of their noise powers.

    A stated noise power may be wrong, so that ratio counts only if the samples agree with it.
    """
    some = spread_windows(observation, _WINDOWS).detach()
    ratio = some.noise_power.cpu() / site.noise_power
    samples = some.received.cpu() * ratio.sqrt()[:, None, None]  # over the site's noise
    level = power(samples).mean((2, 3))
    over_noise = _db(level.where(level > 0, torch.nan).nanquantile(0.5, 0))
    over_usual = over_noise - _db(_usual_level(site) / site.noise_power)
    heard = ~over_noise.isnan()
    stated = _db(ratio)
    moved = heard & (stated.abs() > _LEAST_CHANGE)
    if moved.any() and _bears_out(samples[:, moved], over_usual[moved], stated[moved]):
        low, high = (f"{value:+.0f}" for value in stated[moved].aminmax())
        warn(
            f"the recording's noise_power and samples lie {low}{f' to {high}' * (low != high)} dB "
            "from the site's, so it is taken to be in another unit, and the site is converted"
        )
        # One factor serves all APs that it fits: the site's own noise may be an estimate.
        common = stated[moved].median()
        own = stated.where(moved, 0)
        return 10 ** (own.where((stated - common).abs() > _LEAST_CHANGE, common) / 10)
    if heard.any():
        _require_usual_level(float(over_usual[heard].median()), float(over_noise[heard].median()))
    return torch.ones_like(ratio)


def _bears_out(samples: Tensor, over_usual: Tensor, stated: Tensor) -> bool:
    """Whether samples over the site's noise fit the `stated` change [ap] in dB better than none."""
    converted = samples * 10 ** (-stated[:, None, None] / 20)
    floors = _noise_floor(samples), _noise_floor(converted)
    misfits = over_usual.abs().median(), (over_usual - stated).abs().median()
    if floors[1] < -_FAINT or (over_usual - stated).median() > _LOUD or abs(floors[0]) < _MARGIN:
        return False
    return bool(floors[0] < -_FAINT or misfits[1] + _MARGIN < misfits[0])


def _noise_floor(samples: Tensor) -> float:
    """In dB: the noise power, or above it where the senders fill the window's dimensions.

    It compares the weakest quarter of each window's singular values with those of white noise.
    """
    matrices = samples.transpose(1, 2).flatten(2)[samples.flatten(1).any(1)]
    white = complex_normal(Draw(0, "calibration").generator("noise"), 8, *matrices.shape[1:])
    count = max(1, min(matrices.shape[1:]) // 4)
    weakest, of_noise = (
        torch.linalg.svdvals(each)[:, -count:].square().sum(1).median()
        for each in (matrices, white)
    )
    return float(_db(weakest / of_noise))


def _require_usual_level(over_usual: float, over_noise: float) -> None:
    if over_usual < _LOUD and over_noise > -_FAINT:
        return
    finding = f"{over_usual:.0f} dB louder than the site's traffic"
    if over_noise < 0:
        finding = f"{-over_noise:.0f} dB under the site's noise"
    message = (
        f"the samples are {finding}, as if in another unit; give the recording its noise_power "
        "in that unit, scale the samples, or fit a new site"
    )
    require(over_usual < _TOO_LOUD and over_noise > -_TOO_FAINT, message)
    warn(message)


def _usual_level(site: Site) -> Tensor:
    """[ap]: a typical window's power. The mean would follow a few near UEs that seldom send."""
    rate = site.activity_probability
    sends = uniform(Draw(0, "calibration").generator("activity"), _WINDOWS, len(rate)) < rate
    each = site.gains * power(site.pilots).sum(1) / site.window_length
    return (sends.to(each) @ each.T).median(0).values + site.noise_power


def _db(ratio: Tensor) -> Tensor:
    return 10 * ratio.log10()
