"""Learning a site: detect with what is known, weigh the variances, and repeat."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import torch
from torch import Tensor

from gfra_torch.channel.basis_expansion import codebook_modes
from gfra_torch.channel.delay_statistics import link_classes
from gfra_torch.core.errors import COUNTED, InputError, require, warn
from gfra_torch.core.observation import Observation
from gfra_torch.core.options import Flag, Rounds, checked
from gfra_torch.core.tensors import power
from gfra_torch.detection.ep.robust import SCHEDULE
from gfra_torch.detection.receiver import as_helper
from gfra_torch.pipeline.diagnosis.samples import tones
from gfra_torch.pipeline.front_end import deafened, dropouts
from gfra_torch.planning.site.link_statistics import Statistics, require_same_aps, statistics
from gfra_torch.planning.site.model import EXPECTED, NUM_MODES, RARE, Site
from gfra_torch.planning.site.prior import SitePrior, SiteReceiver, unit_of
from gfra_torch.runtime.execution import BackendName, Compiler, Request, require_backend

# An unknown UE's stand-in gains, as a share of each AP's interference.
_FAINT = 0.5

NUM_PASSES = 7
# The last passes learn directions too, as the gains have then settled.
_DIRECTED_PASSES = 3
_CHUNK, _ROUNDS = 32, 10
# The activity rate that the first pass assumes.
_START_RATE = 0.1
# The share of each AP's power that counts as noise in the first pass, and its factor in each next.
_ANNEALING_START = 0.1
_ANNEALING_DECAY = 0.4
_SCHEDULE = SCHEDULE._replace(silent_below=-7.0, full_rounds=0, look_every=5)
_TONE_CHUNKS = 8
# The factor on the gains of an AP that is left out.
_UNHEARD = 1e-12
# Extra noise of this many times the samples' power says that an AP is not to be heard.
_DROWNED = 100.0
_NO_WINDOWS = "traffic holds no windows, or only zeros"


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


@checked
def fit_site(
    traffic: Observation | Iterable[Observation],
    *,
    start: Site | None = None,
    estimate_noise: Flag = False,
    num_passes: Rounds = NUM_PASSES,
    progress: Callable[[int, int], None] | None = None,
    backend: BackendName = "auto",
) -> Site:
    """Learn each link's gain, delay profile and direction, and each UE's activity, with no labels.

    Args:
        traffic: Windows of one site, or parts of them that can be gone through again and again,
            such as a list. One part at a time is in use. Any gains in them are ignored.
        start: A site to update. It keeps its unit, and its own traffic its weight beside the new.
        estimate_noise: Learn each AP's noise power too, whatever the windows state.
        num_passes: Over the traffic.
        progress: Called with the windows done and their total, over all passes.
        backend: As for a receiver's `use_backend`.

    Example:
        >>> import gfra_torch as gfra
        >>> scenario = gfra.Scenario(num_aps=8, num_ues=20, num_active=4, area_side_m=500)
        >>> scenario = scenario.replace(deployment_seed=0, pilot_seed=0)
        >>> gfra.fit_site(scenario.sample(64).observation)
        Site(8 APs, 20 UEs, 64 windows, 0 UEs rarely heard)
    """
    parts = [traffic] if isinstance(traffic, Observation) else traffic
    require(
        isinstance(parts, Iterable) and not isinstance(parts, Iterator | str),
        "traffic must be an Observation or a list of them; a generator could be read only once",
    )
    require(
        start is None or isinstance(start, Site), "start must be a Site, such as Site.load(path)"
    )
    require_backend(backend)
    request = Request(backend, compiler=Compiler.for_long_work())
    unit = torch.ones((), device="cpu")
    if start is not None:
        first = next(_chunks(parts), None)
        if first is None:
            raise InputError(_NO_WINDOWS)
        start.require_same(first)
        start = dataclasses.replace(start, waveform=first.codebook.waveform)  # a file has no code
        unit = unit_of(start, first)
        checker = as_helper(SiteReceiver(start), request).to(first.device)
        require_same_aps(checker, SitePrior(start).in_unit(first, unit))
    site = _first_guess(parts, start, estimate_noise)
    unused = _aps_with_a_tone(parts) | _deaf_aps(parts)
    site = first_guess = _without(unused, site) if start is None else site
    count = site.num_windows - (start.num_windows if start else 0)
    done = 0
    for number in range(num_passes):
        # The first passes' gains are far off, and would mislead the factors that all APs share.
        receiver = SiteReceiver(
            site,
            num_iterations=_ROUNDS,
            tolerance=0.05,
            adapt=False,
            fit_aps=True,
            schedule=_SCHEDULE,
        )
        as_helper(receiver, request)
        prior = SitePrior(site)
        total = None
        for chunk in _chunks(parts):
            annealed = _annealed(
                prior.in_unit(chunk, unit), _ANNEALING_START * _ANNEALING_DECAY**number
            )
            lost = dropouts(chunk) | unused.to(chunk.device)
            found = statistics(receiver.to(chunk.device), deafened(annealed, lost))
            total = found if total is None else Statistics(*map(torch.add, total, found))
            done += len(chunk)
            if progress is not None:
                progress(done, count * num_passes)
        assert total is not None
        site = _as_before(unused, updated(site, total, start, estimate_noise), first_guess)
        if num_passes - number <= _DIRECTED_PASSES:
            site = with_directions(site, total, start)
    return site


def _aps_with_a_tone(parts: Iterable[Observation]) -> Tensor:
    """[ap], bool. A tone would be learned as UEs that always send, so these APs learn nothing."""
    chunks = list(islice(_chunks(parts), _TONE_CHUNKS))
    samples = torch.cat([chunk.received for chunk in chunks])
    toned = tones(Observation(samples, chunks[0].codebook, None, chunks[0].noise_power))[0].cpu()
    named = ", ".join(f"AP {ap}" for ap in toned.nonzero()[:, 0].tolist())
    if toned.all():
        warn("every AP has a steady tone, which the site will take for senders; filter it out")
        return ~toned
    if named:
        warn(f"the site learns nothing at {named}{COUNTED}, where there is a steady tone")
    return toned


def _deaf_aps(parts: Iterable[Observation]) -> Tensor:
    """[ap], bool: those whose stated extra noise drowns their samples in every window."""
    deaf = torch.ones((), dtype=torch.bool, device="cpu")
    for chunk in _chunks(parts):
        extra = 0 if chunk.extra_noise is None else chunk.extra_noise
        deaf = deaf & (extra > _DROWNED * power(chunk.received).mean((2, 3))).all(0).cpu()
        if not deaf.any():
            break
    require(not deaf.all(), "extra_noise_power drowns the samples at every AP: nothing to learn")
    return deaf


def _without(aps: Tensor, site: Site) -> Site:
    """The site with these APs hearing nobody."""
    gains = site.mode_gains * torch.where(aps, _UNHEARD, 1.0)[:, None, None]
    return dataclasses.replace(site, mode_gains=gains)


def _as_before(aps: Tensor, site: Site, before: Site) -> Site:
    return dataclasses.replace(
        site,
        mode_gains=before.mode_gains.where(aps[:, None, None], site.mode_gains),
        information=before.information.where(aps[:, None, None], site.information),
        noise_power=before.noise_power.where(aps, site.noise_power),
    )


def _chunks(parts: Iterable[Observation]) -> Iterator[Observation]:
    """A few windows at a time, without gains, and without those that every AP lost."""
    for part in parts:
        require(
            isinstance(part, Observation),
            f"traffic must hold Observations, got {type(part).__name__}",
        )
        blind = part.detach().without_gains()
        for first in range(0, len(part), _CHUNK):
            chunk = blind[first : first + _CHUNK]
            kept = ~dropouts(chunk).all(1)
            if kept.any():
                yield chunk if kept.all() else chunk[kept]


def _annealed(informed: Observation, share: float) -> Observation:
    """With enough extra noise that wrong gains do not make a loud AP sure of wrong senders."""
    extra = (share * power(informed.received).mean((2, 3)) - 1).clamp_min(0)
    own = informed.extra_noise
    return dataclasses.replace(informed, extra_noise=extra if own is None else extra.maximum(own))


def _first_guess(parts: Iterable[Observation], start: Site | None, estimate_noise: bool) -> Site:
    """The same gain for every UE, as high as explains each AP's typical power."""
    site = start
    count = 0
    recorded = log_level = torch.zeros((), device="cpu")
    lowest = torch.tensor(math.inf, device="cpu")
    for chunk in map(Observation.cpu, _chunks(parts)):
        site = site or _empty_site(chunk)
        site.require_same(chunk)
        level = power(chunk.received).mean((2, 3)).double() * chunk.noise_power
        there = ~dropouts(chunk)
        count += len(chunk)
        recorded = recorded + there.sum(0)
        log_level = log_level + level.where(there, 1).log().sum(0)
        lowest = lowest.minimum(level.where(there, math.inf).amin(0))
    if site is None or not count:
        raise InputError(_NO_WINDOWS)
    worst = int(recorded.argmin())
    require(
        recorded.all(), f"received is all zero at AP {worst}: nothing to learn; leave that AP out"
    )
    if lost := count - int(recorded[worst]):
        warn(f"received is all zero at AP {worst} in {lost} of {count} windows, which it skips")
    if start is not None:
        return dataclasses.replace(
            start,
            num_windows=start.num_windows + count,
            windows_heard=start.windows_heard * (1 + count / start.num_windows),
        )
    noise = lowest / 2 if estimate_noise else site.noise_power
    signal = ((log_level / recorded).exp() - noise).maximum(noise / 10)
    gains = signal[:, None] * site.window_length / (_START_RATE * power(site.pilots).sum())
    profile = usual_profile(site, gains.expand(-1, len(site.pilots)), middling=True)
    heard = torch.full_like(site.windows_heard, _START_RATE * count)
    return dataclasses.replace(
        site,
        mode_gains=gains[:, None] * profile,
        noise_power=noise,
        windows_heard=heard,
        num_windows=count,
    )


def _empty_site(chunk: Observation) -> Site:
    book = chunk.codebook
    zeros = chunk.noise_power.new_zeros(len(chunk.noise_power), NUM_MODES, book.num_ues)
    return Site(
        mode_gains=zeros,
        information=zeros,
        noise_power=chunk.noise_power,
        windows_heard=zeros[0, 0],
        pilots=book.pilots.detach(),
        pilot_lengths=book.pilot_lengths,
        window_length=book.window_length,
        offset_bits=book.offset_bits,
        num_antennas=chunk.received.shape[-1],
        num_windows=0,
        waveform=book.waveform,
    )
