"""Reading back the rows of a CSV file that a sweep wrote."""

from pathlib import Path

from gfra_torch.core.errors import require
from gfra_torch.io.csv_output import label_of
from gfra_torch.io.paths import reading
from gfra_torch.io.tables.cells import split_rows
from gfra_torch.io.text import read_text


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
