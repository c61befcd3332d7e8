"""The paper's MDP, written out as sparse matrices."""

from math import comb

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.slot import AGE, hazards_of, rules_of, start_states
from aoi_gym.two_way.dynamics.transitions import has_choice, successors
from aoi_gym.two_way.system import System

MAX_STATES = 5_000_000
_CHUNK = 4096

# Some rows of a matrix: their probabilities, the columns of those, and the length of each row.
_Rows = tuple[Floats, Ints, Ints]


def explicit_mdp(system: System) -> MDP:
    """Enumerate a capped, fully observed system of at most ``MAX_STATES`` states."""
    max_states = _check_size(system)
    rules = rules_of(system)
    hazards = hazards_of(system)
    start = start_states(rules, 1)
    index = RowIndex(start.shape[1], room=max_states + 4 * _CHUNK)
    index.add(start)

    def rows_from(states: Ints, *, send: bool) -> _Rows:
        sends = np.full(len(states), send)
        sources, next_states, probabilities, _ = successors(states, sends, rules, hazards)
        return probabilities.copy(), index.add(next_states), np.bincount(sources)

    idle_rows: list[_Rows] = []
    send_rows: list[_Rows] = []
    expanded = 0
    while expanded < index.count:
        states = index.rows[expanded : expanded + _CHUNK]
        idle_rows.append(rows_from(states, send=False))
        send_rows.append(rows_from(states[has_choice(states, system.packets)], send=True))
        expanded += len(states)

    size = index.count
    may_send = has_choice(index.rows, system.packets)
    idle = _matrix(idle_rows, size)
    stacked = sparse.vstack([idle, _matrix(send_rows, size)], "csr")
    # Where sending is masked it takes idling's row.
    send = stacked[np.where(may_send, size - 1 + np.cumsum(may_send), np.arange(size))]
    del stacked

    penalties = system.penalty_at(np.arange(rules.cap + 1))[index.rows[:, AGE]]
    costs = np.column_stack([idle @ penalties, send @ penalties + system.request_cost * may_send])
    masks = np.column_stack([np.ones(size, bool), may_send])
    return MDP(system, observe(system, index.rows), (idle, send), costs, masks)


def _matrix(chunks: list[_Rows], size: int) -> sparse.csr_array:
    """Join the chunks, and empty their list to free the memory."""
    probabilities, columns, lengths = map(np.concatenate, zip(*chunks, strict=True))
    chunks.clear()
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    matrix = sparse.csr_array((probabilities, columns, starts), shape=(len(lengths), size))
    matrix.sum_duplicates()
    return matrix


def _check_size(system: System) -> int:
    """Refuse what cannot be enumerated, and return a bound on the states."""
    if system.information == "local":
        raise InputError(
            "information is 'local', and the explicit MDP and RVI see the whole state: "
            "use information='full', or the default solver."
        )
    if system.age_cap is None:
        raise InputError("age_cap is None, and the explicit MDP and RVI need one: give, say, 50.")
    states = most_states(system, system.age_cap)
    if states > MAX_STATES:
        shown = f"up to {states:,}" if states < 10**15 else "over 10^15"
        raise TooLargeError(
            f"The explicit MDP ({system}) has {shown} states, past the limit of {MAX_STATES:,}: "
            "lower the cap or K, or use the default solver."
        )
    return states


def most_states(system: System, cap: int) -> int:
    """An upper bound: the ages are ordered, and a table's length bounds an update's age."""
    packets = system.packets
    request_slots = len(system.request_law.hazards())
    update_slots = len(system.update_law.hazards())
    oldest_update = cap if system.mu else min(cap, packets * update_slots)
    total = 0
    for updates in range(packets + 1):
        age_combinations = min(
            comb(cap + updates, updates + 1), cap * comb(oldest_update + updates, updates)
        )
        # With K = 1 no update queues, so its age gives away its slots served.
        counts_slots_served = updates > 0 and (packets > 1 or update_slots > cap)
        update_link_states = update_slots if counts_slots_served else 1
        request_link_states = 1 + (packets - updates) * request_slots
        total += age_combinations * update_link_states * request_link_states
    return total
