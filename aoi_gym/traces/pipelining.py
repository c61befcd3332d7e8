"""Replaying the fitted system's own policies, which may keep several requests active.

Each link serves one packet at a time. A request's service, and its update's, last as long as the
delays of the last answered probe that was sent by the time that the request's service starts.
"""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.compiling import kernel
from aoi_gym.solution import Averages
from aoi_gym.traces.fit import in_slots
from aoi_gym.traces.link import Link
from aoi_gym.two_way.dynamics.slot import (
    AGE,
    REQUEST_SERVED,
    REQUESTS,
    UPDATE_AGES,
    UPDATE_SERVED,
    UPDATES,
    Rules,
    advance,
    rules_of,
    start_states,
)
from aoi_gym.two_way.solvers.compact import CompactOptimum
from aoi_gym.two_way.solvers.thresholds import optimal_sends

# A longer trace is replayed up to about here.
MAX_SLOTS = 50_000_000


def replay_in_slots(
    optimum: CompactOptimum, link: Link, slot_ms: float, keep_active: int
) -> Averages | None:
    """The optimal policy's averages from the first delivery on, or zero-wait's.

    With ``keep_active`` above 0 the policy is zero-wait with that many requests. None if fewer
    than two updates arrive.
    """
    model = optimum.model
    system = model.system
    if not keep_active and optimum.averages.request_rate == 0:
        return optimum.averages
    loads = model.loads[(model.choice_of >= 0) & (model.loads[:, REQUESTS] == 0)]
    advantage = optimum.advantage[:, model.choice_of[model.load_of(loads)]]
    sends = np.zeros((len(advantage), system.packets, len(system.update_law.hazards())), bool)
    sends[:, loads[:, UPDATES], loads[:, UPDATE_SERVED]] = optimal_sends(
        advantage, loads[:, UPDATES] == 0
    )

    rules, answered = rules_of(system), np.isfinite(link.trips)
    starts = (link.sent[answered] - link.sent[answered][0]) / slot_ms
    requests = in_slots(link.requests[answered], slot_ms)
    updates = in_slots(link.answered - requests * slot_ms, slot_ms)
    oldest = len(advantage) + (system.packets + 1) * int(requests.max() + updates.max())
    ages = np.zeros(min(oldest, rules.cap) + 1)
    state, queue = start_states(rules, 1), np.zeros(system.packets + 1, np.int64)
    sent = _replay(state, rules, starts, requests, updates, queue, sends, keep_active, ages)
    if sent == 0:
        return None
    shares, rate, seen = ages / ages.sum(), sent / ages.sum(), np.flatnonzero(ages)
    cost = shares[seen] @ system.penalty_at(seen) + system.request_cost * rate
    return Averages(float(cost), float(shares[seen] @ seen), float(rate))


@kernel
def _replay(
    state: Ints,
    rules: Rules,
    starts: Floats,
    requests: Ints,
    updates: Ints,
    queue: Ints,
    sends: Bools,
    keep_active: int,
    ages: Floats,
) -> int:
    """Count slots by age into ``ages``, and return the deliveries that end those slots."""
    born = delivered = probe = 0
    for slot in range(MAX_SLOTS):
        while probe + 1 < len(starts) and starts[probe + 1] <= slot:
            probe += 1
        waiting, flying = state[0, REQUESTS], state[0, UPDATES]
        if keep_active:
            send = waiting + flying < keep_active
        else:
            age = min(state[0, UPDATE_AGES + flying - 1 if flying else AGE], len(sends) - 1)
            free = waiting == 0 and flying < rules.packets
            send = free and sends[age, flying, state[0, UPDATE_SERVED]]
        send &= slot <= starts[-1]
        # The queue holds the probe that each packet in the system met.
        newest, oldest = born % len(queue), delivered % len(queue)
        if state[0, REQUEST_SERVED] == 0:
            queue[newest] = probe
        serving = waiting > 0 or send
        request_ends = serving and state[0, REQUEST_SERVED] + 1 >= requests[queue[newest]]
        update_ends = flying > 0 and state[0, UPDATE_SERVED] + 1 >= updates[queue[oldest]]
        if slot > starts[-1] and waiting + flying == 0:
            break
        ages[min(state[0, AGE], len(ages) - 1)] += delivered > 0
        advance(state, 0, rules, send, request_ends, update_ends)
        born, delivered = born + request_ends, delivered + update_ends
    return max(delivered - 1, 0)
