"""From delays in milliseconds to whole slots, and the choice of a slot's length."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.traces.reading import Trace
from aoi_gym.two_way.delay import MAX_SLOTS, Delay
from aoi_gym.two_way.solvers.compact import DIRECT_CAP, first_horizon
from aoi_gym.two_way.solvers.compact_model import MAX_WORK, sweep_work
from aoi_gym.two_way.system import System

_SLOTS_PER_ROUND_TRIP = 20
# The slot is chosen so that solving stays quick. One that the user gives may use the full limit.
_QUICK_WORK = 300_000_000

# The request's and the update's delay in each sample, in ms.
OneWayDelays = tuple[Floats, Floats]


def in_slots(delays: Floats, slot_ms: float) -> Ints:
    """Each delay to the nearest slot, with halves rounded up, and to at least one."""
    return np.maximum(np.floor(delays / slot_ms + 0.5 + 1e-9), 1).astype(np.int64)


def distribution_of(slots: Ints) -> Floats:
    """The share of the delays that take 1, 2, … slots."""
    return np.bincount(slots)[1:] / len(slots)


def choose_slot(trace: Trace, delays: OneWayDelays, fields: dict[str, Any]) -> float:
    """A round length in ms that shows the delays' detail, as far as solving stays quick.

    ``fields`` are the system's fields other than its links.
    """
    return _shortest_solvable_slot(delays, fields, _finest_slot(trace), _QUICK_WORK)


def check_slot(slot_ms: float, delays: OneWayDelays, fields: dict[str, Any]) -> None:
    """Refuse a slot so short that the system could not be solved, and name one that would do."""
    if _solver_work(delays, fields, slot_ms) <= MAX_WORK:
        return
    longest = _longest(delays)
    solvable_ms = _shortest_solvable_slot(delays, fields, slot_ms, MAX_WORK)
    raise TooLargeError(
        f"With {slot_ms:g} ms slots the longest delay, {longest:g} ms, is "
        f"{longest / slot_ms:,.0f} slots, past the solver's limit for this K: "
        f"give --slot {solvable_ms:g}ms or more."
    )


def _longest(delays: OneWayDelays) -> float:
    return max(float(delay.max()) for delay in delays)


def _finest_slot(trace: Trace) -> float:
    trips = trace.round_trips
    typical_trip = float(np.median(trips[trips > 0])) if trips.any() else 1.0
    # It is halved, since the next round length may be two and a half times as long.
    finest = typical_trip / _SLOTS_PER_ROUND_TRIP / 2
    # Slots finer than whole-millisecond data add nothing, unless the delays are that short too.
    if typical_trip >= 8 and np.all(trips == np.round(trips)):
        return max(finest, 1)
    return finest


def _shortest_solvable_slot(
    delays: OneWayDelays, fields: dict[str, Any], least_ms: float, max_work: int
) -> float:
    for slot_ms in _round_lengths(least_ms):
        if _solver_work(delays, fields, slot_ms) <= max_work:
            return slot_ms
        if slot_ms > 2 * _longest(delays):
            break
    raise TooLargeError(f"No slot length makes K = {fields.get('packets')} solvable: lower K.")


def _round_lengths(least: float) -> Iterator[float]:
    """1, 2 and 5 times each power of ten, from ``least`` up."""
    for power in count(math.floor(math.log10(least))):
        for digit in 1, 2, 5:
            # Read from text, it has none of a product's rounding error.
            length = float(f"{digit}e{power}")
            if length >= least * (1 - 1e-9):
                yield length


def _solver_work(delays: OneWayDelays, fields: dict[str, Any], slot_ms: float) -> float:
    """The operations in a sweep of the solver, which only each link's longest delay decides."""
    longest_slots = [float(delay.max()) / slot_ms + 1 for delay in delays]
    if max(longest_slots) > MAX_SLOTS:
        return math.inf
    request, update = (Delay.fixed(max(round(slots), 1)) for slots in longest_slots)
    changes: dict[str, Any] = {"request_delay": request, "update_delay": update, "age_cap": None}
    uncapped = System(**fields | changes)
    horizon = first_horizon(uncapped)[0]
    cap = min(fields.get("age_cap") or 0, DIRECT_CAP)
    return sweep_work(uncapped, max(horizon, cap))
