"""One sweep of the compact model: backward induction through x, from the horizon down to 0.

At each x and load it picks an action by the values at x + 1, and adds that action's slot to the
plans from x + 1. A birth ends a plan. At the horizon x stands still, so there a load can repeat.
"""

from typing import NamedTuple

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.compiling import inlined, kernel

# A plan's totals up to the next birth. Its chance of ending at each node follows them.
COST, AGE_SUM, SLOTS, FIRST_NODE = range(4)
IDLE, SEND = range(2)

# Sending and idling tie when their values agree to this relative precision.
_TIE = 1e-10


class Tables(NamedTuple):
    """What a sweep reads of a ``CompactModel``."""

    # The moves of 2·load + action start at ``firsts`` of that. A birth's target is a node.
    firsts: Ints
    targets: Ints
    chances: Floats
    births: Bools
    # The cost and the age: of a slot by x, and of a birth by its interval and node.
    charges: Floats
    birth_charges: Floats
    request_cost: float
    horizon: int
    # Each node's load, each load's column of advantages or −1, and its least and most x.
    nodes: Ints
    choice_of: Ints
    spans: Ints
    empty: int


class Aim(NamedTuple):
    """How to act: by ``thresholds``, or if there are none, for the least value."""

    thresholds: Ints
    gain: float
    node_values: Floats
    may_stop: bool


@kernel
def sweep(
    model: Tables, aim: Aim, values: Floats, plans: Floats, totals: Floats, advantage: Floats
) -> None:
    """Fill ``totals`` and ``advantage``.

    ``values`` and ``plans`` are working space with a row for each load, and ``plans`` has a spare.
    """
    loads, silent = len(values), len(model.nodes)
    for x in range(model.horizon, -1, -1):
        for step in range(loads):
            # A row is overwritten only when no load still needs its value at x + 1. At the
            # horizon, the loads that a load leads to must come first.
            load = step if x == model.horizon else loads - 1 - step
            if model.spans[load, 0] <= x <= model.spans[load, 1]:
                stay = _chance_to_repeat(model, load) if x == model.horizon else 0.0
                sends = _choose(model, aim, x, load, stay, values, advantage)
                _extend_plan(model, x, load, sends, stay, plans)
        if x == model.horizon:
            _copy(plans[model.empty], totals[silent], 1.0)
        if x == 1:
            _copy(plans[model.empty], totals[silent + 1], 1.0)
    for node in range(silent):
        _copy(plans[model.nodes[node]], totals[node], 1.0)


@inlined
def _choose(
    model: Tables, aim: Aim, x: int, load: int, stay: float, values: Floats, advantage: Floats
) -> bool:
    """Whether to send. Records the load's value and advantage at x."""
    choice, slot = model.choice_of[load], model.charges[x, COST] - aim.gain
    idle = slot + _value_after(model, aim, x, load, IDLE, values)
    if choice < 0:
        values[load] = idle / (1 - stay) if stay else idle
        return False
    send = slot + model.request_cost + _value_after(model, aim, x, load, SEND, values)

    # An empty system that idles at the horizon is silent for good, if it may be.
    last_call = x == model.horizon and load == model.empty
    if last_call:
        idle += aim.node_values[-1] if aim.may_stop else send
    elif stay:
        idle /= 1 - stay
    difference = send - idle
    if abs(difference) <= _TIE * (abs(send) + abs(aim.gain)):
        difference = 0.0

    if len(aim.thresholds):
        sends = x >= aim.thresholds[load]
    elif load == model.empty:
        sends = difference <= 0 or (last_call and not aim.may_stop)
    else:
        sends = difference < 0
    values[load] = send if sends else idle
    # Regret is for idling one slot, where ``idle`` stays until the load changes.
    advantage[x, choice] = difference * (1 - stay) if sends else difference
    return sends


@inlined
def _value_after(model: Tables, aim: Aim, x: int, load: int, action: int, values: Floats) -> float:
    """The mean value of where an action leads, leaving out a repeat at the horizon."""
    value, interval = 0.0, min(x + 1, model.horizon)
    for move in range(model.firsts[2 * load + action], model.firsts[2 * load + action + 1]):
        target, chance = model.targets[move], model.chances[move]
        if model.births[move]:
            birth = model.birth_charges[interval, target, COST]
            value += chance * (birth + aim.node_values[target])
        elif x < model.horizon or target != load:
            value += chance * values[target]
    return value


@inlined
def _extend_plan(model: Tables, x: int, load: int, sends: bool, stay: float, plans: Floats) -> None:
    """Make the load's plan at x: this slot, and then a birth or the plan of the next load."""
    plan, interval = plans[-1], min(x + 1, model.horizon)
    for column in range(len(plan)):
        plan[column] = 0.0
    plan[COST] = model.charges[x, COST] + model.request_cost * sends
    plan[AGE_SUM], plan[SLOTS] = model.charges[x, AGE_SUM], 1.0
    for move in range(model.firsts[2 * load + sends], model.firsts[2 * load + sends + 1]):
        target, chance = model.targets[move], model.chances[move]
        if model.births[move]:
            plan[COST] += chance * model.birth_charges[interval, target, COST]
            plan[AGE_SUM] += chance * model.birth_charges[interval, target, AGE_SUM]
            plan[FIRST_NODE + target] += chance
        elif x < model.horizon or target != load:
            for column in range(len(plan)):
                plan[column] += chance * plans[target, column]
        elif load == model.empty:
            # The last node, which stands for never sending again.
            plan[-1] = 1.0
    _copy(plan, plans[load], 1 / (1 - stay) if stay and not sends else 1.0)


@inlined
def _chance_to_repeat(model: Tables, load: int) -> float:
    """That a slot of idling leaves a busy load as it is."""
    chance = 0.0
    for move in range(model.firsts[2 * load], model.firsts[2 * load + 1]):
        if load != model.empty and not model.births[move] and model.targets[move] == load:
            chance = model.chances[move]
    return chance


@inlined
def _copy(source: Floats, target: Floats, factor: float) -> None:
    for column in range(len(source)):
        target[column] = source[column] * factor
