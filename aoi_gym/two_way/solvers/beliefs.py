"""The 2-Packet system with geometric links, for a controller that sees neither link.

## What the controller believes

With no request active, or with two, it has nothing to guess or nothing to choose. The hard case
has one request active, which is called *pending*. Two numbers then hold all that it knows:

- u, ``held``: how long that request had had the request link at the last delivery. That is the
  lesser of its age and δ. A request sent into an empty system has u = 0.
- s, ``elapsed``: the slots since then.

Each hidden state has a *weight*, the probability of that state together with no delivery so far:

- the request is still in service: (1 − γ)^(u + s);
- its sample is in service, at age x: γ (1 − γ)^(u + s − x − 1) (1 − μ)^min(x, s).

## What a send is charged

The next delivery comes at the same time whatever the controller does. So a send is charged for the
slots between that delivery and the one that the send causes.

A second request that is sent now will have had the link for u ~ Geometric(μ) slots at the next
delivery, whatever came before. So the future depends only on the kind of the last send, and
there are two *nodes* to value: "after a second request" and "after a first request", one sent into
an empty system. A *plan* is a row of what to expect up to the next node, in the columns below.
With ``prices`` = (1, 0, −gain, the value after a first request), its value is ``plan @ prices``.
The value after a second request is taken as 0.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.tails import MAX_PENALTY, drain_time, overflow_error, too_fast_error

MAX_AGES = 2500
MAX_REQUEST_AGE = 10_000

# The columns of a plan: the expected cost, sum of ages and slots, and the probability that its
# send is a first request.
COST, AGE_SUM, SLOTS, SENDS_FIRST = range(4)
_PLAN_WIDTH = 4

# Sending and idling tie when their values agree to this relative precision.
_TIE = 1e-11
# A belief with less weight than this is never met.
_NO_WEIGHT = 1e-250


def round_trip_bound(system: System) -> int:
    """Slots within which one request is answered, but for a probability too small to count."""
    return drain_time(with_fields(system, packets=1))


class SendCharges:
    """What a slot and each kind of send are charged, as plans of shape (ages, 4).

    Attributes:
        slot: One slot at age δ.
        first: A request into an empty system at age δ, from now up to its delivery.
        second: A second request, while the sample ahead of it has age x.
    """

    def __init__(self, system: System, age_count: int) -> None:
        self.gamma = gamma = system.request_law.hazards()[0]
        self.mu = mu = system.update_law.hazards()[0]
        ages = np.arange(age_count)
        self.slot = np.zeros((age_count, _PLAN_WIDTH))
        self.slot[:, COST] = system.penalty_at(ages)
        self.slot[:, AGE_SUM] = np.minimum(ages, system.age_cap or math.inf)
        self.slot[:, SLOTS] = 1
        if not self.slot[-1, COST] < MAX_PENALTY:
            raise too_fast_error(system)

        # From age δ up to a delivery, if the packet is an update already, and if it is a request.
        as_update = _geometric_sum(self.slot, mu)
        as_request = _geometric_sum(self.slot + gamma * _one_older(as_update), gamma)
        request_cost = np.array([system.request_cost, 0, 0, 0])

        self.first = as_request + request_cost
        self.first[:, SENDS_FIRST] = 1

        # When the sample ahead is delivered, the second packet has at least the update link to
        # cross. It has the request link too, if it has not finished there in the meantime.
        update_link = _geometric_sum(mu * _one_older(as_update), mu)
        either_finishes = 1 - (1 - mu) * (1 - gamma)
        extra = mu * _one_older(as_request - as_update)
        request_link = (1 - gamma) * _geometric_sum(extra, either_finishes)
        self.second = request_cost + update_link + request_link

    def when_empty(self, prices: Floats) -> tuple[Floats, Floats]:
        """By δ, the best plan of an empty system, and Q(send) − Q(idle)."""
        plans = self.first.copy()
        advantage = np.zeros(len(plans))
        for age in reversed(range(len(plans) - 1)):
            idle = self.slot[age] + plans[age + 1]
            advantage[age] = _advantage(self.first[age], idle, prices)
            if advantage[age] > 0:
                plans[age] = idle
        return plans, advantage


class BeliefSweep(NamedTuple):
    """A policy, as one sweep of the belief model found it.

    Attributes:
        empty: Q(send) − Q(idle) in the empty system, by δ.
        pending: Q(send) − Q(idle) with one request active, by [u, s].
        is_known: By [u, s], whether that belief has enough weight for ``pending`` to be computed.
        after_second: The plan from the node after a second request.
        after_first: The plan from the node after a first request.
    """

    empty: Floats
    pending: Floats
    is_known: Bools
    after_second: Floats
    after_first: Floats


class BeliefModel:
    """The beliefs for each u and each s below ``size``.

    Attributes:
        weight: By [s, u], the belief's total weight.
        send_plans: By [s, u], the plan that sends a second request, multiplied by that weight.
    """

    def __init__(self, system: System, size: int) -> None:
        if size > MAX_AGES:
            raise TooLargeError(
                f"The local optimum ({system}) needs {size:,} ages, past the limit of "
                f"{MAX_AGES:,}: use longer slots, so that the rates are higher."
            )
        self.size = size
        age_count = 2 * size + 2
        self.charges = SendCharges(system, age_count)

        # A request still in service is charged as a sample of age 0.
        unborn_weight = (1 - self.charges.gamma) ** np.add.outer(np.arange(size), np.arange(size))
        self.send_plans = self._sum_over_samples(self.charges.second)
        self.send_plans += unborn_weight[..., None] * self.charges.second[0]
        self.weight = self._sum_over_samples(np.ones((age_count, 1)))[..., 0] + unborn_weight

    def sweep(self, prices: Floats, *, always_send: bool = False) -> BeliefSweep:
        """The policy of least value at these prices, by backward induction through s.

        ``always_send`` sends a second request at once instead. The plans with one request active
        are not conditioned on reaching s: each is multiplied by its belief's total weight.
        """
        size = self.size
        mu = self.charges.mu
        empty_plans, empty_advantage = self.charges.when_empty(prices)

        # These are both by [s, u].
        send_plans = self.send_plans
        delivery_plans = mu * self._sum_over_samples(_one_older(empty_plans))

        advantage = np.zeros((size, size))
        # By u, at the s last visited.
        plans = send_plans[-1]
        for elapsed in reversed(range(size - 1)):
            if elapsed == 0:
                # A slot after a first request, u = 0 and s = 1.
                after_first = plans[0]
            idle_plans = delivery_plans[elapsed] + plans
            advantage[elapsed] = _advantage(send_plans[elapsed], idle_plans, prices)
            sends = (advantage[elapsed] < 0) | always_send
            plans = np.where(sends[:, None], send_plans[elapsed], idle_plans)
        # The delivery after a second request leaves s = 0, and u geometric from 1.
        after_second = (mu * (1 - mu) ** np.arange(size - 1)) @ plans[1:]
        pending = _conditioned(advantage, self.weight).T
        is_known = self.weight.T > _NO_WEIGHT
        return BeliefSweep(empty_advantage, pending, is_known, after_second, after_first)

    def _sum_over_samples(self, by_age: Floats) -> Floats:
        """By [s, u], the sum over the sample's age x of its weight times the row ``by_age[x]``."""
        size = self.size
        gamma = self.charges.gamma
        undelivered = (1 - self.charges.mu) ** np.arange(size)[:, None]
        sums = np.zeros((size, size, by_age.shape[1]))
        # One more slot of u or of s adds one term, for a sample born in the first slot. In all
        # the other terms the request stays in service through that slot.
        for elapsed in range(1, size):
            born_first = gamma * undelivered[elapsed - 1] * by_age[elapsed - 1]
            sums[elapsed, 0] = (1 - gamma) * sums[elapsed - 1, 0] + born_first
        for held in range(1, size):
            born_first = gamma * undelivered * by_age[held - 1 : held - 1 + size]
            sums[:, held] = (1 - gamma) * sums[:, held - 1] + born_first
        return sums


def later_empty(system: System, prices: Floats, ages: Ints) -> Floats:
    """Q(send) − Q(idle) in an empty system past its threshold: gain − E p(δ + X + Y).

    X and Y are the two service times. Idling there only puts the same request off, which adds one
    slot just before its delivery.
    """
    trips = np.arange(round_trip_bound(system) + 1)
    request_pmf = -np.diff(system.request_law.survival(len(trips)), prepend=1)
    update_pmf = -np.diff(system.update_law.survival(len(trips)), prepend=1)
    trip_pmf = np.convolve(request_pmf, update_pmf)[trips]

    distinct_ages, inverse = np.unique(ages, return_inverse=True)
    if not system.penalty_at([distinct_ages[-1] + trips[-1]])[0] < MAX_PENALTY:
        raise overflow_error(system, int(distinct_ages[-1]))
    added_slot = [
        system.penalty_at(chunk[:, None] + trips) @ trip_pmf
        for chunk in _chunks(distinct_ages, len(trips))
    ]
    gain = -prices[SLOTS]
    return np.minimum(gain - np.concatenate(added_slot), 0)[inverse]


def later_pending(system: System, prices: Floats, held: Ints, elapsed: Ints) -> Floats:
    """Q(send) − Q(idle) with one request active, at any u and s."""
    oldest = int((held + elapsed).max())
    if oldest > MAX_REQUEST_AGE:
        raise TooLargeError(
            f"A request has been active for {oldest:,} slots, and local regret ({system}) is "
            f"computed up to {MAX_REQUEST_AGE:,}: check the observation."
        )
    lookahead = round_trip_bound(system)
    if not system.penalty_at([oldest + 2 * lookahead])[0] < MAX_PENALTY:
        raise overflow_error(system, oldest)

    charges = SendCharges(system, oldest + 2 * lookahead + 1)
    send_values = charges.second @ prices
    empty_plans, _ = charges.when_empty(prices)
    delivery_values = charges.mu * (_one_older(empty_plans) @ prices)
    # By [hidden state now, t]: the value of a send t slots on, and of a delivery in that slot.
    sends_ahead = _looking_ahead(charges, send_values, send_values[0], oldest, lookahead)
    deliveries_ahead = _looking_ahead(charges, delivery_values, 0, oldest, lookahead)

    pairs, inverse = np.unique(np.column_stack([held, elapsed]), axis=0, return_inverse=True)
    advantages = []
    for chunk in _chunks(pairs, oldest + lookahead):
        belief = _belief(charges.gamma, charges.mu, chunk[:, :1], chunk[:, 1:], oldest)
        send_at = belief @ sends_ahead
        delivered_by = np.cumsum(belief @ deliveries_ahead, axis=1)
        # Until a delivery nothing is learned, so idling is worth the best later slot to send in.
        idle = (delivered_by[:, :-1] + send_at[:, 1:]).min(axis=1)
        difference = send_at[:, 0] - idle
        size = np.abs(send_at[:, 0]) + abs(prices[SLOTS])
        advantages.append(np.where(np.abs(difference) > _TIE * size, difference, 0))
    return np.concatenate(advantages)[inverse.ravel()]


def _looking_ahead(
    charges: SendCharges, by_age: Floats, if_unborn: float, oldest: int, lookahead: int
) -> Floats:
    """The mean value t slots on, in which a run with a delivery before then counts as 0.

    The value is ``by_age[x]`` if the sample then has age x, and ``if_unborn`` if there is none.

    Returns:
        Shape (oldest + 1, lookahead). Row x is for a sample that has age x now, and the last row
        for a request that is still in service.
    """
    slots = np.arange(lookahead)
    unborn = (1 - charges.gamma) ** slots
    from_sample = sliding_window_view(by_age, lookahead)[:oldest] * (1 - charges.mu) ** slots
    born_since = np.convolve(charges.gamma * unborn, from_sample[0])[: lookahead - 1]
    from_request = np.append(0, born_since) + if_unborn * unborn
    return np.vstack([from_sample, from_request])


def _belief(gamma: float, mu: float, held: Ints, elapsed: Ints, oldest: int) -> Floats:
    """For each u and s, given as columns: the probability of each x, and last of no sample yet."""
    # In logarithms, the weights cannot underflow.
    request_stays, update_stays = np.log(np.maximum([1 - gamma, 1 - mu], 1e-300))
    ages = np.arange(oldest)
    slots_before_birth = held + elapsed - ages - 1
    log_born = math.log(gamma) + slots_before_birth * request_stays
    log_born += np.minimum(ages, elapsed) * update_stays
    log_born[slots_before_birth < 0] = -np.inf
    log_unborn = (held + elapsed) * request_stays
    log_weights = np.hstack([log_born, log_unborn])
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _conditioned(advantage: Floats, weight: Floats) -> Floats:
    """Divide by each belief's weight. One that has none keeps the decision of the slot before."""
    conditioned = np.divide(advantage, weight, out=advantage, where=weight > _NO_WEIGHT)
    for elapsed in range(1, len(weight)):
        never_met = weight[elapsed] <= _NO_WEIGHT
        conditioned[elapsed, never_met] = conditioned[elapsed - 1, never_met]
    return conditioned


def _advantage(send_plans: Floats, idle_plans: Floats, prices: Floats) -> Floats:
    """The value of sending less that of idling. A tie is exactly 0."""
    difference = (send_plans - idle_plans) @ prices
    size = np.abs(send_plans) @ np.abs(prices)
    return np.where(np.abs(difference) > _TIE * size, difference, 0)


def _one_older(by_age: Floats) -> Floats:
    """Row x of the result is ``by_age[x + 1]``. The last row repeats."""
    return np.vstack([by_age[1:], by_age[-1:]])


def _geometric_sum(by_age: Floats, rate: float) -> Floats:
    """Row x is the sum over t ≥ 0 of (1 − rate)^t · by_age[x + t]. The last row repeats."""
    sums = by_age / rate
    for age in reversed(range(len(by_age) - 1)):
        sums[age] = by_age[age] + (1 - rate) * sums[age + 1]
    return sums


def _chunks(rows: Ints, width: int) -> list[Ints]:
    """Few enough rows at a time that a table of ``width`` columns stays small."""
    return np.array_split(rows, min(1 + len(rows) * width // 1_000_000, len(rows)))
