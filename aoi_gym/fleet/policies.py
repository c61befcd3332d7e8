"""A fleet's reference policies. Each takes observations and ``action_masks``, and gives actions.

With several channels, each asks as many members as it can, and an action is a boolean for each.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import check_whole
from aoi_gym.fleet.definition import Fleet, check_fleet
from aoi_gym.fleet.priorities import highest_of
from aoi_gym.solution import Policy


def oldest_first(fleet: Fleet) -> Policy:
    """The fleet's baseline: ask the oldest member that may send. A tie goes to the first.

    Args:
        fleet: The fleet. For a model with no ages, its observation's first entry counts as one.

    Returns:
        A function from observations, shape (n, d), and their ``action_masks`` to n actions. With
        M channels it asks the M oldest, and an action is a boolean for each member.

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


def random_requests(fleet: Fleet, seed: int = 0) -> Policy:
    """The baseline of a fleet whose members have no ages: ask members that may send, at random.

    Args:
        fleet: The fleet.
        seed: For the policy's own draws.

    Returns:
        A policy, as from ``oldest_first``.

    Example:
        >>> from aoi_gym import Fleet, models, policies
        >>> fleet = Fleet([models.ThreeStateArm()] * 5, channels=2)
        >>> int(policies.random_requests(fleet)([[0, 1, 2, 1, 0]]).sum())
        2
    """
    check_fleet(fleet)
    return _AtRandom(fleet, np.random.default_rng([check_whole("seed", seed, 0), 7]))


def ask_highest(fleet: Fleet, priorities: Floats, action_masks: Bools | None) -> Any:
    """The actions that ask the allowed members with the highest priorities, but none with −∞."""
    if action_masks is not None:
        priorities = np.where(fleet._may_send(action_masks), priorities, -np.inf)
    if fleet.channels > 1:
        return highest_of(priorities, priorities > -np.inf, fleet.channels)
    members = priorities.argmax(axis=1)
    return np.where(priorities[np.arange(len(members)), members] > -np.inf, members + 1, 0)


@dataclass(frozen=True, eq=False)
class _HighestAge:
    fleet: Fleet
    factors: Floats

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Any:
        return ask_highest(self.fleet, self.fleet._ages(observations) * self.factors, action_masks)


@dataclass(frozen=True, eq=False)
class _AtRandom:
    fleet: Fleet
    generator: np.random.Generator

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Any:
        priorities = self.generator.random(self.fleet._by_member(observations).shape[:2])
        return ask_highest(self.fleet, priorities, action_masks)


@dataclass(frozen=True, eq=False)
class WhittlePolicy:
    """Asks by weight times index. ``indices_by_first_member`` has a function for each kind."""

    fleet: Fleet
    indices_by_first_member: dict[int, Any]

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Any:
        fleet = self.fleet
        parts = fleet._by_member(observations)
        indices = np.empty(parts.shape[:2])
        for first, index_of in self.indices_by_first_member.items():
            are_equal = fleet._firsts == first
            own = fleet._layout.own(first, parts[:, are_equal].reshape(-1, parts.shape[2]))
            indices[:, are_equal] = index_of(own).reshape(len(parts), -1)
        priorities = np.where(indices > 0, fleet._shares * indices, -np.inf)
        return ask_highest(fleet, priorities, action_masks)


class _RoundRobin:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.reset(1)

    def reset(self, runs: int) -> None:
        self._next_members = np.zeros(runs, int)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Any:
        if len(observations) != len(self._next_members):
            self.reset(len(observations))
        count = len(self._fleet.members)
        waits = (np.arange(count) - self._next_members[:, None]) % count
        actions = ask_highest(self._fleet, -waits.astype(float), action_masks)
        asked = actions if self._fleet.channels > 1 else actions[:, None] == 1 + np.arange(count)
        # The turn passes to the member after the last that was asked.
        self._next_members = (self._next_members + ((waits + 1) * asked).max(axis=1)) % count
        return actions
