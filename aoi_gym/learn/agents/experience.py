"""A sample of an agent's training steps, from which its policy's fallback is made."""

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.envs.choices import ChoiceEnv
from aoi_gym.learn.policies.fallback import Fallback, InnerPolicy

_SAMPLED_COPIES = 16
# With fewer steps of either action, the sample does not tell which of them is a wait.
_LEAST_STEPS = 30
# Action 1 counts as the wait if its steps look like one this many times as often as action 0's.
_CLEAR_RATIO = 1.5


class ExperienceSample:
    """Records every step of the first few copies of a ``ChoiceEnv``.

    Args:
        envs: The env, before its first step.
        surveyed: Observations from before the training, which count as familiar too.
    """

    def __init__(self, envs: ChoiceEnv, surveyed: Floats) -> None:
        self._envs = envs
        self._surveyed = surveyed
        self._observations = [envs.observations[:_SAMPLED_COPIES].copy()]
        self._actions: list[Ints] = []

    def record(self, actions: Ints) -> None:
        """Note the step that the env has just taken with these actions."""
        self._actions.append(np.array(actions[:_SAMPLED_COPIES]))
        self._observations.append(self._envs.observations[:_SAMPLED_COPIES].copy())

    def with_fallback(self, policy: InnerPolicy) -> Fallback:
        """The policy, with the familiar ranges and the escape action that the steps show."""
        observations = np.concatenate([self._surveyed, *self._observations[1:]])
        action_count = self._envs.masks.shape[1]
        escape_action = self._escape_action()
        return Fallback.around(policy, observations, action_count, escape_action=escape_action)

    def _escape_action(self) -> int:
        """The action that ends a wait. It is 1, unless action 1 is clearly the wait itself.

        A step looks like a wait if something grows, nothing falls, and every 0 stays 0.
        """
        observations = np.stack(self._observations)
        before = observations[:-1]
        after = observations[1:]
        only_grew = (after > before).any(axis=2) & (after >= before).all(axis=2)
        same_zeros = ((before == 0) == (after == 0)).all(axis=2)
        waited = only_grew & same_zeros

        actions = np.reshape(self._actions, waited.shape)
        waited_after_0 = waited[actions == 0]
        waited_after_1 = waited[actions == 1]
        if min(len(waited_after_0), len(waited_after_1)) < _LEAST_STEPS:
            return 1
        return 0 if waited_after_1.mean() > _CLEAR_RATIO * waited_after_0.mean() else 1
