"""Figures. This folder's modules load Matplotlib, so others import them only when they draw."""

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
