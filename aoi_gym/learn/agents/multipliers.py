"""Learning under limits, with a Lagrange multiplier for each.

The learner is charged the multiplier for each unit that it uses, and so has a problem with no
limits. A learner that explores does not use what its greedy policy would. So now and then that
policy plays a short trial, out of the same budget. A multiplier rises if the trial exceeded its
limit, and falls if it left room.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.envs.scales import Survey
from aoi_gym.learn.task import Task
from aoi_gym.mdp.checked_policy import CheckedPolicy

_Policy = TypeVar("_Policy")

# The trials are evenly spaced, and together take this share of the budget.
TRIALS = 30
TRIAL_SHARE = 0.15
TRIAL_COPIES = 16
# No trial is played in this first share of the budget, when the policy says little.
WARM_UP = 0.15
# A multiplier's logarithm moves by this much, times the share by which its limit is missed.
RATE = 0.5
# The result is one of the policies that were tried in this last share of the budget.
FINAL_SHARE = 0.4


class Multipliers:
    """Those of one task. If it has no limits, there are none, and nothing is played.

    Attributes:
        values: The charge for a unit of each limited quantity.
    """

    def __init__(self, task: Task, scales: Survey) -> None:
        self._task = task
        self._limits = np.array(list(task.limits.values()))
        self._is_finite = np.isfinite(self._limits)
        # At first, the charges vary about as much as the rewards do.
        spreads = scales.usage.std(axis=0)
        self.values = self._is_finite * scales.reward_spread / np.where(spreads > 0, spreads, 1)
        self._envs = task.make_choices(TRIAL_COPIES) if task.limits else None
        self._generator = np.random.default_rng([task.seed, 5])
        self._next_trial = round(WARM_UP * TRIALS)
        # Each policy that may be the result, and by how much it exceeded each limit.
        self._candidates: list[tuple[Any, Floats]] = []

    def update(self, make_policy: Callable[[], Any]) -> None:
        """Call this often. If a trial is due, it tries the policy and moves the multipliers."""
        steps, slots = self._task.steps, TRIAL_SHARE * self._task.steps / TRIALS
        if not self._envs or self._task.steps_used + 2 * slots < steps * self._next_trial / TRIALS:
            return
        if self._task.steps_used + slots > steps:
            return
        self._next_trial += 1
        policy = make_policy()
        used = self._usage_in_trial(self._envs, policy, slots)
        limits = np.where(self._is_finite, self._limits, used)
        sizes = np.maximum(np.abs(limits), np.abs(used))
        self.values *= np.exp(RATE * (used - limits) / np.where(sizes > 0, sizes, 1))
        if self._task.steps_used > (1 - FINAL_SHARE) * steps:
            self._candidates.append((policy, used - limits))

    def best(self, last_policy: _Policy) -> _Policy:
        """The late policy that came nearest to its limits, each miss times its multiplier.

        That is about what it loses, by leaving room or in the penalty for exceeding the limit.
        """
        if not self._candidates:
            return last_policy
        return min(reversed(self._candidates), key=lambda each: np.abs(each[1]) @ self.values)[0]

    def _usage_in_trial(self, envs: Any, policy: Any, slots: float) -> Floats:
        checked = CheckedPolicy(policy)
        used, first_slot = np.zeros(len(self.values)), envs.slots
        while envs.slots < first_slot + slots and envs.remaining:
            probabilities = checked(envs.observations, envs.masks)
            envs.step(checked.sample(probabilities, self._generator.random(envs.num_envs)))
            used += envs.usage.sum(axis=0)
        return used / max(envs.slots - first_slot, 1)
