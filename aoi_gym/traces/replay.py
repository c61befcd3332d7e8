"""Running a policy on recorded service times, in their order."""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.compiling import kernel
from aoi_gym.solution import Averages
from aoi_gym.two_way.compact import CompactOptimum
from aoi_gym.two_way.slot import (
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
from aoi_gym.two_way.thresholds import optimal_sends

# A longer trace is replayed up to about here.
MAX_SLOTS = 200_000_000


def replay(
    optimum: CompactOptimum, requests: Ints, updates: Ints, keep_active: int = 0
) -> Averages | None:
    """The optimal policy's averages from the first delivery to the last, or zero-wait's.

    Request i takes ``requests[i]`` slots of service, and its update ``updates[i]``. With
    ``keep_active`` above 0 the policy is zero-wait with that many requests. None if fewer than
    two updates arrive.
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

    rules = rules_of(system)
    oldest = len(advantage) + (system.packets + 1) * int(requests.max() + updates.max())
    ages = np.zeros(min(oldest, rules.cap) + 1)
    sent = _replay(start_states(rules, 1), rules, requests, updates, sends, keep_active, ages)
    if sent == 0:
        return None
    shares, rate, seen = ages / ages.sum(), sent / ages.sum(), np.flatnonzero(ages)
    cost = shares[seen] @ system.penalty_at(seen) + system.request_cost * rate
    return Averages(float(cost), float(shares[seen] @ seen), float(rate))


@kernel
def _replay(
    state: Ints,
    rules: Rules,
    requests: Ints,
    updates: Ints,
    sends: Bools,
    keep_active: int,
    ages: Floats,
) -> int:
    """Count slots by age into ``ages``, and return the deliveries that end those slots."""
    born = delivered = 0
    for _ in range(MAX_SLOTS):
        waiting, flying = state[0, REQUESTS], state[0, UPDATES]
        if keep_active:
            send = waiting + flying < keep_active
        else:
            newest = min(state[0, UPDATE_AGES + flying - 1 if flying else AGE], len(sends) - 1)
            free = waiting == 0 and flying < rules.packets
            send = free and sends[newest, flying, state[0, UPDATE_SERVED]]
        send &= born + waiting < len(requests)
        request_ends = (waiting > 0 or send) and state[0, REQUEST_SERVED] + 1 >= requests[born]
        update_ends = flying > 0 and state[0, UPDATE_SERVED] + 1 >= updates[delivered]
        ages[min(state[0, AGE], len(ages) - 1)] += delivered > 0
        advance(state, 0, rules, send, request_ends, update_ends)
        born, delivered = born + request_ends, delivered + update_ends
        if delivered == len(updates):
            break
    return max(delivered - 1, 0)
