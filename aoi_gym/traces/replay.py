"""Running a client against the clock.

A long delay belongs to a moment, and not to a request: an outage ends when it ends, however few
requests are sent into it. So a request sent at time t meets the delay, or the loss, of the last
probe sent at or before t. A replay starts at the first probe, at an age of half the fastest round
trip, and finishes the cycle that passes the last one.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.mdp.compiling import kernel
from aoi_gym.traces.link import Link
from aoi_gym.two_way.system import System, cost_is_age

# The columns of a replay's totals. The age and the cost are integrals over time.
TIME, AGE, COST, REQUESTS = range(4)
# Polling that would send more is replayed on evenly spread stretches of the trace.
MAX_POLLS = 1_000_000
_STRETCHES = 50
# Keeps a sum's rounding from putting a request just before the probe that it coincides with.
_TOLERANCE_MS = 1e-6


class ClientRule(NamedTuple):
    """What a client does.

    Attributes:
        send_at_age_ms: After a reply, it sends once the age reaches this. 0 is zero-wait.
        timeout_ms: With no reply after this long, it gives up and sends again.
    """

    send_at_age_ms: float
    timeout_ms: float


class Performance(NamedTuple):
    """A client's means over time. The cost is in the system's terms, per slot."""

    age_ms: float
    cost: float
    requests_per_s: float

    @classmethod
    def of(cls, totals: Floats) -> "Performance":
        """From a replay's totals, in one block or several."""
        time, age, cost, requests = np.atleast_2d(totals).sum(axis=0).tolist()
        return cls(age / time, cost / time, 1000 * requests / time)


class Prices(NamedTuple):
    """A system's costs in continuous time. A cost that lasts a slot counts ``slot_ms`` times.

    Attributes:
        request: The cost of a request.
        ages: Ages in ms, or none where the cost is just the age, in slots.
        integrals: The penalty's integral up to each of those ages.
    """

    slot_ms: float
    request: float
    ages: Floats
    integrals: Floats

    @classmethod
    def of(cls, system: System, slot_ms: float) -> "Prices":
        ages = integrals = np.zeros(0)
        if not cost_is_age(system):
            # Every age up to 10,000 slots, and then ever wider steps.
            ages = np.append(np.arange(10_000), np.geomspace(10_000, 1e13, 10_000).round())
            midpoints = np.maximum((ages[:-1] + ages[1:]) // 2, 1)
            # An exponential penalty overflows in a long outage, and totals must stay comparable.
            penalties = np.minimum(system.penalty_at(midpoints), 1e200)
            integrals = np.append(0, np.cumsum(penalties * np.diff(ages) * slot_ms))
        return cls(float(slot_ms), system.request_cost * slot_ms, ages * slot_ms, integrals)


AGE_ONLY = Prices(slot_ms=1.0, request=0.0, ages=np.zeros(0), integrals=np.zeros(0))


def replay(link: Link, rule: ClientRule, prices: Prices = AGE_ONLY, blocks: int = 1) -> Floats:
    """Follow a rule. Returns the totals in each of ``blocks`` parts with equally many probes."""
    totals = np.zeros((blocks, 4))
    send_at = float(rule.send_at_age_ms)
    timeout = float(rule.timeout_ms)
    _follow_rule(
        link.sent, link.requests, link.trips, send_at, timeout, link.first_age, prices, totals
    )
    return totals


def performance_of(link: Link, rule: ClientRule, prices: Prices = AGE_ONLY) -> Performance:
    return Performance.of(replay(link, rule, prices))


def cost_of_rise(duration_ms: float, prices: Prices) -> float:
    """What it adds to a replay's total cost if the age rises from 0 for so long."""
    totals = np.zeros(4)
    _add_rises(totals, np.zeros(1), np.full(1, duration_ms), prices)
    return float(totals[COST])


def poll(link: Link, period_ms: float, prices: Prices = AGE_ONLY) -> Performance:
    """Send at a fixed period, whatever comes back, and keep the newest sample."""
    count = min(int(link.duration / period_ms) + 1, MAX_POLLS)
    sends = np.arange(count) * period_ms
    times_in_trace = link.sent[0] + sends
    if count == MAX_POLLS:
        skip = (link.duration - sends[-1]) / (_STRETCHES - 1)
        times_in_trace += skip * (np.arange(count) * _STRETCHES // count)
    probes = np.searchsorted(link.sent, times_in_trace + _TOLERANCE_MS, "right") - 1
    arrivals = sends + link.trips[probes]
    sampled = sends + link.requests[probes]

    # As under a rule, the replay lasts until the last request is answered.
    end = count * period_ms
    if np.isfinite(arrivals[-1]):
        end = max(end, arrivals[-1])
    arrival_order = np.argsort(arrivals, kind="stable")[: np.count_nonzero(arrivals < end)]

    # Between two arrivals, the age is the time since the newest sample so far was taken.
    newest_sampled = np.maximum.accumulate(np.append(-link.first_age, sampled[arrival_order]))
    edges = np.concatenate([[0], arrivals[arrival_order], [end]])
    totals = np.zeros(4)
    totals[TIME] = end
    totals[COST] = count * prices.request
    totals[REQUESTS] = count
    _add_rises(totals, edges[:-1] - newest_sampled, edges[1:] - newest_sampled, prices)
    return Performance.of(totals)


@kernel
def _add_rise(totals: Floats, low: float, high: float, times: float, prices: Prices) -> None:
    """Add the age's rise from ``low`` to ``high``, ``times`` over."""
    area = times * (high - low) * (high + low) / 2
    totals[AGE] += area
    if len(prices.ages):
        totals[COST] += times * (_penalty_integral(high, prices) - _penalty_integral(low, prices))
    else:
        totals[COST] += area / prices.slot_ms


@kernel
def _penalty_integral(age: float, prices: Prices) -> float:
    """Up to an age, on the line through the two nearest entries of the table."""
    ages = prices.ages
    integrals = prices.integrals
    above = min(max(int(np.searchsorted(ages, age)), 1), len(ages) - 1)
    below = above - 1
    slope = (integrals[above] - integrals[below]) / (ages[above] - ages[below])
    return integrals[below] + slope * (age - ages[below])


@kernel
def _add_rises(totals: Floats, lows: Floats, highs: Floats, prices: Prices) -> None:
    for rise in range(len(lows)):
        _add_rise(totals, lows[rise], highs[rise], 1.0, prices)


@kernel
def _follow_rule(
    sent: Floats,
    requests: Floats,
    trips: Floats,
    send_at: float,
    timeout: float,
    age: float,
    prices: Prices,
    totals: Floats,
) -> None:
    """Add a client's cycles to ``totals``. A cycle lasts from one request to the next."""
    now = sent[0]
    probe = 0
    last_probe = len(sent) - 1
    while now <= sent[last_probe] + _TOLERANCE_MS:
        while probe < last_probe and sent[probe + 1] <= now + _TOLERANCE_MS:
            probe += 1
        trip = trips[probe]
        request = requests[probe]
        is_answered = trip <= timeout
        cycle = max(trip, request + send_at) if is_answered else timeout
        # All cycles that start before the next probe are alike, so they are taken at once.
        until_next_probe = sent[min(probe + 1, last_probe)] - now - _TOLERANCE_MS
        cycles = max(np.ceil(until_next_probe / cycle), 1.0)

        block = totals[probe * len(totals) // len(sent)]
        if is_answered:
            age_at_reply = trip - request
            age_at_sending = cycle - request
            # Up to the first reply, from each reply to the next, and on to the last cycle's end.
            _add_rise(block, age, age + trip, 1.0, prices)
            _add_rise(block, age_at_reply, age_at_reply + cycle, cycles - 1, prices)
            _add_rise(block, age_at_reply, age_at_sending, 1.0, prices)
            age = age_at_sending
        else:
            _add_rise(block, age, age + cycles * cycle, 1.0, prices)
            age += cycles * cycle
        block[TIME] += cycles * cycle
        block[COST] += cycles * prices.request
        block[REQUESTS] += cycles
        now += cycles * cycle
