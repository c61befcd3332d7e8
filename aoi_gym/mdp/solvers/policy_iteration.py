"""Howard's policy iteration, for any finite MDP: the best cost may depend on the start.

A policy has a gain, its average cost, and a bias in each state. ``chain_values`` defines both.
An action is better if it leads to a lower gain, or to the same gain and a lower bias. The method
is that of Puterman, "Markov Decision Processes" (1994), for multichain models.

An action counts as better only by more than its rounding error, so too few digits can end the
search early. The lower bound shows whether they did, and the caller then asks again with more.
"""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, effective_actions
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.explicit import MDP, Pairs
from aoi_gym.mdp.solvers.arithmetic import FLOATS, Arithmetic, Numbers, Residuals
from aoi_gym.mdp.solvers.chain_values import ChainValues

# In operations on floats. That is a minute or two.
MAX_WORK = 1e11
# What one iteration takes besides the elimination: for each transition, and whatever the size.
_WORK_OF_A_TRANSITION = 10
_WORK_OF_AN_ITERATION = 3e6
# A tiny problem is quick in any arithmetic, so it gets many digits at once.
_TINY_STATES = 30
_TINY_DIGITS = 400
# Costs are lowered by this many times their rounding error, as by the margin of RVI.
_MARGIN = 100


class Improvement(NamedTuple):
    """A policy that no action improves on, as far as the digits show.

    Attributes:
        actions: Its action in each state.
        regrets: By state and action. Infinite where an action is masked or raises the gain.
        gains: Its average cost from each state.
        biases: Its bias in each state.
        lower_bound: No policy costs less from the start.
        iterations: The policies evaluated so far.
    """

    actions: Ints
    regrets: Floats
    gains: Floats
    biases: Floats
    lower_bound: float
    iterations: int


class _Values(NamedTuple):
    """A policy, as the pair that it takes in each state, with its gains and biases."""

    policy: Ints
    gains: Numbers
    biases: Numbers


def improvements(mdp: MDP, actions: Ints) -> Iterator[Improvement]:
    """Improve on ``actions`` with ever more digits, until the caller is satisfied.

    Raises:
        ConvergenceError: When that would take too long.
    """
    search = _Search(mdp)
    policy: Ints = search.pair_of[np.arange(len(actions)), actions]
    arithmetic = Arithmetic(_TINY_DIGITS) if len(actions) <= _TINY_STATES else FLOATS
    while True:
        wanted_digits = 40
        try:
            for with_margin in False, True:
                # The context must not stay in force while the caller has control.
                with arithmetic.context():
                    values, improvement = search.run(arithmetic, policy, with_margin=with_margin)
                    wanted_digits = 40 + _digits_lost(values)
                policy = values.policy
                yield improvement
        except OverflowError:
            policy = search.latest_policy
        arithmetic = Arithmetic(max(wanted_digits, 2 * (arithmetic.digits or 0)))


def _digits_lost(values: _Values) -> int:
    """How many digits the largest bias has above the start's gain."""
    largest_bias = Decimal(np.abs(values.biases).max())
    return max(largest_bias.adjusted() - Decimal(values.gains[0]).adjusted(), 0)


class WorkBudget:
    """Counts the work of policy iteration on one problem, and ends it at ``MAX_WORK``."""

    def __init__(self, pairs: Pairs) -> None:
        self._transitions = pairs.transitions
        self._work = 0.0

    def spend(self, operations: int, arithmetic: Arithmetic) -> None:
        """Count one evaluation, whose elimination takes so many operations, before it is done."""
        operations += _WORK_OF_A_TRANSITION * self._transitions.nnz
        self._work += _WORK_OF_AN_ITERATION + 3 * operations * arithmetic.slowdown
        if self._work > MAX_WORK:
            raise ConvergenceError(
                f"Policy iteration would take too long on its {self._transitions.shape[1]:,} "
                "states: make the problem smaller, or its rarest events likelier."
            )


class _Search:
    """Policy iteration on one MDP, within one budget of work.

    Attributes:
        pair_of: Shape (n, actions): the number of the pair that each action takes.
        latest_policy: The one that was evaluated last.
    """

    arithmetic: Arithmetic
    residuals: Residuals
    costs: Numbers
    latest_policy: Ints

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        self.pairs = mdp._pairs
        self.masks = mdp.masks
        numbers = np.cumsum(mdp.masks).reshape(mdp.masks.shape) - 1
        self.pair_of = np.take_along_axis(numbers, effective_actions(mdp.masks), axis=1)
        self.iterations = 0
        self.budget = WorkBudget(self.pairs)

    def run(
        self, arithmetic: Arithmetic, policy: Ints, *, with_margin: bool
    ) -> tuple[_Values, Improvement]:
        """Iterate from a policy. Raises ``OverflowError`` if floats cannot hold the values."""
        self.arithmetic = arithmetic
        self._spend(0)
        self.residuals = Residuals(self.pairs, arithmetic)
        self.costs = costs = arithmetic.convert(self.pairs.costs)
        if with_margin:
            _, errors = self.residuals(costs, self._evaluate(policy, costs).biases)
            costs = costs - _MARGIN * (errors + errors[policy][self.pairs.states])
        values = self._iterate(policy, costs)
        improvement = Improvement(
            actions=self.pairs.actions[values.policy],
            regrets=self._regrets(values),
            gains=values.gains.astype(float),
            biases=values.biases.astype(float),
            lower_bound=self._lower_bound(values),
            iterations=self.iterations,
        )
        return values, improvement

    def _iterate(self, policy: Ints, costs: Numbers) -> _Values:
        """Stop at the first policy that comes again, which is mostly the one just evaluated."""
        tried = set()
        while hash(policy.tobytes()) not in tried:
            tried.add(hash(policy.tobytes()))
            values = self._evaluate(policy, costs)
            policy = self._improve(values, costs)
        return values

    def _improve(self, values: _Values, costs: Numbers) -> Ints:
        policy = values.policy
        keeps_gain = self._keeps_gain(values)
        residuals, errors = self.residuals(costs, values.biases)
        best, best_residuals = self._least_by_state(residuals + errors, keeps_gain)
        # The gain comes first: mixing the two kinds of change could go round in a circle.
        is_worse = ~keeps_gain[policy]
        if not is_worse.any():
            is_worse = residuals[policy] - errors[policy] > best_residuals
        return np.where(is_worse, best, policy)

    def _keeps_gain(self, values: _Values) -> Bools:
        """Whether each pair leads to the lowest gain that its state can reach in one step."""
        changes, errors = self._gain_changes(values)
        least = (changes + errors)[self.pair_of].min(axis=1)
        return changes - errors <= least[self.pairs.states]

    def _gain_changes(self, values: _Values) -> tuple[Numbers, Numbers]:
        return self.residuals(self.arithmetic.full(len(self.costs), 0), values.gains)

    def _least_by_state(self, by_pair: Numbers, eligible: Bools) -> tuple[Ints, Numbers]:
        """In each state, the eligible pair with the least entry, and that entry."""
        table = np.where(eligible, by_pair, self.arithmetic.full(1, np.inf))[self.pair_of]
        best = self.pair_of[np.arange(len(table)), table.argmin(axis=1)]
        return best, by_pair[best]

    def _evaluate(self, policy: Ints, costs: Numbers) -> _Values:
        """Solve for a policy's gains and biases."""
        self.iterations += 1
        self.latest_policy = policy
        chain = ChainValues(self.pairs.transitions[policy], self.arithmetic, self._spend)
        gains = chain.gains(costs[policy])
        biases = chain.biases(costs[policy], gains)
        if self.arithmetic == FLOATS and not np.abs(biases).max() < 1e300:
            raise OverflowError
        return _Values(policy, gains, biases)

    def _regrets(self, values: _Values) -> Floats:
        keeps_gain = self._keeps_gain(values)
        residuals, errors = self.residuals(self.costs, values.biases)
        _, least = self._least_by_state(residuals, keeps_gain)
        excess = residuals - least[self.pairs.states]
        # A regret that is too large for a float becomes infinite.
        with np.errstate(over="ignore"):
            by_pair = np.where(excess > errors, excess, 0).astype(float)
        by_pair[~keeps_gain] = np.inf
        by_pair[values.policy] = 0
        return np.where(self.masks, by_pair[self.pair_of], np.inf)

    def _lower_bound(self, values: _Values) -> float:
        """The start's gain, less all that rounding could hide.

        No run takes a pair that raises the gain for ever. So in the long run a policy pays the
        gain of the states that it ends in, less the most that a pair's residual is below that.
        """
        changes, change_errors = self._gain_changes(values)
        least_changes = changes - change_errors
        residuals, errors = self.residuals(self.costs, values.biases)
        deficits = values.gains[self.pairs.states] - (residuals - errors)
        at_start = partial(self.mdp._at_start, convert=self.arithmetic.convert)
        bound = at_start(values.gains) - deficits[least_changes <= 0].max(initial=0)

        if (least_changes < 0).any():
            # Falls in the gain that are too small to see may add up over a long run. The most
            # that they can add up to is the optimum of a problem in which they are the costs.
            falls = self._iterate(values.policy, least_changes)
            if falls.gains.min() < 0:
                return -np.inf
            bound += min(at_start(falls.biases), 0)
        return float(bound)

    def _spend(self, operations: int) -> None:
        self.budget.spend(operations, self.arithmetic)
