"""Every way in which a slot can end, with its probability."""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.compiling import check_shape, kernel
from aoi_gym.two_way.dynamics.slot import (
    REQUEST_SERVED,
    REQUESTS,
    UPDATE_SERVED,
    UPDATES,
    Rules,
    advance,
    can_send,
    state_width,
)


def successors(
    states: Ints, sends: Bools, rules: Rules, hazards: Floats
) -> tuple[Ints, Ints, Floats, Bools]:
    """The outcomes of positive probability, in the order of the states that they come from.

    Returns each outcome's row in ``states``, its next state, its probability, and whether a
    sample is born in it. A state's outcomes with no delivery come first.
    """
    check_shape("states", states, None, state_width(rules))
    check_shape("actions", sends, len(states))
    check_shape("hazards", hazards, 2, None)
    most = 4 * len(states)
    out = (
        np.empty(most, np.int32),
        np.empty((most, states.shape[1]), np.int32),
        np.empty(most),
        np.empty(most, bool),
    )
    count = _successors(np.ascontiguousarray(states), sends, rules, hazards, *out)
    return out[0][:count], out[1][:count], out[2][:count], out[3][:count]


def has_choice(states: Ints, packets: int) -> Bools:
    """Where fewer than K requests are active."""
    return states[:, REQUESTS] + states[:, UPDATES] < packets


@kernel
def _successors(
    states: Ints,
    sends: Bools,
    rules: Rules,
    hazards: Floats,
    sources: Ints,
    targets: Ints,
    probabilities: Floats,
    births: Bools,
) -> int:
    count = 0
    for row in range(len(states)):
        has_request = states[row, REQUESTS] > 0 or (sends[row] and can_send(states, row, rules))
        request = hazards[0, states[row, REQUEST_SERVED]] * has_request
        update = hazards[1, states[row, UPDATE_SERVED]] * (states[row, UPDATES] > 0)
        for outcome in range(4):
            request_ends, update_ends = outcome % 2 == 0, outcome >= 2
            probability = request if request_ends else 1 - request
            probability *= update if update_ends else 1 - update
            if probability > 0:
                for column in range(states.shape[1]):
                    targets[count, column] = states[row, column]
                advance(targets, count, rules, sends[row], request_ends, update_ends)
                sources[count], probabilities[count], births[count] = row, probability, request_ends
                count += 1
    return count
