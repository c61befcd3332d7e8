"""A policy beside the optimum and the baselines, and the optimum in words."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.scoring import gap_and_score
from aoi_gym.exact.view import View
from aoi_gym.report.text import Table, number, percent, situation, threshold_text
from aoi_gym.solution import Averages, Policy, Solution
from aoi_gym.two_way.system import System

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation

Row = dict[str, Any]


def reference_rows(problem: Problem | View) -> list[Row]:
    """The optimum and each baseline, or nothing where there is no optimum."""
    view = view_of(problem)
    found = view.references() if view.solution() else {}
    return [row_of(view, name, averages) for name, averages in found.items()]


def row_of(problem: Problem | View, name: str, averages: Averages) -> Row:
    gap, score = gap_and_score(problem, averages.cost)
    return {"policy": name, **averages.as_fields(), "gap": gap, "score": score}


def evaluation_row(problem: Problem | View, name: str, result: "Evaluation") -> Row:
    return row_of(problem, name if result.exact else f"{name} (simulated)", Averages.of(result))


def comparison_table(problem: Problem | View, rows: list[Row]) -> Table:
    view = view_of(problem)
    shown = {"average cost": "average_cost", "average age": "average_age"}
    if view.cost_is_age:
        del shown["average cost"]
    shown["requests/slot"] = "request_rate"
    shown = {title: key for title, key in shown.items() if rows[0][key] is not None}
    cells = [
        [
            row["policy"],
            *(number(row[key]) for key in shown.values()),
            "–" if row["gap"] is None else percent(row["gap"]),
            number(row["score"], 3),
        ]
        for row in rows
    ]
    note = f"Score: 0 is the best {view.baseline_name}, and 1 the optimum."
    if view.solution() is None:
        note = "There is no gap or score, as the problem is past the solver's limits."
    elif not view.baselines():
        note = "There is no score, as the model has no baselines."
    elif rows[0]["score"] is None:
        note = f"There is no score, as a {view.baseline_name} is optimal here."
    return Table(view.name, ["policy", *shown, "gap", "score"], cells, note)


def policy_tables(
    problem: Problem | View, policy: Policy | None = None, result: "Evaluation | None" = None
) -> list[Table]:
    """What the optimum does, and beside it a policy with its evaluation."""
    view: Any = view_of(problem)
    if not isinstance(view.problem, System):
        from aoi_gym.report import charts

        return charts.policy_tables(view, policy)
    return [thresholds_table(solution, result)] if (solution := view.solution()) else []


def thresholds_table(solution: Solution, learned: "Evaluation | None" = None) -> Table:
    optimal = "optimal" if solution.exact else "with full information"
    columns: dict[str, Mapping[int, Any]] = {optimal: solution.thresholds}
    notes = []
    if learned:
        columns = {"learned": learned.thresholds} | columns
        if not learned.threshold_form:
            notes.append(
                "The learned policy is not of threshold form: "
                "shown is the age by which it has sent half the time."
            )
    first, *later = solution.thresholds.values()
    if solution.system.age_cap is None and first and None in later:
        notes.append("'never' may stand for an age too high to find, or to affect the cost.")
    if not solution.threshold_form:
        notes.append("The optimum is not of threshold form: shown is the least age that sends.")
    rows = [
        [situation(updates)]
        + [threshold_text(each[updates]) if updates in each else "–" for each in columns.values()]
        for updates in solution.thresholds
    ]
    title = "Send once the newest sample is this old"
    return Table(title, ["request link idle", *columns], rows, " ".join(notes))


def local_rule(solution: Solution) -> list[str]:
    """The local optimum as steps to implement."""
    if solution.waits is None:
        return []
    waits = [threshold_text(wait) for wait in solution.waits]
    table = ", ".join(f"w({u}) = {wait}" for u, wait in enumerate(waits[:-1]))
    last = f"w(u) = {waits[-1]} for {f'u ≥ {len(waits) - 1}' if table else 'every u'}"
    return [
        f"1. With no request active, send once the age reaches {solution.thresholds[0]}. "
        "Then set u = 0.",
        "2. When a delivery leaves one request active, set u to the lesser of that request's age "
        "and the sink's new age.",
        "3. After either, wait w(u) slots and send a second request. If the update arrives "
        f"first, go to step 1. {table}{', and ' if table else ''}{last}.",
    ]
