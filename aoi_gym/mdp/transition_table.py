"""A finite problem as flat arrays, wherever it came from.

``explicit.mdp_of`` makes the solvers' matrices from this table, and ``playing.table_batch`` steps
copies of it in compiled code.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints


class TransitionTable(NamedTuple):
    """What each state shows and allows, and each outcome of each allowed action.

    An outcome ends the episode if its next state is terminal. Such a state allows only action 0,
    which stays in it and costs nothing. Where only some ways into a state end the episode, those
    lead to a terminal copy of it.

    Attributes:
        observations: Shape (states, d), float32. For an imported problem, one column of integers.
        masks: Shape (states, A), where A is the number of actions.
        starts: By state, the probability that a run starts there.
        terminal: By state, whether arriving there ends the episode.
        firsts: The outcomes of state s and action a are those from ``firsts[s·A + a]`` up to the
            next first. A masked action has none.
        targets: The next state of each outcome.
        probabilities: The probability of each outcome.
        costs: The cost of each outcome.
    """

    observations: np.ndarray
    masks: Bools
    starts: Floats
    terminal: Bools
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
