"""What the controller sees of a state, and how to read it back.

| system | observation |
|---|---|
| K = 1 | δ, e_s, E_s, Δ_s |
| K = 2 | δ, e_b, e_s, E_b, E_s, Δ_b, Δ_s |
| K ≥ 3 | δ, requests, updates, the K update ages oldest first |
| local | δ, active requests, their K ages oldest first, slots since the last delivery |

The first two rows are the paper's states. δ is the sink's age. e and E are 1 where there is a
request and an update, and Δ is an update's age, in the link's buffer (b) or its server (s).

With full information, each link that is not geometric adds the slots its head has been served,
the request link first.
"""

from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.compiling import check_shape, inlined, kernel
from aoi_gym.two_way.dynamics.slot import (
    AGE,
    REQUEST_SERVED,
    REQUESTS,
    UPDATE_AGES,
    UPDATE_SERVED,
    UPDATES,
    Rules,
    rules_of,
    start_states,
    state_width,
)
from aoi_gym.two_way.system import System


def layout(system: System) -> dict[str, int]:
    """Each column's name and highest value, in order."""
    packets = system.packets
    cap = rules_of(system).cap
    columns = {"age": cap}
    if system.information == "local":
        columns["active"] = packets
        columns |= {f"request_age_{place}": cap for place in range(packets)}
        columns["since_delivery"] = cap
        return columns
    if packets == 1:
        columns |= {"request_in_service": 1, "update_in_service": 1, "update_age_0": cap}
    elif packets == 2:
        columns |= {"request_in_buffer": 1, "request_in_service": 1}
        columns |= {"update_in_buffer": 1, "update_in_service": 1}
        columns |= {"update_age_1": cap, "update_age_0": cap}
    else:
        columns |= {"requests": packets, "updates": packets}
        columns |= {f"update_age_{place}": cap for place in range(packets)}
    for link, delay in ("request", system.request_delay), ("update", system.update_delay):
        if delay is not None:
            # At least 1, since a Box warns of a column whose bounds are equal.
            columns[f"{link}_served"] = max(len(delay.probabilities) - 1, 1)
    return columns


@inlined
def observe_row(states: Ints, row: int, rules: Rules, out: Floats) -> None:
    """Write the observation of ``states[row]`` to ``out[row]``, in the columns of ``layout``."""
    requests = states[row, REQUESTS]
    updates = states[row, UPDATES]
    out[row, 0] = states[row, AGE]
    if rules.local:
        since_delivery = UPDATE_AGES + rules.packets
        request_ages = since_delivery + 1
        out[row, 1] = requests + updates
        for place in range(rules.packets):
            out[row, 2 + place] = states[row, request_ages + place]
        out[row, 2 + rules.packets] = states[row, since_delivery]
    elif rules.packets == 2:
        out[row, 1] = requests > 1
        out[row, 2] = requests > 0
        out[row, 3] = updates > 1
        out[row, 4] = updates > 0
        out[row, 5] = states[row, UPDATE_AGES + 1]
        out[row, 6] = states[row, UPDATE_AGES]
    else:
        # With K = 1, these counts are the paper's e_s and E_s.
        out[row, 1] = requests
        out[row, 2] = updates
        for place in range(rules.packets):
            out[row, 3 + place] = states[row, UPDATE_AGES + place]
    if rules.counts_request and not rules.local:
        out[row, out.shape[1] - 1 - rules.counts_update] = states[row, REQUEST_SERVED]
    if rules.counts_update and not rules.local:
        out[row, out.shape[1] - 1] = states[row, UPDATE_SERVED]


@kernel
def _observe_rows(states: Ints, rules: Rules, out: Floats) -> None:
    for row in range(len(states)):
        observe_row(states, row, rules, out)


def observe(system: System, states: Ints) -> Floats:
    """The observation of each state."""
    rules = rules_of(system)
    check_shape("states", states, None, state_width(rules))
    out = np.empty((len(states), len(layout(system))), np.float32)
    _observe_rows(np.ascontiguousarray(states), rules, out)
    return out


def empty_states(system: System, ages: Ints) -> Ints:
    """The empty system at each age, as it is when nothing has been sent since the start."""
    states = start_states(rules_of(system), len(ages))
    states[:, AGE] = ages
    if system.information == "local":
        since_delivery = UPDATE_AGES + system.packets
        states[:, since_delivery] = ages - 1
    return states


def observe_empty(system: System, ages: Ints) -> Floats:
    """The observation of the empty system at each age."""
    return observe(system, empty_states(system, ages))


def columns_of(system: System, observations: Any) -> dict[str, Ints]:
    """A batch of observations as whole numbers, by column name."""
    names = layout(system)
    batch = as_batch(observations, len(names)).astype(np.int64)
    return dict(zip(names, batch.T, strict=True))


def states_of(system: System, observations: Any) -> Ints:
    """The states behind full-information observations."""
    columns = columns_of(system, observations)
    states = start_states(rules_of(system), len(columns["age"]))
    states[:, AGE] = columns["age"]
    if system.packets <= 2:
        states[:, REQUESTS] = columns["request_in_service"] + columns.get("request_in_buffer", 0)
        states[:, UPDATES] = columns["update_in_service"] + columns.get("update_in_buffer", 0)
    else:
        states[:, REQUESTS] = columns["requests"]
        states[:, UPDATES] = columns["updates"]
    states[:, REQUEST_SERVED] = columns.get("request_served", 0)
    states[:, UPDATE_SERVED] = columns.get("update_served", 0)
    for place in range(system.packets):
        states[:, UPDATE_AGES + place] = columns[f"update_age_{place}"]
    return states


def active_requests(system: System, observations: Any) -> Ints:
    """How many requests are active, under either kind of information."""
    if system.information == "local":
        return columns_of(system, observations)["active"]
    states = states_of(system, observations)
    return states[:, REQUESTS] + states[:, UPDATES]


def newest_age(states: Ints) -> Ints:
    """x: the age of the newest sample, which is the sink's when no update is in flight."""
    updates = states[:, UPDATES]
    column = np.where(updates > 0, UPDATE_AGES + updates - 1, AGE)
    return states[np.arange(len(states)), column]
