"""The optimal values of an explicit MDP, with a discount or without one.

A discount β is the same as a chance of 1 − β, in each step, that the run is over. If a new run then
begins at the start, the average cost is (1 − β) times the discounted cost from the start. So the
solver of average costs solves discounted problems too, with the same proof of its accuracy.

That accuracy is relative to the start's value. Where it is affordable, policy iteration then makes
each value accurate relative to its own size. For that, a run that is over stays in a last state
that costs nothing, so that a state's bias is its discounted cost.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers import markov
from aoi_gym.mdp.solvers.optimum import Optimum, optimise
from aoi_gym.mdp.solvers.policy_iteration import Improvement, improvements
from aoi_gym.solution import SolverOptions

# Up to this many states, policy iteration refines the values.
MAX_REFINED_STATES = 10_000
# Values are sums over many steps, so they need a finer tolerance than the cost does.
_FINER = 1e-3


class Values(NamedTuple):
    """An optimal policy, with its values.

    Attributes:
        optimum: What the solver of average costs found, which holds the bounds.
        actions: The optimal action in each state.
        q_values: Shape (n, actions), as ``Solution.q_values`` defines them.
    """

    optimum: Optimum
    actions: Ints
    q_values: Floats


def relative_values(mdp: MDP, options: SolverOptions, preferred: Ints | None = None) -> Values:
    """The values for the average cost, which are 0 at the start."""
    optimum = optimise(mdp, options.finer(_FINER), preferred)
    best: Any = _refined(optimum, lambda: improvements(mdp, optimum.actions)) or optimum
    return Values(
        optimum, best.actions, (best.biases - mdp._at_start(best.biases))[:, None] + best.regrets
    )


def discounted_values(
    mdp: MDP, discount: float, options: SolverOptions, preferred: Ints | None = None
) -> Values:
    """The least discounted costs. ``preferred`` is the action to take in each state if it ties."""
    transitions = tuple(
        markov.restarting(matrix, discount, mdp._starts) for matrix in mdp.transitions
    )
    restarting = replace(mdp, transitions=transitions)
    optimum = optimise(restarting, options.finer(_FINER), preferred, scale=1 / (1 - discount))
    actions = np.append(optimum.actions, 0)
    if best := _refined(optimum, lambda: improvements(_ending(mdp, discount), actions)):
        return Values(optimum, best.actions[:-1], (best.biases[:, None] + best.regrets)[:-1])
    biases: Any = optimum.biases
    values = biases - mdp._at_start(biases) + optimum.cost / (1 - discount)
    return Values(optimum, optimum.actions, values[:, None] + optimum.regrets)


def _refined(optimum: Optimum, iterate: Callable[[], Iterator[Improvement]]) -> Improvement | None:
    """The result of policy iteration, or None if the optimum's own biases must do."""
    if optimum.biases is None:
        return next(iterate())
    try:
        return next(iterate()) if len(optimum.actions) <= MAX_REFINED_STATES else None
    except ConvergenceError:
        return None


def _ending(mdp: MDP, discount: float) -> MDP:
    """The MDP with one more state, the end, which each step leads to with chance 1 − discount."""
    end = len(mdp.states)
    transitions = []
    for matrix in mdp.transitions:
        entries = np.append(matrix.data, 1), np.append(matrix.indices, end)
        with_end = sparse.csr_array((*entries, np.append(matrix.indptr, matrix.nnz + 1)))
        transitions.append(markov.restarting(with_end, discount, np.eye(1, end + 1, end)[0]))
    extra_row = [(0, 1), (0, 0)]
    masks = np.pad(mdp.masks, extra_row, constant_values=True)
    states, costs = np.pad(mdp.states, extra_row), np.pad(mdp.costs, extra_row)
    return MDP(mdp.system, states, tuple(transitions), costs, masks)
