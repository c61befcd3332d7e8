"""A problem written out as sparse matrices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Bools, Floats, Ints, effective_actions
from aoi_gym.mdp.transition_table import TransitionTable


class Pairs(NamedTuple):
    """The allowed pairs of a state and an action, in order of state. Solvers work on these.

    Attributes:
        firsts: The pairs of state s are those from ``firsts[s]`` up to ``firsts[s + 1]``.
        states: The state of each pair.
        actions: The action of each pair.
        transitions: Shape (pairs, n): the probability of each next state.
        costs: The expected cost of each pair.
    """

    firsts: Ints
    states: Ints
    actions: Ints
    transitions: sparse.csr_array
    costs: Floats


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """A Markov decision process (MDP) as arrays, for a solver of your own. ``build_mdp`` makes it.

    It holds the n states that can be reached from the start, which is state 0.

    Attributes:
        system: The system or model described.
        states: Shape (n, d): each state as the env's observation.
        transitions: For each action, an (n, n) SciPy CSR array of transition probabilities.
        costs: Shape (n, actions): the expected cost of the step.
        masks: Shape (n, actions): the allowed actions. A masked action has the row and the cost of
            the first allowed one, so a solver may ignore the masks.

    Example:
        >>> import aoi_gym
        >>> mdp = aoi_gym.build_mdp(aoi_gym.System(gamma=0.8, mu=0.9, age_cap=10))
        >>> idle, send = mdp.transitions
        >>> mdp.states[0].tolist(), mdp.costs[0].tolist(), float(send[[0]].sum())
        ([1.0, 0.0, 0.0, 0.0], [2.0, 2.0], 1.0)
    """

    system: Any
    states: Floats
    transitions: tuple[sparse.csr_array, ...]
    costs: Floats
    masks: Bools
    # By state, the probability of starting there. None is state 0.
    _starts: Floats | None = None

    def __repr__(self) -> str:
        return f"<MDP with {len(self.states):,} states: {self.system}>"

    @cached_property
    def _pairs(self) -> Pairs:
        states, actions = np.nonzero(self.masks)
        stacked = sparse.vstack(self.transitions, "csr")
        transitions = stacked[actions * len(self.states) + states]
        firsts = np.append(0, np.cumsum(self.masks.sum(axis=1)))
        return Pairs(firsts, states, actions, transitions, self.costs[self.masks])

    @cached_property
    def _lookalikes(self) -> tuple[int, int] | None:
        """The numbers of two states with the same observation, if there are any."""
        rows = np.ascontiguousarray(self.states).view(f"V{self.states[0].nbytes}").ravel()
        _, firsts, groups = np.unique(rows, return_index=True, return_inverse=True)
        repeats = np.flatnonzero(firsts[groups] != np.arange(len(rows)))
        return (int(firsts[groups[repeats[0]]]), int(repeats[0])) if repeats.size else None

    def _at_start(self, by_state: Any, convert: Callable[[Floats], Any] = np.asarray) -> Any:
        """The mean over the start. ``convert`` gives probabilities the type of these numbers."""
        if self._starts is None:
            return by_state[0]
        states = np.flatnonzero(self._starts)
        return (convert(self._starts[states]) * by_state[states]).sum()

    def _with_costs(self, costs: Floats) -> "MDP":
        """The same states and transitions, with other costs."""
        other = replace(self, costs=costs)
        vars(other)["_pairs"] = self._pairs._replace(costs=costs[self.masks])
        return other

    def _q_values(self, values: Floats) -> Floats:
        """Shape (n, actions): the cost plus the next state's value, infinite where masked."""
        q_values = np.full(self.masks.shape, np.inf)
        q_values[self.masks] = self._pairs.costs + self._pairs.transitions @ values
        return q_values

    def _chain(self, probabilities: Floats) -> sparse.csr_array:
        """The Markov chain of the policy with these probabilities of each action in each state."""
        pairs = self._pairs
        pair_numbers = np.arange(len(pairs.costs))
        weights = sparse.csr_array((probabilities[self.masks], pair_numbers, pairs.firsts.copy()))
        weights.eliminate_zeros()
        return weights @ pairs.transitions


def mdp_of(problem: Any, table: TransitionTable) -> MDP:
    """A problem's table as the matrices that the solvers take."""
    state_count, action_count = table.masks.shape
    # Row s·A + a is for state s and action a, and is empty where the action is masked.
    rows = sparse.csr_array(
        (table.probabilities, table.targets, table.firsts),
        shape=(table.masks.size, state_count),
        copy=True,
    )
    rows.sum_duplicates()
    rows.eliminate_zeros()
    row_of_outcome = np.repeat(np.arange(table.masks.size), np.diff(table.firsts))
    row_costs = np.bincount(row_of_outcome, table.probabilities * table.costs, table.masks.size)

    rows_taken = action_count * np.arange(state_count)[:, None] + effective_actions(table.masks)
    transitions = tuple(rows[rows_taken[:, action]] for action in range(action_count))
    costs = row_costs.astype(float)[rows_taken]
    starts = None if table.starts[0] == 1 else table.starts
    return MDP(problem, table.observations, transitions, costs, table.masks, starts)
