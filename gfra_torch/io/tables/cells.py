"""Cutting delimited text into cells."""

import csv
import io
import re
from typing import NamedTuple


class Row(NamedTuple):
    """The cells of one line, without their quotes and padding."""

    line: int
    cells: list[str]


def is_comment(cell: str) -> bool:
    """A leading # or % marks a comment, but not a label such as #12 or a blank such as #N/A."""
    return cell.startswith(("#", "%")) and not re.fullmatch(r"#\d+|#n/a", cell.lower())


def split_rows(text: str, decimal: str | None) -> list[Row]:
    """The rows that are not empty, split at the separator that the text declares or shows."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    separator = declared[1] if declared else _separator(text, decimal)
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _separator(text: str, decimal: str | None) -> str:
    unquoted = re.sub(r'"[^"]*"', "x", text).splitlines()
    lines = [line for line in unquoted if re.search(r"[\dx]", line) and not is_comment(line)][-200:]

    def common(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) >= len(lines)

    for separator in ";|\t":
        # A tab beside a comma, or at a line's end, is padding.
        if common(r"(?<!,)\t(?!,)\s*\S|^\t" if separator == "\t" else re.escape(separator)):
            return separator
    spaced_decimal_commas = common(r"\d,\d+(?:[eE][-+]?\d+)? +[-+]?\d+,\d")
    stated_decimal_commas = decimal == "," and any(re.search(r"\d,\d", line) for line in lines)
    return "," if common(",") and not (spaced_decimal_commas or stated_decimal_commas) else " "
