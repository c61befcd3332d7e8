"""Figures and tables that show alike in marimo, Jupyter and the lab.

The methods named ``_repr_png_``, ``_repr_html_`` and ``_mime_`` are the documented hooks by which
IPython and marimo ask an object how to show it.
"""

import base64
import html
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from aoi_gym.adapters.policy import as_policy
from aoi_gym.errors import InputError
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.problems import ProblemOrEnv, scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.mdp.checked_policy import has_memory
from aoi_gym.mdp.lookup import warning_of_missing_observations
from aoi_gym.report import comparison
from aoi_gym.report.figures import legend_below, new_figure, plain, png, whole_number_ticks
from aoi_gym.report.policy import policy_report
from aoi_gym.report.policy.base import Drawing
from aoi_gym.report.text import Table
from aoi_gym.solution import Policy
from aoi_gym.views.base import View

_SCREEN_DPI = 96
# A line with more points than this has no markers.
_MAX_MARKED_POINTS = 40


@dataclass(frozen=True)
class Picture:
    """An image that a notebook shows.

    Attributes:
        description: What it shows, for a reader who cannot see it.
        width: Its width on the page, in pixels.
        content: The bytes of a PNG file.
    """

    description: str
    width: int
    content: bytes = field(repr=False)

    @classmethod
    def from_figure(cls, figure: Figure, description: str) -> "Picture":
        return cls(description, round(_SCREEN_DPI * figure.get_figwidth()), png(figure))

    @classmethod
    def from_pixels(cls, pixels: np.ndarray, description: str) -> "Picture":
        """From an RGB array of shape (height, width, 3)."""
        buffer = io.BytesIO()
        Image.fromarray(pixels).save(buffer, "PNG")
        return cls(description, pixels.shape[1], buffer.getvalue())

    def _repr_png_(self) -> tuple[bytes, dict[str, Any]]:
        return self.content, {"width": self.width, "alt": self.description}

    def _mime_(self) -> tuple[str, str]:
        """Embed the image. marimo's own are files, which a quick click deletes before they load."""
        source = "data:image/png;base64," + base64.b64encode(self.content).decode()
        alt = html.escape(self.description)
        tag = f'<img src="{source}" alt="{alt}" width="{self.width}" style="max-width: 100%">'
        return "text/html", tag


@dataclass(frozen=True, repr=False)
class ShownTable:
    """A table that a notebook shows as HTML, and that prints as Markdown."""

    table: Table

    def __repr__(self) -> str:
        return f"{self.table.title}\n\n{self.table.markdown()}\n{self.table.note}"

    def _repr_html_(self) -> str:
        table = self.table
        header = _html_row(table.header, "th", "border-bottom: 1px solid #999")
        body = "".join(_html_row(row, "td") for row in table.rows)
        return (
            '<div style="max-width: 100%; overflow-x: auto">'
            f"<p><strong>{html.escape(table.title)}</strong></p>"
            f"<table>{header}{body}</table>"
            f"<p><small>{html.escape(table.note)}</small></p></div>"
        )


def _html_row(cells: Sequence[str], tag: str, extra_style: str = "") -> str:
    style = f"padding: 3px 8px; text-align: left; {extra_style}"
    elements = [f'<{tag} style="{style}">{html.escape(cell)}</{tag}>' for cell in cells]
    return f"<tr>{''.join(elements)}</tr>"


def plot(xs: Any, lines: Mapping[str, Any], xlabel: str, ylabel: str) -> Picture:
    """Draw a line chart.

    Args:
        xs: The values along the x axis, as a list, a range or an array.
        lines: For each line's name, its values at ``xs``, or one number for a level line.
        xlabel: The label of the x axis.
        ylabel: The label of the y axis.

    Returns:
        A picture, which a notebook shows as a cell's last expression. Its ``content`` is the bytes
        of a PNG file.

    Raises:
        InputError: If a line has neither one value nor as many as ``xs``.

    Example:
        >>> from aoi_gym.teach import plot
        >>> plot(range(4), {"age": [1, 2, 3, 1], "mean": 1.75}, "slot", "age")
        Picture(description='age against slot', width=624)
    """
    figure, (panel,) = new_figure(size=(6.5, 3.2))
    for (name, ys), style in zip(lines.items(), cycle(("-", "--", ":"))):
        if np.shape(ys) not in ((), (1,), (len(xs),)):
            raise InputError(
                f"The line {name!r} has shape {np.shape(ys)}: give one number, or one for each of "
                f"the {len(xs)} values in xs."
            )
        is_level = np.ndim(ys) == 0
        marker = "" if is_level or len(xs) > _MAX_MARKED_POINTS else "o"
        values = np.broadcast_to(ys, len(xs))
        panel.plot(xs, values, style, marker=marker, markersize=4, label=plain(name))
    if np.issubdtype(np.asarray(xs).dtype, np.integer):
        # Long labels leave room for fewer ticks.
        whole_number_ticks(panel.xaxis, nbins=6 if max(xs) > 9999 else 9)
        panel.xaxis.set_major_formatter("{x:,.0f}")
    panel.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    if len(lines) > 1:
        legend_below(panel)
    return Picture.from_figure(figure, f"{ylabel} against {xlabel}")


def compare(
    problem: ProblemOrEnv | View | Scorer,
    policies: Mapping[str, Any] | None = None,
    *,
    limits: Mapping[str, float] | None = None,
    discount: float | None = None,
    horizon: float | None = None,
) -> ShownTable:
    """Tabulate the cost of the optimal policy, of the baselines and of your policies.

    Each row also has a gap and a score. The gap is how far the cost is above the optimum, as a
    share of its size. The score is 0 for the best baseline and 1 for the optimum.

    Args:
        problem: Anything that ``aoi_gym.solve`` takes.
        policies: Your policies by name, each in any form that ``aoi_gym.evaluate`` takes.
        limits: As in ``aoi_gym.solve``.
        discount: As in ``aoi_gym.solve``.
        horizon: As in ``aoi_gym.solve``.

    Returns:
        A table, which a notebook shows as a cell's last expression, and which prints as Markdown.

    Raises:
        InputError: If a policy is not valid, or if there is no row to show because the problem is
            too large to solve and no policy is given.

    Example:
        >>> import aoi_gym
        >>> from aoi_gym.teach import compare
        >>> system = aoi_gym.System(gamma=1, mu=0.2)
        >>> compare(system, {"from age 6": lambda observations: observations[:, 0] >= 6})
        K = 1, ...
        | policy | average age | requests/slot | gap | score |
        ...
        | from age 6 | ...
    """
    scorer = scorer_of(problem, limits=limits, discount=discount, horizon=horizon)
    rows = comparison.reference_rows(scorer)
    for name, policy in (policies or {}).items():
        rows.append(comparison.evaluation_row(name, evaluate(scorer, policy)))
    if not rows:
        raise InputError(scorer.no_optimum)
    return ShownTable(comparison.comparison_table(scorer, rows))


def show_policy(
    problem: ProblemOrEnv | View | Scorer,
    learned: Policy | None = None,
    *,
    limits: Mapping[str, float] | None = None,
    discount: float | None = None,
    horizon: float | None = None,
) -> Picture:
    """Draw every optimal action, and mark where another policy takes one that is not optimal.

    For a ``System`` the picture shows the cost that sending saves at each age, which passes 0 where
    the optimum starts to send. For a ``Model`` it shows the actions over the model's ``charts``, or
    else in its commonest states. On a grid they are arrows. With no ``learned``, any other chart is
    marked where the best baseline differs.

    A policy that acts at random is shown by its likeliest actions. With a horizon, the picture is
    of the first step. Under limits, an action is optimal if it is so at the limits' prices.

    Args:
        problem: Anything that ``aoi_gym.solve`` takes.
        learned: A policy without memory, in any form that ``aoi_gym.evaluate`` takes.
        limits: As in ``aoi_gym.solve``.
        discount: As in ``aoi_gym.solve``.
        horizon: As in ``aoi_gym.solve``.

    Returns:
        A picture, which a notebook shows as a cell's last expression. Its ``content`` is the bytes
        of a PNG file.

    Raises:
        InputError: If the problem is too large to solve, if ``learned`` has memory, or if it is
            given for a system with local information.

    Example:
        >>> import aoi_gym
        >>> from aoi_gym.teach import show_policy
        >>> system = aoi_gym.System(gamma=1, mu=0.2)
        >>> show_policy(system, lambda observations: observations[:, 0] >= 6)
        Picture(description='The optimal policy', width=624)
    """
    scorer = scorer_of(problem, limits=limits, discount=discount, horizon=horizon)
    if scorer.solution() is None:
        raise InputError(scorer.no_optimum)
    if learned is not None:
        learned = as_policy(scorer.view, learned)
        if has_memory(learned):
            raise InputError("A policy with memory has no one action in each state: use compare.")
    with warning_of_missing_observations():
        drawings = policy_report(scorer).optimum_panels(learned)
        return picture_of(scorer, drawings, "The optimal policy")


def show_values(
    problem: ProblemOrEnv | View | Scorer,
    policy: Any = None,
    *,
    as_returns: bool | None = None,
    limits: Mapping[str, float] | None = None,
    discount: float | None = None,
    horizon: float | None = None,
) -> Picture:
    """Draw the value of each state, under the optimum or under a policy of yours.

    For a ``Model`` that is a heat map over each of its ``charts``, with numbers where they fit, or
    a line if the chart has one row. For a ``System`` it is a line by age. The values are those of
    ``Solution.values`` or ``Evaluation.values``.

    Args:
        problem: A ``System``, a ``Model``, or an env that ``aoi_gym.from_gymnasium`` takes.
        policy: A policy without memory, in any form that ``aoi_gym.evaluate`` takes.
        as_returns: Whether to show returns, which are minus the costs. By default they are shown
            if the problem was imported with rewards, or has no cost above 0.
        limits: As in ``aoi_gym.solve``.
        discount: As in ``aoi_gym.solve``.
        horizon: As in ``aoi_gym.solve``.

    Returns:
        A picture, as from ``show_policy``.

    Raises:
        InputError: If the problem is too large, its observation hides the state, or the policy has
            memory or samples its actions.

    Example:
        >>> import gymnasium as gym
        >>> from aoi_gym.teach import show_values
        >>> show_values(gym.make("FrozenLake-v1"), discount=0.9)
        Picture(description='The optimal values', width=624)
    """
    scorer = scorer_of(problem, limits=limits, discount=discount, horizon=horizon)
    if scorer.solution() is None:
        raise InputError(scorer.no_optimum)
    result = scorer.solve() if policy is None else evaluate(scorer, policy)
    with warning_of_missing_observations():
        drawings = value_panels(scorer, result.values, as_returns)
    whose = "optimal" if policy is None else "policy's"
    return picture_of(scorer, drawings, f"The {whose} values")


def value_panels(scorer: Scorer, values_at: Any, as_returns: bool | None) -> list[Drawing]:
    report = policy_report(scorer)
    if as_returns is not None:
        report.shows_returns = as_returns
    return report.value_panels(values_at)


def picture_of(scorer: Scorer, drawings: list[Drawing], description: str) -> Picture:
    """The panels side by side, under the problem's name and objective."""
    if not drawings:
        raise InputError(f"There is no such picture for {scorer.view.name}: use compare.")
    figure, panels = new_figure(len(drawings), size=(6.5 if len(drawings) == 1 else 4.4, 3.7))
    figure.suptitle(plain(f"{description}: {scorer.name}"), fontsize=9, color="#555555", wrap=True)
    for draw, panel in zip(drawings, panels, strict=True):
        draw(panel)
    return Picture.from_figure(figure, description)
