"""A sweep's CSV and figure files."""

from collections.abc import Iterable
from pathlib import Path

from gfra_torch.experiments.engine.sweep_identity import Header
from gfra_torch.experiments.plots import CURVES, Plotted
from gfra_torch.experiments.plots.figures import draw
from gfra_torch.experiments.plots.style import save_figure
from gfra_torch.experiments.windows.results import Results, plotted
from gfra_torch.io.csv_output import write_csv


def write_report(results: Results, folder: Path) -> None:
    """Write results.csv, the curves that figures need beyond it, and the figures."""
    rows = results.rows
    write_csv(folder / "results.csv", list(rows[0]), (list(row.values()) for row in rows))
    drawn = plotted(results)
    figures = Header.parse(results.record).figures
    for name in CURVES.keys() & figures:
        lines = (
            [point, entry.label, *(float(f"{value:.10g}") for value in values)]
            for point in range(len(results.tallies))
            for place, entry in enumerate(drawn.identity.receivers)
            if entry.detects and results.has(point, place)
            for values in results.curve(name, point, place)
        )
        write_csv(folder / f"{name}.csv", ["point", "receiver", *CURVES[name]], lines)
    write_figures(drawn, figures, folder)


def write_figures(results: Plotted, names: Iterable[str], folder: Path) -> None:
    """Write each figure as PNG and PDF."""
    for name, figure in {name: draw(name, results) for name in names}.items():
        save_figure(figure, folder / name)
