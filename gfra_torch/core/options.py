"""Options that declare their limits in their type, and the checks that follow from those.

    @checked
    def calibrate(false_alarm: Rate, seed: Whole = 0, num_active: Count | None = None): ...

A dataclass calls `require_limits(self)` instead. A limit that depends on another option stays a
line of code.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar, cast, get_args, get_origin

from gfra_torch.core.errors import (
    plain_number,
    require_choice,
    require_count,
    require_flags,
    require_number,
)

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True)
class Limits:
    """The range of a finite number. `strict` leaves out both ends."""

    low: float = -math.inf
    high: float = math.inf
    strict: bool = False

    def __repr__(self) -> str:
        """As the manual's reference shows it."""
        words = ("above", "below") if self.strict else ("at least", "at most")
        ends = zip(words, (self.low, self.high), strict=True)
        parts = (
            f"{word} {end:{',' if isinstance(end, int) else 'g'}}"
            for word, end in ends
            if math.isfinite(end)
        )
        return " and ".join(parts) or "any"


#: True or False, and no text: "no" would count as true.
Flag = Annotated[bool, Limits()]
#: A seed or an index. It is no size, and so has no upper limit.
Whole = Annotated[int, Limits(0)]
Real = Annotated[float, Limits()]
NonNegative = Annotated[float, Limits(0)]
Positive = Annotated[float, Limits(0, strict=True)]
#: A probability that can be neither 0 nor 1, such as a false-alarm rate.
Rate = Annotated[float, Limits(0, 1, strict=True)]
Share = Annotated[float, Limits(0, 1)]

# Sizes. Each limit lies far above real use, and stops a slip of the keyboard by its name. What
# several sizes take together is for `limits.require_memory` to refuse.
NumAps = Annotated[int, Limits(1, 10**5)]
NumAntennas = Annotated[int, Limits(1, 10**5)]
#: UEs, senders, or the pilots of a pool.
NumUes = Annotated[int, Limits(1, 10**7)]
#: Symbols, subcarriers, slots or packets that are held at once.
Length = Annotated[int, Limits(1, 10**6)]
#: Iterations, passes, steps or repeats of work that cannot stop and resume.
Rounds = Annotated[int, Limits(1, 10**6)]
NumLayers = Annotated[int, Limits(1, 10**4)]
MAX_WORKERS = 1024
#: Any other size, such as the windows of a sweep.
Count = Annotated[int, Limits(1, 10**9)]
CountOrZero = Annotated[int, Limits(0, 10**9)]


class _Declared(NamedTuple):
    kind: type
    limits: Limits
    may_be_none: bool

    def require(self, name: str, value: object) -> None:
        low, high, strict = self.limits.low, self.limits.high, self.limits.strict
        if value is None and self.may_be_none:
            return
        if self.kind is bool:
            require_flags(**{name: value})
            return
        if self.kind is int:
            require_count(name, value, int(low), high)
        else:
            require_number(name, value, low, high, strict)


def checked(function: F) -> F:
    """Hold a function's arguments to their limits. It takes NumPy and PyTorch scalars too."""
    declared = _declared(function.__annotations__)
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def converted(*values: Any, **named: Any) -> Any:
        values, named = plain_number(values), plain_number(named)
        for name, value in (*zip(names, values, strict=False), *named.items()):
            if name in declared:
                declared[name].require(name, value)
        return function(*values, **named)

    return cast(F, converted)


def checks_names(what: str) -> Callable[[type[T]], type[T]]:
    """Make a class's constructor `checked`, and suggest the right keyword for a misspelt one."""

    def decorate(cls: type[T]) -> type[T]:
        init = cls.__init__
        known = list(inspect.signature(init).parameters)[1:]
        # A dataclass checks its own limits, after it has worked out what follows from other fields.
        init = init if dataclasses.is_dataclass(cls) else checked(init)

        @functools.wraps(init)
        def spelled(self: T, *values: Any, **named: Any) -> None:
            for name in named:
                require_choice(what, name, known)
            init(self, *plain_number(values), **plain_number(named))

        cls.__init__ = spelled  # type: ignore[method-assign,assignment]
        return cls

    return decorate


def require_limits(instance: "DataclassInstance") -> None:
    """Hold a dataclass's fields to their limits."""
    for name, declared in _declared_fields(cast(type, type(instance))).items():
        declared.require(name, getattr(instance, name))


def require_as(kind: object, **values: object) -> None:
    """Hold values that no signature declares to the limits of a type, such as `Count`."""
    for name, declared in _declared(dict.fromkeys(values, kind)).items():
        declared.require(name, values[name])


def whole_numbers(kind: type) -> set[str]:
    """The fields of a dataclass that take whole numbers alone."""
    plain = {field.name for field in dataclasses.fields(kind) if field.type in (int, int | None)}
    return plain | {name for name, each in _declared_fields(kind).items() if each.kind is int}


@functools.lru_cache(64)
def _declared_fields(kind: type) -> dict[str, _Declared]:
    """A subclass that gives a field another default keeps its limits."""
    found: dict[str, _Declared] = {}
    for base in filter(dataclasses.is_dataclass, reversed(kind.__mro__)):
        found |= _declared({field.name: field.type for field in dataclasses.fields(base)})
    return found


def _declared(annotations: Mapping[str, object]) -> dict[str, _Declared]:
    found = {}
    for name, hint in annotations.items():
        parts = (hint,) if get_origin(hint) is Annotated else get_args(hint)
        if parts and get_origin(parts[0]) is Annotated and parts[1:] in ((), (type(None),)):
            kind, limits = get_args(parts[0])[:2]
            if isinstance(limits, Limits):
                found[name] = _Declared(kind, limits, len(parts) == 2)
    return found
