"""The least power, pilot length or number of APs at which the bound meets a target."""

import math
import re
from collections.abc import Callable
from functools import cache, partial
from typing import Literal, NamedTuple, get_args

from scipy.optimize import brentq

from gfra_torch.core.errors import (
    InputError,
    require,
    require_choice,
    require_count,
    require_number,
)
from gfra_torch.core.options import Rate, checked
from gfra_torch.planning.prediction.interference import require_modelled
from gfra_torch.planning.prediction.prediction import (
    Prediction,
    draws_that_fit,
    predict,
    require_percentage,
    require_places,
)
from gfra_torch.simulation.power import PowerRule, powers_of
from gfra_torch.simulation.scenario import Scenario

Sought = Literal["power", "pilot_length", "num_aps"]
# By default a search goes this far beyond the scenario's own value.
_MORE_DB, _MORE_TIMES = 20, 4
# A count is passed over if a few draws miss the target by this factor.
_FEW_DRAWS, _HOPELESS = 16, 30
# Each count is tried in turn, so this bounds a search's time.
_MOST_COUNTS = 4096
_LEAST_DB, _STEP_DB = -100, 0.01


class Dimensioned(NamedTuple):
    """The outcome of a search.

    Attributes:
        setting, value: The scenario's setting that was varied, and its least value that meets the
            target; None if none up to `most` does.
        miss_rate: The one that the target is for, at that value or else at `most`.
        prediction: Likewise. Its `scenario` has the value.
    """

    setting: str
    value: float | None
    most: float
    miss_rate: float
    prediction: Prediction


@checked
def dimension(
    scenario: Scenario,
    target: Rate,
    find: Sought = "power",
    *,
    of: str | float = "mean",
    most: float | None = None,
    false_alarm: float = 1e-3,
    num_draws: int | None = None,
    seed: int = 0,
) -> Dimensioned:
    """The least power, pilot length or number of APs at which `predict` meets a miss rate.

    The result has the `setting`, its `value` or None if none does, and the `prediction`.

    Args:
        find: power varies the setting that rules the powers: max_power_mw, mean_power_mw or
            target_snr_db. pilot_length moves the longest pilot, and the shortest and the window
            with it. num_aps takes the first rows of any ap_positions.
        of: The target is for the "mean", the "worst" UE, or a percentage of the UEs, such as 95 or
            "95%". Only grant-free UEs count. A number up to 1 looks like a share, and is refused.
        most: The largest value to try; by default 20 dB more power, or four times the count.
            A count may be up to 4,096, as far as `predict` takes it.
        false_alarm, num_draws, seed: As for `predict`.

    Example:
        >>> import gfra_torch as gfra
        >>> site = gfra.Scenario(num_ues=40, num_active=4, deployment_seed=0, pilot_seed=0)
        >>> found = gfra.dimension(site, 1e-5, "power", of="worst", num_draws=16)
        >>> found.setting, 0.9e-5 < found.prediction.worst_miss_rate <= 1e-5
        ('max_power_mw', True)
    """
    require_modelled(scenario)
    require_choice("quantity to find", find, get_args(Sought))
    percent = percentage_of(of)
    if percent is not None:
        require_places(scenario, "a target for the worst UE or a percentile")

    def rate(found: Prediction) -> float:
        return found.miss_rate if percent is None else found.percentile(percent)

    draws_that_fit(scenario, num_draws)
    predicted = partial(predict, false_alarm=false_alarm, num_draws=num_draws, seed=seed)
    if find == "power":
        return _least_power(scenario, target, most, predicted, rate)
    own, at = (_lengths if find == "pilot_length" else _aps)(scenario)
    if most is None:
        is_placed = find == "num_aps" and scenario.ap_positions is not None
        most = min(own if is_placed else _MORE_TIMES * own, _MOST_COUNTS)
    most = int(most) if require_number("most", most, 1, _MOST_COUNTS).is_integer() else most
    require_count("most", most)
    try:
        last = at(int(most))
        draws_that_fit(last, num_draws)
    except InputError as error:
        raise _beyond_reach(find, most, error) from error
    # A count draws other pilots or another layout than the next, so none is skipped unseen.
    for count in range(1, int(most)):
        is_near = rate(predicted(at(count), num_draws=_FEW_DRAWS)) < _HOPELESS * target
        if is_near and rate(found := predicted(at(count))) <= target:
            return Dimensioned(find, count, most, rate(found), found)
    found = predicted(last)
    return Dimensioned(find, most if rate(found) <= target else None, most, rate(found), found)


def percentage_of(of: str | float) -> float | None:
    """The percentage of the UEs that must meet a target, or None where their mean must."""
    if isinstance(of, str) and (written := re.fullmatch(r"(\d+\.?\d*) ?%", of)):
        return require_percentage("of", float(written[1]))
    if isinstance(of, str):
        require_choice("of (or give a percentage)", of, ("mean", "worst"))
        return None if of == "mean" else 100
    require(require_number("of", of) != 1, "of is a percentage and not a share; give 100 or 1%")
    return require_percentage("of", of)


def _beyond_reach(setting: str, most: float, error: InputError) -> InputError:
    """The refusal of a search's largest value, with the advice that helps there."""
    reason = str(error).partition(";")[0]
    return InputError(f"with {setting} at {most:g}, {reason}; give a lower most")


def _least_power(
    scenario: Scenario,
    target: float,
    most: float | None,
    predicted: Callable[[Scenario], Prediction],
    rate: Callable[[Prediction], float],
) -> Dimensioned:
    setting, own_db = _power_setting(scenario)
    is_db = setting.endswith("_db")

    def value(decibels: float) -> float:
        return round(decibels, 2) if is_db else float(f"{10 ** (decibels / 10):.4g}")

    @cache
    def at(level: float) -> Prediction:
        return predicted(scenario.replace(**{setting: level}))

    def excess(decibels: float) -> float:
        return math.log(rate(at(value(decibels))) / target + 1e-30)

    if most is None:
        most = value(own_db + _MORE_DB)
    require_number("most", most, -math.inf if is_db else 0, strict=True)
    try:
        at(most)
    except InputError as error:
        predicted(scenario)  # what is wrong with the scenario itself comes first
        raise _beyond_reach(setting, most, error) from error
    if rate(at(most)) > target:
        return Dimensioned(setting, None, most, rate(at(most)), at(most))
    high = most if is_db else 10 * math.log10(most)
    low = min(own_db, high - 10)
    while excess(low) <= 0:
        require(low > _LEAST_DB, f"any power meets the target {target:g}; give a lower target")
        low, high = low - 10, low
    least = brentq(excess, low, high, xtol=_STEP_DB) if excess(high) < 0 else high
    while excess(least) > 0 and value(least) < most:
        least += _STEP_DB
    level = min(value(least), most)
    return Dimensioned(setting, level, most, rate(at(level)), at(level))


def _power_setting(scenario: Scenario) -> tuple[str, float]:
    """Its name, and its value in dB."""
    if not isinstance(powers_of(scenario, scenario.inputs), PowerRule):
        mean_mw = scenario.mean_power_mw or float(scenario.as_plan().power_mw.mean())
        return "mean_power_mw", 10 * math.log10(mean_mw)
    if scenario.target_snr_db is not None:
        return "target_snr_db", scenario.target_snr_db
    return "max_power_mw", 10 * math.log10(scenario.max_power_mw)


def _lengths(scenario: Scenario) -> tuple[int, Callable[[int], Scenario]]:
    require(
        scenario.pilot_family is not None and scenario.plan is None,
        "pilot_length cannot be sought with your own pilots or plan; leave those out",
    )
    require(
        scenario.stated_waveform is None,
        "pilot_length cannot be sought on a grid or your own waveform, which fix the window",
    )
    shortest, longest = scenario.pilot_length_range

    def at(length: int) -> Scenario:
        change = length - longest
        lengths = {"min_pilot_length": max(1, shortest + change), "max_pilot_length": length}
        own = lengths if scenario.pilot_length is None else {"pilot_length": length}
        return scenario.replace(**own, window_length=scenario.window_length + change)

    return longest, at


def _aps(scenario: Scenario) -> tuple[int, Callable[[int], Scenario]]:
    require(
        scenario.gain_source is None,
        f"num_aps cannot be sought with {scenario.gain_source}, which fixes the APs",
    )
    positions = scenario.inputs["ap_positions"]
    angles = scenario.array_orientation_deg
    require(
        positions is not None or not isinstance(angles, list),
        "num_aps cannot be sought with an array_orientation_deg for each AP, but no ap_positions; "
        "give those, or one angle for all",
    )

    def at(count: int) -> Scenario:
        if positions is None:
            return scenario.replace(num_aps=count)
        require(count <= len(positions), f"there are only {len(positions)} ap_positions")
        own = angles[:count] if isinstance(angles, list) else angles
        return scenario.replace(ap_positions=positions[:count], array_orientation_deg=own)

    return scenario.num_aps, at
