"""The optimal values of an explicit MDP, with a discount or without one.

A discount β is the same as a chance of 1 − β, in each step, that the run is over. If a new run then
begins at the start, the average cost is (1 − β) times the discounted cost from the start. So the
solver of average costs solves discounted problems too, with the same proof of its accuracy.

That accuracy is relative to the start's value. Where it is affordable, policy iteration then makes
each value accurate relative to its own size. For that, a run that is over stays in a last state
that costs nothing, so that a state's bias is its discounted cost.

A large imported problem is first given to plain value iteration, which needs no second copy of it.
With D = TV − V, the optimal values lie between TV + min D · β/(1 − β) and the same with max D.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Bools, Floats, Ints, weighted_sum
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.explicit import MDP, Pairs
from aoi_gym.mdp.solvers import markov
from aoi_gym.mdp.solvers.backup import Backup
from aoi_gym.mdp.solvers.optimum import Optimum, optimise
from aoi_gym.mdp.solvers.policy_iteration import Improvement, improvements
from aoi_gym.solution import SolverOptions

# Up to this many states, policy iteration refines the values.
MAX_REFINED_STATES = 10_000
# Values are sums over many steps, so they need a finer tolerance than the cost does.
_FINER = 1e-3
# Two Q-values tie if they differ by under this share of the size of their terms.
_TIE = 1e-13


class Values(NamedTuple):
    """An optimal policy, with its values.

    Attributes:
        actions: The optimal action in each state.
        q_values: Shape (n, actions), as ``Solution.q_values`` defines them.
        bounds: On the least cost from the start.
        size: That cost with all signs dropped. Rounding errors are relative to this.
        method: What found them.
        iterations: That method's steps.
        shares: The policy's share of the steps in each state, if it was needed.
        one_gain: False if the best average cost depends on the start.
    """

    actions: Ints
    q_values: Floats
    bounds: tuple[float, float]
    size: float
    method: str
    iterations: int
    shares: Floats | None = None
    one_gain: bool = True

    @classmethod
    def of(cls, optimum: Optimum, actions: Ints, q_values: Floats, scale: float = 1.0) -> "Values":
        """With the proof of the solver of average costs, whose figures are ``scale`` too small."""
        return cls(
            actions,
            q_values,
            bounds=(scale * optimum.lower_bound, scale * optimum.upper_bound),
            size=scale * optimum.mean_absolute_cost,
            method=optimum.method,
            iterations=optimum.iterations,
            shares=optimum.shares,
            one_gain=optimum.one_gain,
        )


def are_least(pairs: Pairs, q_values: Floats, next_values: Floats) -> Bools:
    """Which pairs have the least Q-value of their state, as far as rounding can tell."""
    sizes = np.abs(pairs.costs) + pairs.transitions @ np.abs(
        np.nan_to_num(next_values, posinf=0, neginf=0)
    )
    highest = np.minimum.reduceat(q_values + _TIE * sizes, pairs.firsts[:-1])
    return q_values - _TIE * sizes <= highest[pairs.states]


def relative_values(mdp: MDP, options: SolverOptions, preferred: Ints | None = None) -> Values:
    """The values for the average cost, which are 0 at the start."""
    optimum = optimise(mdp, options.finer(_FINER), preferred)
    best: Any = _refined(optimum, lambda: improvements(mdp, optimum.actions)) or optimum
    values = best.biases - mdp._at_start(best.biases)
    return Values.of(optimum, best.actions, values[:, None] + best.regrets)


def discounted_values(
    mdp: MDP, discount: float, options: SolverOptions, preferred: Ints | None = None
) -> Values:
    """The least discounted costs. ``preferred`` is the action to take in each state if it ties."""
    options = options.finer(_FINER)
    is_large = mdp._has_labels and len(mdp.states) > MAX_REFINED_STATES
    if is_large and (values := _by_value_iteration(mdp, discount, options)):
        return values
    if mdp._starts is None:
        return _by_restarting(mdp, discount, options, preferred)

    # A first step, which costs nothing, draws the start. So all costs come one step later.
    transitions = tuple(markov.with_one_start(matrix, mdp._starts) for matrix in mdp.transitions)
    values = _by_restarting(_with_state(mdp, transitions, (1, 0)), discount, options, delay=1)
    shares: Any = values.shares
    return values._replace(
        actions=values.actions[1:], q_values=values.q_values[1:], shares=shares[1:] / discount
    )


def _by_restarting(
    mdp: MDP, discount: float, options: SolverOptions, preferred: Ints | None = None, delay: int = 0
) -> Values:
    """From state 0. The bounds are on the cost as it counts from step ``delay``."""
    transitions = tuple(markov.restarting(matrix, discount) for matrix in mdp.transitions)
    scale = 1 / (1 - discount) / discount**delay
    optimum = optimise(replace(mdp, transitions=transitions), options, preferred, scale)
    actions = np.append(optimum.actions, 0)
    if best := _refined(optimum, lambda: improvements(_ending(mdp, discount), actions)):
        q_values = best.biases[:, None] + best.regrets
        return Values.of(optimum, best.actions[:-1], q_values[:-1], scale)
    biases: Any = optimum.biases
    values = biases - biases[0] + optimum.cost / (1 - discount)
    return Values.of(optimum, optimum.actions, values[:, None] + optimum.regrets, scale)


def _by_value_iteration(mdp: MDP, discount: float, options: SolverOptions) -> Values | None:
    """None if it cannot prove the start's value to be within the tolerance."""
    pairs = mdp._pairs
    backup = Backup(pairs, discount)
    later_steps = discount / (1 - discount)
    values: Floats = np.zeros(len(mdp.states))
    for iteration in range(1, min(options.max_iterations, backup.most_sweeps)):
        values, least_change, greatest_change = backup(values)
        middle = later_steps * (least_change + greatest_change) / 2
        cost = weighted_sum(mdp.starts, values) + middle
        rounding = _TIE / 100 * np.abs(values).max() / (1 - discount)
        width = later_steps * (greatest_change - least_change)
        if width <= max(options.tolerance * abs(cost), rounding):
            width += rounding
            if width > options.tolerance / _FINER * abs(cost):
                return None
            q_values = pairs.q_values(values + middle, discount)
            actions = pairs.actions[pairs.least(q_values)]
            bounds = cost - width, cost + width
            method = "value iteration"
            return Values(actions, mdp._by_state(q_values), bounds, abs(cost), method, iteration)
    return None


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
        transitions.append(markov.restarting(with_end, discount, end))
    return _with_state(mdp, tuple(transitions), (0, 1))


def _with_state(
    mdp: MDP, transitions: tuple[sparse.csr_array, ...], before_and_after: tuple[int, int]
) -> MDP:
    """The MDP with these transitions, which have one more state. It costs nothing."""
    extra_row = [before_and_after, (0, 0)]
    masks = np.pad(mdp.masks, extra_row, constant_values=True)
    states, costs = np.pad(mdp.states, extra_row), np.pad(mdp.costs, extra_row)
    return MDP(mdp.system, states, transitions, costs, masks)
