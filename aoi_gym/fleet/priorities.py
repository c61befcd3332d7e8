"""The actions of a fleet with several channels: a number for each member, its *priority*."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.mdp.compiling import kernel
from aoi_gym.solution import Policy


def highest_of(
    priorities: Floats, is_eligible: Bools, channels: int, above: float = -np.inf
) -> Bools:
    """In each row, the eligible members with the highest priorities that are above some number.

    Ties go to the first. Masking and choosing are compiled, as NumPy takes longer over them than
    over the sort.
    """
    given = np.asarray(priorities, np.float32 if priorities.dtype == np.float32 else np.float64)
    values, chosen = np.empty(given.shape, given.dtype), np.empty(given.shape, bool)
    _mask(given.ravel(), np.broadcast_to(is_eligible, given.shape).ravel(), above, values.ravel())
    _choose(values, np.sort(values, axis=1), channels, chosen)
    return chosen


@kernel
def _mask(priorities: Floats, is_eligible: Bools, above: float, values: Floats) -> None:
    for index in range(len(values)):
        priority = priorities[index]
        values[index] = priority if is_eligible[index] & (priority > above) else -np.inf


@kernel
def _choose(values: Floats, ranked: Floats, channels: int, chosen: Bools) -> None:
    members = values.shape[1]
    for row in range(len(values)):
        least = ranked[row, members - channels]
        # How many of the members that tie for the last channel get one.
        room = 0
        for place in range(members - channels, members):
            room += (ranked[row, place] == least) & (least > -np.inf)
        for member in range(members):
            wins_tie = (values[row, member] == least) & (room > 0)
            chosen[row, member] = (values[row, member] > least) | wins_tie
            room -= wins_tie


def asked_by(priorities: Floats, may_send: Bools, channels: int) -> Bools:
    """The members that some actions ask, shape (n, members)."""
    return highest_of(priorities, may_send, channels, above=0.0)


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
