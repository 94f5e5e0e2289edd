"""The error that bad input raises, and the checks that raise it."""

import difflib
import math
import numbers
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the array or setting and what was expected."""


class InputWarning(UserWarning):
    """Input that can be used but looks mistaken."""


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless the condition holds."""
    if not condition:
        raise InputError(message)


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Require one of the known names, and suggest the nearest."""
    known = list(choices)
    if value not in known:
        nearest = difflib.get_close_matches(str(value), known, n=1)
        hint = f" (did you mean '{nearest[0]}'?)" if nearest else ""
        raise InputError(f"unknown {what} '{value}'{hint}; expected one of: {', '.join(known)}")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number of at least `least`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    require(
        whole and value >= least,  # type: ignore[operator]
        f"{name} must be a whole number of at least {least}, got {value!r}",
    )


def require_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, strict: bool = False
) -> None:
    """Require a finite number from `low` to `high`; `strict` leaves out both ends."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    number = float(value)
    words = ("above", "below") if strict else ("at least", "at most")
    limits = [f"{w} {x:g}" for w, x in zip(words, (low, high), strict=True) if math.isfinite(x)]
    require(
        low < number < high if strict else low <= number <= high,
        f"{name} must be {' and '.join(limits)}, got {number:g}",
    )
