"""A picture of the APs' health."""

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from gfra_torch.pipeline.diagnosis.health import ApHealth

_FAULTY, _SOUND, _NOISE = "#D55E00", "#BBBBBB", "#0072B2"
_MAX_LABELS = 24


def with_health(figure: Figure, health: ApHealth | None, height: float) -> Figure | SubFigure:
    """Draw the APs' health, if given, below a part of this height in inches. Returns that part."""
    if health is None:
        return figure
    figure.set_figheight(height + 2.6)
    parts = figure.subfigures(2, 1, squeeze=False, height_ratios=(height, 2.6))
    top: SubFigure = parts[0, 0]
    _draw(parts[1, 0], health)
    return top


def _draw(figure: SubFigure, health: ApHealth) -> None:
    aps = np.arange(len(health.level_db))
    colours = [_FAULTY if ap in health.aps else _SOUND for ap in aps]
    panels = figure.subplots(1, 1 if health.match is None else 2, squeeze=False)[0]
    levels = panels[0]
    heights = health.level_db.numpy().clip(-20)
    levels.bar(aps, heights, color=colours)
    levels.set(ylabel="Over the stated noise (dB)")
    levels.set_title("Each AP's power" + "; faulty ones in orange" * bool(health.aps), fontsize=10)
    levels.margins(y=0.25)
    for ap in health.aps[:_MAX_LABELS]:
        causes = ", ".join(fault.cause for fault in health.faults if fault.ap == ap)
        levels.text(ap, 0, f" {causes}", rotation=90, ha="center", va="bottom", fontsize=8)
    if health.noise_db is not None and health.match is not None:
        levels.plot(aps, health.noise_db.numpy(), "o", color=_NOISE, ms=4, label="unexplained")
        levels.legend(fontsize=8, frameon=False, loc="upper right")
        panels[1].bar(aps, health.match.numpy(), color=colours)
        panels[1].axhline(1, color="black", linewidth=1)
        panels[1].set(ylabel="Match")
        panels[1].set_title("How well its samples follow the senders", fontsize=10)
    for axes in panels:
        axes.set(xlabel="AP, from 0")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
