"""The paper's MDP, written out as sparse matrices."""

from math import comb

import numpy as np
from scipy import sparse

from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.slot import AGE, hazards_of, rules_of, start_states
from aoi_gym.two_way.dynamics.transitions import has_choice, successors
from aoi_gym.two_way.system import System

MAX_STATES = 5_000_000
_CHUNK = 4096


def explicit_mdp(system: System) -> MDP:
    """Enumerate a capped, fully observed system of at most ``MAX_STATES`` states."""
    most = _check_size(system)
    rules, hazards = rules_of(system), hazards_of(system)
    start = start_states(rules, 1)
    index = RowIndex(start.shape[1], room=most + 4 * _CHUNK)
    index.add(start)
    pieces: tuple[list[tuple[np.ndarray, ...]], ...] = [], []
    done = 0
    while done < index.count:
        states = index.rows[done : done + _CHUNK]
        for send, rows in enumerate([states, states[has_choice(states, system.packets)]]):
            sends = np.full(len(rows), bool(send))
            sources, targets, probabilities, _ = successors(rows, sends, rules, hazards)
            pieces[send].append((probabilities.copy(), index.add(targets), np.bincount(sources)))
        done += len(states)

    idle, allowed = (_matrix(found, index.count) for found in pieces)
    masks = np.column_stack([np.ones(index.count, bool), has_choice(index.rows, system.packets)])
    # Where sending is masked it takes idling's row.
    own_row = index.count - 1 + np.cumsum(masks[:, 1])
    send = sparse.vstack([idle, allowed], "csr")[
        np.where(masks[:, 1], own_row, np.arange(index.count))
    ]
    penalties = system.penalty_at(np.arange(rules.cap + 1))[index.rows[:, AGE]]
    price = system.request_cost * masks[:, 1]
    costs = np.column_stack([idle @ penalties, send @ penalties + price])
    return MDP(system, observe(system, index.rows), (idle, send), costs, masks)


def _matrix(pieces: list[tuple[np.ndarray, ...]], size: int) -> sparse.csr_array:
    probabilities, columns, lengths = map(np.concatenate, zip(*pieces, strict=True))
    pieces.clear()
    starts = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    matrix = sparse.csr_array((probabilities, columns, starts), shape=(len(lengths), size))
    matrix.sum_duplicates()
    return matrix


def _check_size(system: System) -> int:
    """Refuse what cannot be listed, and return a bound on the states."""
    if system.information == "local":
        raise InputError(
            "information is 'local', and the explicit MDP and RVI see the whole state: "
            "use information='full', or the default solver."
        )
    if system.age_cap is None:
        raise InputError("age_cap is None, and the explicit MDP and RVI need one: give, say, 50.")
    states = _most_states(system, system.age_cap)
    if states > MAX_STATES:
        shown = f"up to {states:,}" if states < 10**15 else "over 10^15"
        raise TooLargeError(
            f"The explicit MDP ({system}) has {shown} states, past the limit of {MAX_STATES:,}: "
            "lower the cap or K, or use the default solver."
        )
    return states


def _most_states(system: System, cap: int) -> int:
    """An upper bound: the ages are ordered, and a table's length bounds an update's age."""
    packets = system.packets
    request_slots, update_slots = (
        len(system.request_law.hazards()),
        len(system.update_law.hazards()),
    )
    oldest = cap if system.mu else min(cap, packets * update_slots)
    total = 0
    for updates in range(packets + 1):
        ages = min(comb(cap + updates, updates + 1), cap * comb(oldest + updates, updates))
        # With K = 1 no update queues, so its age gives away its slots served.
        served = update_slots if updates and (packets > 1 or update_slots > cap) else 1
        total += ages * served * (1 + (packets - updates) * request_slots)
    return total
