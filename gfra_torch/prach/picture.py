"""One occasion's delay profiles. Importing this loads Matplotlib."""

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from gfra_torch.core.figure import Picture, add_legend, as_typed
from gfra_torch.prach.cell import NUM_PREAMBLES
from gfra_torch.prach.detection import PrachDetection
from gfra_torch.prach.detector import PrachDetector

_MOST_ZONES = 8


def profiles_picture(
    detector: PrachDetector, received: Tensor, title: str, found: PrachDetection
) -> Figure:
    """For a batch of one occasion: all 64 zones side by side, and below them the detected ones."""
    delays_s, profiles = (values.cpu().numpy() for values in detector.delay_profiles(received))
    levels_db = 10 * np.log10(profiles[0].clip(1e-3))
    order = found.score[0].argsort(descending=True)[: int(found.active.sum())].tolist()
    shown = sorted(order[:_MOST_ZONES])
    columns = min(4, max(1, len(shown)))
    rows = 1 + -(-len(shown) // columns)
    figure = Picture(figsize=(10, 0.5 + 2.4 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    whole = figure.add_subplot(grid[0, :])
    across = np.linspace(0, NUM_PREAMBLES, levels_db[0].size, endpoint=False) - 0.5
    for ap, levels in enumerate(levels_db):
        whole.plot(across, levels.ravel(), linewidth=0.6, label=f"AP {ap}")
    for preamble in order:
        whole.axvspan(preamble - 0.5, preamble + 0.5, color="#009E73", alpha=0.2, label="detected")
    whole.set(title=title, xlabel="Preamble", ylabel="Correlation over its mean (dB)")
    as_typed([whole.title])
    whole.set(xlim=(-0.5, NUM_PREAMBLES - 0.5), ylim=(max(levels_db.min(), -20), None))
    for place, preamble in enumerate(shown):
        axes = figure.add_subplot(grid[columns + place], sharey=whole)
        for ap, levels in enumerate(levels_db):
            (line,) = axes.plot(1e6 * delays_s[preamble], levels[preamble], linewidth=1)
            if found.heard[0, ap, preamble]:
                delay_us = 1e6 * float(found.delay_s[0, ap, preamble])
                axes.axvline(delay_us, color=line.get_color(), linestyle=":")
        axes.set_title(f"Preamble {preamble}", fontsize=10)
        axes.set_xlabel("Delay (µs)")
    if shown:
        whole.plot([], [], color="grey", linestyle=":", label="delay found")
    add_legend(figure)
    return figure
