"""Keeps costs that grow without bound from drowning all that a learner has to tell apart."""

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.envs.scales import Survey, spread_of

# The mean and the spread of the survey's rewards leave out this costliest share of its steps.
TRIMMED_SHARE = 0.02
# Costs are measured in spreads above the mean. No step counts for more than this.
LIMIT = 1000
# From here on a step is very costly. If the step before was too, the rest of its cost counts only
# by its logarithm, and for no more than the second figure.
VERY_COSTLY = 20
MOST_LOGARITHM = 40


class CostLimit:
    """Limits the cost of each step of a ``ChoiceEnv``. Call it with their rewards and slots.

    An error that doubles in each slot soon costs 10^20, and one such step would outweigh all
    others. So a run of very costly steps is limited. A single one, such as a rare breakdown or a
    very slow reply, counts in full, since a policy must weigh it. No reward is ever lowered.

    Attributes:
        mean_reward: Of random play, for each slot, without its costliest steps.
        reward_spread: The standard deviation of the other steps' rewards about that mean. If that
            is 0, it is the survey's own.
    """

    def __init__(self, scales: Survey, num_envs: int) -> None:
        per_slot = scales.rewards / np.maximum(scales.durations, 1)
        kept = per_slot >= np.quantile(per_slot, TRIMMED_SHARE, method="lower")
        rewards = scales.rewards[kept]
        slots = scales.durations[kept]
        self.mean_reward = float(rewards.sum() / max(slots.sum(), 1))
        self.reward_spread = spread_of(rewards, self.mean_reward, slots) or scales.reward_spread
        self._was_costly = np.zeros(num_envs, bool)

    def __call__(self, rewards: Floats, slots: Floats) -> Floats:
        usual = self.mean_reward * slots
        excess = (usual - rewards) / self.reward_spread
        logarithm = np.minimum(np.arcsinh(np.maximum(excess - VERY_COSTLY, 0)), MOST_LOGARITHM)
        limits = np.where(self._was_costly, VERY_COSTLY + logarithm, LIMIT)
        self._was_costly = excess > VERY_COSTLY
        return np.maximum(rewards, usual - limits * self.reward_spread)
