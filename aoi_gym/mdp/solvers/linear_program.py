"""The least average cost of an explicit MDP under several limits, as a linear program.

A policy's *pair shares* x(s, a) are its long-run share of the steps in state s with action a. The
cost and each usage are linear in them, and every policy's pair shares are a weighted mean of those
of deterministic policies. So the program is over the weights w of deterministic policies:

    minimise Σ w·cost    subject to    Σ w·usageᵢ ≤ limitᵢ,    Σ w = 1,    w ≥ 0.

It starts with one policy. HiGHS solves it, and gives a price for each limit. The MDP is solved with
each usage charged at its price, and that optimum joins the program, until it gains nothing. This is
column generation, after Dantzig and Wolfe. A program over x itself is as large as the MDP, and its
tolerance rounds away the rare states that may decide the cost.

At any prices, the priced optimum less Σ priceᵢ·limitᵢ is a lower bound on the answer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.optimum import Optimum

HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_MAX_ITERATIONS = 2000
# A gain, or an excess over a limit, of less than this share counts as none.
_NEGLIGIBLE = 1e-9
# HiGHS refuses a program with an entry of 1e15 or more.
_LARGEST_ENTRY = 1e13


class ProgramOptimum(NamedTuple):
    """The program's answer.

    Attributes:
        pair_shares: Shape (n, actions).
        policies: The actions of each policy that has weight. First are those of the priced optimum.
        prices: Of each limit.
        lower_bound: No policy that keeps the limits costs less.
        iterations: How often the MDP was solved.
    """

    pair_shares: Floats
    policies: list[Ints]
    prices: Floats
    lower_bound: float
    iterations: int


def optimise_within(
    mdp: MDP, usages: Floats, limits: Floats, solve: Callable[[MDP], Optimum]
) -> ProgramOptimum:
    """Solve under limits that some policy can keep.

    Args:
        mdp: The problem.
        usages: Shape (limits, n, actions): what each action uses in each state.
        limits: The most that each may be in the long run.
        solve: Solves an MDP without limits.
    """
    # In these tables, and in the rows of `means` and `sizes`, the cost comes before the usages.
    tables = np.concatenate([mdp.costs[None], usages])
    states = np.arange(len(mdp.states))
    optima: list[Optimum] = []
    means = sizes = np.empty((0, len(tables)))
    weights: Floats = np.empty(0)
    prices: Floats = np.zeros(len(limits))
    ceilings = np.zeros(len(limits))
    is_feasible = False

    for iteration in range(1, _MAX_ITERATIONS + 1):
        optimum = solve(mdp._with_costs(mdp.costs + np.tensordot(prices, usages, 1)))
        amounts = tables[:, states, optimum.actions] * optimum.shares
        mean, size = amounts.sum(axis=1), np.abs(amounts).sum(axis=1)
        charges = np.append(1, prices)
        if mean @ charges < (means @ charges).min(initial=np.inf) - _NEGLIGIBLE * size @ charges:
            # Only the actions and the shares are needed later.
            optima.append(optimum._replace(regrets=np.empty(0), biases=None))
            means, sizes = np.vstack([means, mean]), np.vstack([sizes, size])
            weights = np.append(weights, 0 if len(weights) else 1)
        elif is_feasible:
            used = [optima[index] for index in np.flatnonzero(weights)]
            pair_shares = np.zeros(mdp.masks.shape)
            for weight, part in zip(weights[weights > 0], used, strict=True):
                pair_shares[states, part.actions] += weight * part.shares
            policies = [part.actions for part in (optimum, *used)]
            lower_bound = optimum.lower_bound - float(prices @ limits)
            return ProgramOptimum(pair_shares, policies, prices, lower_bound, iteration)
        else:
            ceilings = 10 * ceilings

        units = _units(weights @ sizes, sizes, limits)
        ceilings = np.where(ceilings > 0, ceilings, units[0] / units[1:])
        weights, prices, is_feasible = _best_weights(means, limits, ceilings, units)
    raise ConvergenceError(
        f"The linear program has not converged after {_MAX_ITERATIONS:,} solutions of the MDP: "
        "use fewer limits, or looser ones."
    )


def _units(present: Floats, sizes: Floats, limits: Floats) -> Floats:
    """The size of the cost and of each usage. HiGHS's tolerances are absolute, so we divide."""
    units = np.maximum(present, np.append(0, np.abs(limits)))
    units = np.where(units > 0, units, sizes.max(axis=0))
    units = np.maximum(units, sizes.max(axis=0) / _LARGEST_ENTRY)
    # Dividing by less could overflow.
    return np.where(units > 1e-300, units, 1)


def _best_weights(
    means: Floats, limits: Floats, ceilings: Floats, units: Floats
) -> tuple[Floats, Floats, bool]:
    """The weights, the prices, and whether the limits are kept.

    The policies so far may be unable to keep a limit, so it may be passed at its ceiling price.
    """
    count = len(means)
    costs = np.append(means[:, 0] - means[:, 0].min(), ceilings * units[1:]) / units[0]
    excesses = np.hstack([((means[:, 1:] - limits) / units[1:]).T, -np.eye(len(limits))])
    is_weight = np.arange(len(costs)) < count
    result = linprog(
        costs, excesses, np.zeros(len(limits)), is_weight[None], [1], options=HIGHS_OPTIONS
    )
    if not result.success:
        raise ConvergenceError(f"HiGHS failed ({result.message}): use looser limits.")
    weights = result.x[:count].clip(min=0)
    prices = np.abs(result.ineqlin.marginals) * units[0] / units[1:]
    return weights / weights.sum(), prices, bool(result.x[count:].max() <= _NEGLIGIBLE)
