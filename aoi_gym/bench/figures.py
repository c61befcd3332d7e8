"""The figures of the benchmark's report.

A policy that stops sending scores in the negative hundreds. So that it cannot flatten the rest, an
axis of scores has a floor, and what lies below is drawn on the floor as a triangle. Good agents
differ only near 1, so the axis is stretched there: it is logarithmic in the distance from 1.

Each function takes ``agents``, all the agents of the report, whose order gives each its colour.
"""

from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.scale import FuncScale
from matplotlib.ticker import EngFormatter, NullFormatter

from aoi_gym.arrays import Floats
from aoi_gym.bench.records import Record, terms_of
from aoi_gym.bench.standings import NOT_RANKED, Ladder, Standing, label_of
from aoi_gym.bench.statistics import Estimate
from aoi_gym.report.figures import COLOURS, new_figure, plain, scale_for_gaps, yardstick
from aoi_gym.report.text import number

_FLOOR = -0.5
_GUIDE_LINE: dict[str, Any] = {"color": "#555555", "linestyle": ":", "linewidth": 1}
_LEGEND: dict[str, Any] = {"loc": "outside lower center", "ncols": 2, "frameon": False}
_BAND = "#eeeeee"
# In inches. The text of a wider figure would be too small to read on a phone.
_WIDTH = 4.6
_SCORE_TICKS = (0, 0.5, 0.8, 0.9, 0.95, 0.99, 1)
# The scale of scores has its pole here, and a simulated score above 1 is drawn at the ceiling.
_POLE = 1.01
_CEILING = 1.001


def ranking_figure(standing: Standing, agents: Sequence[str]) -> Figure:
    """The ranking at one budget.

    Agents that do not compete are in a grey band below it. Those with a failed run come last, with
    no score.
    """
    competitors = standing.competitors
    ranked = sorted(
        standing.overall, key=lambda agent: (agent not in competitors, -standing.overall[agent].iqm)
    )
    row_count = len(ranked) + len(standing.failed)
    figure, (panel,) = new_figure(size=(_WIDTH, 1.0 + 0.45 * row_count))

    labels = []
    for row, agent in enumerate(ranked):
        _draw_estimate(panel, row, standing.overall[agent], _colour(agent, agents))
        labels.append(standing.labels[agent] + standing.coverage_note(agent, standing.scenarios))
    for row, agent in enumerate(standing.failed, start=len(ranked)):
        text = f"{NOT_RANKED}: {standing.failure_mark(agent)}"
        panel.text(0.88, row, text, ha="center", va="center", size=9, backgroundcolor=_BAND)
        labels.append(standing.labels[agent])
    if row_count > len(competitors):
        top = len(competitors) - 0.6
        panel.axhspan(top, row_count, color=_BAND, zorder=0)
        panel.text(0.1, top + 0.06, "not competing", va="top", size=9, style="italic")

    _scale_for_scores(panel, standing.records, "x")
    panel.set_yticks(range(row_count), [plain(fill(label, 12)) for label in labels])
    panel.set_ylim(row_count - 0.5, -0.7)
    return figure


def _draw_estimate(panel: Any, row: int, summary: Estimate, colour: str) -> None:
    if summary.low is not None and summary.high is not None:
        ends = _on_axis([summary.low, summary.high])
        panel.plot(ends, [row, row], color=colour, linewidth=6, alpha=0.4)
    position = _on_axis(summary.iqm)
    panel.plot(position, row, "o" if summary.iqm >= _FLOOR else "<", color=colour)
    panel.annotate(
        number(summary.iqm, 3),
        (position, row),
        xytext=(0, 7),
        textcoords="offset points",
        ha="center" if position > _FLOOR else "left",
        size=9,
    )


def ladder_figure(
    ladders: Sequence[Ladder], agents: Sequence[str], records: Sequence[Record]
) -> Figure:
    """Score against budget. A budget with a failed run has a cross in place of a score."""
    figure, (panel,) = new_figure(size=(_WIDTH, 4.2))
    lines = []
    labels = []
    for place, ladder in enumerate(ladders):
        colour = _colour(ladder.agent, agents)
        # Side by side, so that intervals do not hide each other.
        shift = 1.06 ** (place - (len(ladders) - 1) / 2)
        steps = shift * np.array(ladder.budgets)
        # NaN breaks the line.
        summaries = [ladder.estimates.get(budget, [np.nan] * 3) for budget in ladder.budgets]
        iqm, low, high = np.array(summaries, float).T
        lines.append(_draw_scores(panel, steps, iqm, colour))
        panel.vlines(steps, _on_axis(low), _on_axis(high), colour, alpha=0.35)

        label = plain(fill(ladder.label, 22))
        for budget in ladder.failure_marks:
            panel.plot(shift * budget, _FLOOR, "x", color=colour, markersize=8)
        if ladder.failure_marks:
            label += f"\n(×: runs failed,\n{NOT_RANKED})"
        labels.append(label)

    _scale_for_scores(panel, records)
    panel.set(xscale="log", xlabel="training budget (env steps)")
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.set_title("Interquartile mean of all runs, with its interval", size=10)
    figure.legend(lines, labels, **_LEGEND)
    return figure


def curves_figure(runs_by_agent: Mapping[str, list[Record]], agents: Sequence[str]) -> Figure:
    """Each agent's median as training goes, and the range over seeds. All have one budget."""
    figure, (panel,) = new_figure(size=(_WIDTH, 3.6))
    any_run = next(iter(runs_by_agent.values()))[0]
    points = [point for runs in runs_by_agent.values() for run in runs for point in run["curve"]]
    terms = terms_of(any_run)
    known = (
        name
        for name in ("score", "gap")
        if all(entry[name] is not None for entry in (any_run, *points))
    )
    measure = next(known, terms.key)

    lines = []
    for agent, runs in runs_by_agent.items():
        longest_curve = max((run["curve"] for run in runs), key=len)
        steps = np.array([point["steps"] for point in longest_curve])
        heights = np.array([_heights_at(steps, run["curve"], measure) for run in runs])
        heights = terms.shown(heights) if measure == terms.key else heights
        lowest, middle, highest = np.quantile(heights, [0, 0.5, 1], axis=0)
        colour = _colour(agent, agents)
        if measure == "score":
            line = _draw_scores(panel, steps, middle, colour)
            lowest = _on_axis(lowest)
            highest = _on_axis(highest)
        else:
            (line,) = panel.plot(steps, middle, "o-", color=colour, markersize=3)
        lines.append(line)
        panel.fill_between(steps, lowest, highest, color=colour, alpha=0.12, linewidth=0)

    if measure == "score":
        _scale_for_scores(panel, [any_run])
    elif measure == "gap":
        scale_for_gaps(panel)
        panel.set_ylabel(f"gap to the {yardstick(any_run['optimum_exact'])} (%)")
    else:
        panel.set(ylabel=terms.name, yscale="log" if panel.dataLim.y0 > 0 else "symlog")
    panel.set(xlabel="env steps", xlim=(0, None))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    labels = [plain(fill(label_of(runs[0]), 22)) for runs in runs_by_agent.values()]
    figure.legend(lines, labels, **_LEGEND)
    return figure


def _heights_at(steps: Any, curve: list[dict[str, Any]], measure: str) -> Floats:
    """A learning curve read off at these steps. A gap is in percent."""
    measured_steps = [point["steps"] for point in curve]
    figures = np.nan_to_num([float(point[measure]) for point in curve], nan=np.inf)
    measured = np.clip(figures, -1e12, 1e12)
    scale = 100 if measure == "gap" else 1
    return scale * np.interp(steps, measured_steps, measured)


def _draw_scores(panel: Any, steps: Any, scores: Any, colour: str) -> Any:
    """Draw a line of scores, and return it for the legend."""
    below = scores < _FLOOR
    panel.plot(steps[below], np.full(below.sum(), _FLOOR), "v", color=colour)
    (line,) = panel.plot(
        steps, _on_axis(scores), "o-", color=colour, markersize=4, markevery=list(~below)
    )
    return line


def _score_label(records: Sequence[Record]) -> str:
    exact = {record["optimum_exact"] for record in records if record.get("score") is not None}
    top = "optimum or bound" if len(exact) > 1 else yardstick(False not in exact)
    return f"score, stretched near 1\n(0 = baseline, 1 = {top})"


def _on_axis(scores: Any) -> Any:
    return np.clip(scores, _FLOOR, _CEILING)


def _stretched(scores: Any) -> Any:
    # Matplotlib also asks about points past the axis's ends.
    return -np.log10(np.maximum(_POLE - scores, 1e-6))


def _unstretched(places: Any) -> Any:
    return _POLE - 10.0**-places


def _scale_for_scores(panel: Any, records: Sequence[Record], axis: str = "y") -> None:
    guide = panel.axhline if axis == "y" else panel.axvline
    for score in 0, 1:
        guide(score, **_GUIDE_LINE)
    scale = FuncScale(None, (_stretched, _unstretched))
    panel.set(**{f"{axis}scale": scale, f"{axis}label": _score_label(records)})
    ticks: dict[float, str] = {score: f"{score:g}" for score in _SCORE_TICKS}
    if axis == "y":
        # Across, this label would touch the next.
        ticks[_FLOOR] = f"≤ {number(_FLOOR, 1)}"
    getattr(panel, f"set_{axis}ticks")(list(ticks), list(ticks.values()))
    panel.set(**{f"{axis}lim": (_FLOOR - 0.25, _POLE - 0.008)})


def _colour(agent: str, agents: Sequence[str]) -> str:
    return COLOURS[agents.index(agent) % len(COLOURS)]
