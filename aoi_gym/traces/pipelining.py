"""Replaying the fitted system's own policies, which may keep several requests active.

Each link serves one packet at a time. A request's service, and its update's, last as long as the
delays of the last answered probe that was sent by the time that the request's service starts.
"""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.compiling import kernel
from aoi_gym.solution import Averages
from aoi_gym.traces.link import Link
from aoi_gym.traces.slots import in_slots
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
_MAX_REPLAYED_SLOTS = 50_000_000


def replay_in_slots(
    optimum: CompactOptimum, link: Link, slot_ms: float, keep_active: int | None
) -> Averages | None:
    """A policy's averages from the first delivery on, or None if fewer than two updates arrive.

    Args:
        optimum: Of the fitted system, with full information.
        link: The probes. Those that were lost are skipped.
        slot_ms: The length of a slot.
        keep_active: Replay zero-wait with this many requests. None replays the optimal policy.
    """
    system = optimum.model.system
    if keep_active is None and optimum.averages.request_rate == 0:
        return optimum.averages
    rules = rules_of(system)
    sends = _send_table(optimum)

    answered = np.isfinite(link.trips)
    sent_ms = link.sent[answered]
    probe_slots = (sent_ms - sent_ms[0]) / slot_ms
    request_delays = in_slots(link.requests[answered], slot_ms)
    update_delays = in_slots(link.answered_trips - request_delays * slot_ms, slot_ms)

    longest_trip = int(request_delays.max() + update_delays.max())
    highest_age = min(len(sends) + (system.packets + 1) * longest_trip, rules.cap)
    slots_by_age = np.zeros(highest_age + 1)
    deliveries = _replay(
        start_states(rules, 1),
        rules,
        probe_slots,
        request_delays,
        update_delays,
        np.zeros(system.packets + 1, np.int64),
        sends,
        keep_active or 0,
        slots_by_age,
    )
    if deliveries == 0:
        return None

    ages = np.flatnonzero(slots_by_age)
    shares = slots_by_age[ages] / slots_by_age.sum()
    request_rate = deliveries / slots_by_age.sum()
    cost = shares @ system.penalty_at(ages) + system.request_cost * request_rate
    return Averages(float(cost), float(shares @ ages), float(request_rate))


def _send_table(optimum: CompactOptimum) -> Bools:
    """Whether the optimal policy sends, when the request link is idle.

    Its axes are the age of the newest sample, the updates in flight, and the slots for which the
    first of them has been served.
    """
    model = optimum.model
    system = model.system
    loads = model.loads[(model.choice_of >= 0) & (model.loads[:, REQUESTS] == 0)]
    updates = loads[:, UPDATES]
    advantage = optimum.advantage[:, model.choice_of[model.load_of(loads)]]
    sends = np.zeros((len(advantage), system.packets, len(system.update_law.hazards())), bool)
    sends[:, updates, loads[:, UPDATE_SERVED]] = optimal_sends(advantage, updates == 0)
    return sends


@kernel
def _replay(
    state: Ints,
    rules: Rules,
    probe_slots: Floats,
    request_delays: Ints,
    update_delays: Ints,
    probe_of_packet: Ints,
    sends: Bools,
    keep_active: int,
    slots_by_age: Floats,
) -> int:
    """Count slots into ``slots_by_age``, and return the deliveries that end those slots.

    ``probe_of_packet`` is room for a ring buffer of the probe that each packet in the system met.
    With a ``keep_active`` of 0, the policy is ``sends``.
    """
    updates_born = delivered = probe = 0
    for slot in range(_MAX_REPLAYED_SLOTS):
        while probe + 1 < len(probe_slots) and probe_slots[probe + 1] <= slot:
            probe += 1
        requests = state[0, REQUESTS]
        updates = state[0, UPDATES]
        trace_has_ended = slot > probe_slots[-1]
        if trace_has_ended and requests + updates == 0:
            break

        if trace_has_ended:
            send = False
        elif keep_active:
            send = requests + updates < keep_active
        elif requests == 0 and updates < rules.packets:
            newest_age = state[0, UPDATE_AGES + updates - 1] if updates else state[0, AGE]
            send = sends[min(newest_age, len(sends) - 1), updates, state[0, UPDATE_SERVED]]
        else:
            send = False

        head_request = updates_born % len(probe_of_packet)
        head_update = delivered % len(probe_of_packet)
        if state[0, REQUEST_SERVED] == 0:
            probe_of_packet[head_request] = probe
        request_delay = request_delays[probe_of_packet[head_request]]
        update_delay = update_delays[probe_of_packet[head_update]]
        request_ends = (requests > 0 or send) and state[0, REQUEST_SERVED] + 1 >= request_delay
        update_ends = updates > 0 and state[0, UPDATE_SERVED] + 1 >= update_delay

        if delivered:
            slots_by_age[min(state[0, AGE], len(slots_by_age) - 1)] += 1
        advance(state, 0, rules, send, request_ends, update_ends)
        updates_born += request_ends
        delivered += update_ends
    return max(delivered - 1, 0)
