"""``whittle_indices``, for any problem with two actions, and the policy that they give a fleet."""

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.exact.index_table import WhittleIndices
from aoi_gym.exact.problems import ProblemOrEnv, solver_of
from aoi_gym.fleet.definition import Fleet, check_fleet
from aoi_gym.fleet.policies import WhittlePolicy
from aoi_gym.solution import Policy
from aoi_gym.views.base import View


def whittle_indices(
    problem: ProblemOrEnv | View, *, discount: float | None = None
) -> WhittleIndices:
    """Find each state's Whittle index: the price of action 1 at which both actions tie there.

    The price is added to the cost of each step that takes action 1, and the aim is the least
    average or discounted cost. Above a state's index, action 0 is optimal. So where several
    problems compete for action 1, it is a good rule to give it to the one with the highest index.

    Args:
        problem: A ``System``, or a ``Model`` with two actions.
        discount: As in ``solve``. For a rested arm, the result is then its Gittins indices.

    Returns:
        A function from observations, shape (n, d), to indices, shape (n,). An index is −∞ where
        action 1 is masked or never better, and +∞ where action 0 is. The function's attribute
        ``indexable`` is False if, in some state, action 1 is better again at a higher price.

    Raises:
        InputError: If there are not two actions, or the observation does not show the state.
        TooLargeError: If the problem is past a size limit.
        ConvergenceError: If rounding hides an index.

    Warns:
        AoIWarning: If the problem is not indexable, or is a rested arm: one that action 0 leaves
            where it is, so that the average cost cannot rank its states.

    Example:
        >>> import aoi_gym
        >>> index = aoi_gym.whittle_indices(aoi_gym.System(gamma=0.4, mu=0.2))
        >>> index.indexable, index([[2, 0, 0, 0], [3, 0, 0, 0]]).round(2).tolist()
        (True, [-2.3, 5.76])
    """
    from aoi_gym.exact.objectives.discounted import Discounted

    solver = solver_of(problem)
    if solver.ends:
        raise InputError(
            f"{solver.name} ends, and Whittle indices are for a problem that does not."
        )
    if len(solver.actions) != 2:
        raise InputError(
            f"{solver.name} has {len(solver.actions)} actions, and Whittle indices compare two: "
            "give a problem with two."
        )
    return WhittleIndices(solver, 1.0 if discount is None else Discounted(discount).discount)


def highest_whittle_index(fleet: Fleet) -> Policy:
    """Ask the members with the highest Whittle index times weight, of those above 0.

    The index policy that ``solve`` returns values every request at the bound's price. A Whittle
    index is the price at which a member, alone, would just stop asking. The two mostly agree.

    Args:
        fleet: The fleet. ``whittle_indices`` must take each of its members.

    Returns:
        A policy, as from ``oldest_first``.

    Example:
        >>> from aoi_gym import Fleet, models, policies
        >>> fleet = Fleet([models.ThreeStateArm()] * 4, channels=3)
        >>> policies.highest_whittle_index(fleet)([[2, 1, 2, 0]]).tolist()
        [[False, True, False, True]]
    """
    check_fleet(fleet)
    firsts = np.unique(fleet._firsts).tolist()
    return WhittlePolicy(fleet, {first: whittle_indices(fleet.members[first]) for first in firsts})
