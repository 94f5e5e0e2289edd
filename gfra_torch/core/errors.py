"""The error that bad input raises, and the checks that raise it."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

#: Goes with any message that names an AP. The command line prints it once.
COUNTED = " (APs count from 0)"
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


class InputError(ValueError):
    """Input that cannot be used. The message names the array or setting and what was expected.

    Example:
        >>> import gfra_torch as gfra
        >>> try:
        ...     gfra.Scenario(num_aps=0)
        ... except gfra.InputError as error:
        ...     print(error)
        num_aps must be a whole number of at least 1, got 0
    """


class InputWarning(UserWarning):
    """Input that can be used but looks mistaken.

    Example:
        >>> import torch
        >>> import gfra_torch as gfra
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", gfra.InputWarning)
        ...     gfra.PacketReceiver(joint=False, num_passes=3)
        Traceback (most recent call last):
        gfra_torch.core.errors.InputWarning: num_passes has no effect without joint
    """


class Terminated(SystemExit):
    """The process got SIGTERM. It exits with the status that shells give for that."""

    def __init__(self) -> None:
        super().__init__(143)


def warn(message: str) -> None:
    """Issue an `InputWarning` from the nearest line that is not the library's."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, InputWarning, stacklevel=level)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether Python or one of PyTorch's allocators has run out."""
    signs = "can't allocate memory", "out of memory", "bad_alloc", "not enough memory"
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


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


def require_count(name: str, value: object, least: int = 1, most: float = math.inf) -> None:
    """Require a whole number from `least` to `most`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if int(value) > most:
        raise InputError(f"{name} must be at least {least} and at most {most:,}, got {value:,}")


def require_number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, strict: bool = False
) -> float:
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
    return number


def require_kind(kind: type, **values: object) -> None:
    """Require instances of a class, or None."""
    for name, value in values.items():
        fits = value is None or isinstance(value, kind)
        require(fits, f"{name} must be a gfra.{kind.__name__}, got {value!r}")


def require_flags(**flags: object) -> None:
    """Require real truth values: the text "no" would count as true."""
    for name, value in flags.items():
        flag = isinstance(plain_number(value), bool)
        require(flag, f"{name} must be true or false, got {value!r}")


def plain_number(value: Any) -> Any:
    """A NumPy or PyTorch scalar as Python's own, within lists and dictionaries too."""
    if type(value) in (list, tuple):
        return type(value)(map(plain_number, value))
    if type(value) is dict:
        return {key: plain_number(item) for key, item in value.items()}
    scalar = getattr(value, "ndim", None) == 0 and not getattr(value, "requires_grad", False)
    return value.item() if scalar else value


def reason(error: BaseException) -> str:
    """The first line of another library's error, to quote in a message."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
    return text.strip().splitlines()[0] if text.strip() else type(error).__name__
