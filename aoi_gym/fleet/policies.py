"""A fleet's reference policies. Each takes observations and ``action_masks``, and gives actions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.fleet.definition import Fleet, check_fleet
from aoi_gym.solution import Policy


def oldest_first(fleet: Fleet) -> Policy:
    """The fleet's baseline: ask the oldest member that may send. A tie goes to the first.

    Args:
        fleet: The fleet. For a model with no ages, its observation's first entry counts as one.

    Returns:
        A function from observations, shape (n, d), and their ``action_masks`` to n actions.

    Example:
        >>> from aoi_gym import Fleet, System, policies
        >>> policy = policies.oldest_first(Fleet([System(gamma=0.9, mu=0.8)] * 2))
        >>> policy([[3, 0, 0, 0, 7, 0, 0, 0]]).tolist()
        [2]
    """
    check_fleet(fleet)
    return _HighestAge(fleet, np.ones(len(fleet.members)))


def highest_weighted_age(fleet: Fleet) -> Policy:
    """Ask the member with the highest weight times age, of those that may send.

    Args:
        fleet: The fleet.

    Returns:
        A policy, as from ``oldest_first``.

    Example:
        >>> from aoi_gym import Fleet, System, policies
        >>> fleet = Fleet([System(gamma=0.9, mu=0.8)] * 2, weights=[5, 1])
        >>> policies.highest_weighted_age(fleet)([[3, 0, 0, 0, 7, 0, 0, 0]]).tolist()
        [1]
    """
    check_fleet(fleet)
    return _HighestAge(fleet, np.array(fleet.weights))


def round_robin(fleet: Fleet) -> Policy:
    """Ask the members in turn, and pass over any that may not send.

    Args:
        fleet: The fleet.

    Returns:
        A policy with memory: its method ``reset(n)`` starts n runs side by side.

    Example:
        >>> from aoi_gym import Fleet, System, policies
        >>> policy = policies.round_robin(Fleet([System(gamma=0.9, mu=0.8)] * 2))
        >>> [int(policy([[1, 0, 0, 0] * 2])[0]) for slot in range(3)]
        [1, 2, 1]
    """
    check_fleet(fleet)
    return _RoundRobin(fleet)


def highest_above(floor: float, priorities: Floats, action_masks: Bools | None) -> Any:
    """Ask the allowed member with the highest priority, or idle if none is above the floor."""
    if action_masks is not None:
        priorities = np.where(np.asarray(action_masks)[:, 1:], priorities, -np.inf)
    members = priorities.argmax(axis=1)
    return np.where(priorities[np.arange(len(members)), members] > floor, members + 1, 0)


@dataclass(frozen=True, eq=False)
class _HighestAge:
    fleet: Fleet
    factors: Floats

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Any:
        return highest_above(-np.inf, self.fleet._ages(observations) * self.factors, action_masks)


class _RoundRobin:
    def __init__(self, fleet: Fleet) -> None:
        self._count = len(fleet.members)
        self.reset(1)

    def reset(self, runs: int) -> None:
        self._next_members = np.zeros(runs, int)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Any:
        if len(observations) != len(self._next_members):
            self.reset(len(observations))
        waits = (np.arange(self._count) - self._next_members[:, None]) % self._count
        actions = highest_above(-np.inf, -waits.astype(float), action_masks)
        self._next_members = np.where(actions > 0, actions % self._count, self._next_members)
        return actions
