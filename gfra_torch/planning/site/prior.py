"""A learned site as a channel prior, in a recording's own unit, and `Robust` with that prior."""

import dataclasses
from collections.abc import Mapping
from typing import cast

import torch
from torch import Tensor, nn

from gfra_torch.core.errors import require, warn
from gfra_torch.core.observation import Observation, on_slots, spread_windows
from gfra_torch.core.seeds import Draw, complex_normal, uniform
from gfra_torch.core.tensors import power
from gfra_torch.core.windowed import distinct
from gfra_torch.detection.delay_prior import DelayPrior
from gfra_torch.detection.detector import prior_of
from gfra_torch.detection.ep.robust import Robust
from gfra_torch.detection.windows import Windows
from gfra_torch.planning.site.model import EXPECTED, NUM_MODES, Site

_WINDOWS = 64
# In dB. Receivers adapt to a smaller change, and the load alone moves the level that much.
_LEAST_CHANGE, _MARGIN = 4.0, 2.0
# In dB, over the site's usual level and under its noise: doubtful, and then beyond adapting to.
_LOUD, _TOO_LOUD = 12.0, 24.0
_FAINT, _TOO_FAINT = 4.0, 10.0

# What the modes leave out, as a share of the mean of the last two.
_BEYOND = 0.5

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
