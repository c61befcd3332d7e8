"""The policy that a discounted learner converges to."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError, is_number
from aoi_gym.exact.solver import build_mdp
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.solution import Policy
from aoi_gym.two_way.system import System

__all__ = ["discounted_policy"]


def discounted_policy(system: System, discount: float) -> Policy:
    """Find the policy with the least discounted cost, by policy iteration.

    The discounted cost is the expected sum of discountᵗ · cost over the slots t = 0, 1, … Most RL
    algorithms minimise that, whereas ``aoi_gym.solve`` minimises the average cost. So this is the
    policy that such an algorithm would reach with endless data.

    Args:
        system: A ``System`` with an age cap and full information.
        discount: How much a slot counts beside the one before it, above 0 and below 1.

    Returns:
        A function from observations, shape (n, d), to actions, shape (n,): 1 sends and 0 waits.

    Raises:
        InputError: If the discount is out of range, or the system has no cap or local information.

    Example:
        A low discount is too impatient to wait. The average age is least with a threshold of 8.

        >>> import aoi_gym
        >>> from aoi_gym.teach.discounting import discounted_policy
        >>> system = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
        >>> aoi_gym.evaluate(system, discounted_policy(system, 0.7)).thresholds
        {0: 1}
    """
    if not (is_number(discount) and 0 < discount < 1):
        raise InputError(f"discount is {discount!r}: give a number between 0 and 1.")
    mdp = build_mdp(system)
    if len(mdp.transitions) != 2:
        raise InputError(f"The problem has {len(mdp.transitions)} actions: give a System.")
    idle, send = mdp.transitions

    # The first policy sends wherever it may.
    sends = mdp.masks[:, 1]
    while True:
        values = _discounted_values(mdp, sends, discount)
        # This is Q(s, send) − Q(s, idle).
        difference = mdp.costs[:, 1] - mdp.costs[:, 0] + discount * ((send - idle) @ values)
        # Keeping the old action on a tie is what makes the loop end.
        is_tie = np.abs(difference) <= 1e-10 * np.abs(values)
        improved = np.where(is_tie, sends, difference < 0)
        if np.array_equal(improved, sends):
            return LookupPolicy(mdp.states, sends)
        sends = improved


def _discounted_values(mdp: MDP, sends: Bools, discount: float) -> Floats:
    """Solve V = C + discount · P V, for the policy that sends in the states marked by ``sends``."""
    idle, send = mdp.transitions
    sending_rows = sparse.diags_array(sends.astype(float))
    idling_rows = sparse.diags_array((~sends).astype(float))
    transitions = sending_rows @ send + idling_rows @ idle
    costs = np.where(sends, mdp.costs[:, 1], mdp.costs[:, 0])
    return spsolve((sparse.eye_array(len(sends)) - discount * transitions).tocsc(), costs)
