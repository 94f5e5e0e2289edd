"""Figures of a sweep, drawn from its results alone."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gfra_torch.core.errors import require_choice
from gfra_torch.core.figure import add_legend
from gfra_torch.experiments.metrics import intervals
from gfra_torch.experiments.metrics.rates import number
from gfra_torch.experiments.plots import FIGURES, Plotted
from gfra_torch.experiments.plots.style import Style, line_style, literal, panels, setting_label

_METRICS = {
    "misses": {"common_miss_rate": "Miss rate at {rate} false alarms"},
    "own_threshold": {"miss_rate": "Miss rate", "false_alarm_rate": "False-alarm rate"},
    "nmse": {"nmse_db": "NMSE (dB)"},
    "bits": {"bit_error_rate": "Bit error rate", "bits_per_window": "Bits delivered per window"},
    "packets": {"packet_loss_rate": "Packet loss"},
}
_MAX_PANELS = 24


_Row = Mapping[str, object]


class _Series(NamedTuple):
    """The points that share a panel."""

    title: str
    setting: str
    values: list[object]
    points: list[int]


def draw(name: str, results: Plotted) -> Figure:
    """One of `FIGURES`. It shows the first 24 panels' worth of a large grid."""
    require_choice("figure", name, FIGURES)
    rate = f"{100 * results.identity.false_alarm:g} %"
    if name in _METRICS:
        wanted = [(s, *m) for s in _series(results) for m in _METRICS[name].items()][:_MAX_PANELS]
        figure, axes = panels(len(wanted))
        for panel, (series, metric, label) in zip(axes, wanted, strict=True):
            _against_setting(panel, results, series, metric)
            panel.set_ylabel(label.format(rate=rate))
            panel.set_title(literal(series.title), fontsize=10)
    else:
        points = results.identity.points[:_MAX_PANELS]
        figure, axes = panels(len(points))
        for index, (panel, point) in enumerate(zip(axes, points, strict=True)):
            {"roc": _roc, "reliability": _reliability, "time": _time, "fronthaul": _fronthaul}[
                name
            ](panel, results, index)
            panel.set_title(literal(_title(point.case, point.swept)), fontsize=10)
    add_legend(figure)
    return figure


def _title(case: str, swept: _Row) -> str:
    return ", ".join(filter(None, [case, *(f"{name} = {value}" for name, value in swept.items())]))


def _series(results: Plotted) -> list[_Series]:
    """Group points by case and by all swept settings but the first. Unswept cases share a panel."""
    groups: dict[tuple[str, str], list[tuple[object, int]]] = defaultdict(list)
    for index, point in enumerate(results.identity.points):
        if point.swept:
            (setting, value), *others = point.swept.items()
            groups[_title(point.case, dict(others)), setting].append((value, index))
        else:
            groups["", ""].append((point.case, index))
    return [
        _Series(*key, [v for v, _ in found], [i for _, i in found]) for key, found in groups.items()
    ]


def _receivers(results: Plotted, point: int | None = None) -> Iterator[tuple[int, Style]]:
    """Each receiver's place and style; with a point, only those that have error rates there."""
    for place, entry in enumerate(results.identity.receivers):
        if point is None or (entry.detects and results.has(point, place)):
            yield place, line_style(entry.label, place) | {"label": literal(entry.label)}


def _against_setting(axes: Axes, results: Plotted, series: _Series, metric: str) -> None:
    numbers = all(type(value) in (int, float) for value in series.values)
    xs = np.array(series.values if numbers else range(len(series.values)), float)
    count = len(results.identity.receivers)
    for place, style in _receivers(results):
        # Side by side, so that receivers do not hide each other where no line joins the points.
        shift = 0 if numbers else 0.6 * ((place + 0.5) / count - 0.5)
        ran = [(x, i) for x, i in zip(xs, series.points, strict=True) if results.has(i, place)]
        marks = [(x + shift, results.summary(point, place)) for x, point in sorted(ran)]
        mark(axes, marks, metric, style if numbers else style | {"linestyle": "none"})
    if numbers and xs.min() > 0 and xs.max() >= 10 * xs.min() and series.setting.endswith("_mw"):
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
    if not numbers:
        tilt, side = (25, "right") if len(xs) > 3 else (0, "center")
        axes.set_xticks(xs, [literal(value) for value in series.values], rotation=tilt, ha=side)
        axes.set_xlim(-0.5, len(xs) - 0.5)
    elif axes.get_xscale() == "log":
        axes.set_xticks(xs, [f"{x:g}" for x in xs])
    else:
        axes.locator_params("x", nbins=5, integer=all(x.is_integer() for x in xs))
    axes.set_xlabel(setting_label(series.setting))
    if not axes.lines:
        axes.text(0.5, 0.5, "nothing to count", ha="center", transform=axes.transAxes)


def mark(axes: Axes, marks: Sequence[tuple[float, _Row]], metric: str, style: Style) -> None:
    """Draw values with their intervals. A rate with no errors is a triangle at its upper limit."""
    ends = [metric + end for end in ("", "_low", "_high")]
    known = [(x, *(row[end] for end in ends)) for x, row in marks if row.get(metric) is not None]
    if not known:
        return
    x, value, low, high = np.array(known, float).T
    unseen = (value == 0) & metric.endswith("rate")
    seen = np.where(unseen, np.nan, value)
    axes.plot(x, seen, **style)
    bars = np.nan_to_num([seen - low, high - seen]).clip(0)
    axes.errorbar(x, seen, bars, fmt="none", ecolor=style["color"], elinewidth=0.8, capsize=2)
    if metric.endswith("rate"):
        axes.set_yscale("log")
    if unseen.any():
        hollow: Style = {"marker": "v", "linestyle": "none", "markerfacecolor": "none"}
        axes.plot(x[unseen], high[unseen], **hollow | {"color": style["color"]})
        axes.plot([], [], **hollow | {"color": "grey", "label": "no errors: upper limit"})


def _roc(axes: Axes, results: Plotted, point: int) -> None:
    axes.set(xscale="log", yscale="log", xlabel="False-alarm rate", ylabel="Miss rate")
    for place, style in _receivers(results, point):
        plain = style | {"marker": ""}
        axes.plot(*results.curve("roc", point, place).T, **plain)
        row = results.summary(point, place)
        if row["common_false_alarm_rate"]:
            marks = [(number(row, "common_false_alarm_rate"), row)]
            mark(axes, marks, "common_miss_rate", style | {"label": "_nolegend_"})
    if not any(np.size(line.get_xydata()) for line in axes.lines):
        axes.set(xlim=(1e-4, 1), ylim=(1e-4, 1))


def _reliability(axes: Axes, results: Plotted, point: int) -> None:
    axes.plot([1e-3, 1 - 1e-3], [1e-3, 1 - 1e-3], color="grey", linewidth=0.8)
    for place, style in _receivers(results, point):
        bins = results.curve("reliability", point, place)
        # A bin holds few UEs of any one window, so they count as independent here.
        shares = [
            (said, *intervals.proportion(intervals.Ratio(sent, sent, sent, total, total, total)))
            for said, sent, total in bins
            if 0 < sent < total
        ]
        said, share, low, high = np.array(shares, float).reshape(-1, 4).T
        axes.errorbar(said, share, [share - low, high - share], elinewidth=0.8, capsize=2, **style)
    ticks = [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999]
    axes.set(xscale="logit", yscale="logit", xlim=(5e-4, 1 - 5e-4), ylim=(5e-4, 1 - 5e-4))
    axes.set(xlabel="Probability given", ylabel="Share that was active")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, map(str, ticks), fontsize=8)
        axis.set_ticks([], minor=True)


def _time(axes: Axes, results: Plotted, point: int) -> None:
    rate = f"{100 * results.identity.false_alarm:g} %"
    for place, style in _receivers(results, point):
        row = results.summary(point, place)
        marks = [(1e3 * number(row, "seconds_per_window"), row)]
        mark(axes, marks, "common_miss_rate", style | {"linestyle": "none", "markersize": 6})
    axes.set(xlabel="Time per window (ms)", ylabel=f"Miss rate at {rate} false alarms")
    if axes.lines:
        axes.set_xscale("log")


def _fronthaul(axes: Axes, results: Plotted, point: int) -> None:
    """Receivers whose labels agree up to a comma share a line."""
    lines: dict[str, list[tuple[float, _Row]]] = defaultdict(list)
    for place, style in _receivers(results, point):
        row = results.summary(point, place)
        if row.get("fronthaul_bits"):
            lines[style["label"].partition(",")[0]].append((number(row, "fronthaul_bits"), row))
        elif row["common_miss_rate"]:
            axes.axhline(
                number(row, "common_miss_rate"), color="grey", linestyle=":", label=style["label"]
            )
    for place, (label, marks) in enumerate(lines.items()):
        mark(
            axes,
            sorted(marks, key=lambda mark: mark[0]),
            "common_miss_rate",
            line_style(label, place) | {"label": label},
        )
    rate = f"{100 * results.identity.false_alarm:g} %"
    axes.set(
        xlabel="Bits sent up by each AP for each window", ylabel=f"Miss rate at {rate} false alarms"
    )
    if lines:
        axes.set_xscale("log")
