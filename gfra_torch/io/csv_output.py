"""CSV output."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from gfra_torch.io.paths import atomic

# What a spreadsheet would turn into a formula, a number, a date, a time or a truth value.
_NOT_TEXT = re.compile(
    r"\s*([=+\-@\t\r].*|[\d.,:/\-%e ]*\d[\d.,:/\-%e ]*([ap]m)?|true|false|"
    r"(\d+[ /-]?)?(jan|feb|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)[ /-]?\d*)\s*",
    re.IGNORECASE | re.DOTALL,
)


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
