"""Finding the table in delimited text: its header, its labels and its numbers."""

import itertools
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gfra_torch.core.errors import InputError, require
from gfra_torch.io.paths import read_text, reading
from gfra_torch.io.tables.csv_files import Row, is_comment, split_rows

_NUMBER = re.compile(r"([-+–]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|inf(?:inity)?))(?: *db)?")
_MISSING = {"", "-", "–", "—", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_SUMMARY = re.compile(r"(grand |sub)?totals?|sum|mean|average|median|min|max|std", re.IGNORECASE)


@dataclass(frozen=True)
class TextTable:
    """The cells below the header. `names` are empty where there is no header."""

    path: Path
    names: list[str]
    rows: list[Row]
    textual: list[bool]
    decimal: str | None

    def numeric_columns(self) -> list[int]:
        """All but labels and notes. Past the first, text beside numbers is an AP gone wrong."""
        return [
            column
            for column, textual in enumerate(self.textual)
            if not textual or (column and _has_number([row.cells[column] for row in self.rows]))
        ]

    def numbers(self, columns: list[int]) -> np.ndarray:
        """[row, column] for the given columns; NaN where a cell is blank."""
        values = np.empty((len(self.rows), len(columns)))
        other = {".": ",", ",": ".", None: None}[self.decimal]
        for i, (line, cells) in enumerate(self.rows):
            for j, column in enumerate(columns):
                cell = cells[column]
                value = _number(cells[column])
                if value is None or (other and other in cell):
                    where = f"{self.path}, line {line}, column {self.names[column] or column + 1}"
                    if value is None:
                        raise InputError(f"{where}: expected a number or a blank, got '{cell}'")
                    raise InputError(f"{where}: '{cell}' has another decimal mark than the rest")
                other = other or ("." if "," in cell else "," if "." in cell else None)
                values[i, j] = value
        return values


def read_text_table(path: Path, header: bool | None, decimal: str | None) -> TextTable:
    """Read delimited text. Titles, comments, empty rows and empty margins are passed over."""
    with reading(path, "a delimited table"):
        rows = split_rows(read_text(path).replace("−", "-"), decimal)
    comments = {row.line for row in rows if is_comment(row.cells[0])}
    counted = [row for row in rows if row.line not in comments and _has_number(row.cells)]
    require(counted, f"{path} holds no numbers; expected one row a position and one column an AP")
    width = Counter(len(row.cells) for row in reversed(counted)).most_common(1)[0][0]
    textual = [
        _mostly_text([row.cells[j] for row in counted if len(row.cells) == width])
        for j in range(width)
    ]

    def is_data(row: Row) -> bool:
        cells = [cell for cell, text in zip(row.cells, textual, strict=False) if not text]
        return len(row.cells) >= width and _has_number(cells) and not _mostly_text(cells)

    first = next((row.line for row in counted if is_data(row)), counted[0].line)
    above = [row for row in rows if row.line < first]
    body = [row for row in rows if row.line >= first and row.line not in comments]
    names, blank_rows = _header(path, above, textual, comments)
    body = [_fitted(path, row, width) for row in blank_rows + body]
    if names is None and _starts_with_header(path, body, textual, header):
        names = body[0].cells
        body = body[1:]
    require(body, f"{path} has a header but no rows")
    _require_one_reading(path, body, names, decimal)
    return _without_margins(TextTable(path, names or [""] * width, body, textual, decimal))


def _number(cell: str) -> float | None:
    text = cell.lower()
    if text in _MISSING:
        return math.nan
    match = _NUMBER.fullmatch(text)
    return float(match[1].replace(",", ".").replace("–", "-")) if match else None


def _has_number(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell.lower()) for cell in cells)


def _mostly_text(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    return 2 * sum(_number(cell) is None for cell in filled) > len(filled)


def _header(
    path: Path, above: list[Row], textual: list[bool], comments: set[int]
) -> tuple[list[str] | None, list[Row]]:
    """The header's names, and the positions with no link that lie between it and the numbers."""
    width = len(textual)
    found = None
    blank_rows = list[Row]()
    for row in above:
        cells = [row.cells[0].lstrip("#% "), *row.cells[1:]] if row.line in comments else row.cells
        if not any(cells[width:]):
            cells = cells[:width]
        elif row.line in comments and not cells[0]:
            cells = cells[1:]
        if len(cells) == width - 1 and width > 2:  # R leaves the label column unnamed
            cells = ["", *cells] if textual[0] or cells[0] != "" else cells
        over_numbers = [cell for cell, text in zip(cells, textual, strict=False) if not text]
        named = [cell for cell in over_numbers if cell.lower() not in _MISSING]
        if len(cells) == width and 2 * len(named) > len(over_numbers) - 1 and _mostly_text(named):
            units = found is not None and len(set(named)) < len(named)
            found = found if units else cells
            blank_rows = []
        elif len(row.cells) >= width and not named and row.line not in comments:
            # With labels, a row without one is no position: it is a line of dashes for units.
            blank_rows += [row] if row.cells[0] or not textual[0] else []
        elif row.line not in comments and (found is not None or _starts_like_data(row, textual)):
            # Below a header, or with numbers and no header to follow, it is a broken row.
            blank_rows.append(row)
    for row in blank_rows if found is None else []:
        require(
            any(row.cells[1:]) or not textual[0],
            f"{path}, line {row.line}: '{row.cells[0]}' could be a title or a position with no "
            "link; add a header, delete the line, or write NaN in its cells",
        )
    return found, blank_rows


def _starts_like_data(row: Row, textual: list[bool]) -> bool:
    return _has_number(row.cells[1:2] if textual[0] else row.cells[:1])


def _fitted(path: Path, row: Row, width: int) -> Row:
    require(
        len(row.cells) >= width and not any(row.cells[width:]),
        f"{path}, line {row.line}: expected {width} cells like other rows, got {len(row.cells)}",
    )
    require(
        not _SUMMARY.fullmatch(row.cells[0].rstrip(":")),
        f"{path}, line {row.line}: '{row.cells[0]}' is a summary, not a position; delete the row",
    )
    return Row(row.line, row.cells[:width])


def _starts_with_header(
    path: Path, body: list[Row], textual: list[bool], header: bool | None
) -> bool:
    """Whether a first row of numbers names the APs."""
    if header is not None:
        return header
    top = [cell for cell, text in zip(body[0].cells, textual, strict=True) if not text]
    top = top[1:] if top[:1] == [""] else top  # the corner above an index column
    if len(top) < 2 or not all(cell.isdecimal() for cell in top):
        return False
    steps = [int(b) - int(a) for a, b in itertools.pairwise(top)]
    if int(top[0]) <= 1 and set(steps) == {1}:
        return True
    below = [c for row in body[1:] for c, text in zip(row.cells, textual, strict=True) if not text]
    require(
        all(cell.isdecimal() or cell.lower() in _MISSING for cell in below),
        f"{path}, line {body[0].line}: these whole numbers could be AP names or values; "
        "set table_header to true or false",
    )
    return False


def _require_one_reading(
    path: Path, body: list[Row], names: list[str] | None, decimal: str | None
) -> None:
    pairs = all(re.fullmatch(r"-?\d+ \d+([eE][-+]?\d+)?", " ".join(row.cells)) for row in body)
    require(
        not pairs or names is not None or decimal is not None,
        f"{path}, line {body[0].line}: '{','.join(body[0].cells)}' could be two numbers or one "
        "with a decimal comma; set table_decimal to . or ,",
    )


def _without_margins(table: TextTable) -> TextTable:
    used = [j for j, name in enumerate(table.names) if name or any(r.cells[j] for r in table.rows)]
    # Without a header, an empty column between others can only be an AP that hears nobody.
    keep = used if any(table.names) else range(used[0], used[-1] + 1)
    rows = [Row(row.line, [row.cells[j] for j in keep]) for row in table.rows]
    names = [table.names[j] for j in keep]
    textual = [table.textual[j] for j in keep]
    return TextTable(table.path, names, rows, textual, table.decimal)
