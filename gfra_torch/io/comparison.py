"""Comparing saved settings with new ones, before a run goes on in the same folder."""

import json


def first_difference(saved: object, new: object, name: str = "settings") -> str | None:
    """Words for the first setting that differs, or None if all agree."""
    if isinstance(saved, dict) and isinstance(new, dict):
        # A file may move, or come as an array; its digest stands for it.
        keys = [
            k
            for k in saved | new
            if ("table" if k == "gain_table" else str(k)) + "_sha256" not in new
        ]
        parts = [(saved.get(key), new.get(key), str(key)) for key in keys]
    elif isinstance(saved, list) and isinstance(new, list | tuple) and len(saved) == len(new):
        parts = [(old, item, name) for old, item in zip(saved, new, strict=True)]
    elif saved == new:
        return None
    else:
        old = json.dumps(saved, default=str)
        now = json.dumps(new, default=str)
        if len(old + now) > 120:
            return f"{name} changed"
        return f"{name} was {old} and is now {now}"
    return next(filter(None, (first_difference(*part) for part in parts)), None)
