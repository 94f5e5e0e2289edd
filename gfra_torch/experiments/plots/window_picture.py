"""A picture of what a receiver found in one window."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gfra_torch.core.codebook import Codebook
from gfra_torch.core.figure import as_typed
from gfra_torch.detection.receiver import UNHEARD
from gfra_torch.pipeline.diagnosis.health import ApHealth
from gfra_torch.pipeline.diagnosis.picture import with_health

_REPORTED, _SILENT = "#D55E00", "#999999"
_MAX_LABELS = 40
_HEIGHT = 4.4


def window_picture(
    score: np.ndarray,
    offset: np.ndarray,
    threshold: float,
    codebook: Codebook,
    title: str,
    health: ApHealth | None = None,
) -> Figure:
    """Each UE's score [ue] against the threshold, where the reported pilots lie, and the APs."""
    whole = Figure(figsize=(10, _HEIGHT), layout="constrained")
    figure = with_health(whole, health, _HEIGHT)
    scores, places = figure.subplots(1, 2, width_ratios=(3, 2))
    reported = np.flatnonzero(offset >= 0)
    silent = np.flatnonzero((offset < 0) & (score > UNHEARD / 2))
    heading = f"{title}: {len(reported)} of {len(score)} UEs reported"
    as_typed([figure.suptitle(heading, fontsize=11)])
    if np.abs(score[score > UNHEARD / 2]).max(initial=0) > 30:
        scores.set_yscale("symlog", linthresh=10)
    scores.plot(silent, score[silent], ".", color=_SILENT, label="not reported")
    scores.plot(reported, score[reported], "o", color=_REPORTED, markersize=4, label="reported")
    scores.axhline(threshold, color="black", linewidth=1, label=f"threshold, {threshold:.3g}")
    scores.set(xlabel="UE", ylabel="Score")
    scores.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False)

    rows = np.arange(len(reported))
    lengths = codebook.pilot_lengths.cpu().numpy()
    places.barh(rows, lengths[reported], left=offset[reported], height=0.7, color=_REPORTED)
    every = len(reported) // _MAX_LABELS + 1
    places.set_yticks(rows[::every], map(str, reported[::every]), fontsize=7)
    places.set(
        xlabel="Symbol in the window", ylabel="Reported UE", xlim=(0, codebook.window_length)
    )
    places.invert_yaxis()
    for axes in (scores, places):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return whole
