"""The optimum of the 2-Packet system, with geometric links, for a controller that sees neither.

It is policy iteration on the two nodes of the model in ``beliefs``, which defines u, s, plans and
prices.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.solution import Averages
from aoi_gym.two_way.dynamics.observation import columns_of
from aoi_gym.two_way.solvers.beliefs import (
    AGE_SUM,
    COST,
    SENDS_FIRST,
    SLOTS,
    BeliefModel,
    BeliefSweep,
    later_empty,
    later_pending,
    round_trip_bound,
)
from aoi_gym.two_way.solvers.thresholds import first_send, optimal_sends
from aoi_gym.two_way.system import System

_MAX_ITERATIONS = 100
# Policy iteration ends when the prices move by less than this share.
_TOLERANCE = 1e-10


class _Knowledge(NamedTuple):
    """What a batch of local observations says: the active requests, δ, u and s."""

    active: Ints
    age: Ints
    held: Ints
    elapsed: Ints


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """The optimum under local information. Called with observations, it is the optimal policy.

    Attributes:
        system: The system that was solved.
        averages: The policy's long run.
        iterations: The steps of policy iteration.
        empty: Q(send) − Q(idle) in the empty system, by δ.
        pending: Q(send) − Q(idle) with one request active, by [u, s].
        is_known: Which entries of ``pending`` were computed. The others repeat an earlier s.
        prices: The prices from which those two tables were swept.
    """

    system: System
    averages: Averages
    iterations: int
    empty: Floats
    pending: Floats
    is_known: Bools
    prices: Floats

    def __call__(self, observations: Floats) -> Floats:
        known = self._read(observations)
        return optimal_sends(self._look_up(known), known.active == 0).astype(float)

    def advantage_at(self, observations: Floats) -> Floats:
        """Q*(send) − Q*(idle) at any observation, and 0 where there is no choice."""
        known = self._read(observations)
        advantage = self._look_up(known)
        past_empty = (known.active == 0) & (known.age >= len(self.empty))
        if past_empty.any():
            advantage[past_empty] = later_empty(self.system, self.prices, known.age[past_empty])
        in_table = np.maximum(known.held, known.elapsed) < len(self.pending)
        in_table[in_table] = self.is_known[known.held[in_table], known.elapsed[in_table]]
        past_pending = (known.active == 1) & ~in_table
        if past_pending.any():
            advantage[past_pending] = later_pending(
                self.system, self.prices, known.held[past_pending], known.elapsed[past_pending]
            )
        return advantage

    def threshold(self) -> tuple[int | None, bool]:
        """The least δ that sends in the empty system, and whether every larger one does."""
        return first_send(np.arange(1, len(self.empty)), self.empty[1:] <= 0)

    def waits(self) -> tuple[int | None, ...]:
        """The least s that sends a second request, for u = 0, 1, … until it stops changing."""
        sends = self.pending < 0
        # At u = s = 0 the first request is only just leaving, and a slot has one send.
        sends[0, 0] = False
        waits = [int(row.argmax()) if row.any() else None for row in sends]
        while len(waits) > 1 and waits[-1] == waits[-2]:
            waits.pop()
        return tuple(waits)

    def needs_ages_past_cap(self) -> bool:
        """Whether the decision still varies where u + s is too large for an observation to show."""
        slots = np.arange(len(self.pending))
        clipped = np.add.outer(slots, slots) >= (self.system.age_cap or math.inf)
        sends = self.pending[clipped] < 0
        return bool(sends.any() and not sends.all())

    def _read(self, observations: Floats) -> _Knowledge:
        columns = columns_of(self.system, observations)
        request_age = columns["request_age_0"]
        # A request that was sent after the last delivery counts s from its sending.
        elapsed = np.minimum(request_age, columns["since_delivery"])
        held = np.maximum(np.minimum(request_age, columns["age"]) - elapsed, 0)
        return _Knowledge(columns["active"], columns["age"], held, elapsed)

    def _look_up(self, known: _Knowledge) -> Floats:
        """The advantages in the tables. Past a table's end, its last entry holds."""
        empty = self.empty[np.minimum(known.age, len(self.empty) - 1)]
        last = len(self.pending) - 1
        pending = self.pending[np.minimum(known.held, last), np.minimum(known.elapsed, last)]
        return np.select([known.active == 0, known.active == 1], [empty, pending])


def optimise_local(system: System, full_threshold: int) -> LocalOptimum:
    """Solve, given the age at which the full-information optimum sends in an empty system."""
    # The last ``margin`` values of u and s are bent by the end of the table, and are thrown away.
    margin = round_trip_bound(system)
    table_size = max(margin // 2, 2 * full_threshold + 8)
    model = BeliefModel(system, table_size + margin)

    # At prices of 0 all plans tie, so the empty system sends at once too: this is Zero-Wait-2.
    prices = _evaluate(model.sweep(np.zeros(4), always_send=True))
    for iteration in range(2, _MAX_ITERATIONS + 1):
        policy = model.sweep(prices)
        new_prices = _evaluate(policy)
        gain = -float(new_prices[SLOTS])
        if np.allclose(new_prices, prices, rtol=_TOLERANCE, atol=_TOLERANCE * abs(gain)):
            return LocalOptimum(
                system=system,
                averages=_averages(policy, gain),
                iterations=iteration,
                empty=policy.empty[:table_size],
                pending=policy.pending[:table_size, :table_size],
                is_known=policy.is_known[:table_size, :table_size],
                prices=prices,
            )
        prices = new_prices
    raise ConvergenceError(
        f"The local solver has not converged after {_MAX_ITERATIONS} steps ({system}): "
        "use information='full' for a lower bound."
    )


def _evaluate(policy: BeliefSweep) -> Floats:
    """The prices under a policy: its gain g, and the value v after a first request.

    They solve, for the plan from each node:

        after a second request:   0 = cost − g·slots + P(sends first)·v
        after a first request:    v = cost − g·slots + P(sends first)·v
    """
    second, first = policy.after_second, policy.after_first
    matrix = [[second[SLOTS], -second[SENDS_FIRST]], [first[SLOTS], 1 - first[SENDS_FIRST]]]
    gain, value_after_first = np.linalg.solve(matrix, [second[COST], first[COST]])
    return np.array([1, 0, -gain, value_after_first])


def _averages(policy: BeliefSweep, gain: float) -> Averages:
    """Weigh the two nodes' plans by how often each is followed. Each plan holds one send."""
    # In a chain of two nodes, each is visited in proportion to the probability of entering it.
    # The floor settles the case in which neither node is ever left.
    enters_second = max(1 - policy.after_first[SENDS_FIRST], 1e-300)
    enters_first = max(policy.after_second[SENDS_FIRST], 0)
    visits = np.array([enters_second, enters_first])
    mean_plan = visits / visits.sum() @ np.array([policy.after_second, policy.after_first])
    slots = float(mean_plan[SLOTS])
    return Averages(cost=gain, age=float(mean_plan[AGE_SUM]) / slots, request_rate=1 / slots)
