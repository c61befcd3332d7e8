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
    system = flags.problem(scenario)

    from aoi_gym.exact import solver
    from aoi_gym.report import comparison

    solution = solver.solve(system, method)
    rows = comparison.reference_rows(system)
    if json:
        print_json(solution.as_dict() | {"baselines": rows})
        return
    print_table(comparison.comparison_table(system, rows))
    if rule := comparison.local_rule(solution):
        print("The optimal rule, from what the controller knows:", *rule, sep="\n")
    else:
        for table in comparison.policy_tables(system):
            print_table(table)
    if solution.method == "rvi":
        print(
            f"RVI took {solution.iterations:,} iterations. The optimum is between "
            f"{solution.lower_bound:.9f} and {solution.upper_bound:.9f}."
        )
