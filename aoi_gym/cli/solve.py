"""``aoi-gym solve``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from aoi_gym.cli.options import (
    Discount,
    Horizon,
    Json,
    Limits,
    Scenario,
    SystemFlags,
    objective_keywords,
    parse_value,
    split_assignment,
    with_problem_flags,
)
from aoi_gym.cli.printing import print_json, print_table
from aoi_gym.cli.vary import run_sweep
from aoi_gym.errors import InputError

if TYPE_CHECKING:
    from aoi_gym.exact.scorer import Scorer
    from aoi_gym.solution import Solution

_VARY_HELP = (
    "Solve at many values of a field, of limit.NAME, discount or horizon, as in mu=0.1:0.9:9 or "
    "mu=0.1,0.2. Repeat for a second."
)
_THRESHOLDS_HELP = (
    "COLUMN=ACTION: also give the least value of the column that takes the action. Repeat for more."
)


@with_problem_flags
def solve(
    flags: SystemFlags,
    scenario: Scenario = None,
    method: Annotated[str, Option(help="compact, or rvi for the paper's algorithm.")] = "compact",
    limit: Limits = None,
    discount: Discount = None,
    horizon: Horizon = None,
    thresholds: Annotated[list[str] | None, Option(help=_THRESHOLDS_HELP)] = None,
    values: Annotated[bool, Option("--values", help="Also give the optimal values.")] = False,
    whittle: Annotated[bool, Option("--whittle", help="Also give the Whittle indices.")] = False,
    vary: Annotated[list[str] | None, Option(help=_VARY_HELP)] = None,
    out: Annotated[
        Path | None, Option(help="With --vary, a folder for a CSV and a figure.")
    ] = None,
    json: Json = False,
) -> None:
    """Print the exact optimum, its policy and the baselines."""
    objective = objective_keywords(limit, discount, horizon, scenario)
    if vary:
        if thresholds or values or whittle:
            raise InputError("--thresholds, --values and --whittle are for one point: drop --vary.")
        return run_sweep(flags, scenario, vary, out, as_json=json, method=method, **objective)
    if out:
        raise InputError(
            f"--out is '{out}', but only a sweep writes files: add --vary, or drop it."
        )
    along = [split_assignment("--thresholds", text, "COLUMN=ACTION") for text in thresholds or []]
    if json and len(along) > 1:
        raise InputError(f"--thresholds is given {len(along)} times: with --json, give it once.")
    # Bad flags are reported before the slow imports.
    problem = flags.problem(scenario)

    from aoi_gym.exact import indices, solving
    from aoi_gym.exact.problems import scorer_of
    from aoi_gym.report import by_state, comparison, structure

    scorer = scorer_of(problem, options=solving.checked_options(method), **objective)
    if whittle and (scorer.objective.horizon or scorer.view.ends):
        raise InputError("Whittle indices are for a problem that runs for ever: drop --whittle.")
    view = scorer.view
    solution = scorer.solve()
    solving.warn_of(*scorer.warnings(), *scorer.evaluator.warnings)
    # Each has its key in JSON, and an object that gives a table or plain data.
    extras: list[tuple[str, Any]] = []
    for pair in along:
        if solution.policy is None:
            raise InputError("The solution has no policy, so no thresholds: drop --thresholds.")
        column, action = (_name_or_index(text) for text in pair)
        table = structure.thresholds_along(view, solution.policy, column, action)
        extras.append(("thresholds_along", table))
    if values:
        extras.append(("values", by_state.values_table(view, solution)))
    if whittle:
        index = indices.whittle_indices(view, discount=discount)
        extras.append(("whittle", by_state.indices_table(view, index)))

    rows = comparison.reference_rows(scorer)
    if json:
        content = solution.as_dict() | {"baselines": rows}
        if scorer.objective.limits:
            content["random_choices"] = by_state.random_choices(view, solution).as_dict()
        print_json(content | {key: extra.as_dict() for key, extra in extras})
        return None
    print_table(comparison.comparison_table(scorer, rows))
    _print_policy(scorer, solution)
    for _, extra in extras:
        print_table(extra.table())
    if solution.method == "rvi":
        shown = comparison.cost_terms(scorer).shown
        low, high = sorted([shown(solution.lower_bound), shown(solution.upper_bound)])
        print(
            f"RVI took {solution.iterations:,} iterations. The optimum is between "
            f"{low:.10g} and {high:.10g}."
        )
    return None


def _name_or_index(text: str) -> str | int:
    value = parse_value(text)
    return value if isinstance(value, int) else text


def _print_policy(scorer: "Scorer", solution: "Solution") -> None:
    from aoi_gym.report import by_state, comparison
    from aoi_gym.report.policy import policy_report

    if scorer.objective.limits:
        print_table(comparison.limits_table(scorer, solution))
    if rule := comparison.local_rule(solution):
        print("The optimal rule, from what the controller knows:", *rule, sep="\n")
    else:
        for table in policy_report(scorer).solution_tables(solution):
            print_table(table)
    if (
        scorer.objective.limits
        and (choices := by_state.random_choices(scorer.view, solution)).count
    ):
        print_table(choices.table())
