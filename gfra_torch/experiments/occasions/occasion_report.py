"""The table, the CSV file and the figure of the standard's test."""

from pathlib import Path

from gfra_torch.core.figure import add_legend
from gfra_torch.experiments.metrics.rates import Row
from gfra_torch.experiments.metrics.text_tables import LEGEND, rate_text, text_table
from gfra_torch.experiments.plots.figures import mark
from gfra_torch.experiments.plots.style import line_style, panels, save_figure
from gfra_torch.io.csv_output import write_csv

_TITLES = (
    *("cell", "case", "APs x\nantennas", "SNR\ndB", "occasions"),
    *(f"{name}:\nmissed, %" for name in ("joint", "correlator")),
    *(f"{name}:\nfalse, %" for name in ("joint", "correlator")),
)


def write_report(rows: list[Row], folder: Path) -> None:
    """Write prach.csv and the figure."""
    write_csv(folder / "prach.csv", list(rows[0]), (list(row.values()) for row in rows))
    write_figure(rows, folder)


def write_figure(rows: list[Row], folder: Path) -> None:
    """Both detectors' miss rates, with a panel for each cell."""
    sent = [row for row in rows if row["senders"]]
    cells = list(dict.fromkeys(row["cell"] for row in sent))
    figure, axes = panels(len(cells))
    for panel, cell in zip(axes, cells, strict=True):
        own = [row for row in sent if row["cell"] == cell]
        for place, label in enumerate(("joint", "correlator")):
            marks = [(x + 0.2 * place - 0.1, row) for x, row in enumerate(own[place::2])]
            mark(
                panel,
                marks,
                "miss_rate",
                line_style(label, place) | {"label": label, "linestyle": "none"},
            )
        names = [f"{row['case']}, {row['num_aps']} × {row['num_antennas']}" for row in own[::2]]
        panel.set_xticks(range(len(names)), names, rotation=35, ha="right", fontsize=8)
        panel.set(title=f"Cell {cell}", ylabel="Miss rate")
    add_legend(figure)
    save_figure(figure, folder / "prach")


def table(rows: list[Row]) -> str:
    """Both detectors side by side."""
    return text_table(_TITLES, map(_line, rows[::2], rows[1::2]), 2) + LEGEND


def _line(joint: Row, plain: Row) -> list[str]:
    return [
        str(joint["cell"]),
        str(joint["case"]),
        f"{joint['num_aps']} x {joint['num_antennas']}",
        "" if joint["snr_db"] is None else f"{joint['snr_db']:.1f}",
        str(joint["occasions"]),
        *(
            rate_text(row, key)
            for key in ("miss_rate", "false_alarm_rate")
            for row in (joint, plain)
        ),
    ]
