"""A picture of a learned site."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gfra_torch.core.figure import Picture
from gfra_torch.pipeline.diagnosis.health import ApHealth
from gfra_torch.pipeline.diagnosis.picture import with_health

_HEIGHT = 5.0


def site_picture(
    snr: np.ndarray,
    windows_heard: np.ndarray,
    rare: float,
    health: ApHealth | None,
    directions: np.ndarray | None = None,
) -> Figure:
    """Each link's ρ and any direction [ap, ue], above the windows in which each UE was heard."""
    ratios = (3, 1) if directions is None else (3, 3, 1)
    height = _HEIGHT * sum(ratios) / 4
    whole = Picture(figsize=(10, height), layout="constrained")
    figure = with_health(whole, health, height)
    links, *between, heard = figure.subplots(len(ratios), 1, sharex=True, height_ratios=ratios)
    decibels = 10 * np.log10(np.maximum(snr, 0.1))
    image = links.imshow(
        decibels, aspect="auto", interpolation="nearest", vmin=-10, vmax=max(0, decibels.max())
    )
    figure.colorbar(image, ax=links, label="Pilot energy over the noise (dB)")
    for axes in between:
        image = axes.imshow(
            directions, aspect="auto", interpolation="nearest", cmap="turbo", vmin=-90, vmax=90
        )
        figure.colorbar(image, ax=axes, label="Direction from broadside (°); blank: none")
    for axes in (links, *between):
        axes.set(ylabel="AP")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    ues = np.arange(len(windows_heard))
    seldom = windows_heard < rare
    heard.bar(ues, windows_heard, width=1, color="#999999")
    if seldom.any():
        heard.plot(
            ues[seldom],
            windows_heard[seldom],
            "x",
            color="#D55E00",
            clip_on=False,
            label="too rarely heard to learn",
        )
        heard.legend(loc="upper right", fontsize=8)
    heard.set(xlabel="UE", ylabel="Windows heard")
    return whole
