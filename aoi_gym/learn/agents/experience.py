"""A sample of an agent's training steps, from which its policy's fallback is made."""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.choices import ChoiceEnv
from aoi_gym.learn.policies.fallback import NO_ESCAPE, Fallback, InnerPolicy

_SAMPLED_COPIES = 16
# A column has an escape action only if some action lets it drift in this share of the steps, and
# another lets it drift less often by this many standard errors.
_STALLING_SHARE = 0.8
_STANDARD_ERRORS = 3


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
        escape_actions = self._escape_actions()
        return Fallback.around(policy, observations, action_count, escape_action=escape_actions)

    def _escape_actions(self) -> list[int]:
        """For each column, the action under which it least often drifts upwards.

        A column drifts upwards in a step if it grows, while every entry that was 0 stays 0 and no
        other becomes 0. So a step that starts a request does not count, though the age grows.
        """
        observations = np.stack(self._observations)
        column_count = observations.shape[-1]
        before = observations[:-1].reshape(-1, column_count)
        after = observations[1:].reshape(-1, column_count)
        same_zeros = ((before == 0) == (after == 0)).all(axis=1, keepdims=True)
        drifted = (after > before) & same_zeros
        zero_counts = (before == 0).sum(axis=1)
        actions = np.ravel(self._actions).astype(int)
        return [
            _least_drifting(actions[nonzero], drifted[nonzero, column], zero_counts[nonzero])
            for column, nonzero in enumerate(before.T != 0)
        ]


def _least_drifting(actions: Ints, drifted: Bools, zero_counts: Ints) -> int:
    """Compare the actions among steps that begin with equally many zeros, from the most down.

    The most zeros are where a policy stalls: the links are empty, and only the age still grows.
    """
    for zero_count in np.unique(zero_counts)[::-1]:
        alike = zero_counts == zero_count
        counts = np.bincount(actions[alike])
        tried = np.flatnonzero(counts)
        counts = counts[tried]
        shares = np.bincount(actions[alike], drifted[alike])[tried] / counts
        # No share has a greater standard error than this.
        errors = 0.5 / np.sqrt(counts)
        most = np.argmax(shares - errors)
        least = np.argmin(shares + errors)
        margin = _STANDARD_ERRORS * np.hypot(errors[most], errors[least])
        if shares[most] >= _STALLING_SHARE and shares[most] - shares[least] > margin:
            return int(tried[least])
    return NO_ESCAPE
