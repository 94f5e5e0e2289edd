"""A sweep's CSV and figure files."""

from collections.abc import Iterable
from pathlib import Path

from gfra_torch.experiments.engine.sweep_identity import Header
from gfra_torch.experiments.metrics.latex_table import latex_table
from gfra_torch.experiments.metrics.rates import Row
from gfra_torch.experiments.plots import CURVES, EACH_UE, Look, Plotted
from gfra_torch.experiments.plots.figures import draw
from gfra_torch.experiments.plots.style import save_figure
from gfra_torch.experiments.windows.results import Results, plotted
from gfra_torch.io.csv_output import write_csv
from gfra_torch.io.paths import atomic


def write_report(results: Results, folder: Path) -> None:
    """Write results.csv, the curves that figures need beyond it, and the figures."""
    rows = results.rows
    write_csv(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    drawn = plotted(results)
    header = Header.parse(results.record)
    figures = header.figures
    for name in CURVES.keys() & {*figures, EACH_UE}:
        lines = (
            [point, entry.label, *(v if name == EACH_UE else float(f"{v:.10g}") for v in values)]
            for point in range(len(results.tallies))
            for place, entry in enumerate(drawn.identity.receivers)
            if entry.detects and results.has(point, place)
            for values in results.curve(name, point, place).tolist()
        )
        write_csv(folder / f"{name}.csv", ["point", "receiver", *CURVES[name]], lines)
    write_figures(drawn, rows, figures, Look.parse(header.look), folder)


def write_figures(
    results: Plotted, rows: list[Row], names: Iterable[str], look: Look, folder: Path
) -> None:
    """Write each figure as PNG and PDF, and any table as results.tex."""
    for name, figure in {name: draw(name, results, look) for name in names}.items():
        save_figure(figure, folder / name, look.style)
    if look.latex:
        table = latex_table(rows, results.identity.false_alarm, None, look.math)
        with atomic(folder / "results.tex") as draft:
            draft.write_text(table, encoding="utf-8")
