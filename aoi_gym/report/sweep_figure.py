"""A sweep's costs as a figure that is one column of a paper wide."""

import math
import re
from itertools import chain, cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_gym.errors import is_number
from aoi_gym.report.figures import COLOURS, new_figure, plain, whole_number_ticks

_LABELS = {
    "gamma": "request rate γ",
    "mu": "update rate μ",
    "packets": "most active requests K",
    "limit.send": "limit on requests per slot",
}
_SYMBOLS = {"gamma": "γ", "mu": "μ", "packets": "K", "limit.send": "limit"}
_OPTIMUM_STYLE: dict[str, Any] = {"marker": "o", "markersize": 3.5, "linewidth": 1.5, "zorder": 3}
_OTHER_STYLES = [
    {"linestyle": line, "marker": marker, "markersize": 5, "fillstyle": "none", "linewidth": 1}
    for line, marker in zip(["--", ":", "-.", "--", ":"], "s^vDx", strict=True)
]
_LEGEND_STYLE: dict[str, Any] = {"frameon": False, "fontsize": 9}
_MAX_MARKERS = 20
_MAX_NAMED_LINES = 12
# Values that span more than this factor get a logarithmic axis.
_WIDE_SPAN = 100


def sweep_figure(
    rows: list[dict[str, Any]], varied: list[str], costs: list[str], cost_label: str
) -> Figure:
    """Draw each cost against the thing with the most values, with a colour for each of the other's.

    Args:
        rows: What ``sweep`` returns.
        varied: The keys of the one or two things that were varied.
        costs: The keys that hold costs. The optimum's is first.
        cost_label: What those costs are.
    """
    labels = {name: list(dict.fromkeys(_text(row[name]) for row in rows)) for name in varied}
    across, *others = sorted(varied, key=lambda name: -len(labels[name]))
    is_numeric = all(is_number(row[across]) and math.isfinite(row[across]) for row in rows)
    if is_numeric:
        rows = sorted(rows, key=lambda row: row[across])
    shown = [name for name in costs if not np.isnan(_finite(rows, name)).all()]
    groups: dict[str, list[dict[str, Any]]] = {"": rows}
    for other in others:
        symbol = _SYMBOLS.get(other, other)
        groups = {
            f"{symbol} = {label}": [row for row in rows if _text(row[other]) == label]
            for label in labels[other]
        }

    figure, (panel,) = new_figure(size=(4.8, 3.7))
    # With one thing varied, colour tells the policies apart too.
    colours = _colours(len(groups) if others else len(shown))
    styles = dict(zip(shown, chain([_OPTIMUM_STYLE], cycle(_OTHER_STYLES)), strict=False))
    for index, group in enumerate(groups.values()):
        xs = [row[across] if is_numeric else plain(_text(row[across])) for row in group]
        for number, (name, style) in enumerate(styles.items()):
            ys = _finite(group, name)
            # Lines that lie on each other take turns with their markers.
            count = int(np.isfinite(ys).sum()) if is_numeric else 1
            stride = max(math.ceil(count / _MAX_MARKERS), 1)
            panel.plot(
                xs,
                ys,
                **style if is_numeric else style | {"linestyle": "none"},
                color=colours[index if others else number],
                markevery=(index % stride, stride),
            )

    handles = [
        Line2D([], [], color="black" if others else colours[number], label=plain(name), **style)
        for number, (name, style) in enumerate(styles.items())
    ]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=3, **_LEGEND_STYLE)
    if others:
        named = list(zip(groups, colours, strict=True))[:: len(groups) // _MAX_NAMED_LINES + 1]
        handles = [Line2D([], [], color=c, linewidth=3, label=plain(name)) for name, c in named]
        figure.legend(handles=handles, loc="outside upper center", ncols=3, **_LEGEND_STYLE)
    in_words = re.sub(r"^limit\.(.*)", r"limit on \1 per step", across)
    panel.set(xlabel=plain(_LABELS.get(across, in_words)))
    panel.set(ylabel=cost_label)
    _choose_scales(panel, [row[across] for row in rows] if is_numeric else [], rows, shown)
    return figure


def _choose_scales(
    panel: Axes, xs: list[Any], rows: list[dict[str, Any]], costs: list[str]
) -> None:
    def is_wide(values: Any) -> bool:
        return len(values) > 2 and 0 < _WIDE_SPAN * np.nanmin(values) <= np.nanmax(values)

    # Evenly spaced values keep a linear axis.
    if is_wide(xs) and np.median(xs) < np.mean(xs) / 2:
        panel.set_xscale("log")
    elif xs and all(isinstance(x, int) for x in xs):
        whole_number_ticks(panel.xaxis)
    if is_wide([cost for name in costs for cost in _finite(rows, name)]):
        panel.set_yscale("log")


def _finite(rows: list[dict[str, Any]], name: str) -> np.ndarray:
    """One column, with NaN for what cannot be drawn."""
    values = np.array([row[name] for row in rows], float)
    return np.where(np.isfinite(values), values, np.nan)


def _text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)[:30]


def _colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return list(colormaps["viridis"](np.linspace(0, 0.9, count)))
