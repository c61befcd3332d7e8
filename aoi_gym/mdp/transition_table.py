"""A model's states and outcomes as flat arrays."""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints


class TransitionTable(NamedTuple):
    """Each state's observation and mask, and each outcome of each allowed action.

    State 0 is the start.

    Attributes:
        observations: Shape (states, d), float32.
        masks: Shape (states, A), where A is the number of actions.
        firsts: The outcomes of state s and action a are those from ``firsts[s·A + a]`` up to the
            next first. A masked action has none.
        targets: The next state of each outcome.
        probabilities: The probability of each outcome.
        costs: The cost of each outcome.
    """

    observations: Floats
    masks: Bools
    firsts: Ints
    targets: Ints
    probabilities: Floats
    costs: Floats

    def act_alike(self, first: int, second: int, groups: Ints) -> bool:
        """Whether two states look and behave the same, if the states of one group count as one."""
        of_first = self._describe(first, groups)
        of_second = self._describe(second, groups)
        return all(map(np.array_equal, of_first, of_second))

    def _describe(self, state: int, groups: Ints) -> list[np.ndarray]:
        action_count = self.masks.shape[1]
        firsts = self.firsts[state * action_count : (state + 1) * action_count + 1]
        outcomes = slice(firsts[0], firsts[-1])
        return [
            self.observations[state],
            np.diff(firsts),
            groups[self.targets[outcomes]],
            self.probabilities[outcomes],
            self.costs[outcomes],
        ]
