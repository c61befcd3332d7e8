"""A policy beside the optimum and the baselines, and the optimum in words."""

from typing import TYPE_CHECKING, Any

from aoi_gym.exact.scorer import Scorer
from aoi_gym.report.figures import yardstick
from aoi_gym.report.text import (
    PENALISED_NOTE,
    CostTerms,
    Table,
    number,
    percent,
    score_text,
    threshold_text,
)
from aoi_gym.solution import EPISODE_FIELDS, Solution

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation

# One policy's name, averages, gap and score, as they are written to JSON.
Row = dict[str, Any]


def cost_terms(scorer: Scorer) -> CostTerms:
    return CostTerms(scorer.objective.cost_key, scorer.view.has_rewards)


def reference_rows(scorer: Scorer) -> list[Row]:
    """A row for the optimum and for each baseline, or none where there is no optimum."""
    if scorer.solution() is None:
        return []
    rows = []
    for name, each in scorer.references().items():
        row = {"policy": name, **each.averages.as_fields(), **scorer.gap_and_score(each)}
        row[scorer.objective.cost_key] = each.cost
        if scorer.view.has_rewards:
            row["expected_return"] = 0.0 - each.cost
        if scorer.objective.limits:
            usage = {quantity: used.mean for quantity, used in each.usage.items()}
            row |= {"usage": usage, "feasible": each.feasible}
        rows.append(row)
    return rows


def evaluation_row(name: str, result: "Evaluation") -> Row:
    """The row of an evaluated policy. Its name says so if it was simulated."""
    return result.as_dict() | {"policy": name if result.exact else f"{name} (simulated)"}


def comparison_table(scorer: Scorer, rows: list[Row]) -> Table:
    """The rows as a table, without the averages that this problem lacks or that repeat another."""
    keys = dict.fromkeys([scorer.objective.cost_key, "average_cost", "average_age", "request_rate"])
    if scorer.view.cost_is_age:
        del keys["average_cost"]
    columns = {}
    for key in *keys, *EPISODE_FIELDS:
        terms = CostTerms(key, scorer.view.has_rewards and key.endswith("_cost"))
        if any(row.get(key) is not None for row in rows):
            columns[terms.name] = [terms.text(row.get(key)) for row in rows]
    for name in scorer.objective.limits:
        if not (name == "send" and "send" in scorer.view.actions):
            columns[f"{name}/step"] = [number(row["usage"][name]) for row in rows]

    lines = []
    for index, row in enumerate(rows):
        averages = [column[index] for column in columns.values()]
        gap, score = row.get("penalised_gap", row["gap"]), row.get("penalised_score", row["score"])
        gap_text = "–" if gap is None else percent(gap)
        if not row.get("feasible", True):
            gap_text = "over the limit" if gap is None else f"over the limit: {gap_text}"
        lines.append([row["policy"], *averages, gap_text, score_text(score, row["score_error"])])
    note = _score_note(scorer, has_score=any(row["score"] is not None for row in rows))
    if any(row.get("penalised_gap") is not None and not row["feasible"] for row in rows):
        note += f" {PENALISED_NOTE}"
    if any("±" in line[-1] for line in lines):
        note += " After ± is a score's standard error."
    solution = scorer.solution()
    if solution and not solution.exact:
        note += " A policy may be nearer the optimum than its gap to the lower bound says."
    if scorer.evaluator.is_always_simulated:
        note += " The policies' figures are simulated."
    return Table(scorer.name, ["policy", *columns, "gap", "score"], lines, note)


def _score_note(scorer: Scorer, *, has_score: bool) -> str:
    baseline = scorer.evaluator.baseline_name
    solution = scorer.solution()
    if solution is None:
        return "There is no gap or score, as there is no optimum to measure against."
    if not scorer.baselines:
        return f"There is no score, as {scorer.evaluator.no_baselines}."
    if scorer.best_baseline() is None:
        what = "keeps the limits" if scorer.objective.limits else "has a finite total"
        return f"There is no score, as no {baseline} {what}."
    if scorer.is_baseline_lost_in_noise():
        return f"There is no score, as the best {baseline} cannot be told from the lower bound."
    if not has_score:
        return f"There is no score, as a {baseline} is optimal here."
    best = yardstick(solution.exact)
    return f"Score: 0 is the best {baseline}, and 1 the {best}. Gap: the cost above the {best}."


def limits_table(scorer: Scorer, solution: Solution) -> Table:
    rows = [
        [name, f"{limit:g}", number(solution.usage[name]), number(solution.prices[name])]
        for name, limit in scorer.objective.limits.items()
    ]
    note = "A price is the cost saved for each unit by which its limit is raised."
    return Table("The limits", ["quantity", "limit", "used", "price"], rows, note)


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
