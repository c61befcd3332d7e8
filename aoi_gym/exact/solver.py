"""``solve`` and ``build_mdp``, for any problem."""

import math
import warnings
from typing import TYPE_CHECKING

from aoi_gym.errors import AoIWarning, CapWarning, InputError, check_whole, is_number
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.view import View
from aoi_gym.solution import MAX_ITERATIONS, TOLERANCE, Solution

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP


def solve(
    system: Problem | View,
    method: str = "compact",
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Solution:
    """Find the least long-run cost from the start state, and a policy that attains it.

    Args:
        system: A ``System`` or a ``Model``.
        method: For a ``System``, ``"compact"`` takes any K, with or without a cap, and ``"rvi"``
            is the paper's algorithm on the paper's state, which needs a cap. A ``Model`` is solved
            by RVI, and then by policy iteration if that does not settle; ``"rvi"`` forbids that.
        tolerance: RVI stops when its bounds are this close.
        max_iterations: RVI raises ``ConvergenceError`` after this many steps.
    """
    view = view_of(system)
    if not (is_number(tolerance) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance is {tolerance!r}: give a number above 0.")
    solution = view.solve(method, tolerance, check_whole("max_iterations", max_iterations, 1))
    warn_about(view, solution)
    return solution


def build_mdp(system: Problem | View) -> "MDP":
    """Write out a model, or a system that has a cap and full information."""
    return view_of(system).mdp()


def warn_about(view: View, solution: Solution | None) -> None:
    """Warn of all that makes the optimum a poor yardstick."""
    if advice := view.cap_advice(quick=solution is None):
        warnings.warn(advice, CapWarning, stacklevel=3)
    if solution is None:
        note = f"There is no optimum to measure against, so no gap or score. {view.no_optimum}"
        warnings.warn(note, AoIWarning, stacklevel=3)
    elif not solution.exact:
        warnings.warn(view.why_only_a_bound(), AoIWarning, stacklevel=3)
