"""How receivers and settings look in figures."""

import math
from pathlib import Path
from typing import TypedDict

from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from gfra_torch.core.figure import Picture
from gfra_torch.io.paths import atomic

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers do so in grey.
_KNOWN = {
    "vb": ("#0072B2", "o", "-"),
    "vb-local": ("#0072B2", "s", "--"),
    "vb-gamp": ("#E69F00", "D", "-"),
    "vb-gamp-local": ("#E69F00", "P", "--"),
    "evidence": ("#D55E00", "o", "-"),
    "unfolded-evidence": ("#D55E00", "X", "--"),
    "robust": ("#882255", "D", "-"),
    "unfolded-robust": ("#882255", "d", "--"),
    "unfolded-neural": ("#009E73", "*", "-"),
    "oamp": ("#999933", "v", "-"),
    "auto": ("#44AA99", "*", "-"),
    "air-bound": ("#000000", "_", ":"),
    "unfolded-vb": ("#009E73", "^", "-"),
    "amp-distributed": ("#CC79A7", "<", "--"),
    "amp-central": ("#CC79A7", ">", "-"),
    "covariance-ml": ("#56B4E9", "h", "-"),
    "vb-genie": ("#777777", "x", "-."),
    "mmse-genie": ("#000000", "+", ":"),
    "detection-bound": ("#000000", "x", ":"),
}
_SETTINGS = {
    "max_power_mw": "Largest transmit power (mW)",
    "num_active": "Active UEs",
    "num_ues": "UEs",
    "num_scheduled": "Scheduled UEs",
    "num_aps": "Access points",
    "num_antennas": "Antennas per AP",
    "pilot_length": "Pilot length (symbols)",
    "min_pilot_length": "Shortest pilot (symbols)",
    "window_length": "Window length (symbols)",
    "target_snr_db": "Target SNR (dB)",
}
_UNITS = {"db": "(dB)", "hz": "(Hz)", "m": "(m)", "ns": "(ns)"}


class Style(TypedDict, total=False):
    """Matplotlib's arguments for a line."""

    color: ColorType
    marker: str
    markerfacecolor: str
    markersize: float
    linestyle: str
    linewidth: float
    label: str


def line_style(label: str, place: int) -> Style:
    """Each of our receivers looks the same in every figure."""
    other = colormaps["Dark2"]((place + 2) % 8), "*dps8H"[place % 6], ("-", "--")[place // 8 % 2]
    colour, marker, line = _KNOWN.get(label, other)
    return {
        "color": colour,
        "marker": marker,
        "linestyle": line,
        "markersize": 4.5,
        "linewidth": 1.3,
    }


def setting_label(name: str) -> str:
    """An axis label for a scenario setting."""
    *words, last = name.split("_")
    return _SETTINGS.get(
        name,
        " ".join([*words, _UNITS.get(last, last)])
        .capitalize()
        .replace("(db", "(dB")
        .replace("(hz", "(Hz"),
    )


def literal(text: object) -> str:
    """A user's label, safe from Matplotlib's reading of $ and of a leading underscore."""
    return str(text).replace("$", r"\$").removeprefix("_")


def panels(count: int) -> tuple[Figure, list[Axes]]:
    """A figure with up to three panels in a row, and room for a legend below them."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (6.4, 4.6) if count == 1 else (3.7 * columns + 0.3, 3.1 * rows + 0.8)
    figure = Picture(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for panel in axes:
        panel.grid(alpha=0.3)
    return figure, axes


def save_figure(figure: Figure, stem: Path) -> None:
    """Write it as PNG and PDF."""
    for suffix, metadata in ((".png", {}), (".pdf", {"CreationDate": None})):
        # Publishers refuse Matplotlib's default Type 3 fonts.
        with atomic(stem.with_suffix(suffix)) as draft, rc_context({"pdf.fonttype": 42}):
            figure.savefig(draft, dpi=150, metadata=metadata)
