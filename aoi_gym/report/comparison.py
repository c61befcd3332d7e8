"""A policy beside the optimum and the baselines, and the optimum in words."""

from collections.abc import Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from aoi_gym.exact.scoring import gap_and_score, zero_waits
from aoi_gym.report.text import Table, number, percent, situation, threshold_text, thresholds_text
from aoi_gym.solution import Averages, Solution
from aoi_gym.two_way import policies
from aoi_gym.two_way.compact import threshold_averages
from aoi_gym.two_way.compact_model import NEVER
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System, cost_is_age, with_fields

if TYPE_CHECKING:
    from aoi_gym.exact.evaluation import Evaluation

Row = dict[str, Any]


@lru_cache(maxsize=8)
def reference_rows(system: System) -> list[Row]:
    """The optimum and each baseline, all under the system's own cap."""
    optimum = optimum_of(system)
    solution = optimum.solution
    best = Averages.of(solution)
    found = {"optimum" if solution.exact else "lower bound (full information)": best}
    if system.information == "local" and system.packets > 1 and solution.exact:
        found["optimum with full information"] = optimum.full.averages
    varies = any(isinstance(each, dict) for each in solution.thresholds.values())
    if varies and system.information == "full":
        rule = policies.best_threshold(system).thresholds
        ages = [NEVER if age is None else age for age in rule.values()]
        name = f"best thresholds ({thresholds_text(rule)})"
        found[name] = threshold_averages(optimum.full.model, ages)
    for packets, averages in enumerate(zero_waits(system), 1):
        found[f"Zero-Wait-{packets}"] = averages
    single = optimum_of(with_fields(system, packets=1, information="full"))
    if beta := single.solution.thresholds[0]:
        found[f"Wait-1 (β = {beta})"] = single.full.averages
    return [row_of(system, name, averages) for name, averages in found.items()]


def row_of(system: System, name: str, averages: Averages) -> Row:
    gap, score = gap_and_score(system, averages.cost)
    return {"policy": name, **averages.as_fields(), "gap": gap, "score": score}


def evaluation_row(system: System, name: str, result: "Evaluation") -> Row:
    averages = Averages.of(result)
    return row_of(system, name if result.exact else f"{name} (simulated)", averages)


def comparison_table(system: System, rows: list[Row]) -> Table:
    shown = {"average cost": "average_cost", "average age": "average_age"}
    if cost_is_age(system):
        del shown["average cost"]
    shown["requests/slot"] = "request_rate"
    cells = [
        [
            row["policy"],
            *(number(row[key]) for key in shown.values()),
            percent(row["gap"]),
            number(row["score"], 3),
        ]
        for row in rows
    ]
    note = "Score: 0 is the best zero-wait policy, and 1 the optimum."
    if rows[0]["score"] is None:
        note = "There is no score, as zero-wait is optimal here."
    return Table(str(system), ["policy", *shown, "gap", "score"], cells, note)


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
