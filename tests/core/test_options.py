"""A limit that an option's type declares holds in Python, in a file and in a flag."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest

import gfra_torch as gfra
from gfra_torch.core.options import Count, Flag, Limits, Rate, checked


@checked
def given(
    count: Count,
    rate: Rate | None = None,
    *,
    bits: Annotated[int, Limits(2, 8)] = 2,
    on: Flag = False,
):
    return count, rate, bits, on


def test_numpy_scalars_within_the_limits_arrive_as_pythons_own():
    found = given(np.int64(1), np.float32(0.5), bits=8, on=np.True_)
    assert list(map(type, found)) == [int, float, int, bool]
    assert given(1, None) == (1, None, 2, False)


@pytest.mark.parametrize(
    ("values", "named", "message"),
    [
        ([0], {}, "count must be a whole number of at least 1"),
        ([None], {}, "count must be a whole number"),
        ([1, 1.0], {}, "rate must be above 0 and below 1"),
        ([1], {"rate": np.nan}, "rate must be a finite number"),
        ([1], {"bits": 9}, "bits must be at least 2 and at most 8"),
        ([1], {"on": "no"}, "on must be true or false"),
    ],
)
def test_a_value_beyond_them_is_refused_by_its_name(values, named, message):
    with pytest.raises(gfra.InputError, match=message):
        given(*values, **named)


def test_a_setting_reads_the_same_in_python_and_in_a_flag(cli):
    with pytest.raises(gfra.InputError, match="at most 40") as raised:
        gfra.Scenario(shadowing_db=41)
    assert cli("eval", "--scenario.shadowing_db=41", fails=True) == f"gfra eval: {raised.value}"


def test_a_subclass_with_another_default_keeps_the_limits():
    @dataclass(frozen=True, kw_only=True)
    class Shadowed(gfra.Scenario):
        shadowing_db: float = 8.0

    with pytest.raises(gfra.InputError, match="shadowing_db must be at least 0"):
        Shadowed(shadowing_db=-5)
