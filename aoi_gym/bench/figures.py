"""The figures of the benchmark's report.

A policy that stops sending scores in the negative hundreds. So that it cannot flatten the rest, an
axis of scores has a floor, and what lies below is drawn on the floor as a triangle.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.bench.standings import Record, Standing, label_of
from aoi_gym.bench.statistics import Estimate
from aoi_gym.report.figures import COLOURS, GAP_LABEL, new_figure, plain, scale_for_gaps
from aoi_gym.report.text import number

_FLOOR = -0.5
_SCORE_LABEL = "score (0 = baseline, 1 = optimum)"
_LEVEL: dict[str, Any] = {"color": "#555555", "linestyle": ":", "linewidth": 1}


def scores(standing: Standing, agents: Sequence[str]) -> Figure:
    """The ranking at one budget."""
    ranked = sorted(standing.overall, key=lambda agent: -standing.overall[agent].iqm)
    figure, (panel,) = new_figure(size=(7.5, 1.2 + 0.45 * len(ranked)))
    for place, agent in enumerate(ranked):
        (iqm, low, high), colour = standing.overall[agent], _colour(agent, agents)
        if low is not None and high is not None:
            reach = np.maximum([low, high], _FLOOR)
            panel.plot(reach, [place, place], color=colour, linewidth=6, alpha=0.4)
        spot = max(iqm, _FLOOR), place
        panel.plot(*spot, "o" if iqm >= _FLOOR else "<", color=colour)
        panel.annotate(
            number(iqm, 3), spot, (0, 7), textcoords="offset points", ha="center", size=9
        )
    for level in 0, 1:
        panel.axvline(level, **_LEVEL)
    names = (standing.labels[a] + standing.shortfall(a, standing.scenarios) for a in ranked)
    panel.set_yticks(range(len(ranked)), map(plain, names))
    panel.set(xlabel=f"interquartile mean {_SCORE_LABEL}", ylim=(len(ranked) - 0.5, -0.7))
    return figure


def ladder(ladders: dict[str, dict[int, Estimate]], agents: Sequence[str]) -> Figure:
    """Score against budget."""
    figure, (panel,) = new_figure(size=(7.5, 3.6))
    lines = []
    for place, (label, rungs) in enumerate(ladders.items()):
        colour = _colour(max((a for a in agents if label.startswith(a)), key=len), agents)
        # Side by side, so that intervals do not hide each other.
        steps = np.array(list(rungs)) * 1.06 ** (place - (len(ladders) - 1) / 2)
        iqm, low, high = np.array(list(rungs.values()), float).T
        lines.append(_draw_scores(panel, steps, iqm, colour))
        panel.vlines(steps, np.maximum(low, _FLOOR), np.maximum(high, _FLOOR), colour, alpha=0.5)
    _scale_for_scores(panel)
    panel.set(xscale="log", xlabel="budget (env steps)", title="Interquartile mean, with interval")
    figure.legend(lines, map(plain, ladders), loc="outside right upper", frameon=False)
    return figure


def curves(by_agent: dict[str, list[Record]], agents: Sequence[str]) -> Figure:
    """Each agent's median as training goes, and the range over seeds. All have one budget."""
    figure, (panel,) = new_figure(size=(7.5, 3))
    first = next(iter(by_agent.values()))[0]
    name = next(each for each in ("score", "gap", "average_cost") if first[each] is not None)
    lines = []
    for agent, runs in by_agent.items():
        steps = [point["steps"] for point in max((run["curve"] for run in runs), key=len)]
        tracks = np.array([_track(run["curve"], name, steps) for run in runs])
        low, middle, high = np.quantile(tracks, [0, 0.5, 1], axis=0)
        colour = _colour(agent, agents)
        if name == "score":
            lines.append(_draw_scores(panel, np.array(steps), middle, colour))
            low, high = np.maximum([low, high], _FLOOR)
        else:
            lines += panel.plot(steps, middle, "o-", color=colour, markersize=3)
        panel.fill_between(steps, low, high, color=colour, alpha=0.12, linewidth=0)
    if name == "score":
        _scale_for_scores(panel)
    elif name == "gap":
        scale_for_gaps(panel)
        panel.set_ylabel(GAP_LABEL)
    else:
        panel.set(ylabel="average cost", yscale="log" if panel.dataLim.y0 > 0 else "symlog")
    panel.set(xlabel="env steps", xlim=(0, None))
    panel.xaxis.set_major_formatter("{x:,.0f}")
    labels = (plain(label_of(runs[0])) for runs in by_agent.values())
    figure.legend(lines, labels, loc="outside right upper", frameon=False)
    return figure


def _track(curve: list[Record], name: str, steps: list[int]) -> Any:
    heights = np.clip([float(point[name]) for point in curve], -1e12, 1e12)
    scale = 100 if name == "gap" else 1
    return scale * np.interp(steps, [point["steps"] for point in curve], heights)


def _draw_scores(panel: Any, steps: Any, heights: Any, colour: str) -> Any:
    below = heights < _FLOOR
    panel.plot(steps[below], np.full(below.sum(), _FLOOR), "v", color=colour)
    style = {"color": colour, "markersize": 4, "markevery": list(~below)}
    return panel.plot(steps, np.maximum(heights, _FLOOR), "o-", **style)[0]


def _scale_for_scores(panel: Any) -> None:
    for level in 0, 1:
        panel.axhline(level, **_LEVEL)
    panel.set_yticks([_FLOOR, 0, 0.5, 1], [f"≤ {number(_FLOOR, 1)}", "0", "0.5", "1"])
    panel.set(ylabel=_SCORE_LABEL, ylim=(_FLOOR - 0.07, 1.07))


def _colour(agent: str, agents: Sequence[str]) -> str:
    return COLOURS[agents.index(agent) % len(COLOURS)]
