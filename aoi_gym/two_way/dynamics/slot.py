"""The one definition of a slot, for any number K of active requests.

1. A send joins the request link, if fewer than K requests are active.
2. The packet at the head of each link may finish. A request sent in this slot can.
3. Every age grows by one, up to the cap. A finished update gives the sink its age. A finished
   request becomes an update of age 0 at the tail of the update link.
4. The slot costs the penalty at the sink's new age, plus the price of a request if one left.

The envs, the explicit MDP, the compact solver and exact evaluation all call ``advance``.
It is written for speed. ``models.TwoWay`` is the same slot in plain ``if`` statements.

A state is a row of integers, in the columns below. Update ages are oldest first, 0 where there
is none. Under local information the row goes on with the slots since the last delivery, and the
ages of the active requests, oldest first.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.compiling import inlined
from aoi_gym.two_way.system import System

AGE, REQUESTS, UPDATES, REQUEST_SERVED, UPDATE_SERVED, UPDATE_AGES = range(6)

# With no cap, ages stop here so that they cannot overflow.
AGE_CEILING = 2**30


class Rules(NamedTuple):
    """What compiled code needs to know of a system.

    Attributes:
        packets: K, the most requests that may be active.
        cap: The largest age.
        counts_request: 1 if the request link's slots served are counted, and otherwise 0. A
            geometric link is memoryless, so its count stays 0.
        counts_update: The same for the update link.
        local: 1 under local information, and otherwise 0.
    """

    packets: int
    cap: int
    counts_request: int
    counts_update: int
    local: int


def rules_of(system: System) -> Rules:
    return Rules(
        packets=system.packets,
        cap=system.age_cap or AGE_CEILING,
        counts_request=int(system.gamma is None),
        counts_update=int(system.mu is None),
        local=int(system.information == "local"),
    )


def hazards_of(system: System) -> Floats:
    """The probability that a link's head finishes in this slot, by [link, slots served].

    Row 0 is the request link, and row 1 the update link.
    """
    request = system.request_law.hazards()
    update = system.update_law.hazards()
    hazards = np.ones((2, max(len(request), len(update))))
    hazards[0, : len(request)] = request
    hazards[1, : len(update)] = update
    return hazards


def state_width(rules: Rules) -> int:
    """The number of columns in a state."""
    local_columns = 1 + rules.packets if rules.local else 0
    return UPDATE_AGES + rules.packets + local_columns


def start_states(rules: Rules, count: int) -> Ints:
    """Rows of the empty system with age 1."""
    states = np.zeros((count, state_width(rules)), np.int32)
    states[:, AGE] = 1
    return states


@inlined
def can_send(states: Ints, row: int, rules: Rules) -> bool:
    """Whether fewer than K requests are active."""
    return states[row, REQUESTS] + states[row, UPDATES] < rules.packets


@inlined
def advance(
    states: Ints, row: int, rules: Rules, send: bool, request_ends: bool, update_ends: bool
) -> None:
    """Move one row on by a slot, given the action and whether each link would finish its head.

    No ``if`` depends on a random draw: a branch would keep rows from being played many at a time.
    """
    requests = states[row, REQUESTS] + (send & can_send(states, row, rules))
    updates = states[row, UPDATES]
    age = states[row, AGE]
    # As booleans and not 0 or 1, these two would halve the speed of a batch.
    born = int(request_ends & (requests > 0))
    delivered = int(update_ends & (updates > 0))

    oldest_update = _age_queue(states, row, UPDATE_AGES, rules, updates, delivered)
    states[row, AGE] = _older(_either(delivered, oldest_update, age), rules)
    states[row, REQUESTS] = requests - born
    states[row, UPDATES] = updates - delivered + born

    if rules.counts_request:
        served = states[row, REQUEST_SERVED] + 1
        states[row, REQUEST_SERVED] = _either(born | (requests == 0), 0, served)
    if rules.counts_update:
        served = states[row, UPDATE_SERVED] + 1
        states[row, UPDATE_SERVED] = _either(delivered | (updates == 0), 0, served)
    if rules.local:
        since_delivery = UPDATE_AGES + rules.packets
        request_ages = since_delivery + 1
        waited = _older(states[row, since_delivery], rules)
        states[row, since_delivery] = _either(delivered, 0, waited)
        _age_queue(states, row, request_ages, rules, requests + updates, delivered)


@inlined
def _either(condition: int, yes: int, no: int) -> int:
    """``yes if condition else no``, without a branch."""
    return no + condition * (yes - no)


@inlined
def _older(age: int, rules: Rules) -> int:
    return min(age + 1, rules.cap)


@inlined
def _age_queue(
    states: Ints, row: int, first_column: int, rules: Rules, length: int, head_left: int
) -> int:
    """Age a queue of ``length`` packets, and move them up a place if ``head_left`` is 1.

    Returns the age that the head had. Reading each column once lets LLVM use SIMD across rows.
    """
    age_behind = 0
    for place in range(rules.packets - 1, -1, -1):
        age_here = states[row, first_column + place]
        new_age = _older(_either(head_left, age_behind, age_here), rules)
        states[row, first_column + place] = _either(place < length - head_left, new_age, 0)
        age_behind = age_here
    return age_behind
