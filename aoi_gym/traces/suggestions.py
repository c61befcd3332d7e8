"""Rules that models of a link suggest, for a search to start from."""

import warnings
from contextlib import suppress

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.errors import AoIWarning, ConvergenceError
from aoi_gym.exact.solving import solve
from aoi_gym.models import Timeout
from aoi_gym.solution import Policy
from aoi_gym.traces.link import Link
from aoi_gym.traces.replay import ClientRule, Prices
from aoi_gym.traces.slots import distribution_of, in_slots

# The states of `Timeout` are enumerated one by one. So its slots are coarse, and a very late reply
# counts as lost.
_SLOTS_PER_ROUND_TRIP = 6
_MAX_TRIP_SLOTS = 24
_AGE_CAP = 48


def suggestions(
    link: Link, prices: Prices, threshold_ms: float, zero_wait: ClientRule
) -> list[ClientRule]:
    """The fitted system's wait, ``threshold_ms``, and the optimum of a fitted ``Timeout``."""
    rules = [ClientRule(threshold_ms, zero_wait.timeout_ms)]
    # If the model cannot be solved, the search has other starts.
    with suppress(ConvergenceError):
        rules.append(_rule_from_timeout_model(link, prices, threshold_ms))
    return rules


def _rule_from_timeout_model(link: Link, prices: Prices, threshold_ms: float) -> ClientRule:
    slot_ms = float(np.median(link.answered_trips)) / _SLOTS_PER_ROUND_TRIP
    if prices.request:
        # The wait that a price calls for must fit under the cap.
        slot_ms = max(slot_ms, 3 * threshold_ms / _AGE_CAP)
    timely = link.trips <= _MAX_TRIP_SLOTS * slot_ms
    requests = in_slots(link.requests[timely], slot_ms)
    updates = in_slots(link.trips[timely] - requests * slot_ms, slot_ms)
    loss = float(1 - timely.mean())
    # A price is an area under the age, so it goes with the square of the unit of time.
    price = prices.request * prices.slot_ms / slot_ms**2
    model = Timeout(distribution_of(requests), distribution_of(updates), loss, price, _AGE_CAP)
    with warnings.catch_warnings(action="ignore", category=AoIWarning):
        policy = solve(model, tolerance=1e-4, max_iterations=5000).policy
    assert policy is not None

    # With no request open, the age rises from that of the freshest reply.
    ages = np.arange(updates.min(), _AGE_CAP + 1)
    slots_idle = _slots_until_sending(policy, ages, np.zeros_like(ages))
    send_at = int(ages[0]) + slots_idle

    # With a request open, the age and the wait rise together.
    waits = np.arange(1, requests.max() + updates.max())
    age_at_sending = max(send_at, int(np.median(updates)))
    timeout = 1 + _slots_until_sending(policy, age_at_sending + waits, waits)
    return ClientRule(send_at * slot_ms if slots_idle else 0.0, timeout * slot_ms)


def _slots_until_sending(policy: Policy, ages: Ints, waits: Ints) -> int:
    """How many of these consecutive states the policy idles in before it first sends."""
    observations = np.column_stack([np.minimum(ages, _AGE_CAP), waits]).astype(np.float32)
    sends = np.flatnonzero(policy(observations) > 0.5)
    return int(sends[0]) if sends.size else len(observations)
