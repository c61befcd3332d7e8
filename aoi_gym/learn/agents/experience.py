"""A sample of an agent's training steps, from which its policy's fallback is made."""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.learn.agents.steps import Steps
from aoi_gym.learn.policies.fallback import NO_ESCAPE, Fallback, InnerPolicy

_SAMPLED_COPIES = 16
# A column has an escape action only if some action lets it drift in this share of the steps, and
# another lets it drift less often by this many standard errors.
_STALLING_SHARE = 0.8
_STANDARD_ERRORS = 3


class ExperienceSample:
    """Records every step of the first few copies.

    Args:
        surveyed: Observations from before the training, which count as familiar too.
        action_count: How many actions there are.
    """

    def __init__(self, surveyed: Floats, action_count: int) -> None:
        self._surveyed = surveyed
        self._action_count = action_count
        self._batches: list[Steps] = []

    def record(self, steps: Steps) -> None:
        self._batches.append(steps.at(np.arange(min(len(steps.actions), _SAMPLED_COPIES))))

    def with_fallback(self, policy: InnerPolicy) -> Fallback:
        """The policy, with the familiar ranges and the escape actions that the steps show."""
        met, escape_actions = self._surveyed, [NO_ESCAPE] * self._surveyed.shape[1]
        if self._batches:
            steps = Steps.joined(self._batches)
            self._batches = [steps]
            met = np.concatenate([met, steps.next_observations])
            escape_actions = _escape_actions(steps)
        return Fallback.around(policy, met, self._action_count, escape_action=escape_actions)


def _escape_actions(steps: Steps) -> list[int]:
    """For each column, the action under which it least often drifts upwards.

    A column drifts upwards in a step if it grows, while every entry that was 0 stays 0 and no
    other becomes 0. So a step that starts a request does not count, though the age grows.
    """
    before, after = steps.observations, steps.next_observations
    same_zeros = ((before == 0) == (after == 0)).all(axis=1, keepdims=True)
    drifted = (after > before) & same_zeros
    zero_counts = (before == 0).sum(axis=1)
    return [
        _least_drifting(steps.actions[nonzero], drifted[nonzero, column], zero_counts[nonzero])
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
