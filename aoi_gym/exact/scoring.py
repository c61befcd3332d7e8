"""The two ends of the score's scale: the best baseline, and the optimum."""

import math

from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.view import View


def best_baseline(problem: Problem | View) -> float | None:
    """The cost that has score 0, if there is one."""
    view = view_of(problem)
    costs = [each.cost for each in view.baselines().values()] if view.solution() else []
    return min(costs, default=None)


def gap_and_score(problem: Problem | View, cost: float) -> tuple[float | None, float | None]:
    view = view_of(problem)
    solution = view.solution()
    if solution is None:
        return None, None
    best, noise, baseline = solution.average_cost, view.noise(), best_baseline(view)
    excess = cost - best if abs(cost - best) > noise else 0.0
    gap = excess / abs(best) if abs(best) > noise else math.inf if excess else 0.0
    if baseline is None or baseline - best <= 10 * noise:
        return gap, None
    return gap, 0.0 if abs(cost - baseline) <= noise else 1 - excess / (baseline - best)
