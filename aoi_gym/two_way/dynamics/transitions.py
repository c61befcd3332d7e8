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

    Of one state's outcomes, those with no delivery come first.

    Args:
        states: Shape (n, state width).
        sends: Shape (n,). The action in each state.
        rules: From ``rules_of``.
        hazards: From ``hazards_of``.

    Returns:
        For each outcome: the row of ``states`` that it comes from, its next state, its
        probability, and whether a sample is born in it.
    """
    check_shape("states", states, None, state_width(rules))
    check_shape("actions", sends, len(states))
    check_shape("hazards", hazards, 2, None)
    # Each of the two links finishes or does not.
    capacity = 4 * len(states)
    sources = np.empty(capacity, np.int32)
    targets = np.empty((capacity, states.shape[1]), np.int32)
    probabilities = np.empty(capacity)
    births = np.empty(capacity, bool)
    count = _fill_successors(
        np.ascontiguousarray(states), sends, rules, hazards, sources, targets, probabilities, births
    )
    return sources[:count], targets[:count], probabilities[:count], births[:count]


def has_choice(states: Ints, packets: int) -> Bools:
    """Where fewer than K requests are active."""
    return states[:, REQUESTS] + states[:, UPDATES] < packets


@kernel
def _fill_successors(
    states: Ints,
    sends: Bools,
    rules: Rules,
    hazards: Floats,
    sources: Ints,
    targets: Ints,
    probabilities: Floats,
    births: Bools,
) -> int:
    """Write the outcomes to the last four arrays, and return how many there are."""
    count = 0
    for row in range(len(states)):
        has_request = states[row, REQUESTS] > 0 or (sends[row] and can_send(states, row, rules))
        has_update = states[row, UPDATES] > 0
        request_hazard = hazards[0, states[row, REQUEST_SERVED]] if has_request else 0.0
        update_hazard = hazards[1, states[row, UPDATE_SERVED]] if has_update else 0.0
        for outcome in range(4):
            request_ends = outcome % 2 == 0
            update_ends = outcome >= 2
            probability = request_hazard if request_ends else 1 - request_hazard
            probability *= update_hazard if update_ends else 1 - update_hazard
            if probability > 0:
                for column in range(states.shape[1]):
                    targets[count, column] = states[row, column]
                advance(targets, count, rules, sends[row], request_ends, update_ends)
                sources[count] = row
                probabilities[count] = probability
                births[count] = request_ends
                count += 1
    return count
