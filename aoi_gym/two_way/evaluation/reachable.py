"""The states that a system reaches within a horizon, found as a policy leads to them.

A small system is followed whole. In any other, a new state is not followed while its probability,
weighted by the penalty at its age, is negligible. So neither a cap nor full information is needed.
"""

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.mdp.solvers.episodes import KnownStates
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.slot import AGE, hazards_of, rules_of, start_states
from aoi_gym.two_way.dynamics.transitions import has_choice, successors
from aoi_gym.two_way.evaluation.chain import MAX_STATES
from aoi_gym.two_way.system import System

_WHOLE_STATES = 30_000
# A state is negligible if it adds under this share of a step's cost to the total.
_NEGLIGIBLE = 1e-12
# The most states times steps. A longer evaluation is left to a simulation.
_MAX_WORK = 5e8
# Each of the two links finishes or does not.
_OUTCOMES = 4


class ReachableStates(KnownStates):
    """``least_cost`` is the optimal cost of a step, beside which what is dropped must be small."""

    def __init__(self, system: System, least_cost: float) -> None:
        self._system = system
        self._rules, self._hazards = rules_of(system), hazards_of(system)
        self._negligible = _NEGLIGIBLE * (abs(least_cost) or 1e-100)
        start = start_states(self._rules, 1)
        self._index = RowIndex(start.shape[1])
        self._index.add(start)
        self.starts = np.ones(1)
        self.observations = observe(system, start)[:0]
        self._is_expanded = np.zeros(0, bool)
        self._targets = np.zeros((0, 2, _OUTCOMES), np.int32)
        self._probabilities = np.zeros((0, 2, _OUTCOMES))
        self._add_new_states()

    def prepared(self, shares: Floats, steps_left: int) -> Floats:
        count = self._index.count
        if count > MAX_STATES or count * steps_left > _MAX_WORK:
            raise TooLargeError(
                f"The policy reaches {count:,} states ({self._system}), with {steps_left:,} steps "
                "left: use method='simulate'."
            )
        new = np.flatnonzero((shares > 0) & ~self._is_expanded[:count])
        if count > _WHOLE_STATES:
            # This is about what the rest of a run from there would cost.
            stakes = steps_left * (np.abs(self._penalties[new]) + (abs(self._penalties[0]) or 1.0))
            new = new[shares[new] * stakes > self._negligible]
        if new.size:
            self._expand(new)
        return np.pad(shares, (0, self._index.count - count))

    def after(self, pair_shares: Floats) -> Floats:
        count = len(pair_shares)
        firsts = np.arange(2 * count + 1, dtype=np.int32) * _OUTCOMES
        entries = self._probabilities[:count].ravel(), self._targets[:count].ravel(), firsts
        return sparse.csc_array(entries, shape=(count, 2 * count)) @ pair_shares.ravel()

    def _expand(self, numbers: Ints) -> None:
        """Find the outcomes of both actions."""
        pairs = np.arange(2 * len(numbers))
        sources, next_states, probabilities, _ = successors(
            self._index.rows[numbers].repeat(2, axis=0), pairs % 2 == 1, self._rules, self._hazards
        )
        outcomes = np.arange(len(sources)) - np.searchsorted(sources, sources)
        places = numbers[sources // 2], sources % 2, outcomes
        self._targets[places] = self._index.add(next_states)
        self._probabilities[places] = probabilities
        self._is_expanded[numbers] = True
        self._add_new_states()

    def _add_new_states(self) -> None:
        system, states = self._system, self._index.rows
        new = observe(system, states[len(self.observations) :])
        self.observations = np.concatenate([self.observations, new])
        self.terminal = np.zeros(len(states), bool)
        self.masks = np.column_stack([~self.terminal, has_choice(states, system.packets)])
        self._penalties = system.penalty_at(np.arange(states[:, AGE].max() + 1))[states[:, AGE]]
        if len(states) > len(self._is_expanded):
            room = (0, 2 * len(states) - len(self._is_expanded))
            self._is_expanded = np.pad(self._is_expanded, room)
            self._targets = np.pad(self._targets, [room, (0, 0), (0, 0)])
            self._probabilities = np.pad(self._probabilities, [room, (0, 0), (0, 0)])

    @property
    def costs(self) -> Floats:  # type: ignore[override]
        count = self._index.count
        penalties = (self._probabilities[:count] * self._penalties[self._targets[:count]]).sum(
            axis=2
        )
        return penalties + np.array([0, self._system.request_cost])
