"""Figures and tables that show alike in marimo, Jupyter and the lab."""

import base64
import html
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from aoi_gym.errors import InputError
from aoi_gym.exact.adapters.policy import as_policy
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.report import comparison
from aoi_gym.report.chart_figures import policy_panels
from aoi_gym.report.figures import legend_below, new_figure, plain, png
from aoi_gym.report.text import Table, situation
from aoi_gym.solution import Policy
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.state import State, row_of
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System, with_fields

_DPI, _SCREEN_DPI = 130, 96
_MOST_AGES = 150


@dataclass(frozen=True)
class Picture:
    """A PNG image with its description, and its width on the page."""

    description: str
    width: int
    content: bytes = field(repr=False)

    @classmethod
    def of(cls, drawn: Figure | np.ndarray, description: str) -> "Picture":
        if isinstance(drawn, Figure):
            return cls(description, round(_SCREEN_DPI * drawn.get_figwidth()), png(drawn, _DPI))
        out = io.BytesIO()
        Image.fromarray(drawn).save(out, "PNG")
        return cls(description, drawn.shape[1], out.getvalue())

    def _repr_png_(self) -> tuple[bytes, dict[str, Any]]:
        return self.content, {"width": self.width, "alt": self.description}

    def _mime_(self) -> tuple[str, str]:
        """For marimo. Its own images are files, which a quick click deletes before they load."""
        return "text/html", (
            f'<img src="data:image/png;base64,{base64.b64encode(self.content).decode()}" '
            f'alt="{html.escape(self.description)}" width="{self.width}" style="max-width: 100%">'
        )


@dataclass(frozen=True, repr=False)
class ShownTable:
    table: Table

    def __repr__(self) -> str:
        return f"{self.table.title}\n\n{self.table.markdown()}\n{self.table.note}"

    def _repr_html_(self) -> str:
        def line(cells: Any, tag: str, look: str = "") -> str:
            look = f'style="padding: 3px 12px; text-align: left; {look}"'
            return "".join(f"<{tag} {look}>{html.escape(cell)}</{tag}>" for cell in cells)

        table = self.table
        rows = [line(table.header, "th", "border-bottom: 1px solid #999")]
        rows += [line(row, "td") for row in table.rows]
        return (
            f"<div><p><strong>{html.escape(table.title)}</strong></p>"
            f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
            f"<p><small>{html.escape(table.note)}</small></p></div>"
        )


def plot(xs: Any, lines: Mapping[str, Any], xlabel: str, ylabel: str) -> Picture:
    """One line for each entry of ``lines``, from a name to its values at ``xs`` or to a level."""
    figure, (panel,) = new_figure(size=(6.5, 3.2))
    for (name, ys), style in zip(lines.items(), cycle(("-", "--", ":"))):
        marker = "o" if np.ndim(ys) and len(xs) <= 40 else ""
        ys = np.broadcast_to(ys, len(xs))
        panel.plot(xs, ys, style, marker=marker, markersize=4, label=plain(name))
    if np.issubdtype(np.asarray(xs).dtype, np.integer):
        panel.xaxis.get_major_locator().set_params(integer=True, nbins=6 if max(xs) > 9999 else 9)
        panel.xaxis.set_major_formatter("{x:,.0f}")
    panel.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    if len(lines) > 1:
        legend_below(panel)
    return Picture.of(figure, f"{ylabel} against {xlabel}")


def compare(problem: Problem, policies: Mapping[str, Any] | None = None) -> ShownTable:
    """A table of the optimum, the baselines, and these policies by name."""
    rows = comparison.reference_rows(problem)
    for name, policy in (policies or {}).items():
        rows.append(comparison.evaluation_row(problem, name, evaluate(problem, policy)))
    if not rows:
        raise InputError(view_of(problem).no_optimum)
    return ShownTable(comparison.comparison_table(problem, rows))


def show_policy(problem: Problem, learned: Policy | None = None) -> Picture:
    """The optimal policy, with a cross wherever ``learned`` acts otherwise."""
    view: Any = view_of(problem)
    if view.solution() is None:
        raise InputError(view.no_optimum)
    if isinstance(problem, System):
        drawings = gain_panels(problem, learned)
    else:
        drawings = policy_panels(view, learned)
    figure, panels = new_figure(len(drawings), size=(4.4 if drawings[1:] else 6.5, 3.5))
    for draw, panel in zip(drawings, panels, strict=True):
        draw(panel)
    return Picture.of(figure, "The optimal policy")


def gain_panels(system: System, learned: Policy | None) -> list[Callable[[Any], None]]:
    """Q*(wait) − Q*(send) by age, with no update and with one. It crosses 0 at the threshold."""
    full = with_fields(system, information="full")
    optimum = optimum_of(full)
    if learned and system != full:
        raise InputError("A local policy cannot be drawn over full states: use compare.")

    def draw(panel: Any, updates: int) -> None:
        threshold = optimum.solution.thresholds.get(updates)
        last = max(2 * threshold, 10) if isinstance(threshold, int) else 30
        last = min(last, system.age_cap or last)
        ages = np.unique(np.linspace(1 - updates, last, _MOST_AGES).round().astype(int))
        states = np.array([row_of(full, _with_newest(full, updates, age)) for age in ages])
        gains = -optimum.full.advantage_at(states)
        for name, here in ("wait", gains < 0), ("send", gains >= 0):
            colour = "#c45f00" if name == "send" else "#66707c"
            panel.plot(ages[here], gains[here], "o", color=colour, markersize=5, label=name)
        if learned:
            caller = CheckedPolicy(as_policy(view_of(full), learned))
            probabilities = caller(observe(full, states), np.ones((len(states), 2), bool))
            differs = (probabilities[:, 1] >= 0.5) != (gains >= 0)
            panel.plot(ages[differs], gains[differs], "kx", markersize=11, label="agent differs")
        panel.axhline(0, color="#555555", linewidth=0.8)
        panel.xaxis.get_major_locator().set_params(integer=True)
        title = f"Request link idle, {situation(updates) if updates else 'no update in flight'}"
        panel.set_title(title + "\n(with full information)" * (system != full), fontsize=10)
        panel.set(xlabel="age of the update" if updates else "age at the sink")
        panel.set(ylabel="cost saved by sending now")
        legend_below(panel)

    # With a delay table, an update's age does not fix the state.
    count = 2 if system.packets > 1 and system.mu else 1
    return [partial(draw, updates=updates) for updates in range(count)]


def _with_newest(system: System, updates: int, age: int) -> State:
    return State(min(age + 2, system.age_cap or age + 2), 0, (age,)) if updates else State(age)
