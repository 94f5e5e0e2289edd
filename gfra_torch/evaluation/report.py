"""A sweep's CSV, figures and printed table."""

from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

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


def table(results: Results) -> Table:
    """The main columns, for a terminal."""
    common = f"{100 * results.identity['false_alarm']:g} %"
    caption = "± spans the wider side of the 95 % interval; < is its upper limit with no error seen"
    shown = Table(box=box.SIMPLE_HEAD, caption=caption, pad_edge=False, padding=(0, 0, 0, 1))
    shown.add_column("point")
    shown.add_column("receiver")
    rates = {
        "miss_rate": "misses\n%",
        "false_alarm_rate": "false alarms\n%",
        "offset_error_rate": "wrong offsets\n%",
        "common_miss_rate": f"misses at {common}\nfalse alarms, %",
    }
    bits = any(point["scenario"]["offset_bits"] for point in results.identity["points"])
    rates |= {"bit_error_rate": "bit errors\n%"} if bits else {}
    means = {"bits_per_window": "bits per\nwindow"} if bits else {}
    means |= {"nmse_db": "NMSE\ndB"}
    for title in (*rates.values(), *means.values(), "windows", "ms per\nwindow"):
        shown.add_column(title, justify="right")
    for index, point in enumerate(results.identity["points"]):
        name = " ".join([point["case"], *(f"{k}={v}" for k, v in point["swept"].items())]).strip()
        for place in sorted(results.tallies[index]):
            row = results.summary(index, place)
            cells = [name, results.identity["receivers"][place]["label"]]
            cells += [_rate(row, key) for key in rates] + [_mean(row, key) for key in means]
            cells += [str(row["windows"]), f"{1e3 * row['seconds_per_window']:.1f}"]
            shown.add_row(*map(Text, cells))
            name = ""
        shown.add_section()
    return shown


def _rate(row: dict[str, Any], key: str) -> str:
    if row[key] is None:
        return "–"
    value, low, high = (100 * row[key + end] for end in ("", "_low", "_high"))
    return f"{value:.3g} ±{_short(max(value - low, high - value))}" if value else f"<{_short(high)}"


def _short(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def _mean(row: dict[str, Any], key: str) -> str:
    if row[key] is None:
        return "–"
    high = row[f"{key}_high"]
    return f"{row[key]:.2f}" + ("" if high is None else f" ±{high - row[key]:.2f}")
