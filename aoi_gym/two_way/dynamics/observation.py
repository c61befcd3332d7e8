"""What the controller sees of a state, and how to read it back.

| system | observation |
|---|---|
| K = 1 | δ, e_s, E_s, Δ_s |
| K = 2 | δ, e_b, e_s, E_b, E_s, Δ_b, Δ_s |
| K ≥ 3 | δ, requests, updates, the K update ages oldest first |
| local | δ, active requests, their K ages oldest first, slots since the last delivery |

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
    packets, cap = system.packets, rules_of(system).cap
    columns = {"age": cap}
    if system.information == "local":
        ages = {f"request_age_{place}": cap for place in range(packets)}
        return columns | {"active": packets} | ages | {"since_delivery": cap}
    if packets == 1:
        columns |= {"request_in_service": 1, "update_in_service": 1, "update_age_0": cap}
    elif packets == 2:
        columns |= {"request_in_buffer": 1, "request_in_service": 1}
        columns |= {"update_in_buffer": 1, "update_in_service": 1}
        columns |= {"update_age_1": cap, "update_age_0": cap}
    else:
        columns |= {"requests": packets, "updates": packets}
        columns |= {f"update_age_{place}": cap for place in range(packets)}
    for name, law in ("request", system.request_delay), ("update", system.update_delay):
        if law is not None:
            columns[f"{name}_served"] = max(len(law.probabilities) - 1, 1)
    return columns


@inlined
def observe_row(states: Ints, row: int, rules: Rules, out: Floats) -> None:
    requests, updates = states[row, REQUESTS], states[row, UPDATES]
    out[row, 0] = states[row, AGE]
    if rules.local:
        since = UPDATE_AGES + rules.packets
        out[row, 1] = requests + updates
        for place in range(rules.packets):
            out[row, 2 + place] = states[row, since + 1 + place]
        out[row, 2 + rules.packets] = states[row, since]
    elif rules.packets == 2:
        out[row, 1], out[row, 2] = requests > 1, requests > 0
        out[row, 3], out[row, 4] = updates > 1, updates > 0
        out[row, 5], out[row, 6] = states[row, UPDATE_AGES + 1], states[row, UPDATE_AGES]
    else:
        out[row, 1], out[row, 2] = requests, updates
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
        states[:, UPDATE_AGES + system.packets] = ages - 1
    return states


def observe_empty(system: System, ages: Ints) -> Floats:
    return observe(system, empty_states(system, ages))


def columns_of(system: System, observations: Any) -> dict[str, Ints]:
    """A batch of observations as whole numbers, by column name."""
    names = layout(system)
    return dict(zip(names, as_batch(observations, len(names)).astype(np.int64).T, strict=True))


def states_of(system: System, observations: Any) -> Ints:
    """The states behind full-information observations."""
    seen = columns_of(system, observations)
    states = start_states(rules_of(system), len(seen["age"]))
    states[:, AGE] = seen["age"]
    for link, count, served in (
        ("request", REQUESTS, REQUEST_SERVED),
        ("update", UPDATES, UPDATE_SERVED),
    ):
        parts = f"{link}s", f"{link}_in_service", f"{link}_in_buffer"
        states[:, count] = sum(seen.get(name, 0) for name in parts)
        states[:, served] = seen.get(f"{link}_served", 0)
    for place in range(system.packets):
        states[:, UPDATE_AGES + place] = seen[f"update_age_{place}"]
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
    return states[np.arange(len(states)), np.where(updates > 0, UPDATE_AGES + updates - 1, AGE)]
