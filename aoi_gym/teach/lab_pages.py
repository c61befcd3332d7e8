"""What each tab of the lab shows, given the values of its controls."""

import html
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import marimo as mo

from aoi_gym.envs.rendering import HISTORY
from aoi_gym.errors import InputError
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.problems import scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.report import comparison
from aoi_gym.report.policy import policy_report
from aoi_gym.report.text import Table
from aoi_gym.teach import fields, game, lab_ages, lab_watch
from aoi_gym.teach.display import Picture, ShownTable, compare, show_policy, show_values
from aoi_gym.two_way.system import System

_FIRST_USE = "The first time after an install, this takes some seconds more."


@contextmanager
def working(title: str, *, stops: bool = True) -> Iterator[None]:
    """Show a spinner in place of the cell's old output, or the reason if the work fails.

    With an empty title there is no spinner. ``stops`` says whether a failure ends the cell.
    """
    try:
        with mo.status.spinner(title, _FIRST_USE) if title else nullcontext():
            yield
    except InputError as error:
        reason = _text(str(error)).callout("warn")
    except Exception as error:
        traceback.print_exc(file=sys.__stderr__)
        message = (
            f"That failed with {type(error).__name__} ({error}). The terminal has the details."
        )
        reason = _text(message).callout("danger")
    else:
        return
    mo.output.replace(reason)
    mo.stop(stops, reason)


def _text(text: str) -> mo.Html:
    return mo.Html(f"<p>{html.escape(text)}</p>")


def section(name: str, items: Sequence[object]) -> mo.Html:
    """A part of the page that ``hiding`` can hide."""
    return mo.Html(f'<div class="lab-{name}">{mo.vstack(items).text}</div>')


def hiding(**is_hidden: bool) -> mo.Html:
    """Hide sections, but keep them in the page. A box that is removed loses what was typed."""
    rules = (f".lab-{name} {{display: none}}" for name, hidden in is_hidden.items() if hidden)
    return mo.Html(f"<style>{' '.join(rules)}</style>")


def grid(items: Sequence[object], least_width: str) -> mo.Html:
    """The items in as many columns as the screen has room for."""
    cells = "".join(f"<div>{mo.as_html(item).text}</div>" for item in items)
    columns = f"repeat(auto-fit, minmax(min({least_width}, 100%), 1fr))"
    style = f"display: grid; grid-template-columns: {columns}; gap: 1em; align-items: end"
    return mo.Html(f'<div style="{style}">{cells}</div>')


def large_buttons(*buttons: object) -> mo.Html:
    """Side by side, and large enough for a thumb."""
    return mo.hstack(buttons, widths="equal").style(zoom="1.7", max_width="18rem")


def explore(system: System) -> mo.Html:
    distribution = lab_ages.age_distribution(system)
    return mo.vstack(
        [
            _overview(scorer_of(system), str(system)),
            mo.md(
                "In the figure above, each dot is what sending now saves over waiting a slot. The "
                "optimum sends where that is above 0. Below is how often each age then occurs."
            ),
            Picture.from_figure(distribution, "The age distribution"),
        ]
    )


def further_problem(scorer: Scorer) -> mo.Html:
    parts: list[object] = [_overview(scorer, "The optimum and the baselines")]
    if scorer.solve().exact:
        parts.append(show_values(scorer))
    return mo.vstack(parts)


def _overview(scorer: Scorer, title: str) -> mo.Html:
    """The optimum of a system or a model, beside its baselines."""
    view = scorer.view
    solution = scorer.solution()
    if solution is None:
        raise InputError(scorer.no_optimum)

    terms = comparison.cost_terms(scorer)
    name = f"optimal {terms.name}" if solution.exact else f"bound on the {terms.name}"
    parts: list[object] = [mo.md(f"The {name} is **{terms.text(solution.cost)}**.")]
    for warning in scorer.warnings():
        parts.append(
            _text(f"{warning} {fields.note_on_advice(view, str(warning))}").callout("warn")
        )

    side_by_side: list[object] = [ShownTable(replace(compare(scorer).table, title=title))]
    rule = comparison.local_rule(solution)
    if rule:
        side_by_side.append(mo.md("\n".join(rule)))
    elif len(view.actions) == 2:
        # With more actions, only the figure is easy to read.
        side_by_side += [ShownTable(table) for table in policy_report(scorer).tables(None, None)]
    parts.append(mo.hstack(side_by_side, justify="start", align="start", wrap=True, gap=2))
    if solution.policy or scorer.objective == AVERAGE:
        parts.append(show_policy(scorer))
    return mo.vstack(parts, gap=1)


def play(system: System, seed: int, moves: Sequence[int]) -> mo.Html:
    you, optimum = game.play(system, seed, moves)
    prompt = "You may send." if you.film.can_send else "All requests are active: both buttons wait."
    last = f" Your last choice added {you.turns[-1].regret:.3f}." if you.turns else ""
    # Both charts have the same scale.
    top_age = max(age for side in (you, optimum) for age in side.film.ages[-HISTORY:])
    pictures = [
        Picture.from_pixels(side.film.frame(top_age=top_age), side.film.policy_name)
        for side in (you, optimum)
    ]
    return mo.vstack(
        [
            mo.md(
                f"**You**: cost {you.cost:g}, regret {you.regret:.3f}.{last}<br>"
                f"**The optimum**: cost {optimum.cost:g}, regret {optimum.regret:.3f}.<br>"
                f"Slots played: {len(you.turns)}. {prompt}"
            ),
            grid(pictures, least_width="20rem"),
            _last_choices(you) if you.turns else "",
        ]
    )


def _last_choices(side: game.Side) -> ShownTable:
    rows = [
        [str(turn.slot), str(turn.age), turn.choice, f"{turn.regret:.3f}"]
        for turn in reversed(side.turns[-6:])
    ]
    return ShownTable(Table("Your last choices", ["slot", "age", "choice", "regret"], rows))


def watched_system(system: System) -> tuple[lab_watch.History, object]:
    """The history, and a notice if it is not of this very system."""
    smaller = lab_watch.within_reach(system)
    history = lab_watch.History(scorer_of(smaller))
    if smaller == system:
        return history, ""
    notice = (
        "This is not the system above. Value iteration must visit every state at each step, so "
        f"this tab solves one that is small enough, with nothing hidden: {smaller}. Its optimum "
        "may differ from that in Explore."
    )
    return history, _text(notice).callout("warn")


def watch(history: lab_watch.History, step: int) -> mo.Html:
    return mo.vstack(
        [
            _text(f"{history.scorer.name}. {history.sentence(step)}"),
            grid(history.pictures(step), least_width="18rem"),
        ]
    )
