"""CSV files: cutting text into cells, writing rows, and reading back a sweep's rows."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from gfra_torch.core.errors import require
from gfra_torch.io.paths import atomic, read_text, reading

# What a spreadsheet would turn into a formula, a number, a date, a time or a truth value.
_NOT_TEXT = re.compile(
    r"\s*([=+\-@\t\r].*|[\d.,:/\-%e ]*\d[\d.,:/\-%e ]*([ap]m)?|true|false|"
    r"(\d+[ /-]?)?(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)[ /-]?\d*)\s*",
    re.IGNORECASE | re.DOTALL,
)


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


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write atomically. None becomes a blank, and a label that looks like anything else gets a
    leading apostrophe, so that it stays text in a spreadsheet."""
    with atomic(path) as draft:
        with draft.open("w", newline="", encoding="utf-8") as stream:
            writer = csv.writer(stream)
            writer.writerow(header)
            writer.writerows([_cell(value) for value in row] for row in rows)
        if not (data := draft.read_bytes()).isascii():
            draft.write_bytes(b"\xef\xbb\xbf" + data)  # without the mark, Excel garbles UTF-8


def _cell(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _NOT_TEXT.fullmatch(value) else value


def label_of(cell: str) -> str:
    """A written label without the apostrophe that it may have got."""
    return cell[1:] if cell.startswith("'") and _NOT_TEXT.fullmatch(cell[1:]) else cell


def read_rows(
    path: Path, needed: tuple[str, ...], may_be_empty: bool = False, label_column: str = "receiver"
) -> list[dict[str, object]]:
    """Labels stay text, and so may a swept setting. All after the `label_column` are numbers."""
    with reading(path, "a CSV file as gfra eval wrote it"):
        text = read_text(path)
        # The header shows the separator better than rows whose labels may hold any.
        declared = "sep=,\n" * (f"{label_column}," in text.partition("\n")[0])
        header, *lines = (row.cells for row in split_rows(declared + text, None))
        titles = [title.lower() for title in header]
        missing = [title for title in needed if title not in titles]
        require(not missing, f"{path} is not as gfra eval wrote it: it has no {', '.join(missing)}")
        require(lines or may_be_empty, f"{path} has no rows")
        first = titles.index(label_column)
        require(first < titles.index(needed[-1]), f"{path} has its columns in another order")
        return [
            {
                title: label_of(cell)
                if title in ("case", label_column)
                else _value(cell, place < first)
                for place, (title, cell) in enumerate(zip(titles, line, strict=True))
            }
            for line in lines
        ]


def _value(cell: str, may_be_text: bool) -> float | str | None:
    if not cell:
        return None
    try:
        return int(cell) if cell.lstrip("-").isdigit() else float(cell)
    except ValueError:
        if may_be_text:
            return label_of(cell)
        raise
