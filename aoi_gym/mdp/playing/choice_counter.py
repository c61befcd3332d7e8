"""Counting a simulation's choices, state by state."""

import math

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.row_index import RowIndex


class ChoiceCounter:
    """Counts the actions that a simulation takes in each state. A state is a row of integers.

    Once it knows about ``max_states`` states, it passes over new ones.
    """

    def __init__(self, width: int, action_count: int, max_states: float = math.inf) -> None:
        self._index = RowIndex(width)
        self._weights: Floats = np.zeros((0, action_count))
        self._max_states = max_states

    def add(self, states: Ints, probabilities: Floats, weights: Floats) -> None:
        counted = weights > 0
        states = states[counted]
        by_action = weights[counted, None] * probabilities[counted]
        has_room = self._index.count + len(states) <= self._max_states
        numbers = self._index.add(states) if has_room else self._index.find(states)
        if self._index.count > len(self._weights):
            self._weights = np.pad(self._weights, [(0, self._index.count), (0, 0)])
        known = numbers >= 0
        np.add.at(self._weights, numbers[known], by_action[known])

    def totals(self) -> tuple[Ints, Floats, Floats]:
        """The states, each one's share of the slots, and the probability of each action there."""
        weights = self._weights[: self._index.count]
        shares = weights.sum(axis=1)
        return self._index.rows, shares, weights / shares[:, None]
