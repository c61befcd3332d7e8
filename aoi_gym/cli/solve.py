"""``aoi-gym solve``."""

from typing import Annotated

from typer import Option

from aoi_gym.cli.options import Json, Scenario, SystemFlags, with_problem_flags
from aoi_gym.cli.printing import print_json, print_table


@with_problem_flags
def solve(
    flags: SystemFlags,
    scenario: Scenario = None,
    method: Annotated[str, Option(help="compact, or rvi for the paper's algorithm.")] = "compact",
    json: Json = False,
) -> None:
    """Print the exact optimum, its policy and the baselines."""
    # Bad flags are reported before the slow imports.
    problem = flags.problem(scenario)

    from aoi_gym.exact import solver
    from aoi_gym.exact.problems import view_of
    from aoi_gym.report import comparison

    view = view_of(problem)
    solution = solver.solve(view, method)
    rows = comparison.reference_rows(view)
    if json:
        print_json(solution.as_dict() | {"baselines": rows})
        return
    print_table(comparison.comparison_table(view, rows))
    if rule := comparison.local_rule(solution):
        print("The optimal rule, from what the controller knows:", *rule, sep="\n")
    else:
        for table in comparison.policy_tables(view):
            print_table(table)
    if solution.method == "rvi":
        print(
            f"RVI took {solution.iterations:,} iterations. The optimum is between "
            f"{solution.lower_bound:.10g} and {solution.upper_bound:.10g}."
        )
