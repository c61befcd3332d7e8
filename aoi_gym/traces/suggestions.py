"""Rules that models of a link suggest, for a search to start from."""

import warnings

import numpy as np

from aoi_gym.errors import AoIWarning, ConvergenceError
from aoi_gym.exact.solver import solve
from aoi_gym.models import Timeout
from aoi_gym.traces.fit import in_slots
from aoi_gym.traces.link import Link
from aoi_gym.traces.replay import Prices, Rule

# Timeout is listed state by state, so its slots are coarse, and a very late reply counts as lost.
_SLOTS_PER_ROUND_TRIP = 6
_LONGEST_TRIP = 24
_AGE_CAP = 48


def suggestions(link: Link, prices: Prices, threshold_ms: float, zero_wait: Rule) -> list[Rule]:
    """The fitted system's wait, ``threshold_ms``, and the optimum of a fitted ``Timeout``."""
    slot_ms = float(np.median(link.answered)) / _SLOTS_PER_ROUND_TRIP
    if prices.request:
        # The wait that a price calls for must fit under the cap.
        slot_ms = max(slot_ms, 3 * threshold_ms / _AGE_CAP)
    timely = link.trips <= _LONGEST_TRIP * slot_ms
    requests = in_slots(link.requests[timely], slot_ms)
    updates = in_slots(link.trips[timely] - requests * slot_ms, slot_ms)
    request_law, update_law = (np.bincount(each)[1:] / len(each) for each in (requests, updates))
    price = prices.request * prices.slot_ms / slot_ms**2
    model = Timeout(request_law, update_law, float(1 - timely.mean()), price, _AGE_CAP)
    solved = Rule(threshold_ms, zero_wait.timeout_ms)
    try:
        with warnings.catch_warnings(action="ignore", category=AoIWarning):
            policy = solve(model, tolerance=1e-4, max_iterations=5000).policy
    except ConvergenceError:
        # The search has other starts.
        return [solved]
    assert policy is not None

    def first_to_send(ages: np.ndarray, waits: np.ndarray) -> int:
        sends = policy(np.column_stack([np.minimum(ages, _AGE_CAP), waits]).astype(np.float32))
        return int(np.argmax(np.append(sends > 0.5, True)))

    ages = np.arange(updates.min(), _AGE_CAP + 1)
    send_at = int(ages[0]) + first_to_send(ages, 0 * ages)
    waits = np.arange(1, requests.max() + updates.max())
    timeout = 1 + first_to_send(max(send_at, int(np.median(updates))) + waits, waits)
    return [
        solved,
        Rule(send_at * slot_ms * (send_at > ages[0]), timeout * slot_ms),
    ]
