"""One randomised policy in place of a weighted mean of deterministic ones.

``markov`` defines pair shares. A policy that takes each action in proportion to given pair
shares has those shares, if its states all lead to each other. If they do not, it may not. So these
functions only propose policies, the simplest first, and the caller evaluates each.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy import sparse
from scipy.optimize import brentq, linprog

from aoi_gym.arrays import Bools, Floats, Ints, weighted_sum
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.linear_program import HIGHS_OPTIONS, ProgramOptimum
from aoi_gym.mdp.solvers.markov import pair_shares_of

# Shares of the time to spend on passing between regions that would otherwise stay apart. The dearer
# that is, the smaller the share must be.
_CROSSING_SHARES = 1e-9, 1e-12, 1e-18, 1e-40


def root_between_0_and_1(excess: Callable[[float], float], precision: float = 1e-13) -> float:
    """Where a function that is above 0 at 0, and not at 1, reaches 0 or jumps past it."""
    return brentq(excess, 0, 1, xtol=1e-15, rtol=precision, disp=False)


def mixtures_of_two(
    mdp: MDP, above: Floats, below: Floats, usage: Floats, limit: float
) -> Iterator[Floats]:
    """Policies that meet one limit, from two that use more and less and tie at its price."""
    differences = np.flatnonzero((above != below).any(axis=1))
    for order in differences, differences[::-1]:
        yield _randomised_in_one_state(mdp, above, below, order, usage, limit)

    def excess(weight: float) -> float:
        mixture = (1 - weight) * above + weight * below
        return weighted_sum(pair_shares_of(mdp, mixture), usage) - limit

    if excess(0) > 0 >= excess(1):
        weight = root_between_0_and_1(excess)
        yield (1 - weight) * above + weight * below
    pair_shares = _meeting(limit, usage, pair_shares_of(mdp, above), pair_shares_of(mdp, below))
    policies = [above.argmax(axis=1), below.argmax(axis=1)]
    yield from _policies_with(mdp, pair_shares, policies)


def _randomised_in_one_state(
    mdp: MDP, above: Floats, below: Floats, order: Ints, usage: Floats, limit: float
) -> Floats:
    """Change from one policy to the other state by state, and stop part of the way through one."""

    def changed(count: int) -> Floats:
        probabilities = above.copy()
        probabilities[order[:count]] = below[order[:count]]
        return probabilities

    @cache
    def shares(count: int) -> Floats:
        return pair_shares_of(mdp, changed(count))

    def keeps_limit(count: int) -> bool:
        return weighted_sum(shares(count), usage) <= limit

    count = bisect_left(range(len(order)), True, lo=1, key=keeps_limit)
    probabilities = changed(count)
    if order.size:
        state = order[count - 1]
        in_state = _meeting(limit, usage, shares(count - 1), shares(count))[state]
        if in_state.any():
            probabilities[state] = in_state / in_state.sum()
    return probabilities


def _meeting(limit: float, usage: Floats, above: Floats, below: Floats) -> Floats:
    """The weighted mean of two policies' pair shares whose usage is the limit."""
    excess = max(weighted_sum(above, usage) - limit, 0)
    room = max(limit - weighted_sum(below, usage), 0)
    return (room * above + excess * below) / (excess + room) if excess else above


def mixtures_of_many(
    mdp: MDP, optimum: ProgramOptimum, usages: Floats, limits: Floats
) -> Iterator[Floats]:
    """Policies that are as good as the linear program's mean of several."""
    binds = optimum.prices > 0
    if random_choices(optimum.pair_shares) > binds.sum():
        vertex = _vertex(mdp, optimum.pair_shares, usages, limits, binds)
        if vertex is not None:
            yield _corrected(mdp, _in_proportion(vertex, optimum.policies[0]), usages, limits)
    yield from _policies_with(mdp, optimum.pair_shares, optimum.policies)


def random_choices(pair_shares: Floats) -> int:
    """How many actions are in use besides one in each state."""
    return int(np.count_nonzero(pair_shares) - pair_shares.any(axis=1).sum())


def _policies_with(mdp: MDP, pair_shares: Floats, policies: list[Ints]) -> Iterator[Floats]:
    """A state with no share needs an action that leads to the others, as the ``policies`` have."""
    for actions in policies:
        yield _in_proportion(pair_shares, actions)

    # If the states with a share fall into regions, a little random play can join them.
    at_random = pair_shares_of(mdp, mdp.masks / mdp.masks.sum(axis=1, keepdims=True))
    for weight in _CROSSING_SHARES:
        yield _in_proportion(pair_shares + weight * at_random, policies[0])


def _in_proportion(pair_shares: Floats, elsewhere: Ints) -> Floats:
    """The policy that follows the pair shares, and takes these actions where there are none."""
    probabilities = np.eye(pair_shares.shape[1])[elsewhere]
    totals = pair_shares.sum(axis=1, keepdims=True)
    return np.divide(pair_shares, totals, out=probabilities, where=totals > 0)


def _vertex(
    mdp: MDP, pair_shares: Floats, usages: Floats, limits: Floats, binds: Bools
) -> Floats | None:
    """Pair shares that are as good, with no more random choices than limits.

    The pairs in use are all optimal at the prices. So any shares on them are optimal, if they meet
    the limits that bind and keep the rest. The simplex method finds a vertex of those.
    """
    in_use = pair_shares > 0
    pairs = np.flatnonzero(in_use[mdp.masks])
    leaving = sparse.eye_array(len(mdp.states), format="csr")[mdp._pairs.states[pairs]]
    balances = (leaving - mdp._pairs.transitions[pairs]).T
    sizes = np.abs(usages[:, in_use]) @ pair_shares[in_use] + np.abs(limits)
    excesses = (usages[:, in_use] - limits[:, None]) / np.where(sizes > 0, sizes, 1)[:, None]
    equalities = sparse.vstack([np.ones((1, len(pairs))), excesses[binds], balances])
    result = linprog(
        np.zeros(len(pairs)),
        A_ub=excesses[~binds],
        b_ub=np.zeros((~binds).sum()),
        A_eq=equalities,
        b_eq=np.arange(equalities.shape[0]) == 0,
        method="highs-ds",
        options=HIGHS_OPTIONS,
    )
    if not result.success:
        return None
    vertex = np.zeros(in_use.shape)
    vertex[in_use] = np.where(result.x > 1e-10, result.x, 0)
    return vertex


def _corrected(mdp: MDP, probabilities: Floats, usages: Floats, limits: Floats) -> Floats:
    """The policy with its few probabilities moved, so that it meets exactly what it nearly meets.

    Changing one state's probabilities moves the pair shares along a straight line. Each random
    choice gives one such line, and the usages are linear along all of them.
    """
    pair_shares = pair_shares_of(mdp, probabilities)
    likeliest = probabilities.argmax(axis=1)
    is_other = np.arange(probabilities.shape[1]) != likeliest[:, None]
    directions = []
    for state, action in np.argwhere(is_other & (probabilities > 0))[: len(limits)]:
        moved = probabilities.copy()
        moved[state, action] /= 2
        moved[state, likeliest[state]] += moved[state, action]
        directions.append(pair_shares_of(mdp, moved) - pair_shares)
    if not directions:
        return probabilities

    excesses = np.tensordot(usages, pair_shares, 2) - limits
    sizes = np.tensordot(np.abs(usages), pair_shares, 2)
    is_met = excesses > -1e-5 * sizes
    slopes = np.tensordot(usages[is_met], np.stack(directions, axis=2), 2)
    steps, *_ = np.linalg.lstsq(slopes, -excesses[is_met], rcond=None)
    return _in_proportion((pair_shares + np.tensordot(steps, directions, 1)).clip(0), likeliest)
