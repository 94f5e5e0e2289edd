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
#: The figures that need more than a sweep's rows, and the columns of their curves.
CURVES = {
    "roc": ("false_alarm_rate", "miss_rate"),
    "reliability": ("probability_given", "active", "ues"),
}
