"""A sample of an agent's training steps, from which its policy's fallback is made."""

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.envs.choices import ChoiceEnv
from aoi_gym.learn.policies.fallback import NO_ESCAPE, Fallback, InnerPolicy

_SAMPLED_COPIES = 16
# With fewer steps of an action, the sample does not tell what it does.
_LEAST_STEPS = 30
# A column has an escape action only if it drifts this many times as often under some other.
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
        """The policy, with the familiar ranges and the escape actions that the steps show."""
        observations = np.concatenate([self._surveyed, *self._observations[1:]])
        action_count = self._envs.masks.shape[1]
        escape_actions = self._escape_actions(action_count)
        return Fallback.around(policy, observations, action_count, escape_action=escape_actions)

    def _escape_actions(self, action_count: int) -> list[int]:
        """For each column, the action under which it least often drifts upwards.

        A column drifts upwards in a step if it grows, while every entry that was 0 stays 0 and no
        other becomes 0. So a step that starts a request does not count, though the age grows.
        """
        observations = np.stack(self._observations)
        before = observations[:-1]
        after = observations[1:]
        same_zeros = ((before == 0) == (after == 0)).all(axis=2, keepdims=True)
        drifted = (after > before) & same_zeros

        actions = np.reshape(self._actions, drifted.shape[:2]).astype(int)
        tried = np.flatnonzero(np.bincount(actions.ravel(), minlength=action_count) >= _LEAST_STEPS)
        if len(tried) < 2:
            return [NO_ESCAPE] * drifted.shape[2]
        shares = np.array([drifted[actions == action].mean(axis=0) for action in tried])
        is_clear = shares.max(axis=0) > _CLEAR_RATIO * shares.min(axis=0)
        return np.where(is_clear, tried[shares.argmin(axis=0)], NO_ESCAPE).tolist()
