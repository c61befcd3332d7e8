"""A problem written out as sparse matrices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.enumeration import TransitionTable


class Pairs(NamedTuple):
    """One row for each state and allowed action. A state's rows begin at ``firsts[state]``."""

    firsts: Ints
    transitions: sparse.csr_array
    costs: Floats


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """The n states that can be reached from the start, which is state 0.

    Attributes:
        system: The system or model described.
        states: Shape (n, d): each state as the env's observation.
        transitions: An (n, n) CSR array for each action.
        costs: Shape (n, actions): the expected cost of the step.
        masks: Shape (n, actions): the allowed actions. A masked action has the row and the cost of
            the first allowed one, so a solver may ignore the masks.
    """

    system: Any
    states: Floats
    transitions: tuple[sparse.csr_array, ...]
    costs: Floats
    masks: Bools

    def __repr__(self) -> str:
        return f"<MDP with {len(self.states):,} states: {self.system}>"

    @cached_property
    def _pairs(self) -> Pairs:
        states, actions = np.nonzero(self.masks)
        rows = sparse.vstack(self.transitions, "csr")[actions * len(self.masks) + states]
        firsts = np.append(0, np.cumsum(self.masks.sum(axis=1)))
        return Pairs(firsts, rows, self.costs[self.masks])

    def _look_ahead(self, values: Floats, *, costs: bool = True) -> Floats:
        """Shape (n, actions): the cost plus the next state's value, infinite where masked."""
        found = np.full(self.masks.shape, np.inf)
        found[self.masks] = self._pairs.transitions @ values + costs * self._pairs.costs
        return found

    def _chain(self, probabilities: Floats) -> sparse.csr_array:
        """The Markov chain of the policy with these chances of each action in each state."""
        pairs = self._pairs
        mix = sparse.csr_array(
            (probabilities[self.masks], np.arange(len(pairs.costs)), pairs.firsts.copy())
        )
        mix.eliminate_zeros()
        return mix @ pairs.transitions


def mdp_of(model: Any, table: TransitionTable) -> MDP:
    size, count = table.masks.shape
    outcomes = table.probabilities, table.targets, table.firsts
    rows = sparse.csr_array(outcomes, shape=(size * count, size), copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    pair_of = np.repeat(np.arange(size * count), np.diff(table.firsts))
    costs = np.bincount(pair_of, table.probabilities * table.costs, size * count).astype(float)
    acts_as = np.where(table.masks, np.arange(count), table.masks.argmax(axis=1)[:, None])
    pairs = acts_as + count * np.arange(size)[:, None]
    transitions = tuple(rows[each] for each in pairs.T)
    return MDP(model, table.observations, transitions, costs[pairs], table.masks)
