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

# The columns of a replay's totals.
TIME, AGE, COST, REQUESTS = range(4)
# Polling that would send more is replayed on evenly spread stretches of the trace.
MAX_POLLS = 1_000_000
_STRETCHES = 50
# Keeps a sum's rounding from putting a request just before the probe that it coincides with.
_HAIR = 1e-6


class Rule(NamedTuple):
    """After a reply, send once the age reaches the first. With none after the second, resend."""

    send_at_age_ms: float
    timeout_ms: float


class Outcome(NamedTuple):
    """Means over time. The cost is in the system's terms, per slot."""

    age_ms: float
    cost: float
    requests_per_s: float

    @classmethod
    def of(cls, totals: Floats) -> "Outcome":
        time, age, cost, requests = np.atleast_2d(totals).sum(axis=0).tolist()
        return cls(age / time, cost / time, 1000 * requests / time)


class Prices(NamedTuple):
    """A system's costs in continuous time.

    Attributes:
        ages: Ages in ms, or none where the cost is just the age, in slots.
        areas: The penalty's integral up to each of them.
    """

    slot_ms: float
    request: float
    ages: Floats
    areas: Floats

    @classmethod
    def of(cls, system: System, slot_ms: float) -> "Prices":
        slots = areas = np.zeros(0)
        if not cost_is_age(system):
            slots = np.append(np.arange(10_000), np.geomspace(10_000, 1e13, 10_000).round())
            middles = np.maximum((slots[:-1] + slots[1:]) // 2, 1)
            # An exponential penalty overflows in a long outage, and totals must stay comparable.
            penalties = np.minimum(system.penalty_at(middles), 1e200)
            areas = np.append(0, np.cumsum(penalties * np.diff(slots) * slot_ms))
        return cls(float(slot_ms), system.request_cost * slot_ms, slots * slot_ms, areas)


PLAIN = Prices(1.0, 0.0, np.zeros(0), np.zeros(0))


def replay(link: Link, rule: Rule, prices: Prices = PLAIN, blocks: int = 1) -> Floats:
    """The totals in each of ``blocks`` stretches that have equally many probes."""
    totals = np.zeros((blocks, 4))
    _follow(link.sent, link.requests, link.trips, *map(float, rule), link.first_age, prices, totals)
    return totals


def poll(link: Link, period_ms: float, prices: Prices = PLAIN) -> Outcome:
    """Send at a fixed period, whatever comes back, and keep the newest sample."""
    span = link.sent[-1] - link.sent[0]
    count = min(int(span / period_ms) + 1, MAX_POLLS)
    sends = np.arange(count) * period_ms
    skipped = (span - sends[-1]) / (_STRETCHES - 1) * (count == MAX_POLLS)
    moments = link.sent[0] + sends + skipped * (np.arange(count) * _STRETCHES // count)
    met = np.searchsorted(link.sent, moments + _HAIR, "right") - 1
    arrivals, samples = sends + link.trips[met], sends + link.requests[met]
    # As under a rule, the replay lasts until the last request is answered.
    end = max(count * period_ms, arrivals[-1] if np.isfinite(arrivals[-1]) else 0)
    order = np.argsort(arrivals, kind="stable")[: np.count_nonzero(arrivals < end)]
    newest = np.maximum.accumulate(np.append(-link.first_age, samples[order]))
    edges = np.concatenate([[0], arrivals[order], [end]])
    totals = np.array([end, 0, count * prices.request, count])
    _add_teeth(totals, edges[:-1] - newest, edges[1:] - newest, prices)
    return Outcome.of(totals)


@kernel
def _add(totals: Floats, low: float, high: float, times: float, prices: Prices) -> None:
    """Add the age's rise from ``low`` to ``high``, ``times`` over."""
    area = times * (high - low) * (high + low) / 2
    totals[AGE] += area
    if len(prices.ages):
        totals[COST] += times * (_area(high, prices) - _area(low, prices))
    else:
        totals[COST] += area / prices.slot_ms


@kernel
def _area(age: float, prices: Prices) -> float:
    ages, areas = prices.ages, prices.areas
    at = min(max(int(np.searchsorted(ages, age)), 1), len(ages) - 1)
    slope = (areas[at] - areas[at - 1]) / (ages[at] - ages[at - 1])
    return areas[at - 1] + slope * (age - ages[at - 1])


@kernel
def _add_teeth(totals: Floats, lows: Floats, highs: Floats, prices: Prices) -> None:
    for tooth in range(len(lows)):
        _add(totals, lows[tooth], highs[tooth], 1.0, prices)


@kernel
def _follow(
    sent: Floats,
    requests: Floats,
    trips: Floats,
    send_at: float,
    timeout: float,
    age: float,
    prices: Prices,
    totals: Floats,
) -> None:
    now, probe, last = sent[0], 0, len(sent) - 1
    while now <= sent[last] + _HAIR:
        while probe < last and sent[probe + 1] <= now + _HAIR:
            probe += 1
        trip, request = trips[probe], requests[probe]
        cycle = max(trip, request + send_at) if trip <= timeout else timeout
        # All cycles that start before the next probe are alike, so they are taken at once.
        cycles = max(np.ceil((sent[min(probe + 1, last)] - now - _HAIR) / cycle), 1.0)
        block = totals[probe * len(totals) // len(sent)]
        if trip <= timeout:
            fresh = trip - request
            _add(block, age, age + trip, 1.0, prices)
            _add(block, fresh, fresh + cycle, cycles - 1, prices)
            age = cycle - request
            _add(block, fresh, age, 1.0, prices)
        else:
            _add(block, age, age + cycles * cycle, 1.0, prices)
            age += cycles * cycle
        block[TIME] += cycles * cycle
        block[COST] += cycles * prices.request
        block[REQUESTS] += cycles
        now += cycles * cycle
