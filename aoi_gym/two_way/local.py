"""The optimum of the 2-Packet system, with geometric links, for a controller that sees neither.

At a delivery that leaves one request active, u = min(its age, δ) is how long that request has had
the request link. With the s slots since then, u fixes the belief about the hidden state:

- the request is still in service with weight (1 − γ)^(u + s);
- its sample is in service with age x, with weight γ (1 − γ)^(u + s − x − 1) (1 − μ)^min(x, s).

The next delivery comes at the same time whatever the controller does, so each send is charged for
the stretch between that delivery and the one that the send causes. A second request sent now has
had the link for y ~ Geometric(μ) slots at the next delivery, whatever came before. So there are
only two nodes to value: "a second request has left" and "a request left an empty system a slot
ago". Policy iteration on those two gives the optimum.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import ConvergenceError, TooLargeError
from aoi_gym.solution import Averages
from aoi_gym.two_way.observation import columns_of
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.tails import drain_time, too_fast
from aoi_gym.two_way.thresholds import first_send, optimal_sends

MAX_AGES = 2500
_MAX_ITERATIONS = 100

# A plan's totals up to the next node. FRESH is its chance of ending at the second one.
COST, AGE_SUM, SLOTS, FRESH = range(4)


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """Called with local observations, this is the optimal policy."""

    system: System
    averages: Averages
    iterations: int
    # Q(send) − Q(idle): by δ in the empty system, and by (u, s) with one request active.
    empty: Floats
    pending: Floats

    def advantage_at(self, observations: Floats) -> Floats:
        seen = columns_of(self.system, observations)
        elapsed = np.minimum(seen["request_age_0"], seen["since_delivery"])
        held = np.maximum(np.minimum(seen["request_age_0"], seen["age"]) - elapsed, 0)
        last = len(self.pending) - 1
        return np.select(
            [seen["active"] == 0, seen["active"] == 1],
            [
                self.empty[np.minimum(seen["age"], len(self.empty) - 1)],
                self.pending[np.minimum(held, last), np.minimum(elapsed, last)],
            ],
        )

    def __call__(self, observations: Floats) -> Floats:
        advantage = self.advantage_at(observations)
        empty = np.asarray(observations)[:, 1] == 0
        return optimal_sends(advantage, empty).astype(float)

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
    margin = drain_time(with_fields(system, packets=1))
    kept = max(margin // 2, 2 * oldest_wait + 8)
    # The last ``margin`` values of s feel the truncation.
    model = _Beliefs(system, kept + margin)
    gain = fresh = math.nan
    for iteration in range(1, _MAX_ITERATIONS + 1):
        empty, pending, nodes = model.sweep(gain, fresh)
        # Node values: 0 = cost − gain·slots + chance·fresh, and the same = fresh at the other.
        matrix = np.column_stack([nodes[:, SLOTS], [0, 1] - nodes[:, FRESH]])
        before = np.array([gain, fresh])
        gain, fresh = np.linalg.solve(matrix, nodes[:, COST])
        if np.allclose([gain, fresh], before, rtol=1e-10, atol=1e-10 * abs(gain)):
            visits = np.maximum([1 - nodes[1, FRESH], nodes[0, FRESH]], [1e-300, 0])
            total = visits / visits.sum() @ nodes
            age, rate = total[AGE_SUM] / total[SLOTS], 1 / total[SLOTS]
            averages = Averages(float(gain), float(age), float(rate))
            return LocalOptimum(system, averages, iteration, empty[:kept], pending[:kept, :kept])
    raise ConvergenceError(
        f"The local solver has not converged after {_MAX_ITERATIONS} steps ({system}): "
        "use information='full' for a lower bound."
    )


class _Beliefs:
    """The belief model, followed for ``size`` slots of waiting and of u."""

    def __init__(self, system: System, size: int) -> None:
        if size > MAX_AGES:
            raise TooLargeError(
                f"The local optimum ({system}) needs {size:,} ages, past the limit of "
                f"{MAX_AGES:,}: use longer slots, so that the rates are higher."
            )
        gamma, mu = system.request_law.hazards()[0], system.update_law.hazards()[0]
        self.gamma, self.mu, self.size = gamma, mu, size
        ages = np.arange(2 * size + 2)
        self.slot = np.zeros((len(ages), 4))
        self.slot[:, COST], self.slot[:, SLOTS] = system.penalty_at(ages), 1
        self.slot[:, AGE_SUM] = np.minimum(ages, system.age_cap or math.inf)
        if not self.slot[-1, COST] < 1e280:
            raise too_fast(system)

        # From age δ to the next delivery, if the sample exists already and if it does not.
        sampled = _until(self.slot, mu)
        requested = _until(self.slot + gamma * _next(sampled), gamma)
        price = np.array([system.request_cost, 0, 0, 0])
        self.first = requested + price + np.eye(4)[FRESH]
        # A second request, by the age x of the sample ahead. It has y slots to finish its link.
        both = 1 - (1 - mu) * (1 - gamma)
        unfinished = (1 - gamma) * _until(mu * _next(requested - sampled), both)
        self.second = price + _until(mu * _next(sampled), mu) + unfinished

    def sweep(self, gain: float, fresh: float) -> tuple[Floats, Floats, Floats]:
        """Advantages when empty and when one is active, and the plans from the two nodes.

        With NaN prices it follows Zero-Wait-2.
        """
        prices = np.array([1, 0, -gain, fresh])
        empty, empty_advantage = self.first.copy(), np.zeros(len(self.first))
        for age in range(len(empty) - 2, -1, -1):
            idle = self.slot[age] + empty[age + 1]
            empty_advantage[age] = _difference(self.first[age], idle, prices)
            if empty_advantage[age] > 0:
                empty[age] = idle

        size, gamma, mu = self.size, self.gamma, self.mu
        delivered = _next(empty)
        ones = np.ones((len(empty), 1))
        sums = self._weigh(np.hstack([self.second, delivered, ones]))
        waiting = (1 - gamma) ** np.add.outer(np.arange(size), np.arange(size))
        send = sums[..., :4] + waiting[..., None] * self.second[0]
        weight = sums[..., 8] + waiting

        advantage, plans = np.zeros((size, size)), send[-1]
        for elapsed in range(size - 2, -1, -1):
            if elapsed == 0:
                from_empty = plans[0]
            idle = mu * sums[elapsed, :, 4:8] + plans
            advantage[elapsed] = _difference(send[elapsed], idle, prices)
            sends: Bools = (advantage[elapsed] < 0) | math.isnan(gain)
            plans = np.where(sends[:, None], send[elapsed], idle)
        after_second = (mu * (1 - mu) ** np.arange(size - 1)) @ plans[1:]
        # A belief with no weight left is never met. It keeps the decision of the slot before.
        advantage = np.divide(advantage, weight, out=advantage, where=weight > 1e-250)
        for elapsed in range(1, size):
            gone = weight[elapsed] <= 1e-250
            advantage[elapsed, gone] = advantage[elapsed - 1, gone]
        return empty_advantage, advantage.T, np.array([after_second, from_empty])

    def _weigh(self, by_age: Floats) -> Floats:
        """For each (s, u), the sum over the sample's age x of its weight times ``by_age[x]``."""
        size, gamma, mu = self.size, self.gamma, self.mu
        sums = np.zeros((size, size, by_age.shape[1]))
        survives = (1 - mu) ** np.arange(size)[:, None]
        for elapsed in range(1, size):
            born = gamma * survives[elapsed - 1] * by_age[elapsed - 1]
            sums[elapsed, 0] = (1 - gamma) * sums[elapsed - 1, 0] + born
        later = sliding_window_view(by_age, size, axis=0)
        for held in range(1, size):
            sums[:, held] = (1 - gamma) * sums[:, held - 1] + gamma * survives * later[held - 1].T
        return sums


def _difference(send: Floats, idle: Floats, prices: Floats) -> Floats:
    """The value of sending less that of idling, with ties and unpriced plans at exactly 0."""
    difference = (send - idle) @ prices
    return np.where(np.abs(difference) > 1e-11 * (np.abs(send) @ np.abs(prices)), difference, 0)


def _next(by_age: Floats) -> Floats:
    return np.vstack([by_age[1:], by_age[-1:]])


def _until(by_age: Floats, rate: float) -> Floats:
    """The sum over t ≥ 0 of (1 − rate)^t · by_age[x + t], where the last row repeats."""
    sums = by_age / rate
    for age in range(len(by_age) - 2, -1, -1):
        sums[age] = by_age[age] + (1 - rate) * sums[age + 1]
    return sums
