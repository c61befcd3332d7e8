"""The figures of the benchmark's report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_gym.report.figures import COLOURS, GAP_LABEL, new_figure, plain, scale_for_gaps
from aoi_gym.report.statistics import Estimate
from aoi_gym.report.text import number

# One run of a benchmark, as its file holds it.
Record = dict[str, Any]


def scores(estimates: dict[str, Estimate]) -> Figure:
    figure, (panel,) = new_figure(size=(7.5, 1.2 + 0.45 * len(estimates)))
    for place, (iqm, low, high) in enumerate(estimates.values()):
        colour = COLOURS[place % len(COLOURS)]
        if low is not None:
            panel.plot([low, high], [place, place], color=colour, linewidth=6, alpha=0.4)
        panel.plot(iqm, place, "o", color=colour)
        panel.annotate(
            number(iqm, 3), (iqm, place), (0, 7), textcoords="offset points", ha="right", size=9
        )
    for level in 0, 1:
        panel.axvline(level, color="#555555", linestyle=":", linewidth=1)
    panel.set_yticks(range(len(estimates)), map(plain, estimates))
    label = "interquartile mean score, with 95% interval (0 = zero-wait, 1 = optimal)"
    panel.set(xlabel=label, ylim=(len(estimates) - 0.5, -0.7))
    return figure


def curves(by_agent: dict[str, list[Record]], agents: list[str]) -> Figure:
    """Each agent's median gap as training goes, and the range over seeds."""
    figure, (panel,) = new_figure(size=(7.5, 3))
    lines = []
    for agent, runs in by_agent.items():
        longest = max((run["curve"] for run in runs), key=len)
        steps = [point["steps"] for point in longest]
        gaps = [
            np.interp(steps, *zip(*((p["steps"], 100 * float(p["gap"])) for p in c), strict=True))
            for c in (run["curve"] for run in runs)
        ]
        colour, share = COLOURS[agents.index(agent) % len(COLOURS)], np.divide(steps, steps[-1])
        lines += panel.plot(100 * share, np.median(gaps, axis=0), "o-", color=colour, markersize=3)
        panel.fill_between(100 * share, np.min(gaps, 0), np.max(gaps, 0), color=colour, alpha=0.12)
    scale_for_gaps(panel)
    panel.set(
        xlabel="share of the agent's budget of env steps (%)", ylabel=GAP_LABEL, xlim=(0, 102)
    )
    figure.legend(lines, map(plain, by_agent), loc="outside right upper", frameon=False)
    return figure
