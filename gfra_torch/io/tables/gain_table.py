"""Tables of measured or ray-traced gains: one row for each position, one column for each AP."""

import fnmatch
import os
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from gfra_torch.core.errors import InputError, InputWarning, require, require_choice, require_number
from gfra_torch.core.plain import FileOrArray
from gfra_torch.core.tensors import numeric
from gfra_torch.io.named_arrays import READABLE, read_arrays
from gfra_torch.io.paths import existing
from gfra_torch.io.tables.delimited import read_text_table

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

UNITS = ("gain-db", "loss-db", "gain", "loss")
# Ray tracers and loggers mark a missing link with a value such as -999.
_NO_LINK_DB = -300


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


@dataclass(frozen=True)
class GainTable:
    """Linear path gains [position, ap], 0 where there is no link, and each AP's column."""

    gains: np.ndarray
    ap_names: list[str]

    def __str__(self) -> str:
        positions, aps = self.gains.shape
        missing = f"{100 * (self.gains == 0).mean():.0f} % of links missing"
        return f"{positions} positions, {missing}, {aps} APs in columns {', '.join(self.ap_names)}"


def read_gain_table(
    source: FileOrArray,
    columns: Sequence[str | int] | None = None,
    unit: str = "gain-db",
    variable: str | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    no_link: float | None = None,
) -> GainTable:
    """Read a text, .npy, .npz, .mat or .h5 file, or take an array.

    The options are a `Scenario`'s `table_` settings.
    """
    require_choice("table_unit", unit, UNITS)
    require(decimal in (None, ".", ","), f"table_decimal must be . or , but is {decimal}")
    path = existing(source, "gain table") if isinstance(source, str | os.PathLike) else None
    where = str(path or "gain_table")
    if path is not None and path.suffix.lower() not in (".npy", *READABLE):
        text = read_text_table(path, header, decimal)
        names = text.names
        read: Callable[[list[int]], np.ndarray] = text.numbers
        candidates = text.numeric_columns()
    else:
        array = _matrix(where, source if path is None else _variable(path, variable))
        names = [""] * array.shape[1]
        read = partial(_columns, array)
        candidates = list(range(len(names)))

    picked = candidates if columns is None else chosen_columns(names, columns)
    if columns is None and picked[:1] == [0] and is_label(names[0], read([0])[:, 0], any(names)):
        picked = picked[1:]
    require(picked, f"{where} has no column of gains")
    ap_names = [names[j] or str(j + 1) for j in picked]
    gains_db = _in_db(where, _without_marker(where, read(picked), unit, no_link), unit)
    if columns is None:
        require_no_coordinates(where, ap_names, gains_db)
    _require_path_gains(where, ap_names, gains_db)
    linked = gains_db > _NO_LINK_DB
    require(linked.any(), f"{where} has no link at all: every cell is blank")
    return GainTable(np.ascontiguousarray(np.where(linked, 10 ** (gains_db / 10), 0)), ap_names)


def _without_marker(where: str, values: np.ndarray, unit: str, marker: float | None) -> np.ndarray:
    """Blank the stated marker for no link, or warn of a value that looks like one."""
    if marker is not None:
        require_number("table_no_link", marker)
        marked = np.isclose(values, marker, rtol=1e-6, atol=0)
        require(marked.any(), f"{where} has no cell with the table_no_link of {marker:g}")
        return np.where(marked, np.nan, values)
    plain = values[
        np.isfinite(values) & ((np.abs(values) < -_NO_LINK_DB) if "db" in unit else values > 0)
    ]
    distinct, counts = np.unique(plain, return_counts=True)
    if len(distinct) > 3:
        # Measured values thin out towards the weak end; a logger's floor piles up there.
        step = 1 if unit.startswith("gain") else -1
        weakest = distinct[::step][0]
        (count, *next_) = counts[::step][:4]
        if count >= max(5, 0.01 * len(plain)) and count > 4 * max(next_):
            warnings.warn(
                f"{where}: {100 * count / values.size:.0f} % of the cells hold {weakest:g}, the "
                f"weakest value; if that marks no link, set table_no_link to {weakest:g}",
                InputWarning,
                stacklevel=2,
            )
    return values


def _columns(array: np.ndarray, columns: list[int]) -> np.ndarray:
    return array[:, columns]


def _variable(path: Path, name: str | None) -> np.ndarray | None:
    arrays = read_arrays(path) if name is None else read_arrays(path, [name], [name])
    if name is None:
        tables = [key for key, value in arrays.items() if value is not None and value.size > 1]
        require(
            len(tables) == 1,
            f"{path} holds {len(tables)} arrays of numbers ({', '.join(tables)}); expected one, "
            "or its name in table_variable",
        )
        name = tables[0]
    require_choice("table_variable", name, arrays)
    return arrays[name]


def _matrix(where: str, values: FileOrArray) -> np.ndarray:
    table = numeric(where, values).detach().cpu()
    require(
        table.ndim == 2 and table.numel(),
        f"{where} must have shape [positions, APs], got {list(table.shape)}",
    )
    require(not table.is_complex(), f"{where} must be real: mean |h|², not the channel h")
    return table.double().numpy()


def _in_db(where: str, values: np.ndarray, unit: str) -> np.ndarray:
    finite = values[np.isfinite(values)]
    if unit.endswith("-db"):
        require(
            not len(finite) or np.median(np.abs(finite)) > 1 or (finite < 0).any(),
            f"{where}: the values lie near 0, so they look linear; set table_unit to gain",
        )
        require(
            not len(finite) or ((finite < 0) == (unit == "gain-db")).any(),
            f"{where}: the values all have the wrong sign for table_unit {unit}; set it to "
            f"{'loss-db, or loss if they are linear' if unit == 'gain-db' else 'gain-db'}",
        )
    else:
        require(
            not (values < 0).any(),
            f"{where} has negative values, but table_unit {unit} is linear; if they are in dB, set "
            "it to gain-db, and if they are coordinates, choose the APs with table_columns",
        )
        with np.errstate(divide="ignore"):
            values = 10 * np.log10(values)
    return values if unit.startswith("gain") else -values


def _require_path_gains(where: str, names: list[str], gains_db: np.ndarray) -> None:
    if (gains_db >= 0).any():
        row, column = np.argwhere(gains_db >= 0)[0]
        raise InputError(
            f"{where}: position {row + 1} has a gain of {gains_db[row, column]:g} dB in column "
            f"{names[column]}, but a path gain is below 0 dB; check table_unit, and leave a "
            "missing link blank or NaN",
        )
