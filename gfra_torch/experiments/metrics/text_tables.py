"""Tables as text."""

import io
import math
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gfra_torch.experiments.metrics.rates import Row, number

LEGEND = "± spans the wider side of the 95 % interval; < is its upper limit with no error seen."
# Hyphens under the titles, and no other line: a file on Windows cannot hold box-drawing characters.
_RULE = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def text_table(titles: Sequence[str], rows: Iterable[Sequence[str]], num_labels: int = 1) -> str:
    """A table at its full width, so that no digit is cut off. The first columns are labels."""
    table = Table(box=_RULE, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for place, title in enumerate(titles):
        table.add_column(Text(title), justify="left" if place < num_labels else "right")
    for row in rows:
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=1000, color_system=None, force_jupyter=False).print(table)
    return text.getvalue()


def results_table(rows: list[Row], false_alarm: float) -> str:
    """The main columns of a sweep's rows."""
    where = list(rows[0])[: list(rows[0]).index("receiver") + 1]
    rates = {
        "miss_rate": "misses\n%",
        "false_alarm_rate": "false alarms\n%",
        "offset_error_rate": "wrong\noffsets, %",
        "common_miss_rate": f"misses at {100 * false_alarm:g} %\nfalse alarms, %",
    }
    means = {"nmse_db": "NMSE\ndB"}
    if any(row["bits_per_window"] is not None for row in rows):
        rates["bit_error_rate"] = "bit errors\n%"
        means["bits_per_window"] = "bits per\nwindow"
    more = {
        "packet_loss_rate": "packets\nlost, %",
        "scheduled_loss_rate": "scheduled\nlost, %",
        "grant_free_loss_rate": "grant-free\nlost, %",
        "wrong_packet_rate": "wrong\npackets, %",
        "collision_rate": "senders that\ncollide, %",
    }
    if "packet_loss_rate" in rows[0]:
        del rates["offset_error_rate"], rates["common_miss_rate"]
    rates |= {key: title for key, title in more.items() if key in rows[0]}
    more = {"bits_per_symbol": "bits per\nsymbol", "fronthaul_bits": "fronthaul\nbits"}
    means |= {key: title for key, title in more.items() if key in rows[0]}
    cells = [
        [
            *(place_text(row[key]) for key in where),
            *(rate_text(row, key) for key in rates),
            *(mean_text(row, key) for key in means),
            str(row["windows"]),
            f"{1e3 * number(row, 'seconds_per_window'):.1f}",
        ]
        for row in rows
    ]
    titles = *where, *rates.values(), *means.values(), "windows", "ms per\nwindow"
    return text_table(titles, cells, len(where)) + LEGEND


def rate_text(row: Row, key: str) -> str:
    """A row's rate in percent, as `LEGEND` says."""
    if row[key] is None:
        return "–"
    value, low, high = (100 * number(row, key + end) for end in ("", "_low", "_high"))
    return f"{value:.3g} ±{_short(max(value - low, high - value))}" if value else f"<{_short(high)}"


def place_text(value: object) -> str:
    """A setting or a count."""
    if value is None:
        return "–"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _short(value: float) -> str:
    return f"{value:.2g}" if value < 10 else f"{value:.0f}"


def mean_text(row: Row, key: str, digits: int = 2) -> str:
    """A row's mean, with its interval if it has one."""
    if row[key] is None:
        return "–"
    width = number(row, f"{key}_high") - number(row, key)
    return f"{row[key]:.{digits}f}" + ("" if math.isnan(width) else f" ±{width:.{digits}f}")
