"""A sweep's CSV and figure files."""

from pathlib import Path

from gfra_torch.evaluation.figures import draw
from gfra_torch.evaluation.results import Results
from gfra_torch.files.paths import atomic
from gfra_torch.files.tables import write_csv


def write_report(results: Results, folder: Path) -> None:
    """Write results.csv, and each figure as PNG and PDF."""
    rows = results.rows
    write_csv(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    for name in results.record["figures"]:
        figure = draw(name, results)
        for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
            with atomic(folder / f"{name}{suffix}") as draft:
                figure.savefig(draft, dpi=150, metadata=metadata)
