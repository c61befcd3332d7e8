"""A state by name, for starting an env from it and for drawing it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.errors import InputError, check_whole
from aoi_gym.two_way.dynamics import slot
from aoi_gym.two_way.dynamics.observation import layout, observe, states_of
from aoi_gym.two_way.system import System


@dataclass(frozen=True)
class State:
    """Everything in the system. Ages are oldest first; the last two fields are for local ones."""

    age: int = 1
    requests: int = 0
    update_ages: tuple[int, ...] = ()
    request_served: int = 0
    update_served: int = 0
    request_ages: tuple[int, ...] = ()
    since_delivery: int = 0


def state_of(system: System, row: Ints) -> State:
    age, requests, updates, request_served, update_served, *rest = row.tolist()
    since, *request_ages = rest[system.packets :] or [0]
    active = tuple(request_ages[: requests + updates])
    return State(age, requests, tuple(rest[:updates]), request_served, update_served, active, since)


def row_of(system: System, chosen: Any) -> Ints:
    """Check a state given as a ``State``, a dict of its fields, or a full observation."""
    if isinstance(chosen, Mapping):
        names = [field.name for field in fields(State)]
        if chosen.keys() - set(names):
            raise InputError(f"The state {dict(chosen)} has unknown keys: use {', '.join(names)}.")
        chosen = State(**chosen)
    return _pack(system, chosen if isinstance(chosen, State) else _from_observation(system, chosen))


def _from_observation(system: System, chosen: Any) -> State:
    if system.information == "local":
        raise InputError(
            "A local observation does not fix the state: give a dict, such as "
            "{'age': 5, 'requests': 1, 'request_ages': [2], 'since_delivery': 3}."
        )
    columns = layout(system)
    if np.shape(chosen) != (len(columns),):
        raise InputError(f"The state is {chosen!r}: give a dict, or ({', '.join(columns)}).")
    seen = [
        check_whole(name, value, 0, most)
        for (name, most), value in zip(columns.items(), chosen, strict=True)
    ]
    state = state_of(system, states_of(system, [seen])[0])
    if observe(system, _pack(system, state)[None])[0].tolist() != seen:
        raise InputError(
            f"The state {seen} cannot occur: a buffer fills only behind a busy server, "
            "and an absent update has age 0."
        )
    return state


def _pack(system: System, state: State) -> Ints:
    rules = slot.rules_of(system)
    age = check_whole("age", state.age, 1, rules.cap)
    update_ages = _queue("update_ages", state.update_ages, age)
    requests = check_whole("requests", state.requests, 0)
    active = requests + len(update_ages)
    if active > rules.packets:
        raise InputError(f"The state has {active} active requests: give at most {rules.packets}.")
    row = slot.start_states(rules, 1)[0]
    row[: slot.UPDATE_AGES + len(update_ages)] = (
        age,
        requests,
        len(update_ages),
        _served("request_served", state.request_served, system.request_delay, requests),
        _served("update_served", state.update_served, system.update_delay, len(update_ages)),
        *update_ages,
    )
    if rules.local:
        request_ages = _queue("request_ages", state.request_ages, rules.cap)
        if len(request_ages) != active:
            raise InputError(f"request_ages is {request_ages}: give {active}, one a request.")
        since = slot.UPDATE_AGES + rules.packets
        row[since] = check_whole("since_delivery", state.since_delivery, 0, age)
        row[since + 1 : since + 1 + active] = request_ages
    return row


def _queue(name: str, ages: Any, most: int) -> list[int]:
    if np.ndim(ages) != 1:
        raise InputError(f"{name} is {ages!r}: give a list, oldest first.")
    checked = [check_whole(f"An entry of {name}", age, 0, most) for age in ages]
    if any(older < newer for older, newer in pairwise(checked)):
        raise InputError(f"{name} is {checked}: give the oldest first.")
    return checked


def _served(name: str, slots: Any, table: Any, queued: int) -> int:
    return check_whole(name, slots, 0, len(table.probabilities) - 1 if table and queued else 0)
