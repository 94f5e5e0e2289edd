"""A sweep's CSV and figure files."""

from pathlib import Path

from matplotlib import rc_context

from gfra_torch.files.csv_output import write_csv
from gfra_torch.files.paths import atomic
from gfra_torch.plots.figures import draw
from gfra_torch.sweeps.results import Results


def write_report(results: Results, folder: Path) -> None:
    """Write results.csv, and each figure as PNG and PDF."""
    rows = results.rows
    write_csv(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    for name in results.record["figures"]:
        figure = draw(name, results)
        for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
            # Publishers refuse Matplotlib's default Type 3 fonts.
            with atomic(folder / f"{name}{suffix}") as draft, rc_context({"pdf.fonttype": 42}):
                figure.savefig(draft, dpi=150, metadata=metadata)
