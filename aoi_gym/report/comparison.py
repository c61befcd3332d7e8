"""A policy beside the optimum and the baselines, and the optimum in words.

Each function takes a problem or its view. A user's model is enumerated for each new view, so a
caller that needs several of these functions should make the view once and pass that.
"""

from typing import TYPE_CHECKING, Any

from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.scoring import gap_and_score
from aoi_gym.exact.view import View
from aoi_gym.report.policy import policy_report
from aoi_gym.report.text import Table, number, percent, threshold_text
from aoi_gym.solution import Averages, Policy, Solution

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation

# One policy's name, averages, gap and score, as they are written to JSON.
Row = dict[str, Any]


def reference_rows(problem: Problem | View) -> list[Row]:
    """A row for the optimum and for each baseline, or none where there is no optimum."""
    view = view_of(problem)
    if view.solution() is None:
        return []
    return [_row(view, name, averages) for name, averages in view.references().items()]


def evaluation_row(problem: Problem | View, name: str, result: "Evaluation") -> Row:
    """The row of an evaluated policy. Its name says so if the figures were simulated."""
    label = name if result.exact else f"{name} (simulated)"
    return _row(view_of(problem), label, Averages.of(result))


def _row(view: View, name: str, averages: Averages) -> Row:
    gap, score = gap_and_score(view, averages.cost)
    return {"policy": name, **averages.as_fields(), "gap": gap, "score": score}


def comparison_table(problem: Problem | View, rows: list[Row]) -> Table:
    """The rows as a table, without the averages that this problem lacks or that repeat another."""
    view = view_of(problem)
    keys_by_heading = {
        "average cost": "average_cost",
        "average age": "average_age",
        "requests/slot": "request_rate",
    }
    if view.cost_is_age:
        del keys_by_heading["average cost"]
    headings = [heading for heading, key in keys_by_heading.items() if rows[0][key] is not None]

    lines = []
    for row in rows:
        averages = [number(row[keys_by_heading[heading]]) for heading in headings]
        gap = "–" if row["gap"] is None else percent(row["gap"])
        lines.append([row["policy"], *averages, gap, number(row["score"], 3)])
    note = _score_note(view, has_score=rows[0]["score"] is not None)
    return Table(view.name, ["policy", *headings, "gap", "score"], lines, note)


def _score_note(view: View, *, has_score: bool) -> str:
    if view.solution() is None:
        return "There is no gap or score, as the problem is past the solver's limits."
    if not view.baselines():
        return "There is no score, as the model has no baselines."
    if not has_score:
        return f"There is no score, as a {view.baseline_name} is optimal here."
    return f"Score: 0 is the best {view.baseline_name}, and 1 the optimum."


def policy_tables(
    problem: Problem | View, policy: Policy | None = None, result: "Evaluation | None" = None
) -> list[Table]:
    """What the optimum does, and beside it a policy with its evaluation."""
    return policy_report(view_of(problem)).tables(policy, result)


def local_rule(solution: Solution) -> list[str]:
    """The optimum under local information as steps to implement, or none for any other optimum."""
    if solution.waits is None:
        return []
    *first_waits, last_wait = (threshold_text(wait) for wait in solution.waits)
    if first_waits:
        listed = ", ".join(f"w({u}) = {wait}" for u, wait in enumerate(first_waits))
        waits = f"{listed}, and w(u) = {last_wait} for u ≥ {len(first_waits)}"
    else:
        waits = f"w(u) = {last_wait} for every u"
    return [
        f"1. With no request active, send once the age reaches {solution.thresholds[0]}. "
        "Then set u = 0.",
        "2. When a delivery leaves one request active, set u to the lesser of that request's age "
        "and the sink's new age.",
        "3. After either, wait w(u) slots and send a second request. If the update arrives "
        f"first, go to step 1. {waits}.",
    ]
