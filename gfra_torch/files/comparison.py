"""Comparing saved settings with new ones, before a run goes on in the same folder."""

import json
from typing import Any

# A table or a checkpoint may move; its digest stands for it.
_MAY_DIFFER = ("gain_table",)


def first_difference(saved: Any, new: Any, name: str = "settings") -> str | None:
    """Words for the first setting that differs, or None if all agree."""
    if isinstance(saved, dict) and isinstance(new, dict):
        keys = [key for key in saved | new if key not in _MAY_DIFFER]
        parts = [(saved.get(key), new.get(key), str(key)) for key in keys]
    elif isinstance(saved, list) and isinstance(new, list | tuple) and len(saved) == len(new):
        parts = [(old, item, name) for old, item in zip(saved, new, strict=True)]
    elif saved == new:
        return None
    else:
        old, now = json.dumps(saved, default=str), json.dumps(new, default=str)
        return f"{name} was {old} and is now {now}" if len(old + now) < 160 else f"{name} changed"
    return next(filter(None, (first_difference(*part) for part in parts)), None)
