"""The figures of an unsourced experiment."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats
from scipy.optimize import brentq

from gfra_torch.core.figure import legend_label
from gfra_torch.experiments.metrics.rates import Row, number
from gfra_torch.experiments.plots import StyleName
from gfra_torch.experiments.plots.figures import finished, mark, title_of
from gfra_torch.experiments.plots.style import line_style, panels, setting_label
from gfra_torch.experiments.results import place_of

_POINTS = 2000

# Read from the published curve of Gkagkos, Narayanan, Chamberland and Georghiades, "FASURA: A
# Scheme for Quasi-Static Fading Unsourced Random Access Channels", and not run here. It is for
# these bits, symbols, APs, antennas and error rate, and that receiver is told how many send.
_FASURA_IS_FOR = 100, 3200, 1, 50, 0.05
_FASURA_DB = {100: -12.3, 500: -10.9, 800: -8.5}
_TEST = "bits_per_message", "symbols_per_frame", "aps", "antennas", "target"


def one_sender_db(bits: int, symbols: int, num_antennas: int, error_rate: float) -> float:
    """By the normal approximation of Polyanskiy, Poor and Verdú, averaged over the fading."""
    gains = stats.gamma.ppf((np.arange(_POINTS) + 0.5) / _POINTS, num_antennas)

    def excess(eb_n0_db: float) -> float:
        snr = gains * 10 ** (eb_n0_db / 10) * bits / symbols
        margin = symbols * np.log1p(snr) - bits * math.log(2) + math.log(2 * symbols) / 2
        spread = np.sqrt(symbols * -np.expm1(-2 * np.log1p(snr)))
        return float(stats.norm.sf(margin / spread).mean()) - error_rate

    return brentq(excess, -60, 120)


def needed(rows: Sequence[Row], style: StyleName) -> Figure:
    """The level that meets the target against the senders, with a panel for each kind of level."""
    rows = [row for row in rows if row["needed"] is not None]
    levels = list(dict.fromkeys(str(row["level"]) for row in rows))
    figure, axes = panels(max(1, len(levels)), style)
    if not levels:
        axes[0].text(0.5, 0.5, "no curve crosses the target", ha="center")
    lines: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        own = {k: v for k, v in place_of(row).items() if k not in ("level", "num_senders")}
        lines[str(row["level"]), title_of(own) or "this code"].append(row)
    for place, ((level, label), line) in enumerate(lines.items()):
        panel = axes[levels.index(level)]
        marks = sorted(
            ((number(row, "senders_per_frame"), row) for row in line), key=lambda m: m[0]
        )
        mark(
            panel, marks, "needed", line_style(label, place, style) | {"label": legend_label(label)}
        )
        panel.set(xlabel="Senders", ylabel=f"Needed: {setting_label(level)}")
    if of_energy := [row for row in rows if row["level"] == "eb_n0_db"]:
        _references(axes[levels.index("eb_n0_db")], of_energy)
    return finished(figure, style)


def errors(rows: Sequence[Row], known: Sequence[str], style: StyleName) -> Figure:
    """The error rate against the level, or else against the senders."""
    lines: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        own = place_of(row)
        level = next((name for name in known if name in own), "senders_per_frame")
        apart = {k: v for k, v in own.items() if k not in (level, "num_frames")}
        if level not in known:
            apart.pop("num_senders", None)
        lines[level, title_of(apart) or "this code"].append(row)
    levels = list(dict.fromkeys(level for level, _ in lines))
    figure, axes = panels(len(levels), style)
    for place, ((level, label), line) in enumerate(lines.items()):
        panel = axes[levels.index(level)]
        marks = sorted(((number(row, level), row) for row in line), key=lambda m: m[0])
        mark(
            panel,
            marks,
            "error_rate",
            line_style(label, place, style) | {"label": legend_label(label)},
        )
        panel.set(xlabel=setting_label(level), ylabel="Misses and false messages")
    return finished(figure, style)


def _references(panel: Axes, rows: Sequence[Row]) -> None:
    for test in dict.fromkeys(tuple(number(row, name) for name in _TEST) for row in rows):
        bits, symbols, num_aps, num_antennas, target = test
        if num_aps == 1:
            limit = one_sender_db(int(bits), int(symbols), int(num_antennas), target)
            panel.axhline(limit, color="black", linestyle=":", label="one sender, known channel")
        if test == _FASURA_IS_FOR:
            label = "FASURA, as published; not run here"
            panel.plot(list(_FASURA_DB), list(_FASURA_DB.values()), "x", color="grey", label=label)
