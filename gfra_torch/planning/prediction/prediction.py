"""The detection bound's miss rate, from draws of who else sends."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from gfra_torch.core.errors import InputError, require, require_count, require_number, warn
from gfra_torch.core.limits import require_memory
from gfra_torch.core.options import Rate, checked
from gfra_torch.core.seeds import Draw
from gfra_torch.planning.prediction.interference import (
    Devices,
    Sinrs,
    activity_probabilities,
    grant_free,
    has_parts,
    load_draws,
    numbers_in_a_draw,
    require_modelled,
    sinrs_of_a_ue,
)
from gfra_torch.simulation.deployment import between
from gfra_torch.simulation.path_delays import draw_delays
from gfra_torch.simulation.sampling import Sampler
from gfra_torch.simulation.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _DRAWS_WITH_PARTS = 256, 128
_MOST_DRAWS = 100_000
# The tails are worked out for this many SINRs at a time.
_SINRS_AT_ONCE = 2**20
# With delays or directions, a draw tests this share of the UEs.
_SHARE_WITH_PARTS = 8
# The threshold is set on about this many pairs of a draw and a UE.
_PAIRS = 2**14
# In log-odds. Where even the lowest leaves the false alarms below their rate, it stands.
_LOWEST, _HIGHEST = -1e4, 1e3

_SIDE = 32
_PLACE_DRAWS, _PLACE_DRAWS_WITH_PARTS = 32, 8


@dataclass(frozen=True, repr=False)
class Prediction:
    """What `predict` returns.

    Attributes:
        miss_rate: The mean over the grant-free senders.
        interval: Its 95 % limits, from the spread of the draws alone.
        threshold: The log-odds at which the bound has `false_alarm`, over all UEs.

    Example:
        >>> import gfra_torch as gfra
        >>> found = gfra.predict(gfra.Scenario(deployment_seed=0, pilot_seed=0), num_draws=16)
        >>> found.ue_miss_rates.shape, found.percentile(50) < found.worst_miss_rate
        (torch.Size([200]), True)
    """

    scenario: Scenario
    false_alarm: float
    threshold: float
    miss_rate: float
    interval: tuple[float, float]
    _ue_miss_rates: Tensor

    @property
    def has_places(self) -> bool:
        """Whether each UE stays where it is. In a new drop for each window, all are alike."""
        return keeps_places(self.scenario)

    @property
    def ue_miss_rates(self) -> Tensor:
        """[ue]: each one's, when it sends. It is 0 for a UE that is scheduled or never sends."""
        if not self.has_places:
            warn(
                "each window of this scenario is a new drop, so its UEs differ by chance alone; "
                "for one site's, set deployment_seed"
            )
        return self._ue_miss_rates

    @property
    def worst_miss_rate(self) -> float:
        """The highest of `ue_miss_rates`."""
        return self.percentile(100)

    def percentile(self, percent: float) -> float:
        """The miss rate that this percentage of the grant-free UEs does not exceed. A number
        between 0 and 1 looks like a share, and is refused."""
        share = require_percentage("percent", percent) / 100
        require_places(self.scenario, "the worst UE or a percentile")
        with torch.device("cpu"):
            rates = self.ue_miss_rates[grant_free(self.scenario)].sort().values
        return float(rates[max(0, math.ceil(round(share * len(rates), 9)) - 1)])

    def coverage_map(self) -> "Figure":
        """A Matplotlib figure of the site: the miss rate of one more device at each place, under
        the same power control and with no shadowing; and each UE's own."""
        from gfra_torch.planning.prediction.picture import coverage_picture

        return coverage_picture(coverage(self.scenario, self.threshold), self.ue_miss_rates)

    def __repr__(self) -> str:
        worst = f", worst_miss_rate={self.worst_miss_rate:.3g}" if self.has_places else ""
        return (
            f"Prediction(miss_rate={self.miss_rate:.3g}{worst}, false_alarm={self.false_alarm:g})"
        )


class _Pairs(NamedTuple):
    """Pairs of a draw and a UE, on their first axis."""

    values: Tensor
    shapes: Tensor
    draws: Tensor
    ues: Tensor
    num_offsets: Tensor


@checked
@torch.no_grad()
def predict(
    scenario: Scenario, false_alarm: Rate = 1e-3, *, num_draws: int | None = None, seed: int = 0
) -> Prediction:
    """The miss rate of `detection-bound`, or with delays of `air-bound`, without simulation: the
    mean, each UE's and the worst, down to rates that no sweep reaches.

    It draws only who else sends, and any drop and delays. What it does not model, such as a line of
    sight or a faulty radio, is refused by name.

    Args:
        num_draws: By default 256, or 128 with delays or directions. More narrow the `interval`.
            The limit is 100,000, or as many as fit in 4 GiB.

    Example:
        >>> import gfra_torch as gfra
        >>> 0.008 < gfra.predict(gfra.Scenario(max_power_mw=20)).miss_rate < 0.013
        True
    """
    require_modelled(scenario)
    num_draws = draws_that_fit(scenario, num_draws)
    with torch.device("cpu"):
        pairs = _Pairs(*map(torch.cat, zip(*_pairs(scenario, num_draws, seed), strict=True)))
        chance, odds = activity_probabilities(scenario)
        is_counted = grant_free(scenario)
        silence = (1 - chance) * is_counted
        require(
            silence.any(),
            "false_alarm needs UEs that may be silent or send, but all are certain; lower "
            "num_active, num_scheduled or activity_probability",
        )
        # A score is the logarithm of the mean of exp(λ) over the offsets, plus the prior odds.
        shift = pairs.num_offsets.double().log() - odds[pairs.ues]
        threshold = _threshold(pairs, shift, silence, false_alarm)
        step = max(1, _SINRS_AT_ONCE // pairs.values.shape[1])
        levels = threshold + shift.nan_to_num(0, 0, 0)
        pieces = zip(*(x.split(step) for x in (pairs.values, pairs.shapes, levels)), strict=True)
        misses = torch.cat([Sinrs(values, shapes).miss(level) for values, shapes, level in pieces])
        misses = misses.where(pairs.values.any(1), 1).where(is_counted[pairs.ues], 0)

        counts = pairs.ues.bincount(minlength=scenario.num_ues)
        sends = chance * is_counted
        weights = ((sends if sends.any() else silence) / counts)[pairs.ues]
        weights = weights / weights.sum()
        mean = float(weights @ misses)
        by_draw = pairs.draws.bincount(weights * (misses - mean))
        width = 1.96 * float(by_draw.square().sum() * num_draws / (num_draws - 1)) ** 0.5
        interval = max(0.0, mean - width), min(1.0, mean + width)
        each = pairs.ues.bincount(misses) / counts
    return Prediction(scenario, false_alarm, threshold, mean, interval, each)


def require_places(scenario: Scenario, what: str) -> None:
    """Over new drops, every UE has the mean rate, which would pass for the worst one's."""
    require(keeps_places(scenario), f"{what} is for one site; set deployment_seed")


def draws_that_fit(scenario: Scenario, num_draws: int | None) -> int:
    """`num_draws` or its default. A prediction that is too large is refused before any work."""
    if num_draws is None:
        num_draws = _DRAWS_WITH_PARTS if has_parts(scenario) else _DRAWS
    require_count("num_draws", num_draws, 2)
    require(num_draws <= _MOST_DRAWS, f"num_draws must be at most {_MOST_DRAWS:,}, got {num_draws}")
    num_tested = _turns(scenario, num_draws)[1]
    numbers_in_a_draw(scenario, num_tested)
    # Each SINR is kept with its shape, in double precision, and copied once.
    size = num_draws * num_tested * (32 * sinrs_of_a_ue(scenario) + 128)
    require_memory(f"{num_draws} draws of the prediction", size, "lower num_draws")
    return num_draws


def require_percentage(name: str, value: float) -> float:
    """Require a number up to 100 that cannot have been meant as a share."""
    percent = require_number(name, value, 0, 100)
    require(
        not 0 < percent < 1,
        f"{name} is a percentage and not a share; for {100 * percent:g} % of the UEs, give "
        f"{100 * percent:g}",
    )
    return percent


def keeps_places(scenario: Scenario) -> bool:
    """Whether a UE's number stands for one place."""
    positions = scenario.inputs["ue_positions"]
    is_placed = positions is not None and len(positions) == scenario.num_ues
    is_fixed = scenario.deployment_seed is not None or scenario.plan is not None
    return is_fixed or (is_placed and scenario.ap_positions is not None)


def _turns(scenario: Scenario, num_draws: int) -> tuple[int, int]:
    """In how many turns the UEs are tested, so that each is at least once, and how many in each."""
    share = min(_SHARE_WITH_PARTS, num_draws) if has_parts(scenario) else 1
    return share, -(-scenario.num_ues // share)


def _pairs(scenario: Scenario, num_draws: int, seed: int) -> Iterator[_Pairs]:
    num_ues = scenario.num_ues
    share, size = _turns(scenario, num_draws)
    first = 0
    draws = load_draws(scenario, num_draws, seed, size, most=num_draws // share)
    for turn, (devices, active, interference) in enumerate(draws):
        ues = (turn * size + torch.arange(size)) % num_ues
        values, shapes = interference.sinrs(devices, ues, active[:, ues])
        numbers = torch.arange(first, first := first + len(active)).repeat_interleave(size)
        ues = ues.repeat(len(active))
        offsets = devices.codebook.num_offsets[ues]
        yield _Pairs(values.flatten(0, 1), shapes.flatten(0, 1), numbers, ues, offsets)


def _threshold(pairs: _Pairs, shift: Tensor, silence: Tensor, false_alarm: float) -> float:
    """A UE's offsets count as independent chances of a false alarm."""
    step = max(1, len(shift) // _PAIRS)
    while math.gcd(step, len(silence)) > 1:  # so that every UE is among them
        step += 1
    some = _Pairs(*(each[::step] for each in pairs))
    shift = shift[::step]
    weights = silence[some.ues] / silence[some.ues].sum()
    weights = weights * some.values.any(1)
    sinrs = Sinrs(some.values, some.shapes)

    def excess(squeezed: float) -> float:
        each = sinrs.false_alarm(math.sinh(squeezed) + shift.nan_to_num(0, 0, 0))
        rate = -((-each).log1p() * some.num_offsets).expm1()
        return math.log(float(weights @ rate) / false_alarm + 1e-30)

    low, high = math.asinh(-8), math.asinh(8)
    if excess(low) < 0:
        low, high = math.asinh(_LOWEST), low
        if excess(low) < 0:
            return _LOWEST
    elif excess(high) > 0:
        low, high = high, math.asinh(_HIGHEST)
    return math.sinh(brentq(excess, low, high, xtol=1e-3))


class Coverage(NamedTuple):
    """Places are in metres.

    Attributes:
        x, y, miss_rates: The grid's lines, and [y, x].
        aps, ues: [2, ap or ue].
    """

    x: Tensor
    y: Tensor
    miss_rates: Tensor
    aps: Tensor
    ues: Tensor


@torch.no_grad()
def coverage(scenario: Scenario, threshold: float) -> Coverage:
    """The device borrows a UE's pilot, and meets the site's senders and its threshold."""
    require(
        scenario.path_gain is None,
        "a coverage map leaves the shadowing out, which it cannot do with your own path_gain",
    )
    with torch.device("cpu"):
        sampler = Sampler(scenario, scenario.inputs, 1, Draw(0))
        if sampler.site.positions is None:
            raise InputError(f"a coverage map needs positions, and {scenario.gain_source} has none")
        require_places(scenario, "a coverage map")
        aps, ues = sampler.site.positions
        x, y = _lines(scenario, aps[:2, 0], ues[:2, 0])
        places = torch.cartesian_prod(y, x).T.flip(0)
        if len(ues) == 3:
            places = torch.cat([places, ues[2].mean().expand(1, _SIDE**2)])
        odds = activity_probabilities(scenario)[1]
        odds = odds[odds.isfinite()].median().nan_to_num()

        count = _PLACE_DRAWS_WITH_PARTS if has_parts(scenario) else _PLACE_DRAWS
        total = torch.zeros(_SIDE**2, dtype=torch.float64)
        num_used = 0
        for index, (devices, active, interference) in enumerate(
            load_draws(scenario, count, 0, scenario.num_ues, most=1)
        ):
            generator = Draw(0, "calibration", index).generator("drops")
            # Only a silent UE's pilot is free to be borrowed.
            free = (~active[0]).nonzero()[:, 0]
            if not len(free):
                continue
            num_used += 1
            for some in torch.randperm(_SIDE**2, generator=generator).split(len(free)):
                borrowed = free[: len(some)]
                moved = places[:, :1].repeat(1, scenario.num_ues)
                moved[:, borrowed] = places[:, some]
                probes = _moved(devices, aps, moved[:, None], sampler, generator)
                sinrs = interference.sinrs(probes, borrowed, active[:, borrowed])
                offsets = devices.codebook.num_offsets[borrowed].double()
                total[some] += sinrs.miss(threshold + offsets.log() - odds)[0]
    require(num_used, "a coverage map needs a silent UE's pilot; lower activity_probability")
    return Coverage(x, y, total.view(_SIDE, _SIDE) / num_used, aps[:2, 0], ues[:2, 0])


def _lines(scenario: Scenario, aps: Tensor, ues: Tensor) -> tuple[Tensor, Tensor]:
    """The middles of the cells."""
    low, high = torch.cat([aps, ues], 1).aminmax(dim=1)
    if scenario.ap_positions is None and scenario.ue_positions is None:
        low, high = 0 * low, torch.full_like(high, scenario.area_side_m)
    middle, width = (low + high) / 2, (high - low).clamp_min(0.1 * (high - low).max() + 1e-3)
    x, y = middle[:, None] + width[:, None] * ((torch.arange(_SIDE) + 0.5) / _SIDE - 0.5)
    return x, y


def _moved(
    devices: Devices, aps: Tensor, places: Tensor, sampler: Sampler, generator: torch.Generator
) -> Devices:
    site = between(devices.scenario, aps, places, None)
    energy = (
        _power_mw(devices.scenario, sampler, site.gains[0].amax(0)) * devices.codebook.pilot_energy
    )
    snr = site.gains * energy / sampler.noise_mw[:, None]
    delays = draw_delays(devices.scenario, site, 1, generator)
    return dataclasses.replace(devices, site=site, snr=snr, delays=delays)


def _power_mw(scenario: Scenario, sampler: Sampler, best_gain: Tensor) -> Tensor:
    """[ue]: what the site's UEs have at such a master gain. Given powers follow no rule, and their
    median stands in."""
    own = sampler.power_mw[0]
    if scenario.power_mw is not None:
        return own.median().expand_as(best_gain)
    gains, order = sampler.site.gains[0].amax(0).sort()
    return torch.from_numpy(np.interp(best_gain.log(), gains.log(), own[order].log())).exp()
