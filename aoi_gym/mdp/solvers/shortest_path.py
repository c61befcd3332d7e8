"""The stochastic shortest path problem: the least expected cost until state 0 is reached.

Here state 0 can be reached for sure from every state, and a policy that may never reach it has an
infinite cost. ``total`` brings any problem that ends into that form. Then (Bertsekas and
Tsitsiklis, 1991), with the residuals that ``arithmetic`` defines:

- Values W at which no pair has a negative residual are below the optimal ones.
- Values U at which a policy's pairs have no positive residual are above that policy's.

Solving with every cost lowered by a margin, which covers the rounding errors, gives such a W. The
margins add up over an episode, so W also shows whether those errors could matter.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints, weighted_sum
from aoi_gym.mdp.explicit import Pairs
from aoi_gym.mdp.solvers.arithmetic import FLOATS, Arithmetic, Numbers, Residuals
from aoi_gym.mdp.solvers.backup import Backup
from aoi_gym.mdp.solvers.chain_values import ChainValues
from aoi_gym.mdp.solvers.ending import good_policy_to, mask_of
from aoi_gym.mdp.solvers.policy_iteration import WorkBudget
from aoi_gym.solution import SolverOptions

# A problem with more states than this is first given to value iteration.
_MANY_STATES = 10_000
# Value iteration's margin, as a share of the largest value.
_SWEEP_MARGIN = 1e-13
# Policy iteration's margin, as a multiple of the rounding error, and how often it may be widened.
_MARGIN = 20
_WIDENINGS = 4


class Path(NamedTuple):
    """An optimal policy, which has a pair for each state.

    Attributes:
        policy: Its pairs.
        values: Its expected cost from each state.
        lower_bounds: No policy costs less.
        sizes: Its cost with all signs dropped, or 0 if that is not known.
        method: ``"policy iteration"`` or ``"value iteration"``.
        iterations: That method's steps.
    """

    policy: Ints
    values: Floats
    lower_bounds: Floats
    sizes: Floats
    method: str
    iterations: int


def shortest_path(pairs: Pairs, starts: Floats, options: SolverOptions) -> Path:
    """Solve to a share of the start's own value. Raises ``ConvergenceError`` if that fails."""
    if len(starts) > _MANY_STATES:
        path = _by_value_iteration(pairs, options.max_iterations)
        if path and _is_close(path, starts, options.tolerance, np.abs(path.values).max()):
            return path
    paths = _PolicyIteration(pairs).with_ever_more_digits()
    return next(path for path in paths if _is_close(path, starts, options.tolerance, path.values))


def _is_close(path: Path, starts: Floats, tolerance: float, scales: Floats | float) -> bool:
    """Whether the bounds are close: at the start beside its value, and elsewhere beside scales."""
    # Where costs cancel, the problem's own rounding limits what can be asked.
    widths = path.values - path.lower_bounds - 1e-12 * path.sizes - 1e-300
    is_close = weighted_sum(starts, widths) <= tolerance * abs(weighted_sum(starts, path.values))
    return is_close and bool((widths <= tolerance * np.abs(scales)).all())


def _by_value_iteration(pairs: Pairs, max_iterations: int) -> Path | None:
    """None if it has not converged in time."""
    backup = Backup(pairs)
    sweeps = iter(range(1, min(max_iterations, backup.most_sweeps) + 1))
    most_outcomes = np.diff(pairs.transitions.indptr).max()
    share = max(_SWEEP_MARGIN, 8 * most_outcomes * np.finfo(float).eps)

    values: Floats = np.zeros(len(pairs.firsts) - 1)
    for iterations in sweeps:  # noqa: B007
        backed = backup(values)
        values = backed.values
        margin = share * (np.abs(values).max() + np.abs(pairs.costs).max())
        if backed.largest_change <= margin:
            break
    else:
        return None

    bounds = []
    for shift in -margin, margin:
        costs = pairs.costs + shift * (pairs.states > 0)
        bound = values
        for _ in sweeps:
            backed = backup(bound, costs)
            if backed.largest_change <= margin / 2:
                bounds.append(bound)
                break
            bound = backed.values
        else:
            return None
    lower, upper = bounds
    policy = pairs.least(pairs.q_values(upper))
    return Path(policy, upper, lower, np.zeros(len(upper)), "value iteration", iterations)


class _TooFewDigitsError(Exception):
    """A value has overflowed, or rounding has made a policy that never ends look better."""


class _PolicyIteration:
    """Policy iteration from a policy that is sure to end. Each better one then is too."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        self.policy = good_policy_to(
            pairs, pairs.costs, mask_of(np.array(0), len(pairs.firsts) - 1)
        )
        self.budget = WorkBudget(pairs)
        self.iterations = 0

    def with_ever_more_digits(self) -> Iterator[Path]:
        """Raises ``ConvergenceError`` when that would take too long."""
        arithmetic = FLOATS
        while True:
            path = None
            with arithmetic.context(), suppress(_TooFewDigitsError):
                path = self._run(arithmetic)
            if path:
                yield path
            arithmetic = Arithmetic(2 * (arithmetic.digits or 20))

    def _run(self, arithmetic: Arithmetic) -> Path:
        self.budget.spend(0, arithmetic)
        self.arithmetic = arithmetic
        self.residuals = Residuals(self.pairs, arithmetic)
        costs = arithmetic.convert(self.pairs.costs)
        self.policy, values, chain = self._iterate(self.policy, costs)
        sizes = chain.biases(np.abs(costs[self.policy]), 0 * values)

        policy, lower_bounds, margins = self.policy, values, 0 * costs
        for _ in range(_WIDENINGS + 1):
            residuals, errors = self.residuals(costs, lower_bounds)
            if (residuals >= errors).all():
                values, bounds, sizes = np.array([values, lower_bounds, sizes], float)
                return Path(self.policy, values, bounds, sizes, "policy iteration", self.iterations)
            errors = errors + np.maximum(-residuals, 0 * errors)
            margins = margins + _MARGIN * (errors + errors[policy][self.pairs.states])
            policy, lower_bounds, _ = self._iterate(policy, costs - margins)
        raise _TooFewDigitsError

    def _iterate(self, policy: Ints, costs: Numbers) -> tuple[Ints, Numbers, ChainValues]:
        """The policy that no action improves on, with its values and its chain."""
        tried = set()
        while True:
            self.iterations += 1
            chain = ChainValues(self.pairs.transitions[policy], self.arithmetic, self._spend)
            values = chain.biases(costs[policy], 0 * costs[policy])
            overflows = self.arithmetic == FLOATS and not np.abs(values).max() < 1e300
            if overflows or len(chain.anchors) > 1:
                raise _TooFewDigitsError
            tried.add(hash(policy.tobytes()))

            residuals, errors = self.residuals(costs, values)
            best = self.pairs.least(residuals + errors)
            is_worse = (residuals - errors)[policy] > (residuals + errors)[best]
            improved = np.where(is_worse, best, policy)
            if hash(improved.tobytes()) in tried:
                return policy, values, chain
            policy = improved

    def _spend(self, operations: int) -> None:
        self.budget.spend(operations, self.arithmetic)
