"""The optimum of the 2-Packet system, with geometric links, for a controller that sees neither.

It is policy iteration on the two nodes of the belief model in ``beliefs``.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.solution import Averages
from aoi_gym.two_way.dynamics.observation import columns_of
from aoi_gym.two_way.solvers.beliefs import (
    AGE_SUM,
    COST,
    FRESH,
    SLOTS,
    Beliefs,
    later_empty,
    later_pending,
    link_time,
)
from aoi_gym.two_way.solvers.thresholds import first_send, optimal_sends
from aoi_gym.two_way.system import System

_MAX_ITERATIONS = 100


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """Called with local observations, this is the optimal policy."""

    system: System
    averages: Averages
    iterations: int
    # Q(send) − Q(idle): by δ in the empty system, and by (u, s) with one request active.
    empty: Floats
    pending: Floats
    # What a plan's totals are worth, by the gain and the nodes' values.
    prices: Floats

    def advantage_at(self, observations: Floats) -> Floats:
        """Q*(send) − Q*(idle) at any observation, and 0 where there is no choice."""
        active, ages, held, elapsed = self._read(observations)
        advantage = self._tabled(active, ages, held, elapsed)
        later = (active == 0) & (ages >= len(self.empty))
        if later.any():
            advantage[later] = later_empty(self.system, self.prices, ages[later])
        later = (active == 1) & (np.maximum(held, elapsed) >= len(self.pending))
        if later.any():
            advantage[later] = later_pending(self.system, self.prices, held[later], elapsed[later])
        return advantage

    def __call__(self, observations: Floats) -> Floats:
        # Past the tables the last decision holds.
        active, *rest = self._read(observations)
        return optimal_sends(self._tabled(active, *rest), active == 0).astype(float)

    def _read(self, observations: Floats) -> tuple[Ints, Ints, Ints, Ints]:
        """The active requests, δ, u and s."""
        seen = columns_of(self.system, observations)
        elapsed = np.minimum(seen["request_age_0"], seen["since_delivery"])
        held = np.maximum(np.minimum(seen["request_age_0"], seen["age"]) - elapsed, 0)
        return seen["active"], seen["age"], held, elapsed

    def _tabled(self, active: Ints, ages: Ints, held: Ints, elapsed: Ints) -> Floats:
        last = len(self.pending) - 1
        return np.select(
            [active == 0, active == 1],
            [
                self.empty[np.minimum(ages, len(self.empty) - 1)],
                self.pending[np.minimum(held, last), np.minimum(elapsed, last)],
            ],
        )

    def threshold(self) -> tuple[int | None, bool]:
        """The least δ that sends in the empty system, and whether every larger one does."""
        return first_send(np.arange(1, len(self.empty)), self.empty[1:] <= 0)

    def waits(self) -> tuple[int | None, ...]:
        """w for u = 0, 1, …, up to where it stops changing."""
        sends = self.pending < 0
        sends[0, 0] = False
        waits = [int(row.argmax()) if row.any() else None for row in sends]
        while len(waits) > 1 and waits[-1] == waits[-2]:
            waits.pop()
        return tuple(waits)

    def feels_the_cap(self) -> bool:
        """Whether a decision needs more of u + s than a clipped observation shows."""
        total = np.add.outer(*[np.arange(len(self.pending))] * 2)
        sends = self.pending[total >= (self.system.age_cap or math.inf)] < 0
        return bool(sends.any() and not sends.all())


def optimise_local(system: System, oldest_wait: int) -> LocalOptimum:
    """Solve, given the age by which the full-information optimum sends in an empty system."""
    margin = link_time(system)
    kept = max(margin // 2, 2 * oldest_wait + 8)
    # The last ``margin`` values of s feel the truncation.
    model = Beliefs(system, kept + margin)
    gain = fresh = math.nan
    for iteration in range(1, _MAX_ITERATIONS + 1):
        prices = np.array([1, 0, -gain, fresh])
        empty, pending, nodes = model.sweep(prices)
        # Node values: 0 = cost − gain·slots + chance·fresh, and the same = fresh at the other.
        matrix = np.column_stack([nodes[:, SLOTS], [0, 1] - nodes[:, FRESH]])
        before = np.array([gain, fresh])
        gain, fresh = np.linalg.solve(matrix, nodes[:, COST])
        if np.allclose([gain, fresh], before, rtol=1e-10, atol=1e-10 * abs(gain)):
            visits = np.maximum([1 - nodes[1, FRESH], nodes[0, FRESH]], [1e-300, 0])
            total = visits / visits.sum() @ nodes
            age, rate = total[AGE_SUM] / total[SLOTS], 1 / total[SLOTS]
            averages = Averages(float(gain), float(age), float(rate))
            tables = empty[:kept], pending[:kept, :kept]
            return LocalOptimum(system, averages, iteration, *tables, prices)
    raise ConvergenceError(
        f"The local solver has not converged after {_MAX_ITERATIONS} steps ({system}): "
        "use information='full' for a lower bound."
    )
