"""Regret: Q*(s, a) − min Q*(s, ·), what one choice adds to the long-run total cost.

Under a policy that keeps sending, its mean is the policy's average cost less the optimum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.two_way.observation import states_of
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System, check_system


def regret(system: System, observations: Any, actions: Any) -> Floats:
    """The regret of each action, or of each probability of sending, at each observation.

    Under local information it is measured against the local optimum, from the observation alone.
    """
    advantage = advantage_of(system)(observations)
    sends = np.asarray(actions, float)
    if sends.shape not in ((), advantage.shape) or not np.all((sends >= 0) & (sends <= 1)):
        raise InputError(
            f"actions is {actions!r:.60}: give {len(advantage)} numbers from 0 (idle) to 1 (send)."
        )
    return expected_regret(advantage, sends)


def advantage_of(system: System) -> Callable[[Any], Floats]:
    """The function from observations to Q*(send) − Q*(idle)."""
    check_system(system)
    optimum = optimum_of(system)
    if system.information == "full":
        return lambda observations: optimum.full.advantage_at(states_of(system, observations))
    if optimum.local is None:
        raise InputError(
            f"Regret needs the exact local optimum, and none is available ({system}): "
            "use K = 1, K = 2 with geometric rates of 0.03 or more, or information='full'."
        )
    return optimum.local.advantage_at


def expected_regret(advantage: Floats, sends: np.ndarray) -> Floats:
    return sends * np.maximum(advantage, 0) + (1 - sends) * np.maximum(-advantage, 0)
