"""What each tab of the lab shows, given the values of its controls."""

import html
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import marimo as mo

from aoi_gym.errors import InputError
from aoi_gym.exact.problems import Problem, scorer_of
from aoi_gym.report import comparison
from aoi_gym.report.policy import policy_report
from aoi_gym.report.text import Table, number
from aoi_gym.teach import fields, game, lab_figures
from aoi_gym.teach.display import Picture, ShownTable, compare, show_policy
from aoi_gym.two_way.system import System

_FIRST_USE = "The first time after an install, this takes some seconds more."


@contextmanager
def working(title: str) -> Iterator[None]:
    """Show a spinner in place of the cell's old output, or the reason if the input is refused.

    With an empty title there is no spinner.
    """
    try:
        with mo.status.spinner(title, _FIRST_USE) if title else nullcontext():
            yield
    except InputError as error:
        mo.stop(True, mo.Html(f"<p>{html.escape(str(error))}</p>").callout("warn"))


def grid(items: Sequence[object], least_width: str) -> mo.Html:
    """The items in as many columns as the screen has room for."""
    cells = "".join(f"<div>{mo.as_html(item).text}</div>" for item in items)
    columns = f"repeat(auto-fit, minmax(min({least_width}, 100%), 1fr))"
    style = f"display: grid; grid-template-columns: {columns}; gap: 1em; align-items: end"
    return mo.Html(f'<div style="{style}">{cells}</div>')


def explore(system: System) -> mo.Html:
    distribution = lab_figures.age_distribution(system)
    return mo.vstack(
        [
            _overview(system, str(system)),
            mo.md(
                "In the figure above, each dot is what sending now saves over waiting a slot. The "
                "optimum sends where that is above 0. Below is how often each age then occurs."
            ),
            Picture.from_figure(distribution, "The age distribution"),
        ]
    )


def further_problem(name: str, texts: Mapping[str, str]) -> mo.Html:
    return _overview(fields.model_from(name, texts), "The optimum and the baselines")


def _overview(problem: Problem, title: str) -> mo.Html:
    """The optimum of a system or a model, beside its baselines."""
    scorer = scorer_of(problem)
    view = scorer.view
    solution = scorer.solution()
    if solution is None:
        raise InputError(scorer.no_optimum)

    name = "optimal average cost" if solution.exact else "lower bound on the average cost"
    parts: list[object] = [mo.md(f"The {name} is **{number(solution.average_cost)}**.")]
    advice = scorer.solver.cap_advice(solution)
    if advice:
        parts.append(mo.md(advice).callout("warn"))

    side_by_side: list[object] = [ShownTable(replace(compare(view).table, title=title))]
    rule = comparison.local_rule(solution)
    if rule:
        side_by_side.append(mo.md("\n".join(rule)))
    elif len(view.actions) == 2:
        # With more actions, only the figure is easy to read.
        side_by_side += [ShownTable(table) for table in policy_report(view).tables(None, None)]
    parts.append(mo.hstack(side_by_side, justify="start", align="start", wrap=True, gap=2))
    parts.append(show_policy(view))
    return mo.vstack(parts, gap=1)


def play(system: System, seed: int, moves: Sequence[int]) -> mo.Html:
    you, optimum = game.play(system, seed, moves)
    prompt = "You may send." if you.film.can_send else "All requests are active: both buttons wait."
    panels = [_side_panel("You", you), _side_panel("The optimum", optimum)]
    return mo.vstack(
        [
            mo.md(f"Slots played: {len(you.turns)}. {prompt}"),
            grid(panels, least_width="20rem"),
            _last_choices(you) if you.turns else "",
        ]
    )


def _side_panel(name: str, side: game.Side) -> mo.Html:
    """One side of the game: its totals, and its present slot."""
    totals = mo.md(f"**{name}**: cost {side.cost:g}, regret {side.regret:.3f}")
    picture = Picture.from_pixels(side.film.frame(), name)
    return mo.vstack([totals, picture])


def _last_choices(side: game.Side) -> ShownTable:
    rows = [
        [str(turn.slot), str(turn.age), turn.choice, f"{turn.regret:.3f}"]
        for turn in reversed(side.turns[-6:])
    ]
    return ShownTable(Table("Your last choices", ["slot", "age", "choice", "regret"], rows))


def watch(history: lab_figures.RviHistory, step: int) -> mo.Html:
    step = min(step, len(history.bounds))
    lower, upper = (number(bound) for bound in history.bounds[step - 1])
    figures = lab_figures.rvi_step(history, step)
    pictures = [Picture.from_figure(figure, figure.axes[0].get_title()) for figure in figures]
    return mo.vstack(
        [
            mo.md(
                f"After step {step}, the optimum is between {lower} and {upper} ({history.system})."
            ),
            grid(pictures, least_width="17rem"),
        ]
    )
