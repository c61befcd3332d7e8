"""Actions and values, drawn over a model's chart.

Actions are booleans of shape (rows, columns, actions), so that a cell can hold all that tie.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import ListedColormap, to_hex
from matplotlib.patches import Patch, Rectangle

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.report.figures import COLOURS, legend_below, name_actions, plain, whole_number_ticks
from aoi_gym.report.policy.chart_text import is_one_row
from aoi_gym.report.policy.plane import Plane, cell_edges
from aoi_gym.report.text import number

# The light colours come first, since black crosses show best on them.
_ACTION_COLOURS = ("#56b4e9", "#e69f00", COLOURS[2], COLOURS[3], "#f0e442", COLOURS[0], COLOURS[1])
_IDLE_COLOUR = "#dfe5ec"
_END_COLOUR = "#b8c0ca"
_WALL_COLOUR = "#3b4450"
_SMALLEST_FONT = 5
_POINTS_AN_INCH = 72


class Rival(NamedTuple):
    """A policy that is set against the optimum: its likeliest actions, and whose it is."""

    actions: Bools
    is_baseline: bool

    @property
    def label(self) -> str:
        return "baseline differs" if self.is_baseline else "policy differs"


def draw_actions(plane: Plane, title: str, optimal: Bools, rival: Rival, panel: Axes) -> None:
    if plane.is_grid:
        handles = _draw_arrows(panel, plane, title, optimal, rival)
    elif is_one_row(plane.chart) and len(plane.actions) > 2:
        handles = _draw_dots(panel, plane, title, optimal, rival)
    else:
        handles = _draw_colours(panel, plane, title, optimal, rival)
    legend_below(panel, handles)


def _draw_colours(panel: Axes, plane: Plane, title: str, optimal: Bools, rival: Rival) -> list[Any]:
    """Colour each cell by its optimal action. Actions that tie share it, in stripes."""
    first = np.where(plane.acts, optimal.argmax(axis=2), -1)
    width = _interesting_width(first)
    xs, ys = plane.set_axes(panel, title, width)
    differs = (rival.actions & ~optimal)[:, :width].max(axis=2)
    optimal = optimal[:, :width]
    colours = _action_colours(len(plane.actions))
    shading: Any = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    cells = np.ma.masked_less(first[:, :width], 0)
    panel.pcolormesh(cell_edges(xs), cell_edges(ys), cells, **shading)

    stripes = []
    for row, column in np.argwhere(optimal.sum(axis=2) > 1):
        tied = np.flatnonzero(optimal[row, column])
        for place, action in enumerate(tied):
            corner = xs[column] - 0.5, ys[row] - 0.5 + place / len(tied)
            stripes.append(Rectangle(corner, 1, 1 / len(tied), color=colours[action], linewidth=0))
    panel.add_collection(PatchCollection(stripes, match_original=True), autolim=False)

    handles: list[Any] = [
        Patch(color=colours[action], label=plain(plane.actions[action]))
        for action in np.flatnonzero(optimal.any(axis=(0, 1)))
    ]
    if stripes:
        handles.append(Patch(color="none", label="a split cell is a tie"))
    rows, columns = np.nonzero(differs)
    if not rival.is_baseline:
        panel.plot(xs[columns], ys[rows], "kx", markersize=min(5, 120 / max(differs.shape)))
        # The legend's cross is of full size, however small those on the chart are.
        handles += panel.plot([], [], "kx", label=rival.label)
    elif differs.any():
        # A baseline differs over whole regions, which crosses would clutter.
        style: Any = {"facecolor": "none", "edgecolor": "#22272e", "linewidth": 0, "hatch": "///"}
        _shade(panel, xs, ys, differs, **style)
        handles.append(Patch(label=rival.label, **style))
    return handles


def _draw_dots(panel: Axes, plane: Plane, title: str, optimal: Bools, rival: Rival) -> list[Any]:
    """For a single row: the actions are on the y axis, with a dot for each optimal one."""
    xs, _ = plane.set_axes(panel, title)
    columns, actions = np.nonzero(optimal[0])
    size = min(7, 300 / len(xs))
    handles = panel.plot(xs[columns], actions, "o", markersize=size, label="optimal, with all ties")
    columns, actions = np.nonzero(rival.actions[0] & ~optimal[0])
    if len(columns) or not rival.is_baseline:
        handles += panel.plot(xs[columns], actions, "kx", markersize=size, label=rival.label)
    count = len(plane.actions)
    name_actions(panel.yaxis, plane.actions, most=10)
    panel.set_ylim(-0.5 - 0.02 * count, 1.02 * count - 0.5)
    panel.grid(color="#e6e6e6", linewidth=0.6)
    return handles


def _draw_arrows(panel: Axes, plane: Plane, title: str, optimal: Bools, rival: Rival) -> list[Any]:
    """An arrow for each action that moves. Any other action is shown by its number."""
    xs, ys = _draw_floor(panel, plane, title)
    layers = [(optimal, "optimal", COLOURS[0], 0.06)]
    if not rival.is_baseline:
        layers = [
            (optimal, "optimal", "#a5cfec", 0.14),
            (rival.actions & optimal, "policy", "black", 0.04),
            (rival.actions & ~optimal, rival.label, COLOURS[1], 0.06),
        ]
    is_move = plane.moves.any(axis=1)
    handles: list[Any] = []
    for shown, label, colour, width in layers:
        rows, columns, actions = np.nonzero(shown & is_move)
        across, up = 0.44 * plane.moves[actions].T
        # A head has the same size on a thin arrow as on a thick one, but must be the wider.
        head = 0.2 / width
        style: Any = {"headwidth": max(head, 2.2), "headlength": head, "headaxislength": head}
        style |= {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "xy", "width": width}
        if len(rows):
            panel.quiver(xs[columns], ys[rows], across, up, color=colour, **style)
        for row, column in np.argwhere((shown & ~is_move).any(axis=2)):
            text = " ".join(map(str, np.flatnonzero(shown[row, column] & ~is_move)))
            # The optimum's is in one corner, and the policy's in another.
            left = xs[column] + (-0.28 if shown is optimal else 0.28)
            ink = COLOURS[0] if shown is optimal else colour
            _write(panel, plane, left, ys[row] + 0.28, text, color=ink, weight="bold")
        handles += panel.plot([], [], color=colour, linewidth=3, label=label)
    for action in np.flatnonzero((optimal | rival.actions).any(axis=(0, 1)) & ~is_move):
        handles.append(Patch(color="none", label=f"{action}: {plain(plane.actions[action])}"))
    if plane.starts.any():
        handles.append(Patch(fill=False, edgecolor=COLOURS[2], linewidth=2, label="start"))
    return handles


def _draw_floor(panel: Axes, plane: Plane, title: str) -> tuple[Ints, Ints]:
    """A grid's cells: dark where no state can be reached, and grey where an episode ends."""
    xs, ys = plane.set_axes(panel, title)
    _shade(panel, xs, ys, plane.acts, facecolor="none", edgecolor=_IDLE_COLOUR, zorder=0.9)
    _shade(panel, xs, ys, plane.numbers < 0, facecolor=_WALL_COLOUR)
    _shade(panel, xs, ys, plane.ends, facecolor=_END_COLOUR, edgecolor="white")
    outline: Any = {"facecolor": "none", "edgecolor": COLOURS[2], "linewidth": 2, "clip_on": False}
    _shade(panel, xs, ys, plane.starts, zorder=3, **outline)
    for row, column in np.argwhere(plane.ends):
        _write(panel, plane, xs[column], ys[row], "end")
    return xs, ys


def draw_values(plane: Plane, name: str, values: Floats, panel: Axes) -> None:
    """A line for a single row, and otherwise a heat map. ``values`` is NaN in the other cells."""
    chart = plane.chart
    if is_one_row(chart):
        draw_value_line(name, chart.x, np.array(chart.xs)[plane.acts[0]], values[plane.acts], panel)
        return
    title = name[0].upper() + name[1:]
    xs, ys = _draw_floor(panel, plane, title) if plane.is_grid else plane.set_axes(panel, title)
    finite = np.ma.masked_invalid(values)
    mesh: Any = panel.pcolormesh(cell_edges(xs), cell_edges(ys), finite, cmap="viridis")
    if _font_size(panel, plane) < _SMALLEST_FONT:
        panel.figure.colorbar(mesh, ax=panel)
        return
    largest = float(np.abs(finite.filled(0)).max())
    digits = int(np.clip(2 - np.floor(np.log10(largest or 1)), 0, 3))
    for row, column in np.argwhere(plane.acts):
        value = values[row, column]
        is_dark = np.isfinite(value) and mesh.norm(value) < 0.6
        ink = "white" if is_dark else "black"
        _write(panel, plane, xs[column], ys[row], number(value, digits), color=ink)


def draw_value_line(name: str, x_name: str, xs: Any, values: Floats, panel: Axes) -> None:
    panel.plot(xs, values, "o-" if len(xs) <= 40 else "-", markersize=4)
    not_finite = np.count_nonzero(~np.isfinite(values))
    remark = f" (not finite in {not_finite:,} states)" if not_finite else ""
    panel.set_title(name.capitalize() + remark, fontsize=10)
    panel.set_xlabel(plain(x_name))
    whole_number_ticks(panel.xaxis)


def _font_size(panel: Axes, plane: Plane) -> float:
    """In points, for five characters in a cell."""
    box, figure = panel.get_position(original=True), panel.figure
    rows, columns = plane.acts.shape
    width = _POINTS_AN_INCH * box.width * figure.bbox.width / figure.dpi / columns
    height = _POINTS_AN_INCH * box.height * figure.bbox.height / figure.dpi / rows
    return min(10, width / 3.2, height / (3.2 if plane.is_grid else 1.3))


def _write(panel: Axes, plane: Plane, x: float, y: float, text: str, **style: Any) -> None:
    panel.text(x, y, text, ha="center", va="center", size=_font_size(panel, plane), **style)


def _shade(panel: Axes, xs: Ints, ys: Ints, where: Bools, **style: Any) -> None:
    cells = [Rectangle((xs[x] - 0.5, ys[y] - 0.5), 1, 1) for y, x in np.argwhere(where)]
    panel.add_collection(PatchCollection(cells, **style), autolim=False)


def _interesting_width(grid: Ints) -> int:
    """How many columns to draw. Far past the last change of action there is little to see."""
    left = grid[:, :-1]
    right = grid[:, 1:]
    action_changes = (left != right) & (left >= 0) & (right >= 0)
    last_change = int(np.flatnonzero(action_changes.any(axis=0)).max(initial=0))
    return max(2 * last_change + 2, 12)


def _action_colours(count: int) -> list[str]:
    if count == 2:
        return [_IDLE_COLOUR, _ACTION_COLOURS[0]]
    if count <= len(_ACTION_COLOURS):
        return list(_ACTION_COLOURS[:count])
    return [to_hex(colour) for colour in colormaps["turbo"](np.linspace(0.15, 0.9, count))]
