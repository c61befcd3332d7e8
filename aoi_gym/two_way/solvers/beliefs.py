"""What a controller that sees neither geometric link believes of the 2-Packet system.

At a delivery that leaves one request active, u = min(its age, δ) is how long that request has had
the request link. With the s slots since then, u fixes the belief about the hidden state:

- the request is still in service with weight (1 − γ)^(u + s);
- its sample is in service with age x, with weight γ (1 − γ)^(u + s − x − 1) (1 − μ)^min(x, s).

The next delivery comes at the same time whatever the controller does, so each send is charged for
the stretch between that delivery and the one that the send causes. A second request sent now has
had the link for y ~ Geometric(μ) slots at the next delivery, whatever came before. So there are
only two nodes to value: "a second request has left" and "a request left an empty system a slot
ago".
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.tails import MAX_PENALTY, drain_time, overflows, too_fast

MAX_AGES = 2500
MAX_REQUEST_AGE = 10_000

# A plan's totals up to the next node. FRESH is its chance of ending at the second one.
COST, AGE_SUM, SLOTS, FRESH = range(4)


def link_time(system: System) -> int:
    """Slots within which one request is answered, but for a chance too small to count."""
    return drain_time(with_fields(system, packets=1))


class _Stretches:
    """The totals of a slot, of a first request and of a second one, for ``count`` ages."""

    def __init__(self, system: System, count: int) -> None:
        gamma, mu = system.request_law.hazards()[0], system.update_law.hazards()[0]
        self.gamma, self.mu = gamma, mu
        ages = np.arange(count)
        self.slot = np.zeros((len(ages), 4))
        self.slot[:, COST], self.slot[:, SLOTS] = system.penalty_at(ages), 1
        self.slot[:, AGE_SUM] = np.minimum(ages, system.age_cap or math.inf)
        if not self.slot[-1, COST] < MAX_PENALTY:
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

    def when_empty(self, prices: Floats) -> tuple[Floats, Floats]:
        """By δ, the best plan of an empty system, and Q(send) − Q(idle)."""
        plans, advantage = self.first.copy(), np.zeros(len(self.first))
        for age in range(len(plans) - 2, -1, -1):
            idle = self.slot[age] + plans[age + 1]
            advantage[age] = _difference(self.first[age], idle, prices)
            if advantage[age] > 0:
                plans[age] = idle
        return plans, advantage


class Beliefs(_Stretches):
    """The belief model, followed for ``size`` slots of waiting and of u."""

    def __init__(self, system: System, size: int) -> None:
        if size > MAX_AGES:
            raise TooLargeError(
                f"The local optimum ({system}) needs {size:,} ages, past the limit of "
                f"{MAX_AGES:,}: use longer slots, so that the rates are higher."
            )
        super().__init__(system, 2 * size + 2)
        self.size = size

    def sweep(self, prices: Floats) -> tuple[Floats, Floats, Floats]:
        """Advantages when empty and when one is active, and the plans from the two nodes.

        With NaN prices it follows Zero-Wait-2.
        """
        empty, empty_advantage = self.when_empty(prices)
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
            sends: Bools = (advantage[elapsed] < 0) | math.isnan(prices[SLOTS])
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


def later_empty(system: System, prices: Floats, ages: Ints) -> Floats:
    """Q(send) − Q(idle) in an empty system past its threshold: gain − E p(δ + X + Y).

    Idling there only puts the same request off, which adds one slot just before its delivery.
    """
    slots = np.arange(link_time(system) + 1)
    laws = system.request_law, system.update_law
    request, update = (-np.diff(law.survival(len(slots)), prepend=1) for law in laws)
    chances = np.convolve(request, update)
    distinct, places = np.unique(ages, return_inverse=True)
    if not system.penalty_at([distinct[-1] + slots[-1]])[0] < MAX_PENALTY:
        raise overflows(system, int(distinct[-1]))
    parts = _parts(distinct, len(slots))
    added = [system.penalty_at(part[:, None] + slots) @ chances[slots] for part in parts]
    return np.minimum(-prices[SLOTS] - np.concatenate(added), 0)[places]


def later_pending(system: System, prices: Floats, held: Ints, elapsed: Ints) -> Floats:
    """Q(send) − Q(idle) with one request active, at any u and s."""
    oldest, steps = int((held + elapsed).max()), link_time(system)
    if oldest > MAX_REQUEST_AGE:
        raise TooLargeError(
            f"A request has been active for {oldest:,} slots, and local regret ({system}) is "
            f"computed up to {MAX_REQUEST_AGE:,}: check the observation."
        )
    if not system.penalty_at([oldest + 2 * steps])[0] < MAX_PENALTY:
        raise overflows(system, oldest)
    model = _Stretches(system, oldest + 2 * steps + 1)
    gamma, mu, later = model.gamma, model.mu, np.arange(steps)

    def by_hidden_state(by_age: Floats, unborn: float) -> Floats:
        """The mean of ``by_age`` t slots on, over runs with no delivery.

        Row x is for a sample now of age x, and the last row for a request still in service.
        """
        sampled = sliding_window_view(by_age, steps)[:oldest] * (1 - mu) ** later
        born = np.convolve(gamma * (1 - gamma) ** later, sampled[0])[: steps - 1]
        return np.vstack([sampled, np.append(0, born) + unborn * (1 - gamma) ** later])

    second, delivered = model.second @ prices, _next(model.when_empty(prices)[0]) @ prices
    sending, waiting = by_hidden_state(second, second[0]), by_hidden_state(mu * delivered, 0)
    pairs, places = np.unique(np.column_stack([held, elapsed]), axis=0, return_inverse=True)
    advantages = []
    for part in _parts(pairs, oldest + steps):
        belief = _belief(gamma, mu, part[:, :1], part[:, 1:], oldest)
        sends, waits = belief @ sending, np.cumsum(belief @ waiting, axis=1)
        # Until a delivery nothing is learned, so idling is worth the best later slot to send in.
        difference = sends[:, 0] - (waits[:, :-1] + sends[:, 1:]).min(axis=1)
        size = np.abs(sends[:, 0]) + abs(prices[SLOTS])
        advantages.append(np.where(np.abs(difference) > 1e-11 * size, difference, 0))
    return np.concatenate(advantages)[places.ravel()]


def _belief(gamma: float, mu: float, held: Ints, elapsed: Ints, oldest: int) -> Floats:
    """The chance of each x below ``oldest``, and then of no sample. Logarithms cannot underflow."""
    request_stays, update_stays = np.log(np.maximum([1 - gamma, 1 - mu], 1e-300))
    ages = np.arange(oldest)
    before_birth = held + elapsed - ages - 1
    logs = math.log(gamma) + before_birth * request_stays + np.minimum(ages, elapsed) * update_stays
    logs = np.hstack([np.where(before_birth >= 0, logs, -np.inf), (held + elapsed) * request_stays])
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _parts(rows: Ints, width: int) -> list[Ints]:
    """Few enough rows at a time that a table of ``width`` columns stays small."""
    return np.array_split(rows, min(1 + len(rows) * width // 1_000_000, len(rows)))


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
