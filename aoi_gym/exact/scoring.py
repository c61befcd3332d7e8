"""The gap and the score, which measure a cost against the optimum and the best baseline."""

import math

from aoi_gym.errors import ConvergenceError
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.view import View


def best_baseline(problem: Problem | View) -> float | None:
    """The cost that has score 0, if there is one."""
    view = view_of(problem)
    if view.solution() is None:
        return None
    costs = [averages.cost for averages in view.baselines().values()]
    if not costs:
        return None
    check_not_below_optimum(view, min(costs))
    return min(costs)


def gap_and_score(problem: Problem | View, cost: float) -> tuple[float | None, float | None]:
    """The gap and the score of a cost. ``Evaluation`` says what they mean, and when they exist."""
    view = view_of(problem)
    solution = view.solution()
    if solution is None:
        return None, None
    optimum = solution.average_cost
    resolution = view.cost_resolution()

    excess = cost - optimum if abs(cost - optimum) > resolution else 0.0
    if excess == 0:
        gap = 0.0
    elif abs(optimum) > resolution:
        gap = excess / abs(optimum)
    else:
        gap = math.inf

    baseline = best_baseline(view)
    if baseline is None or baseline - optimum <= 10 * resolution:
        return gap, None
    if abs(cost - baseline) <= resolution:
        return gap, 0.0
    return gap, 1 - excess / (baseline - optimum)


def check_not_below_optimum(view: View, exact_cost: float) -> None:
    """Raise if a policy's exact cost is clearly below the optimum, as one of them must be wrong."""
    solution = view.solution()
    if solution is None:
        return
    shortfall = solution.lower_bound - exact_cost
    if shortfall > 1e-6 * abs(solution.lower_bound) + view.cost_resolution():
        raise ConvergenceError(
            f"A policy's exact cost, {exact_cost:.9g}, is below the optimum, "
            f"{solution.average_cost:.9g} ({view.name}), so one of the two is wrong. That is a "
            "fault in aoi-gym: please report it, with the problem and the policy."
        )
