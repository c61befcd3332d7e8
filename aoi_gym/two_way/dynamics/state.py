"""A system's state by name, for starting an env from it and for drawing it.

Everywhere else a state is a row of integers, in the columns that ``slot`` gives.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.errors import InputError, check_whole
from aoi_gym.two_way.delay import Delay
from aoi_gym.two_way.dynamics import slot
from aoi_gym.two_way.dynamics.observation import layout, observe, states_of
from aoi_gym.two_way.system import System


@dataclass(frozen=True)
class SystemState:
    """Everything in a ``System`` at the start of a slot.

    Attributes:
        age: The age δ of the newest sample that the sink has.
        requests: The requests on the request link.
        update_ages: The ages of the updates on the update link, oldest first.
        request_served: The slots that the first request has been served, or 0 on a geometric link.
        update_served: The same for the first update.
        request_ages: Under local information, the slots since each active request was sent, oldest
            first.
        since_delivery: Under local information, the slots since the last delivery.
    """

    age: int = 1
    requests: int = 0
    update_ages: tuple[int, ...] = ()
    request_served: int = 0
    update_served: int = 0
    request_ages: tuple[int, ...] = ()
    since_delivery: int = 0


State = SystemState


def state_of(system: System, row: Ints) -> SystemState:
    """Name the entries of a state row."""
    entries = row.tolist()
    requests = entries[slot.REQUESTS]
    updates = entries[slot.UPDATES]
    state = SystemState(
        age=entries[slot.AGE],
        requests=requests,
        update_ages=tuple(entries[slot.UPDATE_AGES : slot.UPDATE_AGES + updates]),
        request_served=entries[slot.REQUEST_SERVED],
        update_served=entries[slot.UPDATE_SERVED],
    )
    if system.information == "full":
        return state
    since_delivery, *request_ages = entries[slot.UPDATE_AGES + system.packets :]
    active_ages = tuple(request_ages[: requests + updates])
    return replace(state, request_ages=active_ages, since_delivery=since_delivery)


def row_of(system: System, state: Any) -> Ints:
    """The row of a state given as a ``SystemState``, a dict of its fields, or a full observation.

    Raises:
        InputError: The system cannot be in that state.
    """
    if isinstance(state, Mapping):
        state = _from_dict(state)
    elif not isinstance(state, SystemState):
        state = _from_observation(system, state)
    return _checked_row(system, state)


def _from_dict(values: Mapping[str, Any]) -> SystemState:
    names = [field.name for field in fields(SystemState)]
    if values.keys() - set(names):
        raise InputError(f"The state {dict(values)} has unknown keys: use {', '.join(names)}.")
    return SystemState(**values)


def _from_observation(system: System, observation: Any) -> SystemState:
    if system.information == "local":
        raise InputError(
            "A local observation does not fix the state: give a dict, such as "
            "{'age': 5, 'requests': 1, 'request_ages': [2], 'since_delivery': 3}."
        )
    columns = layout(system)
    if np.shape(observation) != (len(columns),):
        raise InputError(f"The state is {observation!r}: give a dict, or ({', '.join(columns)}).")
    entries = [
        check_whole(name, value, 0, highest)
        for (name, highest), value in zip(columns.items(), observation, strict=True)
    ]
    state = state_of(system, states_of(system, [entries])[0])
    # An observation that can occur comes back unchanged from its state.
    row = _checked_row(system, state)
    if observe(system, row[None])[0].tolist() != entries:
        raise InputError(
            f"The state {entries} cannot occur: a buffer fills only behind a busy server, "
            "and an absent update has age 0."
        )
    return state


def _checked_row(system: System, state: SystemState) -> Ints:
    rules = slot.rules_of(system)
    age = check_whole("age", state.age, 1, rules.cap)
    update_ages = _checked_ages("update_ages", state.update_ages, oldest=age)
    requests = check_whole("requests", state.requests, 0)
    updates = len(update_ages)
    active = requests + updates
    if active > rules.packets:
        raise InputError(f"The state has {active} active requests: give at most {rules.packets}.")

    row = slot.start_states(rules, 1)[0]
    row[slot.AGE] = age
    row[slot.REQUESTS] = requests
    row[slot.UPDATES] = updates
    row[slot.REQUEST_SERVED] = check_whole(
        "request_served", state.request_served, 0, _most_served(system.request_law, requests)
    )
    row[slot.UPDATE_SERVED] = check_whole(
        "update_served", state.update_served, 0, _most_served(system.update_law, updates)
    )
    row[slot.UPDATE_AGES : slot.UPDATE_AGES + updates] = update_ages

    if rules.local:
        request_ages = _checked_ages("request_ages", state.request_ages, oldest=rules.cap)
        if len(request_ages) != active:
            raise InputError(f"request_ages is {request_ages}: give {active}, one a request.")
        since_delivery = slot.UPDATE_AGES + rules.packets
        row[since_delivery] = check_whole("since_delivery", state.since_delivery, 0, age)
        row[since_delivery + 1 : since_delivery + 1 + active] = request_ages
    return row


def _checked_ages(name: str, ages: Any, oldest: int) -> list[int]:
    """The ages of the packets in a queue."""
    if np.ndim(ages) != 1:
        raise InputError(f"{name} is {ages!r}: give a list, oldest first.")
    checked = [check_whole(f"An entry of {name}", age, 0, oldest) for age in ages]
    if any(older < newer for older, newer in pairwise(checked)):
        raise InputError(f"{name} is {checked}: give the oldest first.")
    return checked


def _most_served(delay: Delay, packets: int) -> int:
    """The largest count of slots served on a link that holds ``packets``."""
    return len(delay.hazards()) - 1 if packets else 0
