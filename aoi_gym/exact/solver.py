"""``solve``, ``build_mdp`` and ``regret``, for any problem."""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import AoIWarning, CapWarning, InputError, check_whole, is_number
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.view import View
from aoi_gym.mdp.checked_policy import as_probabilities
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
    """Find the least long-run average cost from the start state, and a policy that attains it.

    Args:
        system: A ``System`` or a ``Model``.
        method: For a ``System``, ``"compact"`` takes any K, with or without an age cap. ``"rvi"``
            is relative value iteration (RVI) on the whole state, as in the paper, and needs a cap.
            By default a ``Model`` is solved by RVI, and then by policy iteration if that does not
            converge. ``"rvi"`` forbids the latter.
        tolerance: The most by which the answer may be above the true optimum, as a share of its
            own size. The compact method has no use for it.
        max_iterations: The most steps of RVI.

    Returns:
        A ``Solution``, with the cost, the policy, and bounds that hold the true optimum.

    Raises:
        InputError: If an argument cannot be used, or a model has a mistake.
        TooLargeError: If the problem is past a size limit.
        ConvergenceError: If the answer cannot be proved to be within the tolerance.

    Warns:
        CapWarning: If the age cap hides over 1% of the optimal age or cost.
        AoIWarning: If the answer is only a lower bound, or needs care in reading.

    Example:
        >>> import aoi_gym
        >>> best = aoi_gym.solve(aoi_gym.System(gamma=0.4, mu=0.4, packets=2))
        >>> round(best.average_cost, 4), best.thresholds
        (5.0671, {0: 1, 1: 2})
    """
    view = view_of(system)
    if not (is_number(tolerance) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance is {tolerance!r}: give a number above 0.")
    solution = view.solve(method, tolerance, check_whole("max_iterations", max_iterations, 1))
    warn_about(view, solution)
    return solution


def build_mdp(system: Problem | View) -> "MDP":
    """Write out a problem as a Markov decision process (MDP), in sparse matrices.

    Args:
        system: A ``Model``, or a ``System`` that has an age cap and full information.

    Returns:
        An ``MDP`` of the states that can be reached from the start.

    Raises:
        InputError: If a system has no cap or has local information, or a model has a mistake.
        TooLargeError: If there are too many states.

    Example:
        >>> import aoi_gym
        >>> mdp = aoi_gym.build_mdp(aoi_gym.System(gamma=0.4, mu=0.2, packets=2, age_cap=50))
        >>> mdp.states.shape, mdp.costs.shape
        ((23576, 7), (23576, 2))
    """
    return view_of(system).mdp()


def regret(system: Problem | View, observations: Any, actions: Any) -> Floats:
    """What each choice adds to the total cost in the long run: Q*(s, a) − min Q*(s, ·).

    An optimal action has a regret of 0. A policy's mean regret is its average cost less the
    optimum, unless it lets an age grow without end, or the best cost depends on the start. Under
    local information, regret is measured against the local optimum.

    Args:
        system: A ``System`` or a ``Model``.
        observations: Shape (n, d).
        actions: One action for all the observations, or what a policy would return for them.

    Returns:
        Shape (n,). It is infinite for an action after which the best average cost is higher.

    Raises:
        InputError: If an observation cannot occur, or the problem has no exact optimum.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=0.4, mu=0.2)
        >>> fresh_and_empty = [1, 0, 0, 0]
        >>> aoi_gym.regret(system, [fresh_and_empty] * 2, [0, 1]).round(2).tolist()
        [0.0, 1.57]
    """
    regrets = view_of(system).regrets(observations)
    count, action_count = regrets.shape
    answer = np.full(count, actions) if np.ndim(actions) == 0 else actions
    probabilities = as_probabilities(answer, np.asarray(observations), action_count, "actions is")
    # An action that is never taken adds nothing, even if its regret is infinite.
    return np.einsum("ij,ij->i", probabilities, np.where(probabilities > 0, regrets, 0))


def warn_about(view: View, solution: Solution | None) -> None:
    """Warn of all that makes the optimum a poor reference."""
    advice = view.cap_advice(quick=solution is None)
    if advice:
        warnings.warn(advice, CapWarning, stacklevel=3)
    if solution is None:
        note = f"There is no optimum to measure against, so no gap or score. {view.no_optimum}"
        warnings.warn(note, AoIWarning, stacklevel=3)
        return
    for caution in view.cautions(solution):
        warnings.warn(caution, AoIWarning, stacklevel=3)
