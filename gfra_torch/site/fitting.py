"""Learning a site: detect with what is known, weigh the variances, and repeat."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from gfra_torch.air.expectation import link_classes
from gfra_torch.air.modes import codebook_modes
from gfra_torch.data.observation import Observation
from gfra_torch.errors import plain_numbers, require, require_count, require_flags
from gfra_torch.site.matching import require_same_aps
from gfra_torch.site.model import EXPECTED, NUM_MODES, RARE, Site
from gfra_torch.site.receiver import SiteReceiver
from gfra_torch.site.statistics import Statistics, statistics
from gfra_torch.tensors import power

NUM_PASSES = 7
_CHUNK, _ROUNDS = 32, 10
# The activity rate that the first pass assumes.
_START_RATE = 0.1
# The share of each AP's power that counts as noise in the first pass, and its factor in each next.
_HEAT, _COOLING = 0.1, 0.4
_FAINT = 0.5


@plain_numbers
def fit_site(
    traffic: Observation | Iterable[Observation],
    *,
    start: Site | None = None,
    estimate_noise: bool = False,
    num_passes: int = NUM_PASSES,
    progress: Callable[[int, int], None] | None = None,
) -> Site:
    """Learn each link's gain and delay profile, and each UE's activity, with no labels.

    Args:
        traffic: Windows of one site, or parts of them that can be gone through again and again,
            such as a list. One part at a time is in use. Any gains in them are ignored.
        start: A site to update. Its own traffic keeps its weight beside the new.
        estimate_noise: Learn each AP's noise power too, whatever the windows state.
        num_passes: Over the traffic.
        progress: Called with the windows done and their total, over all passes.
    """
    require_count("num_passes", num_passes)
    require_flags(estimate_noise=estimate_noise)
    parts = [traffic] if isinstance(traffic, Observation) else traffic
    require(
        isinstance(parts, Iterable) and not isinstance(parts, Iterator | str),
        "traffic must be an Observation or a list of them; a generator could be read only once",
    )
    require(
        start is None or isinstance(start, Site), "start must be a Site, such as Site.load(path)"
    )
    site = _first_guess(parts, start, estimate_noise)
    if start is not None:
        first = next(_chunks(parts))
        require_same_aps(SiteReceiver(start).to(first.received.device), first)
    count, done = site.num_windows - (start.num_windows if start else 0), 0
    for number in range(num_passes):
        # The first passes' gains are far off, and would mislead the receiver's own factors.
        receiver, total = (
            SiteReceiver(site, num_iterations=_ROUNDS, tolerance=0.05, adapt=False),
            None,
        )
        receiver.pace = receiver.pace._replace(sleep_below=-7.0, full_rounds=0, look_every=5)
        for chunk in _chunks(parts):
            heated = _heated(chunk, site, _HEAT * _COOLING**number)
            found = statistics(receiver.to(chunk.received.device), heated)
            total = found if total is None else Statistics(*map(torch.add, total, found))
            done += len(chunk)
            if progress is not None:
                progress(done, count * num_passes)
        assert total is not None
        site = _updated(site, total, start, estimate_noise)
    return site


def _chunks(parts: Iterable[Observation]) -> Iterator[Observation]:
    for part in parts:
        require(
            isinstance(part, Observation),
            f"traffic must hold Observations, got {type(part).__name__}",
        )
        blind = dataclasses.replace(part.detach(), snr=None, links=None)
        yield from (blind[first : first + _CHUNK] for first in range(0, len(part), _CHUNK))


def _heated(chunk: Observation, site: Site, heat: float) -> Observation:
    """With enough extra noise that wrong gains do not make a loud AP sure of wrong senders."""
    level = heat * power(chunk.received).mean((2, 3))
    extra = (level - site.noise_power.to(level) / chunk.noise_power.to(level)).clamp_min(0)
    own = chunk.extra_noise
    return dataclasses.replace(chunk, extra_noise=extra if own is None else extra.maximum(own))


def _first_guess(parts: Iterable[Observation], start: Site | None, estimate_noise: bool) -> Site:
    """The same gain for every UE, as high as explains each AP's typical power."""
    site, count, log_level, lowest = start, 0, torch.zeros(()), torch.tensor(math.inf)
    for chunk in _chunks(parts):
        chunk, book = chunk.cpu(), chunk.codebook.to("cpu")
        if site is None:
            none = torch.zeros(len(chunk.noise_power), NUM_MODES, book.num_ues, dtype=torch.float64)
            sizes = book.window_length, book.offset_bits, chunk.received.shape[-1], 0
            site = Site(
                none,
                none,
                chunk.noise_power,
                none[0, 0],
                book.pilots.detach(),
                book.pilot_lengths,
                *sizes,
            )
        site.require_same(chunk)
        level = power(chunk.received).mean((2, 3)).double() * chunk.noise_power
        require(
            level.all(),
            f"received is all zero at AP {int(level.amin(0).argmin())} in some window: "
            "nothing to learn",
        )
        count, log_level, lowest = (
            count + len(chunk),
            log_level + level.log().sum(0),
            lowest.minimum(level.amin(0)),
        )
    require(site is not None and count, "traffic holds no windows")
    assert site is not None
    if start is not None:
        return dataclasses.replace(
            start,
            num_windows=start.num_windows + count,
            windows_heard=start.windows_heard * (1 + count / start.num_windows),
        )
    noise = lowest / 2 if estimate_noise else site.noise_power
    signal = ((log_level / count).exp() - noise).maximum(noise / 10)
    gains = signal[:, None] * site.window_length / (_START_RATE * power(site.pilots).sum())
    profile = _usual_profile(site, gains.expand(-1, len(site.pilots)), middling=True)
    heard = torch.full_like(site.windows_heard, _START_RATE * count)
    return dataclasses.replace(
        site,
        mode_gains=gains[:, None] * profile,
        noise_power=noise,
        windows_heard=heard,
        num_windows=count,
    )


def _updated(site: Site, found: Statistics, start: Site | None, estimate_noise: bool) -> Site:
    weighted, information, heard, noise = (
        found.weighted,
        found.information,
        found.heard,
        site.noise_power,
    )
    if estimate_noise:
        noise = noise * (found.noise_seen / found.noise_expected).clamp(0.1, 10)
    if start is not None:
        share = start.num_windows / site.num_windows
        weighted, information = (
            weighted + start.information * start.mode_gains,
            information + start.information,
        )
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
    return gains[:, None] * _usual_profile(site, gains, middling=True)


def _usual_profile(site: Site, gains: Tensor, middling: bool = False) -> Tensor:
    """[ap, mode, ue]: the shares that `Robust` expects of these links."""
    shares = codebook_modes(site.codebook(), EXPECTED, NUM_MODES, torch.complex128).shares.mean(-1)[
        :, :-1
    ]
    classes = torch.full(gains.shape, 2) if middling else _classes(site, gains)
    return shares[classes].mT


def _site_profile(site: Site, own: Tensor, information: Tensor, heard: Tensor) -> Tensor:
    """[ap, mode, ue]: the mean shares of this site's links in each link's class."""
    gains, usual = site.gains, _usual_profile(site, site.gains)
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
