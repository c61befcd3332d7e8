"""A policy beside the optimum and the baselines, and the optimum in words.

Each function takes a problem or its view. A user's model is enumerated for each new view, so a
caller that needs several of these functions should make the view once and pass that.
"""

from typing import TYPE_CHECKING, Any

from aoi_gym.exact.problems import Problem, criterion_of, view_of
from aoi_gym.exact.scorer import Criterion, Figures
from aoi_gym.report.figures import yardstick
from aoi_gym.report.policy import policy_report
from aoi_gym.report.text import Table, number, percent, score_text, threshold_text
from aoi_gym.solution import Policy, Solution
from aoi_gym.views.base import View

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation

# One policy's name, averages, gap and score, as they are written to JSON.
Row = dict[str, Any]


def reference_rows(problem: Problem | View | Criterion) -> list[Row]:
    """A row for the optimum and for each baseline, or none where there is no optimum."""
    criterion = criterion_of(problem)
    if criterion.solution() is None:
        return []
    return [_row(criterion, name, figures) for name, figures in criterion.references().items()]


def evaluation_row(problem: Problem | View | Criterion, name: str, result: "Evaluation") -> Row:
    """The row of an evaluated policy. Its name says so if the figures were simulated."""
    label = name if result.exact else f"{name} (simulated)"
    return _row(criterion_of(problem), label, result._figures())


def _row(criterion: Criterion, name: str, figures: Figures) -> Row:
    row = {"policy": name, **figures.averages.as_fields(), **criterion.gap_and_score(figures)}
    if criterion.discount < 1:
        row["discounted_cost"] = figures.cost
    if criterion.limits:
        row |= {"usage": dict(figures.usage), "feasible": figures.feasible}
    return row


def comparison_table(problem: Problem | View | Criterion, rows: list[Row]) -> Table:
    """The rows as a table, without the averages that this problem lacks or that repeat another."""
    criterion = criterion_of(problem)
    keys_by_heading = {
        "discounted cost": "discounted_cost",
        "average cost": "average_cost",
        "average age": "average_age",
        "requests/slot": "request_rate",
    }
    if criterion.view.cost_is_age:
        del keys_by_heading["average cost"]
    columns = {
        heading: [row[key] for row in rows]
        for heading, key in keys_by_heading.items()
        if any(row.get(key) is not None for row in rows)
    }
    for name in criterion.limits:
        if not (name == "send" and "send" in criterion.view.actions):
            columns[f"{name}/step"] = [row["usage"][name] for row in rows]

    lines = []
    for index, row in enumerate(rows):
        averages = [number(column[index]) for column in columns.values()]
        gap = "–" if row["gap"] is None else percent(row["gap"])
        if not row.get("feasible", True):
            gap = "over the limit"
        lines.append([row["policy"], *averages, gap, score_text(row["score"], row["score_error"])])
    note = _score_note(criterion, has_score=any(row["score"] is not None for row in rows))
    if any("±" in line[-1] for line in lines):
        note += " After ± is a score's standard error."
    solution = criterion.solution()
    if solution and not solution.exact:
        note += " A policy may be nearer the optimum than its gap to the lower bound says."
    if criterion.view.is_always_simulated:
        note += " The policies' figures are simulated."
    return Table(criterion.name, ["policy", *columns, "gap", "score"], lines, note)


def _score_note(criterion: Criterion, *, has_score: bool) -> str:
    baseline = criterion.view.baseline_name
    solution = criterion.solution()
    if solution is None:
        return "There is no gap or score, as the problem is past the solver's limits."
    if not criterion.view.baselines():
        if criterion.view.is_always_simulated:
            return "There is no score, as the baseline cannot be simulated for long enough."
        return "There is no score, as the model has no baselines."
    if criterion.best_baseline() is None:
        return f"There is no score, as no {baseline} keeps the limits."
    if criterion.is_baseline_lost_in_noise():
        return f"There is no score, as the best {baseline} cannot be told from the lower bound."
    if not has_score:
        return f"There is no score, as a {baseline} is optimal here."
    best = yardstick(solution.exact)
    return f"Score: 0 is the best {baseline}, and 1 the {best}. Gap: the cost above the {best}."


def limits_table(criterion: Criterion, solution: Solution) -> Table:
    rows = [
        [name, f"{limit:g}", number(solution.usage[name]), number(solution.prices[name])]
        for name, limit in criterion.limits.items()
    ]
    note = "A price is the cost saved for each unit by which its limit is raised."
    return Table("The limits", ["quantity", "limit", "used", "price"], rows, note)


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
