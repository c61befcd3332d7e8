"""``sweep``: the optimum, the baselines and any other policies at each point of a grid."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.errors import AoIWarning, CapWarning, InputError, TooLargeError, UnknownFieldError
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.objectives.base import as_warnings
from aoi_gym.exact.problems import Problem, ProblemOrEnv, scorer_of, view_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.exact.solving import checked_options
from aoi_gym.files import check_writable, write_atomically
from aoi_gym.progress import delayed_bar
from aoi_gym.report.comparison import cost_terms
from aoi_gym.report.text import CostTerms, csv_text
from aoi_gym.views.base import View

MAX_POINTS = 100_000
LIMIT = "limit."
FILES = "sweep.csv", "sweep.png", "sweep.pdf"
_NOT_REACHED = "The sweep was interrupted before this point was done."
# The keywords of an objective that are one number, and so can be varied.
VARIED_KEYWORDS = "discount", "horizon"
_SOLVE_KEYWORDS = "method", "tolerance", "max_iterations", "limits", *VARIED_KEYWORDS
_NOTES = "warning", "error"

Row = dict[str, Any]


def sweep(
    problem: ProblemOrEnv,
    grid: Mapping[str, Iterable[Any]],
    policies: Mapping[str, Callable[[Any], Any]] | None = None,
    *,
    out: str | Path | None = None,
    **solve_keywords: Any,
) -> list[Row]:
    """Solve a problem at each combination of some values of its fields or its limits.

    A point that fails does not stop the others. A long sweep shows a progress bar. Ctrl-C stops
    it early, and keeps the points that are done. Each of the others then has an ``"error"``.

    Args:
        problem: As ``solve`` takes it. It gives the fields that are not varied. An env's fields are
            its arguments.
        grid: The values of each thing to vary: a field, ``"limit.NAME"`` for a limit,
            ``"discount"`` or ``"horizon"``. The last changes fastest.
        policies: More policies to measure. Each name has a function from a problem to a policy.
        out: A folder for ``sweep.csv``, and for a figure as ``sweep.png`` and ``sweep.pdf``. The
            figure needs a grid of one or two things.
        **solve_keywords: Those of ``solve``, such as ``limits`` or ``discount``.

    Returns:
        A dict for each point, all with the same keys: the things varied, ``"optimum"``, and the
        name of each baseline and policy. Those hold the objective's costs, even where rewards were
        given, and None where a policy does not keep the limits or the point failed. Each limit
        adds the optimum's ``"usage.NAME"`` and ``"price.NAME"``. If any point has a ``"warning"``
        or an ``"error"``, all have that key.

    Raises:
        InputError: If the grid or a keyword cannot be used at any point, or ``out`` cannot be
            written.
        TooLargeError: If there are over 100,000 points.

    Warns:
        AoIWarning: If the sweep was interrupted, or some points failed or had warnings.

    Example:
        >>> import aoi_gym
        >>> rows = aoi_gym.sweep(aoi_gym.System(gamma=0.4, mu=0.2), {"mu": [0.1, 0.2]})
        >>> [(row["mu"], round(row["optimum"], 2), round(row["Zero-Wait-1"], 2)) for row in rows]
        [(0.1, 19.15, 19.5), (0.2, 9.79, 9.83)]
    """
    runner = _Runner(problem, grid, policies or {}, solve_keywords)
    if out is not None:
        if len(runner.grid) > 2:
            raise InputError(
                f"{len(runner.grid)} things are varied, and a figure shows two at most: vary "
                "fewer, or leave out the folder."
            )
        check_writable(*(Path(out, name) for name in FILES))

    points = runner.points()
    rows = []
    try:
        with delayed_bar("sweep", seconds=1) as show:
            for point in points:
                rows.append(runner.row(point))
                show(len(rows), len(points))
    except KeyboardInterrupt:
        if not rows:
            raise
        rows += [point | {"error": _NOT_REACHED} for point in points[len(rows) :]]
    keys = dict.fromkeys([*runner.grid, "optimum", *(key for row in rows for key in row)])
    ordered = sorted(keys, key=lambda key: key in _NOTES)
    rows = [{key: row.get(key) for key in ordered} for row in rows]

    # The files come first, since a user may have turned warnings into errors.
    if out is not None:
        _save(rows, runner, Path(out))
    _warn(rows, runner)
    return rows


def whole_sweep(problem: Problem, grid: Mapping[str, Iterable[Any]]) -> list[Row]:
    """``sweep`` as one step of a larger job, which Ctrl-C must stop too."""
    rows = sweep(problem, grid)
    if interruption(rows):
        raise KeyboardInterrupt
    return rows


def done_rows(rows: list[Row]) -> list[Row]:
    """The rows without those that Ctrl-C left undone."""
    return [row for row in rows if row.get("error") != _NOT_REACHED]


def interruption(rows: list[Row]) -> str:
    """How far a sweep got before Ctrl-C. Empty if it is whole."""
    done = len(done_rows(rows))
    return f"interrupted after {done:,} of {len(rows):,} points" if done < len(rows) else ""


def cost_names(row: Row, varied: Iterable[str]) -> list[str]:
    """The keys of a row that hold costs: the optimum's, the baselines' and the policies'."""
    others = {*varied, *_NOTES}
    return [key for key in row if key not in others and not key.startswith(("usage.", "price."))]


def _warn(rows: list[Row], runner: "_Runner") -> None:
    if how_far := interruption(rows):
        message = f"The sweep was {how_far}. Those are kept, and the others have no costs."
        warnings.warn(message, AoIWarning, stacklevel=3)
    done = done_rows(rows)
    # Whoever ignores the warnings of one solve about its cap means those of a sweep too.
    category = CapWarning if runner.categories == {CapWarning} else AoIWarning
    for note, verb, kind in ("warning", "had a warning", category), ("error", "failed", AoIWarning):
        if noted := [row for row in done if row.get(note)]:
            first = ", ".join(f"{name}={noted[0][name]!r}" for name in runner.grid)
            message = f"{len(noted):,} of {len(done):,} points {verb}, first at {first}: "
            warnings.warn(message + noted[0][note], kind, stacklevel=3)


def _save(rows: list[Row], runner: "_Runner", folder: Path) -> None:
    from aoi_gym.report import figures
    from aoi_gym.report.sweep_figure import sweep_figure

    table, *pictures = (folder / name for name in FILES)
    costs = cost_names(rows[0], runner.grid)
    shown = [row | {name: runner.terms.shown(row[name]) for name in costs} for row in rows]
    # The file shows what the figure does, and says so if that is not the costs.
    headings = {name: f"{name} (return)" for name in costs if runner.terms.is_return}
    lines = [{headings.get(key, key): cell for key, cell in row.items()} for row in shown]
    write_atomically(table, csv_text(lines))
    figure = sweep_figure(shown, list(runner.grid), costs, runner.cost_label())
    figure.axes[0].set_title(interruption(rows))
    for path in pictures:
        figures.save(figure, path, dpi=300)


class _Runner:
    """A sweep's arguments, checked, and the work at one point."""

    def __init__(
        self, problem: ProblemOrEnv, grid: Any, policies: Any, keywords: dict[str, Any]
    ) -> None:
        unknown = keywords.keys() - set(_SOLVE_KEYWORDS)
        if unknown:
            raise UnknownFieldError.of("sweep", min(unknown), _SOLVE_KEYWORDS)
        self.view = view_of(problem)
        self.grid = _checked_grid(grid)
        self.limits = keywords.pop("limits", None)
        self.keywords = {name: keywords.pop(name, None) for name in VARIED_KEYWORDS}
        self.options = checked_options(**keywords)

        fields = self.view.fields()
        self.fields = [name for name in self.grid if name in fields]
        self.varied_limits = [name for name in self.grid if name.startswith(LIMIT)]
        self.varied_keywords = self.grid.keys() & set(VARIED_KEYWORDS) - set(fields)
        for name in self.grid.keys() - {*fields, *self.varied_limits, *VARIED_KEYWORDS}:
            known = [*fields, f"{LIMIT}NAME", *VARIED_KEYWORDS]
            owner = self.view.name if self.view.labels else type(self.view.problem).__name__
            raise UnknownFieldError.of(owner, name, known)
        # This raises for any mistake in the objective that all points share.
        any_point = dict.fromkeys(self.grid, 0.5) | {"horizon": 1}
        self.terms = cost_terms(self._scorer(self.view, any_point))
        if "horizon" in self.varied_keywords and math.inf in self.grid["horizon"]:
            unlimited = self._scorer(self.view, any_point | {"horizon": math.inf})
            if cost_terms(unlimited) != self.terms:
                raise InputError(
                    f"{self.view.name} never ends, so a horizon of inf means its average cost, "
                    "which cannot stand beside totals: leave it out."
                )

        if not (isinstance(policies, Mapping) and all(map(callable, policies.values()))):
            raise InputError(
                f"policies is {policies!r:.60}: give a dict of names and functions, each from a "
                "problem to a policy."
            )
        for name in policies.keys() & {*self.grid, "optimum", *_NOTES}:
            raise InputError(f"A policy is named {name!r}, as another column is: rename it.")
        self.policies = policies
        self.categories: set[type] = set()
        self._latest: tuple[list[Any], View] = [], self.view

    def points(self) -> list[Row]:
        return [dict(zip(self.grid, each, strict=True)) for each in product(*self.grid.values())]

    def cost_label(self) -> str:
        if self.terms != CostTerms():
            return self.terms.name
        changes_cost = {"penalty", "request_cost"} & {*self.fields}
        return (
            "average age (slots)" if self.view.cost_is_age and not changes_cost else "average cost"
        )

    def row(self, point: Row) -> Row:
        row = dict(point)
        errors = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AoIWarning)
            # A user's model or policy may raise anything.
            try:
                scorer = self._scorer(self._view_at(point), point)
                found = self._add_references(row, scorer)
            except Exception as error:
                return row | {"error": _described(error)}
            for name, make_policy in self.policies.items():
                try:
                    result = evaluate(scorer, make_policy(scorer.view.problem))
                    row[name] = result.cost if result.feasible else None
                except Exception as error:
                    row[name] = None
                    errors.append(f"{name}: {_described(error)}")
        found += [each.message for each in caught]
        self.categories.update(map(type, found))
        notes = list(map(str, found))
        for key, messages in zip(_NOTES, (notes, errors), strict=True):
            if messages:
                row[key] = " ".join(dict.fromkeys(messages))
        return row

    def _view_at(self, point: Row) -> View:
        """Neighbouring points with the same fields share a view, and so its states."""
        values = [point[name] for name in self.fields]
        latest_values, view = self._latest
        if list(map(id, values)) != list(map(id, latest_values)):
            view = view_of(self.view.with_fields(**dict(zip(self.fields, values, strict=True))))
            self._latest = values, view
        return view

    def _scorer(self, view: View, point: Row) -> Scorer:
        limits = self.limits
        if self.varied_limits:
            varied = {name.removeprefix(LIMIT): point[name] for name in self.varied_limits}
            limits = {**(limits or {}), **varied}
        keywords = self.keywords | {name: point[name] for name in self.varied_keywords}
        return scorer_of(view, options=self.options, limits=limits, **keywords)

    def _add_references(self, row: Row, scorer: Scorer) -> list[Any]:
        """Add the optimum and the baselines to a row. Returns their warnings."""
        is_plain = scorer.objective == AVERAGE and self.options.method == "compact"
        if costs := is_plain and scorer.solver.quick_costs():
            row["optimum"], baselines, advice = costs
            row |= {self._key(row, name): cost for name, cost in baselines.items()}
            return as_warnings(advice)

        solution = scorer.solve()
        row["optimum"] = solution.cost
        for name in scorer.objective.limits:
            row[f"usage.{name}"] = solution.usage[name]
            row[f"price.{name}"] = solution.prices[name]
        for name, baseline in scorer.baselines.items():
            row[self._key(row, name)] = baseline.cost if baseline.feasible else None
        found = [*scorer.warnings(), *map(AoIWarning, scorer.evaluator.warnings)]
        if not (solution.exact or found):
            found.append(AoIWarning("Under 'optimum' is only a lower bound on it."))
        return found

    def _key(self, row: Row, baseline: str) -> str:
        is_taken = baseline in row or baseline in self.policies or baseline in _NOTES
        return f"{baseline} (baseline)" if is_taken else baseline


def _checked_grid(grid: Any) -> dict[str, list[Any]]:
    if not (isinstance(grid, Mapping) and grid and all(isinstance(name, str) for name in grid)):
        raise InputError(f'The grid is {grid!r:.60}: give a dict, such as {{"mu": [0.1, 0.2]}}.')
    checked = {}
    for name, values in grid.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        # One more than the limit is enough to refuse an endless iterator.
        listed = list(islice(values, MAX_POINTS + 1)) if is_list else []
        if not listed:
            raise InputError(
                f"The values of {name} are {values!r:.60}: give a list of one or more."
            )
        checked[name] = [each.item() if isinstance(each, np.generic) else each for each in listed]
    if math.prod(map(len, checked.values())) > MAX_POINTS:
        raise TooLargeError(f"The grid has over {MAX_POINTS:,} points: give fewer values.")
    return checked


def _described(error: Exception) -> str:
    is_ours = type(error).__module__.startswith("aoi_gym")
    return str(error) if is_ours else f"{type(error).__name__}: {error}"
