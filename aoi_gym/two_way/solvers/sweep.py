"""One sweep of the compact model: backward induction through x, from the horizon down to 0.

``compact_model`` defines x, loads, nodes, plans and the horizon. At each x and load, the sweep
picks an action by the values at x + 1, and puts that action's slot in front of the plans from
x + 1. A birth ends a plan.

At the horizon x stands still, so a load can lead to itself. If it does with probability r, its
value v solves v = rest + r·v, which is why the code there divides by 1 − r.
"""

from typing import NamedTuple

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.compiling import inlined, kernel

# The columns of a plan: the expected cost, sum of ages and slots up to the next birth. Column
# FIRST_NODE + n is the probability that the birth leads to node n.
COST, AGE_SUM, SLOTS, FIRST_NODE = range(4)
IDLE, SEND = range(2)

# Sending and idling tie when their values agree to this relative precision.
_TIE = 1e-10


class ModelArrays(NamedTuple):
    """What a sweep reads of a ``CompactModel``.

    A *move* is one way in which a slot can end, from one load and under one action.

    Attributes:
        first_move: Shape (2·loads + 1,). The moves of a load and an action start at
            ``first_move[2·load + action]``, and end where those of the next entry start.
        targets: Shape (moves,). The node that a birth leads to, or the load that any other move
            does.
        probabilities: Shape (moves,).
        is_birth: Shape (moves,).
        slot_charges: Shape (horizon + 1, 2). The COST and AGE_SUM of a slot, by x.
        birth_charges: Shape (horizon + 1, nodes, 2). The COST and AGE_SUM of a birth, by the
            slots since the last birth and by the node that it leads to.
        request_cost: The price of a send.
        horizon: The largest x.
        node_loads: Shape (nodes,). Each node's load. The silent node is not among them.
        choice_of: Shape (loads,). Each load's column of advantages, or −1 if it cannot send.
        x_ranges: Shape (loads, 2). The least and the largest x at which each load can occur.
        empty: The load with nothing on either link.
    """

    first_move: Ints
    targets: Ints
    probabilities: Floats
    is_birth: Bools
    slot_charges: Floats
    birth_charges: Floats
    request_cost: float
    horizon: int
    node_loads: Ints
    choice_of: Ints
    x_ranges: Ints
    empty: int


class ActionRule(NamedTuple):
    """How a sweep picks its actions: by thresholds, or if there are none, for the least value.

    Attributes:
        thresholds: Shape (loads,), the least x that sends. Or shape (0,).
        gain: The average cost, which a value subtracts for each slot.
        node_values: Shape (nodes + 1,), with the silent node last.
        may_stop: Whether the empty system may idle at the horizon, and so never send again.
    """

    thresholds: Ints
    gain: float
    node_values: Floats
    may_stop: bool


@kernel
def sweep(
    model: ModelArrays,
    rule: ActionRule,
    load_values: Floats,
    load_plans: Floats,
    node_plans: Floats,
    advantage: Floats,
) -> None:
    """Fill ``node_plans`` and ``advantage``, whose shapes are those of ``SweepResult``.

    ``load_values`` and ``load_plans`` are working space. Each has a row for each load, which holds
    its value or plan at the x last visited. ``load_plans`` has a spare row at its end.
    """
    load_count = len(load_values)
    silent = len(model.node_loads)
    start = silent + 1
    for x in range(model.horizon, -1, -1):
        at_horizon = x == model.horizon
        for step in range(load_count):
            # A load leads only to itself and to earlier loads. At the horizon it needs their rows
            # at this x, so they go first. Below, it needs their rows at x + 1, so they go last.
            load = step if at_horizon else load_count - 1 - step
            if model.x_ranges[load, 0] <= x <= model.x_ranges[load, 1]:
                repeat = _repeat_probability(model, load) if at_horizon else 0.0
                sends = _choose(model, rule, x, load, repeat, load_values, advantage)
                _extend_plan(model, x, load, sends, repeat, load_plans)
        if at_horizon:
            _copy(load_plans[model.empty], node_plans[silent], 1.0)
        if x == 1:
            _copy(load_plans[model.empty], node_plans[start], 1.0)
    # Just after a birth, x is 0.
    for node in range(silent):
        _copy(load_plans[model.node_loads[node]], node_plans[node], 1.0)


@inlined
def _choose(
    model: ModelArrays,
    rule: ActionRule,
    x: int,
    load: int,
    repeat: float,
    load_values: Floats,
    advantage: Floats,
) -> bool:
    """Whether to send. Records the load's value and advantage at x.

    ``repeat`` is the probability that idling leads back to this load and this x.
    """
    choice = model.choice_of[load]
    slot_value = model.slot_charges[x, COST] - rule.gain
    idle_value = slot_value + _value_after(model, rule, x, load, IDLE, load_values)
    if choice < 0:
        load_values[load] = idle_value / (1 - repeat) if repeat else idle_value
        return False
    after_sending = _value_after(model, rule, x, load, SEND, load_values)
    send_value = slot_value + model.request_cost + after_sending

    is_silent_node = x == model.horizon and load == model.empty
    if is_silent_node:
        # If it may not stay silent, idling only puts the send off by a slot.
        idle_value += rule.node_values[-1] if rule.may_stop else send_value
    elif repeat:
        idle_value /= 1 - repeat
    difference = send_value - idle_value
    if abs(difference) <= _TIE * (abs(send_value) + abs(rule.gain)):
        difference = 0.0

    if len(rule.thresholds):
        sends = x >= rule.thresholds[load]
    elif load == model.empty:
        sends = difference <= 0 or (is_silent_node and not rule.may_stop)
    else:
        sends = difference < 0
    load_values[load] = send_value if sends else idle_value
    # Regret is for idling one slot, but ``idle_value`` idles until the load changes.
    advantage[x, choice] = difference * (1 - repeat) if sends else difference
    return sends


@inlined
def _value_after(
    model: ModelArrays, rule: ActionRule, x: int, load: int, action: int, load_values: Floats
) -> float:
    """The mean value of where an action leads, leaving out a repeat at the horizon."""
    value = 0.0
    interval = min(x + 1, model.horizon)
    pair = 2 * load + action
    for move in range(model.first_move[pair], model.first_move[pair + 1]):
        target = model.targets[move]
        probability = model.probabilities[move]
        if model.is_birth[move]:
            birth_charge = model.birth_charges[interval, target, COST]
            value += probability * (birth_charge + rule.node_values[target])
        elif x < model.horizon or target != load:
            value += probability * load_values[target]
    return value


@inlined
def _extend_plan(
    model: ModelArrays, x: int, load: int, sends: bool, repeat: float, load_plans: Floats
) -> None:
    """Make the load's plan at x: this slot, and then a birth or the plan of the next load."""
    # The load's own row is still needed, as its plan at x + 1, so build in the spare row.
    plan = load_plans[-1]
    for column in range(len(plan)):
        plan[column] = 0.0
    plan[COST] = model.slot_charges[x, COST] + model.request_cost * sends
    plan[AGE_SUM] = model.slot_charges[x, AGE_SUM]
    plan[SLOTS] = 1.0

    interval = min(x + 1, model.horizon)
    pair = 2 * load + sends
    for move in range(model.first_move[pair], model.first_move[pair + 1]):
        target = model.targets[move]
        probability = model.probabilities[move]
        if model.is_birth[move]:
            plan[COST] += probability * model.birth_charges[interval, target, COST]
            plan[AGE_SUM] += probability * model.birth_charges[interval, target, AGE_SUM]
            plan[FIRST_NODE + target] += probability
        elif x < model.horizon or target != load:
            for column in range(len(plan)):
                plan[column] += probability * load_plans[target, column]
        elif load == model.empty:
            # The empty system idles at the horizon, which leads to the last node: the silent one.
            plan[-1] = 1.0
    _copy(plan, load_plans[load], 1 / (1 - repeat) if repeat and not sends else 1.0)


@inlined
def _repeat_probability(model: ModelArrays, load: int) -> float:
    """The probability that a slot of idling leaves a busy load as it is. It is 0 if empty."""
    probability = 0.0
    pair = 2 * load + IDLE
    for move in range(model.first_move[pair], model.first_move[pair + 1]):
        if load != model.empty and not model.is_birth[move] and model.targets[move] == load:
            probability = model.probabilities[move]
    return probability


@inlined
def _copy(source: Floats, target: Floats, factor: float) -> None:
    """``target[:] = source * factor``, without allocating an array."""
    for column in range(len(source)):
        target[column] = source[column] * factor
