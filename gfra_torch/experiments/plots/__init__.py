"""Figures. This folder's modules load Matplotlib, so others import them only when they draw."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gfra_torch.experiments.engine.sweep_identity import Identity

FIGURES = (
    "misses",
    "own_threshold",
    "nmse",
    "bits",
    "roc",
    "reliability",
    "time",
    "packets",
    "fronthaul",
)
#: The figures that need more than a sweep's rows, and the columns of their curves.
CURVES = {
    "roc": ("false_alarm_rate", "miss_rate"),
    "reliability": ("probability_given", "active", "ues"),
}


class Plotted(NamedTuple):
    """What the figures read of a sweep's results. Points and receivers go by their places."""

    identity: Identity
    has: Callable[[int, int], bool]
    summary: Callable[[int, int], Mapping[str, object]]
    curve: Callable[[str, int, int], np.ndarray]
