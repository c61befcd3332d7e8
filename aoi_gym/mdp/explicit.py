"""A problem written out as sparse matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Bools, Floats, Ints, are_labels, effective_actions
from aoi_gym.mdp.transition_table import TransitionTable

# A mean of positive and negative costs counts as 0 if it is under this share of their size.
CANCELLED = 1e-15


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

    def q_values(self, values: Floats, discount: float = 1.0) -> Floats:
        """Each pair's cost plus the next state's value."""
        return self.costs + discount * (self.transitions @ values)

    def least(self, by_pair: np.ndarray) -> Ints:
        """For each state, the first of its pairs that has the least entry."""
        least = np.minimum.reduceat(by_pair, self.firsts[:-1])
        candidates = np.flatnonzero(by_pair == least[self.states])
        return candidates[np.searchsorted(candidates, self.firsts[:-1])]


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """A Markov decision process (MDP) as arrays, for a solver of your own. ``build_mdp`` makes it.

    It holds the n states that can be reached from the start, which is state 0 unless it is random.
    An imported problem keeps all its states, and their numbers.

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
    _terminal: Bools | None = None

    def __repr__(self) -> str:
        return f"<MDP with {len(self.states):,} states: {self.system}>"

    @property
    def starts(self) -> Floats:
        """Shape (n,): the probability of starting in each state."""
        return np.eye(1, len(self.states))[0] if self._starts is None else self._starts

    @property
    def terminal(self) -> Bools:
        """Shape (n,): the states that end an episode. Each leads to itself, at no cost."""
        return np.zeros(len(self.states), bool) if self._terminal is None else self._terminal

    @property
    def _has_labels(self) -> bool:
        """Whether the observation is the state's number."""
        return are_labels(self.states)

    @cached_property
    def _pairs(self) -> Pairs:
        states, actions = np.nonzero(self.masks)
        stacked = sparse.vstack(self.transitions, "csr")
        transitions = stacked[actions * len(self.states) + states]
        firsts = np.append(0, np.cumsum(self.masks.sum(axis=1)))
        return Pairs(firsts, states, actions, transitions, self.costs[self.masks])

    @cached_property
    def _lookalikes(self) -> tuple[int, int] | None:
        """Two states with the same observation, if there are any. Terminal ones do not count."""
        if self._has_labels:
            return None
        numbers = np.flatnonzero(~self.terminal)
        rows = self.states[numbers].view(f"V{self.states[0].nbytes}").ravel()
        _, firsts, groups = np.unique(rows, return_index=True, return_inverse=True)
        originals = numbers[firsts[groups]]
        repeats = np.flatnonzero(originals != numbers)
        return (int(originals[repeats[0]]), int(numbers[repeats[0]])) if repeats.size else None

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
        return self._by_state(self._pairs.q_values(values))

    def _by_state(self, by_pair: Floats) -> Floats:
        """A number for each pair in the shape (n, actions), infinite where masked."""
        table = np.full(self.masks.shape, np.inf)
        table[self.masks] = by_pair
        return table

    def _chain(self, probabilities: Floats) -> sparse.csr_array:
        """The Markov chain of the policy with these probabilities of each action in each state."""
        pairs = self._pairs
        pair_numbers = np.arange(len(pairs.costs))
        weights = sparse.csr_array((probabilities[self.masks], pair_numbers, pairs.firsts.copy()))
        weights.eliminate_zeros()
        return weights @ pairs.transitions


class _ByAction(Sequence[sparse.csr_array]):
    """Each action's matrix, made when first asked for. Most solvers read only the pairs."""

    def __init__(self, rows: sparse.csr_array, pairs_taken: Ints) -> None:
        self._rows = rows
        self._pairs_taken = pairs_taken

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, ...]:
        return tuple(self._rows[column] for column in self._pairs_taken.T)

    def __getitem__(self, action: Any) -> Any:
        return self._matrices[action]

    def __len__(self) -> int:
        return self._pairs_taken.shape[1]


def mdp_of(problem: Any, table: TransitionTable) -> MDP:
    """A problem's table as the matrices that the solvers take."""
    states, actions = np.nonzero(table.masks)
    first_outcomes = table.firsts[np.append(table.masks.ravel(), True)]
    # A large table's arrays are shared, unless they must be put in order.
    rows = sparse.csr_array(
        (table.probabilities, table.targets, first_outcomes), shape=(len(states), len(table.masks))
    )
    if not (rows.has_canonical_format and rows.data.all()):
        rows = rows.copy()
        rows.sum_duplicates()
        rows.eliminate_zeros()

    terms = table.probabilities * table.costs
    costs = np.add.reduceat(terms, first_outcomes[:-1])
    terminal = table.terminal if table.terminal.any() else None
    # Over an endless run, the rounding error of a fair bet would add up to an infinite total.
    sizes = np.add.reduceat(np.abs(terms, out=terms), first_outcomes[:-1])
    costs[np.abs(costs) < CANCELLED * sizes] = 0
    del terms

    firsts = np.append(0, np.cumsum(table.masks.sum(axis=1)))
    pair_numbers = np.cumsum(table.masks).reshape(table.masks.shape) - 1
    pairs_taken = np.take_along_axis(pair_numbers, effective_actions(table.masks), axis=1)
    transitions: Any = _ByAction(rows, pairs_taken)
    starts = None if table.starts[0] == 1 else table.starts
    mdp = MDP(
        problem, table.observations, transitions, costs[pairs_taken], table.masks, starts, terminal
    )
    vars(mdp)["_pairs"] = Pairs(firsts, states, actions, rows, costs)
    return mdp
