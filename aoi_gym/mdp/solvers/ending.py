"""Where a run can stay for ever, and how it can be sure to end. Only the graph decides those.

An *end component* is a set of states, with some of their pairs, in which a run can stay for ever
and keep visiting all of them. Each function here takes the pairs that it may use, as a mask.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.compiling import kernel
from aoi_gym.mdp.explicit import Pairs
from aoi_gym.mdp.solvers.backup import Backup

# In a policy, which has a pair for each state: there is none.
NO_PAIR = -1
# The most sweeps, and operations, spent on finding a good policy that need not be the best.
_ROUGH_SWEEPS = 3000
_ROUGH_WORK = 2e9


def end_components(pairs: Pairs, usable: Bools) -> tuple[Ints, Bools]:
    """The largest end components.

    Returns:
        A number for each state, which it shares only with the others of its component. And the
        pairs that keep a run inside a component.
    """
    matrix = pairs.transitions
    size = matrix.shape[1]
    outcome_pairs = np.repeat(np.arange(len(usable)), np.diff(matrix.indptr))
    sources = pairs.states[outcome_pairs]
    # A pair that only stays put is in a component whatever becomes of the others.
    moves = mask_of(outcome_pairs[sources != matrix.indices], len(usable))
    inside = usable & moves
    while True:
        inside = _without_dead_ends(pairs, inside, np.zeros(size, bool))
        kept = inside[outcome_pairs]
        edges = sources[kept], matrix.indices[kept]
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(size, size))
        _, components = connected_components(graph, connection="strong")
        leaves = kept & (components[sources] != components[matrix.indices])
        if not leaves.any():
            return components, inside | (usable & ~moves)
        # Dropping a pair that may lead where there is no way back may cut other ways back.
        inside[outcome_pairs[leaves]] = False


def towards(pairs: Pairs, usable: Bools, targets: Bools) -> Ints:
    """For each other state that can reach the targets, a pair that may take it one step closer."""
    size = len(targets)
    kept = np.flatnonzero(usable)
    # This graph runs backwards. Its nodes are the states, the pairs, and a root before the targets.
    root = size + len(kept)
    outcomes = pairs.transitions[kept].tocoo()
    tails = np.concatenate([outcomes.col, np.arange(size, root), np.full(targets.sum(), root)])
    heads = np.concatenate([size + outcomes.row, pairs.states[kept], np.flatnonzero(targets)])
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(root + 1, root + 1))
    found_from = breadth_first_order(graph, root)[1][:size]
    is_found = (found_from >= 0) & ~targets
    policy = np.full(size, NO_PAIR)
    policy[is_found] = kept[found_from[is_found] - size]
    return policy


def sure_to_reach(pairs: Pairs, usable: Bools, targets: Bools) -> Bools:
    """The pairs after which the targets can still be reached with probability 1."""
    while True:
        can_reach = targets | (towards(pairs, usable, targets) != NO_PAIR)
        remaining = _without_dead_ends(pairs, usable & can_reach[pairs.states], targets)
        if np.array_equal(remaining, usable):
            return usable
        usable = remaining


def good_policy_to(pairs: Pairs, costs: Floats, targets: Bools) -> Ints:
    """A policy that is sure to reach the targets, at a low cost.

    A pair's cost is infinite unless it is one of ``sure_to_reach``, or belongs to a target.
    """
    backup = Backup(pairs._replace(costs=costs))
    values: Floats = np.zeros(len(targets))
    negligible = 1e-9 * np.abs(costs).max(where=costs < np.inf, initial=0)
    for _ in range(min(_ROUGH_SWEEPS, int(_ROUGH_WORK / backup.work))):
        backed = backup(values)
        values = backed.values
        if backed.largest_change <= negligible:
            break
    greedy = pairs.least(backup.pairs.q_values(values))
    # Values that have not converged may send a run round in circles.
    usable = costs < np.inf
    arrives = targets | (towards(pairs, usable & mask_of(greedy, len(costs)), targets) != NO_PAIR)
    return np.where(arrives, greedy, towards(pairs, usable, arrives))


def ending_policy(
    pairs: Pairs, is_optimal: Bools, terminal: Bools, rests: Bools | None = None
) -> Ints:
    """Of the optimal pairs, those that end the episode wherever it can be ended, and soon.

    Args:
        pairs: The problem.
        is_optimal: At least one pair of each state.
        terminal: By state.
        rests: The pairs with which it is optimal to stay for ever at no cost. Where the episode
            cannot be ended, the policy makes for those.
    """
    policy = pairs.least(~is_optimal)
    if is_optimal.sum() == len(policy):
        return policy
    choices = []
    if rests is not None and rests.any():
        is_resting = mask_of(pairs.states[rests], len(policy))
        policy = np.where(is_resting, pairs.least(~rests), policy)
        choices.append(towards(pairs, is_optimal, is_resting))
    choices.append(towards(pairs, is_optimal, terminal))
    steps = np.where(sure_to_reach(pairs, is_optimal, terminal), 1.0, np.inf)
    steps[terminal[pairs.states]] = 0
    choices.append(good_policy_to(pairs, steps, terminal))
    # Each choice is better than those before it, in the states where it has a pair.
    for choice in choices:
        policy = np.where(choice == NO_PAIR, policy, choice)
    return policy


def mask_of(indices: Ints, size: int) -> Bools:
    """True at these indices."""
    mask = np.zeros(size, bool)
    mask[indices] = True
    return mask


def _without_dead_ends(pairs: Pairs, usable: Bools, is_safe: Bools) -> Bools:
    """Drop each pair that may lead to a state which has no usable pair left, and is not safe."""
    usable = usable.copy()
    ways_on = np.bincount(pairs.states[usable], minlength=len(is_safe)) + is_safe
    arrivals = pairs.transitions.tocsc()
    indices = (each.astype(np.int64) for each in (arrivals.indptr, arrivals.indices, pairs.states))
    _drop_pairs(*indices, usable, ways_on, np.empty(len(is_safe), np.int64))
    return usable


@kernel
def _drop_pairs(
    first_arrivals: Ints, arrivals: Ints, states: Ints, usable: Bools, ways_on: Ints, dead: Ints
) -> None:
    """``arrivals`` has the pairs that may lead to each state, and ``dead`` is room for a stack."""
    count = 0
    for state in range(len(ways_on)):
        if ways_on[state] == 0:
            dead[count] = state
            count += 1
    while count:
        count -= 1
        state = dead[count]
        for pair in arrivals[first_arrivals[state] : first_arrivals[state + 1]]:
            if usable[pair]:
                usable[pair] = False
                ways_on[states[pair]] -= 1
                if ways_on[states[pair]] == 0:
                    dead[count] = states[pair]
                    count += 1
