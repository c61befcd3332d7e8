"""``solve``, ``build_mdp`` and ``regret``, for any problem."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Floats, mean_over_actions
from aoi_gym.errors import AoIWarning, InputError, check_whole, is_number
from aoi_gym.exact.problems import ProblemOrEnv, objective_of, scorer_of, solver_of, view_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.mdp.checked_policy import as_probabilities
from aoi_gym.solution import MAX_ITERATIONS, TOLERANCE, Solution, SolverOptions
from aoi_gym.views.base import View

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP


def solve(
    system: ProblemOrEnv | View,
    method: str = "compact",
    *,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    limits: Mapping[str, float] | None = None,
    discount: float | None = None,
    horizon: float | None = None,
) -> Solution:
    """Find the least cost from the start, and a policy that attains it.

    That is the long-run average cost, or for a problem that ends, the expected total cost of an
    episode. ``limits``, ``discount`` and ``horizon`` state other objectives.

    Args:
        system: A ``System``, a ``Model``, or an env that ``from_gymnasium`` takes. For a ``Fleet``,
            the result is a lower bound, its price, and the index policy.
        method: For a ``System``, ``"compact"`` takes any K, with or without an age cap. ``"rvi"``
            is relative value iteration (RVI) on the whole state, as in the paper, and needs a cap.
            By default a ``Model`` is solved by RVI, and then by policy iteration if that does not
            converge. ``"rvi"`` forbids the latter.
        tolerance: The most by which the answer may be above the true optimum, as a share of its
            own size. The compact method has no use for it.
        max_iterations: The most steps of RVI.
        limits: The most that some long-run averages may be, as in ``{"send": 0.05}``. An action's
            name limits its share of the steps. Any other name is one from ``Model.usage``. The
            policy may then be randomised, and the solution has each limit's usage and price.
        discount: A number between 0 and 1. With it, the aim is the least expected sum of
            discountᵗ · cost over the steps t = 0, 1, … It cannot be given with ``limits``.
        horizon: With it, the aim is the least expected cost of the first so many steps, discounted
            if there is a discount too. By default it is the problem's time limit, which
            ``math.inf`` lifts. It cannot be given with ``limits``.

    Returns:
        A ``Solution``, with the cost, the policy, and bounds that hold the true optimum.

    Raises:
        InputError: If an argument cannot be used, a model has a mistake, no policy can keep the
            limits, or the least total cost is not finite.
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
        >>> frugal = aoi_gym.solve(aoi_gym.System(gamma=0.4, mu=0.4), limits={"send": 0.1})
        >>> round(frugal.average_cost, 4), round(frugal.prices["send"], 2)
        (7.2105, 47.9)
    """
    options = checked_options(method, tolerance, max_iterations)
    view = view_of(system)
    solver = solver_of(view)
    objective = objective_of(view, limits, discount, horizon)
    solution = objective.solve(solver, options)
    warn_of(*objective.warnings(solver, solution))
    return solution


def build_mdp(system: ProblemOrEnv | View) -> "MDP":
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
    return solver_of(system).mdp()


def regret(
    system: ProblemOrEnv | View | Scorer,
    observations: Any,
    actions: Any,
    *,
    limits: Mapping[str, float] | None = None,
    discount: float | None = None,
    horizon: float | None = None,
    steps_left: Any = None,
) -> Floats:
    """What each choice adds to the total cost: Q*(s, a) − min Q*(s, ·).

    An optimal action has a regret of 0. A policy's mean regret is its average cost less the
    optimum, unless it lets an age grow without end, or the best cost depends on the start. Under
    local information, regret is measured against the local optimum. With a discount, a horizon or
    an end, it is the expected sum of the regrets that makes up the distance to the optimum.

    Args:
        system: A ``System`` or a ``Model``.
        observations: Shape (n, d).
        actions: One action for all the observations, or what a policy would return for them.
        limits: As in ``solve``. Each step's cost then includes what it uses up, at the prices.
        discount: As in ``solve``.
        horizon: As in ``solve``.
        steps_left: With a horizon: one number, or one for each row. By default, the horizon.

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
    scorer = scorer_of(system, limits=limits, discount=discount, horizon=horizon)
    regrets = scorer.regrets(observations, steps_left)
    count, action_count = regrets.shape
    answer = np.full(count, actions) if np.ndim(actions) == 0 else actions
    probabilities = as_probabilities(answer, np.asarray(observations), action_count, "actions is")
    return mean_over_actions(probabilities, regrets)


def checked_options(
    method: str = "compact", tolerance: float = TOLERANCE, max_iterations: int = MAX_ITERATIONS
) -> SolverOptions:
    if method not in ("compact", "rvi"):
        raise InputError(f"method is {method!r}: leave it out, or give 'compact' or 'rvi'.")
    if not (is_number(tolerance) and 0 < tolerance < math.inf):
        raise InputError(f"tolerance is {tolerance!r}: give a number above 0.")
    return SolverOptions(method, tolerance, check_whole("max_iterations", max_iterations, 1))


def warn_of(*messages: AoIWarning | str) -> None:
    """Warn the caller of a public function. An empty message is no warning."""
    for message in filter(None, messages):
        warnings.warn(message, AoIWarning, stacklevel=3)
