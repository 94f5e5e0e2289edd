"""A sweep's axes: the settings that each moves, and the grid of their values."""

import itertools
import math
import operator
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gfra_torch.core.errors import InputError, require
from gfra_torch.core.plain import plain

_MAX_POINTS = 10_000


class Step(NamedTuple):
    """One combination of the axes' values.

    Attributes:
        linked: The settings that move with the first one, and so share its axis in a figure.
    """

    values: dict[str, object]
    linked: list[str]


def names_of(axis: object) -> list[str]:
    """The settings of an axis. Several are a tuple, or one text with commas.

    Only a receiver's label may hold a space, so the comma in "robust, 4 bits.threshold" is its own.
    """
    if isinstance(axis, tuple):
        return list(map(str, axis))
    names = [name.strip() for name in str(axis).split(",")]
    return [str(axis)] if any(" " in name for name in names) else names


def as_stored(sweep: Mapping[str, object]) -> dict[str, object]:
    """With keys that a file can hold."""
    return {",".join(names_of(axis)): values for axis, values in sweep.items()}


def grid(sweep: object) -> list[Step]:
    """Every combination, with the first axis slowest."""
    if not isinstance(sweep, dict):
        raise InputError(f"sweep must map settings to lists of values, got {sweep!r}")
    names = [names_of(axis) for axis in sweep]
    every = list(itertools.chain(*names))
    for name in every:
        require(every.count(name) == 1, f"sweep has {name} twice")
    axes = list(map(_axis, names, sweep.values()))
    count = math.prod(map(len, axes))
    require(count <= _MAX_POINTS, f"the sweep has {count} points, above the limit of {_MAX_POINTS}")
    linked = names[0][1:] if names else []
    combinations = (itertools.chain(*rows) for rows in itertools.product(*axes))
    return [Step(dict(zip(every, values, strict=True)), linked) for values in combinations]


def _axis(names: list[str], given: object) -> list[list[object]]:
    """A row of values for each step. With several settings, a lone value stands for all of them."""
    title = ", ".join(names)
    require(
        operator.length_hint(given) <= _MAX_POINTS,
        f"sweep: {title} has more values than the limit of {_MAX_POINTS} points",
    )
    values = plain(given.tolist() if isinstance(given, np.ndarray) and names[1:] else given)
    require(
        isinstance(values, list) and values,
        f"sweep: {title} must be a list of at least one value, got {values!r}",
    )
    rows = [v if len(names) > 1 and isinstance(v, list) else [v] * len(names) for v in values]
    for row in rows:
        require(len(row) == len(names), f"sweep: {title} needs {len(names)} values, got {row}")
        require(
            not any(str(value).startswith("<") for value in row),
            f"sweep: {title} takes files and plain values; give each array or stage a case of its "
            "own, and each other module an entry in receivers",
        )
    require(len(set(map(repr, values))) == len(values), f"sweep: {title} has a value twice")
    return rows
