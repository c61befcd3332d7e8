"""``solve``: the exact optimum, by the method that suits the system."""

import math
import warnings

from aoi_gym.errors import AoIWarning, InputError, check_whole, is_number
from aoi_gym.solution import Solution
from aoi_gym.two_way.cap import warn_if_cap_hides
from aoi_gym.two_way.optimum import find_optimum
from aoi_gym.two_way.system import System, check_system


def solve(
    system: System,
    method: str = "compact",
    *,
    tolerance: float = 1e-7,
    max_iterations: int = 50_000,
) -> Solution:
    """Find the least long-run cost of a system, and a policy that attains it.

    Args:
        system: The system to solve.
        method: ``"compact"`` takes any K, with or without a cap. ``"rvi"`` is the paper's
            algorithm on the paper's state, and needs a cap.
        tolerance: RVI stops when its bounds are this close.
        max_iterations: RVI raises ``ConvergenceError`` after this many steps.
    """
    check_system(system)
    if not (is_number(tolerance) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance is {tolerance!r}: give a number above 0.")
    max_iterations = check_whole("max_iterations", max_iterations, 1)
    if method == "compact":
        solution = find_optimum(system).solution
    elif method == "rvi":
        # Imported here, so that the default method starts without SciPy's sparse algebra.
        from aoi_gym.two_way.rvi_solver import solve_by_rvi

        solution = solve_by_rvi(system, tolerance, max_iterations)
    else:
        raise InputError(f"method is {method!r}: give 'compact' or 'rvi'.")
    warn_if_cap_hides(solution)
    warn_if_only_a_bound(solution)
    return solution


def warn_if_only_a_bound(solution: Solution) -> None:
    if not solution.exact:
        warnings.warn(
            f"No exact local optimum is available for this system ({solution.system}). "
            f"The full-information optimum, {solution.average_cost:.6g}, stands in as a lower "
            "bound.",
            AoIWarning,
            stacklevel=3,
        )
