"""A model's policy as a picture."""

from functools import partial
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from aoi_gym.exact.model_occupancy import ModelOccupancy
from aoi_gym.exact.model_view import ModelView
from aoi_gym.mdp.checked_policy import has_memory
from aoi_gym.mdp.model import Chart
from aoi_gym.report.charts import shown_states, state_label
from aoi_gym.report.figures import COLOURS, legend_below, plain
from aoi_gym.solution import Policy


def policy_panels(view: ModelView, learned: Policy | None, occupancy: Any = None) -> list[Any]:
    """Functions that each draw one panel: the optimum, and where a learned policy differs."""
    if view.solution() is None or (learned is not None and has_memory(learned)):
        return [] if occupancy is None else [partial(_draw_shares, view, occupancy)]
    charts = [each for each in view.problem.charts() if _shows_something(view, each, learned)]
    panels = [partial(_draw_chart, view, each, learned) for each in charts]
    return panels or [partial(_draw_states, view, learned, occupancy)]


def _shows_something(view: ModelView, chart: Chart, learned: Policy | None) -> bool:
    actions = np.append(view.chart(chart), view.chart(chart, learned))
    return len(np.unique(actions[actions >= 0])) > 1


def _draw_chart(view: ModelView, chart: Chart, learned: Policy | None, panel: Any) -> None:
    best, colours = view.chart(chart), _colours(view)
    other = best if learned is None else view.chart(chart, learned)
    # Past the last change of action there is little to see.
    changes = ((best[:, 1:] != best[:, :-1]) & (best[:, 1:] >= 0) & (best[:, :-1] >= 0)).any(axis=0)
    width = max(2 * int(np.flatnonzero(changes).max(initial=0)) + 2, 12)
    best, other, xs = best[:, :width], other[:, :width], np.array(chart.xs[:width])
    ys, look = np.array(chart.ys), {"cmap": ListedColormap(colours), "vmax": len(colours) - 0.5}
    edges = [np.append(each - 0.5, each[-1] + 0.5) for each in (xs, ys)]
    panel.pcolormesh(*edges, np.ma.masked_less(best, 0), vmin=-0.5, **look)
    keys: list[Any] = [
        Patch(color=colours[action], label=plain(view.actions[action]))
        for action in np.unique(best[best >= 0])
    ]
    rows, columns = np.nonzero(other != best)
    if learned is not None:
        size = min(5, 120 / max(best.shape))
        panel.plot(xs[columns], ys[rows], "x", color="black", markersize=size)
        keys.append(Line2D([], [], marker="x", color="black", linestyle="", label="agent differs"))
    panel.grid(False)
    panel.set_title(fill(plain(chart.title), 44), fontsize=10)
    panel.set(xlabel=plain(chart.x), ylabel=plain(chart.y))
    for axis in panel.xaxis, panel.yaxis:
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    legend_below(panel, keys)


def _draw_states(view: ModelView, learned: Policy | None, occupancy: Any, panel: Any) -> None:
    numbers, _ = shown_states(view, view.optimal_occupancy(), *([occupancy] if occupancy else []))
    rows = np.arange(len(numbers))
    keys = []
    if learned is not None:
        keys += panel.plot(view.actions_at(numbers, learned), rows, "o", label="learned")
    look = {"color": "#d55e00", "markerfacecolor": "none", "markersize": 11}
    keys += panel.plot(view.actions_at(numbers), rows, "s", label="optimal", **look)
    panel.set_yticks(
        rows, [plain(fill(state_label(each), 32)) for each in view.states_at(numbers)], fontsize=8
    )
    panel.set_xticks(range(len(view.actions)), map(plain, view.actions))
    panel.set(title="Common states", xlabel="action", ylabel="state")
    panel.set(xlim=(-0.5, len(view.actions) - 0.5), ylim=(len(rows) - 0.5 or 0.5, -0.6))
    legend_below(panel, keys)


def _draw_shares(view: ModelView, occupancy: ModelOccupancy, panel: Any) -> None:
    panel.barh(list(map(plain, view.actions)), occupancy.action_shares)
    panel.set(title="The learned policy", xlabel="share of steps")


def _colours(view: ModelView) -> list[str]:
    """Light ones first, on which the crosses show."""
    count = len(view.actions)
    colours = ["#dfe5ec"] * (count == 2) + [
        "#56b4e9",
        "#e69f00",
        *COLOURS[2:4],
        "#f0e442",
        *COLOURS[:2],
    ]
    return [colours[action % len(colours)] for action in range(count)]
