"""Whether a policy can stop sending for good.

With no sends the links drain and the age grows, so every such run ends in the empty system at
ever higher ages, or at the cap. It is enough to ask the policy there.
"""

import numpy as np

from aoi_gym.arrays import Bools, Ints
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.solution import Policy
from aoi_gym.two_way.dynamics.observation import empty_states, observe
from aoi_gym.two_way.dynamics.slot import AGE, UPDATE_AGES
from aoi_gym.two_way.system import System

# A chance of sending below this, which is one send in a billion slots, counts as none.
_NEVER = 1e-9
# The oldest age that a float32 holds exactly, then younger ones for a policy that fails there.
_LAST_AGES = 2**24, 2**16, 2**12, 2**8
# So many slots in a row are asked about, as a policy may send only now and then, or by lot.
STRETCH = 8192


def can_stall(system: System, policy: Policy) -> bool:
    """Whether a policy without memory never sends again from some state, reachable or not."""
    checked_policy = CheckedPolicy(policy)
    for last in _LAST_AGES:
        try:
            return _is_silent_by(system, checked_policy, last)
        except (LookupError, ValueError, ArithmeticError):
            # A table that covers only the ages that its runs meet is still a fine policy.
            continue
    return False


def _is_silent_by(system: System, policy: CheckedPolicy, last: int) -> bool:
    # With no cap, a local controller never forgets the age that its last update arrived with.
    arrivals = np.ones(1, int)
    if system.information == "local" and system.age_cap is None:
        arrivals = np.union1d(np.arange(1, 65), np.geomspace(64, last // 2, 32).astype(int))
    stretch = last - np.arange(min(STRETCH, last // 2))
    suspects = arrivals[~_sends(system, policy, np.full(len(arrivals), last), arrivals)]
    return any(not _sends(system, policy, stretch, arrival).any() for arrival in suspects)


def _sends(system: System, policy: CheckedPolicy, ages: Ints, arrivals: Ints) -> Bools:
    """Whether it may send in the empty system, at these ages or at the cap."""
    states = empty_states(system, ages)
    if system.information == "local":
        states[:, UPDATE_AGES + system.packets] = system.age_cap or ages - arrivals
    states[:, AGE] = system.age_cap or ages
    return policy.send_probabilities(observe(system, states)) >= _NEVER
