"""The actions of a fleet with several channels: a number for each member, its *priority*."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.solution import Policy


def highest_of(priorities: Floats, is_eligible: Bools, channels: int) -> Bools:
    """In each row, the eligible members that have the highest priorities. Ties go to the first."""
    values = np.where(is_eligible, priorities, -np.inf)
    least = np.sort(values, axis=1)[:, -channels, None]
    chosen = (values >= least) & is_eligible
    # Breaking ties is slow, so it is done only in the rows that have too many.
    rows = np.flatnonzero(np.count_nonzero(chosen, axis=1) > channels)
    is_above = values[rows] > least[rows]
    is_tied = chosen[rows] & ~is_above
    room = channels - is_above.sum(axis=1, keepdims=True)
    chosen[rows] = is_above | (is_tied & (is_tied.cumsum(axis=1) <= room))
    return chosen


def asked_by(priorities: Floats, may_send: Bools, channels: int) -> Bools:
    """The members that some actions ask, shape (n, members)."""
    return highest_of(priorities, may_send & (priorities > 0), channels)


def channel_counts(asked: Bools, channels: int) -> Floats:
    """How many channels idle, and then how many send for each member, shape (n, 1 + members).

    With one channel, those are the probabilities of its actions. So whatever is counted by action
    is counted by these.
    """
    return np.column_stack([channels - asked.sum(axis=1), asked]).astype(float)


def checked_priorities(answer: Any, shape: tuple[int, ...], source: str) -> Floats:
    """``source`` is the opening words of an error, such as "The policy returned"."""
    fix = f"as the fleet has several channels, give a number for each member, in shape {shape}"
    try:
        numbers = np.asarray(answer.detach() if hasattr(answer, "detach") else answer)
    except (TypeError, ValueError):
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{source} {answer!r:.60}: {fix}.")
    if numbers.shape != shape:
        raise InputError(f"{source} shape {numbers.shape}: {fix}.")
    if np.isnan(numbers).any():
        member = np.argwhere(np.isnan(numbers))[0, -1]
        raise InputError(f"{source} NaN for member {member}: give a number.")
    return numbers


class CheckedPriorities(CheckedPolicy):
    """A policy that returns priorities. Its ``channel_counts`` stand for the probabilities."""

    def __init__(self, channels: int, policy: Policy, steps_left: int | None = None) -> None:
        super().__init__(policy, steps_left)
        self._channels = channels

    def __call__(self, observations: Floats, masks: Bools) -> Floats:
        answer = self.answer(observations, masks)
        priorities = checked_priorities(answer, masks.shape, "The policy returned")
        return channel_counts(asked_by(priorities, masks, self._channels), self._channels)

    def at_choices(self, observations: Floats, masks: Bools) -> Floats:
        return self(observations, masks)

    def sample(self, probabilities: Floats, draws: Floats) -> Bools:
        return probabilities[:, 1:] > 0
