"""Whittle indices of an explicit MDP with two actions, for the average cost.

Charge a price λ for action 1. A state's *index* is the least price at which action 0 is optimal
there. The problem is *indexable* if action 0 then stays optimal at every higher price.

Under a fixed policy, each state's advantage Q(s, 1) − Q(s, 0) is a straight line in λ. So the
optimal policy can be followed from λ = −∞ upwards: find the state whose line is next to cross 0,
switch its action, and update the lines. That visits every optimal policy, and so shows whether any
state switches back.

Switching state j changes each advantage by a multiple of the effect X(s, j) that a cost in j has on
it. With σ = 1 for a switch to action 0, and −1 for a switch to action 1:

    A'(s) = A(s) − A(j) · σ X(s, j) / (1 + σ X(j, j))

The effects themselves change by the same rule. So, as in the revised simplex method, one reduction
of the chain serves for many switches. It is done anew when a switch would lose digits, and at every
switch while the chain has several closed classes. Where a run can take very long to settle, the
advantages are small differences of huge biases, so they are computed with decimals.
"""

import math
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import ConvergenceError, TooLargeError
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.arithmetic import FLOATS, Arithmetic, Numbers, Residuals
from aoi_gym.mdp.solvers.chain_values import ChainValues
from aoi_gym.mdp.solvers.markov import closed_classes

# In operations on floats. That is a minute or two.
MAX_WORK = 5e10
_WORK_OF_A_SWITCH = 1e5
_WORK_OF_A_REDUCTION = 3e6
# A number under this share of the terms that it was summed from counts as 0.
_ROUNDING = 1e-13
# Prices that differ by less than this share count as one.
_SAME_PRICE = 1e-9
# Floats are enough while a run settles within this many steps.
_LONGEST_IN_FLOATS = 1e5
_MAX_DENOMINATOR = 1e3
# The most switches between two reductions, and the most numbers to keep for them.
_MAX_SWITCHES = 500
_MAX_KEPT = 2_000_000


class Indices(NamedTuple):
    """By state.

    Attributes:
        indices: −∞ where action 0 is optimal at every price, and +∞ where it is at none.
        switches_back: Whether action 1 is better again at some price above the index.
        unranked: Whether the index says nothing. That is so where action 0 holds a run in its
            part of the states, and only puts off what action 1 gains: a delay has no average cost.
    """

    indices: Floats
    switches_back: Bools
    unranked: Bools


def whittle(mdp: MDP, wanted: Bools) -> Indices:
    """The indices of the ``wanted`` states. Those of the others may be wrong.

    Raises:
        TooLargeError: If one switch in each state would pass ``MAX_WORK``.
        ConvergenceError: If the work passes that on the way.
    """
    try:
        return _follow(_Lines(mdp, None), wanted)
    except _LostInRoundingError:
        # In a queue with a strong drift, each further state makes a slope a few times smaller.
        return _follow(_Lines(mdp, min(60 + 2 * len(mdp.states), 300)), wanted)


class _LostInRoundingError(ConvergenceError):
    """The search has gone round in a circle."""


def _follow(lines: "_Lines", wanted: Bools) -> Indices:
    mdp = lines.mdp
    wanted_choices = wanted[lines.states]
    found = np.full(len(lines.states), np.inf)
    switched_back = np.zeros(len(lines.states), bool)
    tied = np.zeros(len(lines.states), bool)
    price = -np.inf
    policies_at_price: set[int] = set()
    while True:
        choice, next_price = lines.next_switch(price)
        if next_price > price and not math.isclose(price, next_price, rel_tol=_SAME_PRICE):
            # The policy is optimal at every price between the two.
            ties = lines.ties()
            rests = (lines.signs < 0) | ties
            tied |= ties & (found == np.inf)
            switched_back |= ~rests & (found < np.inf)
            found[rests & (found == np.inf)] = price
            policies_at_price.clear()
        # Past here, the states that are not wanted would decide the policy.
        is_done = not wanted.all() and (found[wanted_choices] < np.inf).all()
        if next_price == np.inf or is_done:
            break
        lines.switch(choice)
        # Only rounding can lead back to a policy: some line is too close to 0 to tell its sign.
        if hash(lines.signs.tobytes()) in policies_at_price:
            raise _LostInRoundingError(
                f"The Whittle indices near {price:.6g} are lost in rounding: make the problem's "
                "rarest events likelier."
            )
        policies_at_price.add(hash(lines.signs.tobytes()))
        price = next_price

    indices = np.where(mdp.masks[:, 0], -np.inf, np.inf)
    indices[lines.states] = found
    switches_back, unranked = np.zeros((2, len(indices)), bool)
    switches_back[lines.states] = switched_back & wanted_choices
    if tied.any() and closed_classes(mdp.transitions[0]).max() > 0:
        unranked[lines.states] = tied & wanted_choices
    return Indices(indices, switches_back, unranked)


class _Lines:
    """A policy, and its advantage in each state that has a choice, as a line in the price.

    Args:
        mdp: The problem.
        least_digits: Use decimals with at least this many throughout. None is only where needed.

    Attributes:
        states: The states with a choice. The other arrays have an entry for each of those.
        signs: 1 where the policy takes action 1, and −1 where it takes action 0.
        lines: Shape (2, choices): the advantage at a price of 0, and its slope.
        sizes: The same with the signs of all terms dropped. Rounding errors are relative to this.
    """

    lines: Floats
    sizes: Floats

    def __init__(self, mdp: MDP, least_digits: int | None) -> None:
        self.mdp = mdp
        self.states = np.flatnonzero(mdp.masks.all(axis=1))
        self.signs = np.ones(len(self.states))
        self._work = 0.0
        self._least_digits = least_digits
        rest, act = (matrix[self.states] for matrix in mdp.transitions)
        self._differences = act - rest
        self._absolute_differences = abs(self._differences)
        # The costs of each pair: its own, and what it pays for each unit of the price.
        self._costs = np.array([mdp._pairs.costs, mdp._pairs.actions], float)

        room = int(np.clip(_MAX_KEPT // max(len(self.states), 1), 1, _MAX_SWITCHES))
        # For each switch since the reduction: its choice j, and its σX(·, j) / (1 + σX(j, j)).
        self._switched: list[int] = []
        self._updates = np.empty((room, len(self.states)))
        self._triangle = np.zeros((room, room))
        self._reduce()
        if len(self.states) * self._work_of_a_switch() > MAX_WORK:
            raise TooLargeError(
                f"Whittle indices would take too long on {len(self.mdp.states):,} states, of which "
                f"{len(self.states):,} offer a choice: make the problem smaller."
            )

    def _work_of_a_switch(self) -> float:
        updating = (20 + len(self._updates) / 8) * len(self.states)
        return _WORK_OF_A_SWITCH + 3 * self._chain.entries + self._differences.nnz + updating

    def _spend(self, work: float) -> None:
        self._work += work
        if self._work > MAX_WORK:
            raise ConvergenceError(
                f"Whittle indices take too long on {len(self.mdp.states):,} states: make the "
                "problem smaller, or its rarest events likelier."
            )

    def _reduce(self) -> None:
        """Compute the lines from the policy's chain, with as many digits as that needs."""
        pairs = self.mdp._pairs
        policy = pairs.firsts[:-1].copy()
        policy[self.states] += self.signs > 0
        chain = pairs.transitions[policy]
        arithmetic = Arithmetic(self._least_digits)
        while True:

            def spend(operations: int, slowdown: float = arithmetic.slowdown) -> None:
                self._spend(_WORK_OF_A_REDUCTION + 4 * slowdown * (operations + 5 * chain.nnz))

            with arithmetic.context():
                self._chain = ChainValues(chain, arithmetic, spend)
                ones = arithmetic.full(len(policy), 1)
                longest = Decimal(self._chain.biases(ones, 0 * ones).max())
                digits = 40 + 2 * longest.adjusted() if longest.is_finite() else 700
                is_quick = longest.is_finite() and longest < _LONGEST_IN_FLOATS
                if is_quick or digits <= (arithmetic.digits or 0):
                    lines = [self._line(arithmetic, policy, costs) for costs in self._costs]
                    break
            arithmetic = Arithmetic(digits + 10)

        advantages, sizes, gain_changes = np.stack(lines, axis=1)
        # Where an action changes the gain, that comes before any bias.
        changes_gain = gain_changes.any(axis=0)
        self.lines = np.where(changes_gain, gain_changes, advantages)
        self.sizes = np.where(changes_gain, np.abs(gain_changes), sizes)
        self._switched = []
        self._may_update = arithmetic == FLOATS and len(self._chain.anchors) == 1

    def _line(self, arithmetic: Arithmetic, policy: Ints, pair_costs: Floats) -> Floats:
        """For these costs, by choice: the advantage, its size, and the same difference in gains."""
        chain = self._chain
        residuals = Residuals(self.mdp._pairs, arithmetic)
        costs = arithmetic.convert(pair_costs)
        gains = chain.gains(costs[policy])
        biases = chain.biases(costs[policy], gains)
        if len(chain.anchors) > 1:
            # To compare classes, each one's biases must have a long-run mean of 0.
            biases = biases - chain.gains(biases)

        def by_choice(by_pair: Numbers) -> Floats:
            firsts = self.mdp._pairs.firsts[self.states]
            return (by_pair[firsts + 1] - by_pair[firsts]).astype(float)

        advantages = by_choice(residuals(costs, biases)[0])
        if not np.isfinite(advantages).all():
            raise ConvergenceError(
                "An advantage is too large for a float, so there are no Whittle indices: make the "
                "problem smaller, or its rarest events likelier."
            )
        # Decimals leave only the rounding of the model's own costs and probabilities.
        terms = np.abs(costs[policy]) + np.abs(gains)
        terms = chain.biases(terms, 0 * terms) if arithmetic == FLOATS else terms.astype(float)
        sizes = np.abs(by_choice(costs)) + self._absolute_differences @ terms
        if self._least_digits:
            # The model's numbers are then taken as exact.
            sizes *= 10.0 ** (30 - self._least_digits)
        sizes += np.abs(advantages)

        gain_changes = by_choice(residuals(0 * costs, gains)[0])
        gain_sizes = self._absolute_differences @ np.abs(gains).astype(float)
        gain_changes[np.abs(gain_changes) <= 100 * _ROUNDING * gain_sizes] = 0
        return np.array([advantages, sizes, gain_changes])

    def switch(self, choice: int) -> None:
        sign = self.signs[choice]
        self.signs[choice] = -sign
        count = len(self._switched)
        self._spend(self._work_of_a_switch())
        if not self._may_update or count == len(self._updates):
            return self._reduce()
        effects = sign * self._effects_of(choice)
        denominator = 1 + effects[choice]
        if not 1 / _MAX_DENOMINATOR < denominator < _MAX_DENOMINATOR:
            return self._reduce()

        update = effects / denominator
        self.sizes += np.abs(self.lines[:, [choice]] * update)
        self.lines -= self.lines[:, [choice]] * update
        if max(np.abs(update).max(), np.abs(self.lines[1]).max()) > _LONGEST_IN_FLOATS:
            return self._reduce()
        self._triangle[count, :count] = self._updates[:count, choice]
        self._updates[count] = update
        self._switched.append(choice)
        return None

    def _effects_of(self, choice: int) -> Floats:
        """X(·, j): what a cost of 1 in this choice's state adds to each advantage."""
        costs = np.zeros(len(self.mdp.states))
        costs[self.states[choice]] = 1
        effects = self._differences @ self._chain.biases(costs, self._chain.gains(costs))
        count = len(self._switched)
        if count == 0:
            return effects
        # Each switch so far subtracts its update, times the entry of its own choice at that time.
        multiples = solve_triangular(
            self._triangle[:count, :count],
            effects[self._switched],
            lower=True,
            unit_diagonal=True,
            check_finite=False,
        )
        return effects - multiples @ self._updates[:count]

    def _cleaned(self) -> Floats:
        return np.where(np.abs(self.lines) > _ROUNDING * self.sizes, self.lines, 0)

    def next_switch(self, price: float) -> tuple[int, float]:
        """The first choice whose action is the worse one from this price on, and its price."""
        if self.states.size == 0:
            return 0, np.inf
        # These lines are above 0 where the policy's action is the worse one.
        heights, slopes = self.signs * self._cleaned()
        if price == -np.inf:
            is_worse_now = np.where(slopes == 0, heights > 0, slopes < 0)
        else:
            errors = _ROUNDING * (self.sizes[0] + abs(price) * self.sizes[1])
            is_worse_now = heights + price * slopes > errors
        if is_worse_now.any():
            return int(is_worse_now.argmax()), price
        crossings = np.divide(-heights, slopes, out=np.full(len(slopes), np.inf), where=slopes > 0)
        least = float(crossings.min())
        # Of several that tie, the nearest to the start keeps the chain quick to settle.
        choice = int((crossings <= least + _ROUNDING * abs(least)).argmax())
        return choice, max(least + 0.0, price)

    def ties(self) -> Bools:
        """Where the two actions tie at every price."""
        return np.count_nonzero(self._cleaned(), axis=0) == 0
