"""The examples in the docstrings."""

import doctest

import pytest
from helpers import may_warn, needs_codes

import gfra_torch as gfra

NAMES = [name for name in gfra.__all__ if callable(getattr(gfra, name))]
WITH_PACKETS = (
    "Delivery",
    "PacketFormat",
    "PacketReceiver",
    "UnsourcedCode",
    "UnsourcedReceiver",
    "UnsourcedExperiment",
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[needs_codes] * (name in WITH_PACKETS)) for name in NAMES]
)
@may_warn("reports nearly all")
def test_each_public_name_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(getattr(gfra, name).__doc__, {}, name, None, 0)
    said = []
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(
        example, out=said.append
    )
    assert tried and not failed, "".join(said)
