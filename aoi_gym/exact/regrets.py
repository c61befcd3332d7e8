"""Regret: Q*(s, a) − min Q*(s, ·), what one choice adds to the long-run total cost.

Its long-run mean under a policy is that policy's average cost less the optimum, unless the policy
lets an age grow without end, or the best cost depends on the start.
"""

from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.view import View
from aoi_gym.mdp.checked_policy import as_probabilities


def regret(system: Problem | View, observations: Any, actions: Any) -> Floats:
    """The regret of each action at each observation. ``actions`` is as a policy gives them.

    Under local information it is measured against the local optimum, from the observation alone.
    It is infinite for an action after which the best average cost is higher.
    """
    regrets = view_of(system).regrets(observations)
    given = np.full(len(regrets), actions) if np.ndim(actions) == 0 else actions
    probabilities = as_probabilities(
        given, np.asarray(observations), regrets.shape[1], "actions is"
    )
    return np.einsum("ij,ij->i", probabilities, np.where(probabilities > 0, regrets, 0))
