"""Figures of rows whose first columns are a case and the swept settings, and then `receiver`."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gfra_torch.core.figure import add_legend, as_typed, legend_label
from gfra_torch.experiments.metrics.rates import Row, number
from gfra_torch.experiments.plots import StyleName
from gfra_torch.experiments.plots.figures import MAX_PANELS, mark
from gfra_torch.experiments.plots.style import Style, line_style, panels, setting_label
from gfra_torch.experiments.results import place_of


def against_first_setting(
    rows: Sequence[Row],
    metrics: Mapping[str, str],
    style: StyleName,
    logarithmic: Collection[str] = (),
) -> Figure:
    """A panel for each metric, by its label, and a line for each receiver and each other setting.
    With no swept setting, the cases lie along the axis."""
    lines: dict[str, list[tuple[object, Row]]] = defaultdict(list)
    settings: dict[str, None] = {}
    for row in rows:
        own = place_of(row)
        setting = next((name for name in own if name != "case"), "case")
        settings[setting] = None
        value = own.pop(setting, "")
        lines[", ".join(filter(None, [str(row["receiver"]), title_of(own)]))].append((value, row))
    values = list(dict.fromkeys(value for line in lines.values() for value, _ in line))
    are_numbers = all(type(value) in (int, float) for value in values)
    places = {
        value: number({"x": value}, "x") if are_numbers else n for n, value in enumerate(values)
    }

    figure, axes = panels(len(metrics), style)
    for panel, (metric, title) in zip(axes, metrics.items(), strict=True):
        for place, (label, line) in enumerate(lines.items()):
            marks = sorted(((places[x], row) for x, row in line), key=lambda each: each[0])
            apart: Style = {} if are_numbers else {"linestyle": "none"}
            mark(panel, marks, metric, _style(label, place, style) | apart)
        if not are_numbers:
            panel.set_xticks(range(len(values)), list(map(str, values)), rotation=20, ha="right")
            as_typed(panel.get_xticklabels())
        if metric in logarithmic and panel.lines:
            panel.set_yscale("log")
        panel.set(xlabel=" or ".join(map(setting_label, settings)), ylabel=title)
    return finished(figure, style)


def curves(rows: Sequence[Row], titles: Mapping[str, str], style: StyleName) -> Figure:
    """A panel for each point, with each receiver's second column of `titles` against its first."""
    x, y = titles
    receivers = list(dict.fromkeys(str(row["receiver"]) for row in rows))
    points = list(dict.fromkeys(title_of(place_of(row)) for row in rows))[:MAX_PANELS]
    figure, axes = panels(max(1, len(points)), style)
    for panel, point in zip(axes, points, strict=False):
        own = [row for row in rows if title_of(place_of(row)) == point]
        for place, label in enumerate(receivers):
            marks = [(number(row, x), row) for row in own if str(row["receiver"]) == label]
            mark(panel, marks, y, _style(label, place, style))
        panel.locator_params("x", integer=True)
        panel.set(xlabel=titles[x], ylabel=titles[y])
        titled(panel, point, style)
    return finished(figure, style)


def titled(panel: Axes, title: str, style: StyleName) -> None:
    """Give a panel a user's words as its title."""
    as_typed([panel.set_title(title, fontsize=8 if style == "ieee" else 10)])


def finished(figure: Figure, style: StyleName) -> Figure:
    """With its legend."""
    add_legend(figure, size=8 if style == "ieee" else 9)
    if style == "ieee":  # ticks are made on first use, and must get this style's font
        figure.draw_without_rendering()
    return figure


def _style(label: str, place: int, style: StyleName) -> Style:
    return line_style(label, place, style) | {"label": legend_label(label)}


def title_of(where: Row) -> str:
    """A case and its settings in words."""
    return ", ".join(str(v) if name == "case" else f"{name} = {v}" for name, v in where.items())
