"""Backward induction: the least expected cost of a given number of steps.

With no steps left every value is 0, and with k left the values are the Bellman backup of those
with k − 1. They are computed again when they are asked for, so that few need be kept.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.checkpoints import Checkpoints
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.backup import Backup
from aoi_gym.mdp.solvers.values import are_least

# In operations on floats. That is a minute or two.
MAX_WORK = 1e11
# Among tied actions, an episode that has not ended in time counts as this many more steps.
_UNFINISHED = 1e9

# From the steps left to each pair's cost. While those do not change, it gives the same array.
CostsByStep = Callable[[int], Floats]


class _Stage(NamedTuple):
    """The optimal values with some steps left, and the costs of the step that gave them."""

    values: Floats
    costs: Floats | None


class Induction:
    """The optimum of an MDP with any number of steps left.

    Args:
        mdp: The problem.
        discount: 1 if there is none.
        costs: The costs, if they depend on the steps left.
        preferred: The action to take in each state if it ties. By default, one that ends the
            episode soonest, or else the first.
    """

    def __init__(
        self,
        mdp: MDP,
        discount: float,
        costs: CostsByStep | None = None,
        preferred: Ints | None = None,
    ) -> None:
        self.mdp = mdp
        self._pairs = mdp._pairs
        self._backup = Backup(self._pairs, discount)
        self._costs = costs
        self._preferred = preferred
        size = len(mdp.states)
        self._stages = Checkpoints(_Stage(np.zeros(size), None), self._next_stage, size)

    def check_work(self, steps: int) -> None:
        """Raise ``TooLargeError`` if so many steps would take too long."""
        most = int(MAX_WORK / self._backup.work)
        if steps > most:
            raise TooLargeError(
                f"horizon is {steps:,}, and backward induction on {len(self.mdp.states):,} states "
                f"takes at most {most:,} steps: give a lower one, or none."
            )

    def values(self, steps_left: int) -> Floats:
        return self._stages[steps_left].values

    def q_values(self, steps_left: int) -> Floats:
        """By pair."""
        pairs = self._pairs._replace(costs=self._costs_with(steps_left))
        return pairs.q_values(self.values(steps_left - 1), self._backup.discount)

    def actions(self, steps_left: int) -> Ints:
        """The optimal action in each state."""
        if self.mdp._terminal is not None:
            ranks = self._pair_lengths(self._lengths[steps_left - 1], steps_left)
        else:
            ranks = 2.0 * ~self._are_optimal(steps_left)
            if self._preferred is not None:
                ranks += self._pairs.actions != self._preferred[self._pairs.states]
        return self._pairs.actions[self._pairs.least(ranks)]

    def cost_of(self, probabilities: Floats, steps: int) -> float:
        """From the start, for a policy that has these probabilities at every step."""
        mdp = self.mdp
        chain = self._backup.discount * mdp._chain(probabilities)
        values = np.zeros(len(mdp.states))
        weights = probabilities[mdp.masks]
        for steps_left in range(1, steps + 1):
            costs = np.add.reduceat(weights * self._costs_with(steps_left), self._pairs.firsts[:-1])
            values = costs + chain @ values
        return float(mdp._at_start(values))

    def size(self, steps: int) -> float:
        """The optimum from the start with all signs dropped. Rounding errors are relative to it."""
        pairs = self._pairs
        sizes: Floats = np.zeros(len(self.mdp.states))
        for steps_left in range(1, steps + 1):
            absolute = pairs._replace(costs=np.abs(self._costs_with(steps_left)))
            best = pairs.least(self.q_values(steps_left))
            sizes = absolute.q_values(sizes, self._backup.discount)[best]
        return float(self.mdp._at_start(sizes))

    def _costs_with(self, steps_left: int) -> Floats:
        return self._costs(steps_left) if self._costs else self._pairs.costs

    def _next_stage(self, stage: _Stage, steps_left: int) -> _Stage:
        costs = self._costs_with(steps_left)
        backed = self._backup(stage.values, costs)
        # Costs that have stopped changing, and values that have too, never change again.
        has_settled = costs is stage.costs and backed.largest_change == 0
        return stage if has_settled else _Stage(backed.values, costs)

    def _are_optimal(self, steps_left: int) -> np.ndarray:
        return are_least(self._pairs, self.q_values(steps_left), self.values(steps_left - 1))

    @cached_property
    def _lengths(self) -> Checkpoints[Floats]:
        """By steps left and state, the fewest steps that an optimal policy expects to take."""
        is_live = ~self.mdp.terminal
        return Checkpoints(_UNFINISHED * is_live, self._next_lengths, len(is_live))

    def _next_lengths(self, lengths: Floats, steps_left: int) -> Floats:
        return np.minimum.reduceat(self._pair_lengths(lengths, steps_left), self._pairs.firsts[:-1])

    def _pair_lengths(self, next_lengths: Floats, steps_left: int) -> Floats:
        lengths = ~self.mdp.terminal[self._pairs.states] + self._pairs.transitions @ next_lengths
        return np.where(self._are_optimal(steps_left), lengths, np.inf)
