"""The least expected total cost of an episode with no time limit.

``episodes`` says what the total is of a run that never ends. If it can be −∞, the optimum is
unbounded, and if it can fail to exist, so does the optimum.

Otherwise each end component of zero cost is merged into one state, which may stop at no
cost. What is left, without the states whose value is not finite, is a shortest path problem.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Bools, Floats, Ints, weighted_sum
from aoi_gym.errors import ConvergenceError, NoOptimumError
from aoi_gym.mdp.explicit import MDP, Pairs
from aoi_gym.mdp.solvers import markov
from aoi_gym.mdp.solvers.ending import (
    NO_PAIR,
    end_components,
    ending_policy,
    mask_of,
    sure_to_reach,
    towards,
)
from aoi_gym.mdp.solvers.episodes import CYCLE_CANCELS, episode_of, reached
from aoi_gym.mdp.solvers.policy_iteration import improvements
from aoi_gym.mdp.solvers.shortest_path import shortest_path
from aoi_gym.mdp.solvers.values import Values, are_least, discounted_values
from aoi_gym.solution import SolverOptions

_REMEDY = "Give a horizon or a discount"


def total_values(
    mdp: MDP, discount: float, options: SolverOptions, name: Callable[[int], str]
) -> Values:
    """The least total costs, and a policy that ends wherever an optimal one can.

    ``name`` gives the words for a state, by its number.

    Raises:
        NoOptimumError: If the least total from the start is not finite.
        ConvergenceError: If it cannot be proved to be within the tolerance.
    """
    pairs, terminal = mdp._pairs, mdp.terminal
    if discount < 1:
        found = discounted_values(mdp, discount, options)
        is_optimal = are_least(pairs, found.q_values[mdp.masks], found.q_values.min(axis=1))
        return found._replace(actions=pairs.actions[ending_policy(pairs, is_optimal, terminal)])

    is_live = ~terminal[pairs.states]
    values = _values_of_gaining_cycles(mdp, is_live, name)
    is_live &= (values == np.inf)[pairs.states]
    components, rests = end_components(pairs, is_live & (pairs.costs == 0))
    can_stop = terminal | mask_of(pairs.states[rests], len(terminal))
    usable = sure_to_reach(pairs, is_live, can_stop)
    is_finite = terminal | mask_of(pairs.states[usable], len(terminal))
    for start in np.flatnonzero((mdp.starts > 0) & ~is_finite).tolist():
        raise NoOptimumError(
            f"From {name(start)}, every policy may never end, and its cost then grows without "
            f"end. So the least total cost is infinite. {_REMEDY}, or a way to end."
        )

    # All terminal states become node 0.
    nodes = np.full(len(terminal), -1)
    labels = np.append(-1, np.where(terminal, -1, components)[is_finite])
    nodes[is_finite] = np.unique(labels, return_inverse=True)[1][1:]
    merged = _merged(pairs, usable & ~rests, nodes, np.union1d(0, nodes[can_stop]))
    starts = np.bincount(nodes[is_finite], mdp.starts[is_finite], len(merged.firsts) - 1).astype(
        float
    )
    path = shortest_path(merged, starts, options)
    values[is_finite] = path.values[nodes[is_finite]]
    with np.errstate(invalid="ignore"):
        q_values = pairs.q_values(values)

    chosen = merged.actions[path.policy]
    stops = is_finite & (chosen[nodes] == NO_PAIR)
    # Where the episode is over, or the value is not finite, any pair will do.
    proved = rests | (terminal | ~is_finite)[pairs.states]
    proved[chosen[chosen != NO_PAIR]] = True
    cost, size = weighted_sum(starts, path.values), weighted_sum(starts, path.sizes)
    # A tie within rounding may be none, so the policy that is made of ties is measured again.
    for is_optimal in proved | are_least(pairs, q_values, values), proved:
        actions = pairs.actions[
            ending_policy(pairs, is_optimal, terminal, rests & stops[pairs.states])
        ]
        episode = episode_of(mdp, np.eye(mdp.masks.shape[1])[actions])
        size = max(size, weighted_sum(episode.pair_visits, np.abs(mdp.costs)))
        if abs(episode.cost - cost) <= options.tolerance * abs(cost) + markov.SHARE_ERROR * size:
            lower_bound = weighted_sum(starts, path.lower_bounds)
            return Values(
                actions,
                mdp._by_state(q_values),
                bounds=(lower_bound, max(cost, episode.cost) + markov.SHARE_ERROR * size),
                size=size,
                method=path.method,
                iterations=path.iterations,
            )
    raise ConvergenceError(
        f"The least total cost is about {cost:.9g}, and no policy can be proved to attain it. "
        f"{_REMEDY}."
    )


def _merged(pairs: Pairs, kept: Bools, nodes: Ints, stopping: Ints) -> Pairs:
    """The kept pairs between the states' nodes, and a free step to node 0 from the stopping ones.

    A pair's ``actions`` entry is its number in ``pairs``, or ``NO_PAIR`` for such a step.
    """
    numbers = np.flatnonzero(kept)
    size = max(nodes.max(), 0) + 1
    rows = pairs.transitions[numbers]
    moves = sparse.csr_array((rows.data, nodes[rows.indices], rows.indptr), (len(numbers), size))
    count = len(stopping)
    stops = sparse.csr_array(
        (np.ones(count), np.zeros(count, int), np.arange(count + 1)), (count, size)
    )
    states = np.append(nodes[pairs.states[numbers]], stopping)
    order = np.argsort(states, kind="stable")
    transitions = sparse.vstack([moves, stops], "csr")[order]
    transitions.sum_duplicates()
    return Pairs(
        firsts=np.searchsorted(states[order], np.arange(size + 1)),
        states=states[order],
        actions=np.append(numbers, np.full(count, NO_PAIR))[order],
        transitions=transitions,
        costs=np.append(pairs.costs[numbers], np.zeros(count))[order],
    )


def _values_of_gaining_cycles(mdp: MDP, is_live: Bools, name: Callable[[int], str]) -> Floats:
    """−∞ where a cycle of negative cost can be reached, NaN for one that cancels, and else +∞.

    Raises:
        NoOptimumError: If one of those can be reached from the start.
    """
    pairs = mdp._pairs
    values = np.full(len(mdp.states), np.inf)
    if pairs.costs.min() >= 0:
        return values
    components, inside = end_components(pairs, is_live)
    inside &= np.isin(components, components[pairs.states[inside & (pairs.costs < 0)]])[
        pairs.states
    ]
    if not inside.any():
        return values

    states = np.unique(pairs.states[inside])
    masks = (mdp._by_state(inside.astype(float)) == 1)[states]
    transitions = tuple(matrix[states][:, states] for matrix in mdp.transitions)
    faults = {
        -np.inf: "gain without end. So the optimum is unbounded",
        np.nan: "its positive and negative costs cancel. Their sum never settles, so such a "
        "policy has no total, and there is no optimum",
    }
    for sign, (value, fault) in zip((1, -1), faults.items(), strict=True):
        costs = (mdp.costs + sign * CYCLE_CANCELS * np.abs(mdp.costs))[states]
        cycles = MDP(mdp.system, mdp.states[states], transitions, costs, masks)
        gains = next(improvements(cycles, masks.argmax(axis=1))).gains
        is_cycle = mask_of(states[gains < 0], len(values))
        steps = towards(pairs, is_live, is_cycle)
        can_reach = is_cycle | (steps != NO_PAIR)
        if mdp.starts[can_reach].any():
            met = is_cycle & reached(mdp._chain(mdp.masks.astype(float)), mdp.starts)
            raise NoOptimumError(
                f"A policy that never ends can stay in a cycle through {name(int(met.argmax()))}, "
                f"and {fault}. {_REMEDY}, or change the costs there."
            )
        values[can_reach & (values == np.inf)] = value
    return values
