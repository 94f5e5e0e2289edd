"""Upgrades of what earlier releases stored, so that each reader sees only the newest format."""

import re

import gfra_torch
from gfra_torch.core.plain import Untyped

_OUR_CLASS = re.compile(r"gfra_torch\.[\w.]+([.:])(\w+)")
# The settings whose value is a user's own text, and so never names a class.
_TEXTS = ("label",)


def upgraded_settings(value: Untyped) -> Untyped:
    """Settings that name each public class at the top of the package.

    A settings file may name one by the module that defined it then, and modules move.
    """
    if isinstance(value, dict):
        return {k: item if k in _TEXTS else upgraded_settings(item) for k, item in value.items()}
    if isinstance(value, list):
        return [upgraded_settings(item) for item in value]
    named = _OUR_CLASS.fullmatch(value) if isinstance(value, str) else None
    if named and named[2] in gfra_torch.__all__:
        return f"gfra_torch{named[1]}{named[2]}"
    return value
