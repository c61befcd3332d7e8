"""The policy that a discounted learner converges to."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from aoi_gym.errors import InputError, is_number
from aoi_gym.exact.solver import build_mdp
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.solution import Policy
from aoi_gym.two_way.system import System

__all__ = ["discounted_policy"]


def discounted_policy(system: System, discount: float) -> Policy:
    """The optimum for the discounted cost, by policy iteration on the explicit MDP."""
    if not (is_number(discount) and 0 < discount < 1):
        raise InputError(f"discount is {discount!r}: give a number between 0 and 1.")
    mdp = build_mdp(system)
    idle, send = mdp.transitions
    sends = mdp.masks[:, 1]
    while True:
        chosen = sparse.diags_array(1.0 * sends) @ send + sparse.diags_array(1.0 * ~sends) @ idle
        costs = np.where(sends, mdp.costs[:, 1], mdp.costs[:, 0])
        values = spsolve((sparse.eye_array(len(sends)) - discount * chosen).tocsc(), costs)
        advantage = mdp.costs[:, 1] - mdp.costs[:, 0] + discount * ((send - idle) @ values)
        # Keeping the old action on a tie is what makes the loop end.
        better = np.where(np.abs(advantage) > 1e-10 * np.abs(values), advantage < 0, sends)
        if np.array_equal(better, sends):
            return LookupPolicy(mdp.states, sends)
        sends = better
