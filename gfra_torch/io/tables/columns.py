"""Deciding which of a table's columns are access points."""

import fnmatch
import re
from collections.abc import Sequence

import numpy as np

from gfra_torch.core.errors import InputError, require, require_choice

_PLACE_WORDS = re.compile(
    r"(ue|rx|tx|pos|utm|coord)?[xyz](pos|coord)?|lat|latitude|lon|lng|long|longitude|easting|northing|"
    r"alt|altitude|height|elevation|dist|distance|time|timestamp|date|heading|azimuth|speed|freq|frequency"
)
_QUALIFIERS = {"ue", "rx", "tx", "user", "gps", "utm", "pos", "position", "coord", "coordinate"}
_UNITS = {
    "m",
    "km",
    "cm",
    "ft",
    "deg",
    "degrees",
    "s",
    "ms",
    "hz",
    "mhz",
    "ghz",
    "meters",
    "metres",
}
_LABEL = re.compile(
    r"((ue|user|position|pos|point|row|sample) ?)?(id|index|idx|no|nr|label|name)?|unnamed 0"
)


def chosen_columns(names: list[str], wanted: Sequence[str | int] | str | int) -> list[int]:
    """Indices for names, patterns such as ap*, numbers from 1, and ranges such as 3-8."""
    found: list[int] = []
    for entry in [wanted] if isinstance(wanted, str | int) else wanted:
        text = str(entry).strip()
        matches = [j for j, name in enumerate(names) if name == text]
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
        if span:
            first = int(span[1])
            last = int(span[2] or span[1])
            require(
                matches in ([], [first - 1]),
                f"table_columns: {text} is both a column's number and another's name; write "
                f"{text}-{text} for the number",
            )
            require(
                1 <= first <= last <= len(names),
                f"table_columns: {text} is outside the table's columns, 1 to {len(names)}",
            )
            matches = list(range(first - 1, last))
        matches = matches or [j for j, name in enumerate(names) if fnmatch.fnmatchcase(name, text)]
        if not matches:
            require(
                any(names), f"table_columns: the table has no header, so give numbers, not {text}"
            )
            require_choice("table column", text, names)
        found += matches
    require(found, "table_columns must name at least one column")
    require(len(set(found)) == len(found), "table_columns names a column twice")
    return found


def is_label(name: str, values: np.ndarray, has_header: bool) -> bool:
    """Whether a first column of numbers only numbers the rows."""
    if has_header and not _LABEL.fullmatch(" ".join(_words(name))):
        return False
    if name:
        return bool(np.all((values >= 0) & (values % 1 == 0)))
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def require_no_coordinates(where: str, names: list[str], gains_db: np.ndarray) -> None:
    """Refuse a column that its name or its values mark as something other than an AP."""
    for name, values in zip(names, gains_db.T, strict=True):
        why = _by_name(name) or _by_values(values[np.isfinite(values)])
        if why:
            raise InputError(
                f"{where}: column {name} looks like a coordinate or an index, not an AP ({why}); "
                "choose the AP columns with table_columns, by name, pattern, number or range"
            )


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def _by_name(name: str) -> str | None:
    words = [word for word in _words(name) if word not in _QUALIFIERS | _UNITS]
    place = len(words) == 1 and _PLACE_WORDS.fullmatch(words[0])
    label = _words(name) and _LABEL.fullmatch(" ".join(_words(name)))
    return "by its name" if place or label else None


def _by_values(gains_db: np.ndarray) -> str | None:
    # One UE may stand right beside an AP, but not a tenth of them.
    if len(gains_db) and (gains_db.max() >= 0 or np.mean(gains_db > -10) > 0.1):
        return f"it would be a gain of {gains_db.max():.3g} dB; if it is an AP, check table_unit"
    if len(gains_db) < 8:
        return None
    if 0 < np.ptp(gains_db) < 1:
        return "it varies by less than 1 dB"
    # A grid's coordinate moves by one fixed step, or not at all, from nearly each row to the next.
    steps = np.abs(np.diff(gains_db)).round(6)
    moves, counts = np.unique(steps[steps > 0], return_counts=True)
    regular = len(moves) in (1, 2) and counts.max() >= 2
    return "it moves in equal steps" if regular else None
