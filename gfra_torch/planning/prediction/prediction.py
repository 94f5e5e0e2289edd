"""The detection bound's miss rate, from draws of who else sends."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor

from gfra_torch.core.errors import require, require_count, require_number, warn
from gfra_torch.core.options import Rate, checked
from gfra_torch.planning.prediction.load_draws import (
    activity_probabilities,
    has_parts,
    load_draws,
    require_modelled,
)
from gfra_torch.planning.prediction.tails import Sinrs
from gfra_torch.simulation.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS, _DRAWS_WITH_PARTS = 256, 128
# With delays or directions, a draw tests this share of the UEs.
_SHARE_WITH_PARTS = 8
# The threshold is set on about this many pairs of a draw and a UE.
_PAIRS = 2**14
# In log-odds. Where even the lowest leaves the false alarms below their rate, it stands.
_LOWEST, _HIGHEST = -1e4, 1e3


@dataclass(frozen=True, repr=False)
class Prediction:
    """What `predict` returns.

    Attributes:
        miss_rate: The mean over the senders.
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
        """[ue]: each one's, when it sends."""
        if not self.has_places:
            warn(
                "each window of this scenario is a new drop, so its UEs differ by chance alone; "
                "for one site's, set deployment_seed and pilot_seed"
            )
        return self._ue_miss_rates

    @property
    def worst_miss_rate(self) -> float:
        """The highest of `ue_miss_rates`."""
        return self.percentile(100)

    def percentile(self, percent: float) -> float:
        """The miss rate that this percentage of the UEs does not exceed."""
        share = require_number("percent", percent, 0, 100) / 100
        rates = self.ue_miss_rates.sort().values
        return float(rates[max(0, math.ceil(round(share * len(rates), 9)) - 1)])

    def coverage_map(self) -> "Figure":
        """A Matplotlib figure of the site: the miss rate of one more device at each place, under
        the same power control and with no shadowing; and each UE's own."""
        from gfra_torch.planning.prediction.coverage import coverage
        from gfra_torch.planning.prediction.coverage_picture import coverage_picture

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

    Example:
        >>> import gfra_torch as gfra
        >>> 0.008 < gfra.predict(gfra.Scenario(max_power_mw=20)).miss_rate < 0.013
        True
    """
    require_modelled(scenario)
    if num_draws is None:
        num_draws = _DRAWS_WITH_PARTS if has_parts(scenario) else _DRAWS
    require_count("num_draws", num_draws, 2)
    with torch.device("cpu"):
        pairs = _Pairs(*map(torch.cat, zip(*_pairs(scenario, num_draws, seed), strict=True)))
        chance, odds = activity_probabilities(scenario)
        require((chance < 1).any(), "false_alarm needs silent UEs, but all are active")
        # A score is the logarithm of the mean of exp(λ) over the offsets, plus the prior odds.
        shift = pairs.num_offsets.double().log() - odds[pairs.ues]
        threshold = _threshold(pairs, shift, 1 - chance, false_alarm)
        misses = Sinrs(pairs.values, pairs.shapes).miss(threshold + shift.nan_to_num(0, 0, 0))
        misses = misses.where(shift > -torch.inf, 0).where(pairs.values.any(1), 1)

        counts = pairs.ues.bincount(minlength=scenario.num_ues)
        weights = ((chance if chance.any() else 1 - chance) / counts)[pairs.ues]
        weights = weights / weights.sum()
        mean = float(weights @ misses)
        by_draw = pairs.draws.bincount(weights * (misses - mean))
        width = 1.96 * float(by_draw.square().sum() * num_draws / (num_draws - 1)) ** 0.5
        interval = max(0.0, mean - width), min(1.0, mean + width)
        each = pairs.ues.bincount(misses) / counts
    return Prediction(scenario, false_alarm, threshold, mean, interval, each)


def keeps_places(scenario: Scenario) -> bool:
    """Whether a UE's number stands for one place."""
    positions = scenario.inputs["ue_positions"]
    is_placed = positions is not None and len(positions) == scenario.num_ues
    is_fixed = scenario.deployment_seed is not None or scenario.plan is not None
    return is_fixed or (is_placed and scenario.ap_positions is not None)


def _pairs(scenario: Scenario, num_draws: int, seed: int) -> Iterator[_Pairs]:
    """The UEs are tested in turns, so that each is at least once."""
    num_ues = scenario.num_ues
    share = min(_SHARE_WITH_PARTS, num_draws) if has_parts(scenario) else 1
    size = -(-num_ues // share)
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
    weights = weights * (shift.isfinite() & some.values.any(1))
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
