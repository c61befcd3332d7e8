"""A given policy's values in an explicit MDP, under each objective.

A policy is its probability of each action in each state. Each function gives its Q-values, shape
(n, actions): the cost of taking an action once, and following the policy from then on.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Floats, mean_over_actions
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.checkpoints import Checkpoints
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.chain_values import ChainValues
from aoi_gym.mdp.solvers.ending import NO_PAIR, towards
from aoi_gym.mdp.solvers.episodes import cycle_totals, mean_costs
from aoi_gym.mdp.solvers.values import discounted_values
from aoi_gym.solution import DEFAULT_OPTIONS

# Two average costs count as one if they differ by under this share of the largest.
_SAME_GAIN = 1e-9


def with_discount(mdp: MDP, probabilities: Floats, discount: float) -> Floats:
    values = discounted_values(_with_one_action(mdp, probabilities), discount, DEFAULT_OPTIONS)
    return mdp._q_values(discount * values.q_values[:, 0])


def relative(mdp: MDP, probabilities: Floats) -> tuple[Floats, bool]:
    """For the average cost. Also returns whether that is the same from every state.

    An action that changes the average for good has the value +∞ or −∞.
    """
    gains, biases = _gains_and_biases(mdp._chain(probabilities), mean_costs(mdp, probabilities))
    q_values = mdp._q_values(biases - mdp._at_start(biases)) - gains[:, None]
    rounding = _SAME_GAIN * np.abs(gains).max()
    changes = mdp._by_state(mdp._pairs.transitions @ gains) - gains[:, None]
    is_lasting = np.abs(changes) > rounding
    return np.where(is_lasting, np.copysign(np.inf, changes), q_values), np.ptp(gains) <= rounding


def total(mdp: MDP, probabilities: Floats) -> Floats:
    """For an episode with no limit. A run that never ends may make it infinite, or NaN."""
    chain = _with_one_action(mdp, probabilities)
    transitions, costs = chain.transitions[0], chain.costs[:, 0]
    _, values = _gains_and_biases(transitions, costs)
    cycles = cycle_totals(transitions, costs)
    every_pair = np.ones(len(values), bool)
    with np.errstate(invalid="ignore"):
        for endless in np.unique(cycles[cycles != 0]):
            in_cycle = np.isclose(cycles, endless, equal_nan=True)
            values[in_cycle | (towards(chain._pairs, every_pair, in_cycle) != NO_PAIR)] += endless
        return mdp._q_values(values)


class WithHorizon:
    """``probabilities`` gives the policy for each number of steps left."""

    def __init__(self, mdp: MDP, probabilities: Callable[[int], Floats], discount: float) -> None:
        self._mdp = mdp
        self._probabilities = probabilities
        self._discount = discount
        at_the_end: Floats = np.zeros(len(mdp.states))
        self._values = Checkpoints(at_the_end, self._next_values, len(mdp.states))

    def q_values(self, steps_left: int) -> Floats:
        return self._mdp._q_values(self._discount * self._values[steps_left - 1])

    def _next_values(self, values: Floats, steps_left: int) -> Floats:
        q_values = self._mdp._q_values(self._discount * values)
        return mean_over_actions(self._probabilities(steps_left), q_values)


def _with_one_action(mdp: MDP, probabilities: Floats) -> MDP:
    """The policy's chain, as an MDP that offers no choice."""
    costs = mean_costs(mdp, probabilities)[:, None]
    return MDP(
        mdp.system, mdp.states, (mdp._chain(probabilities),), costs, np.ones_like(costs, bool)
    )


def _gains_and_biases(transitions: sparse.csr_array, costs: Floats) -> tuple[Floats, Floats]:
    """A state's bias is what a run from there costs in all, above its gain in each step."""
    with np.errstate(all="ignore"):
        chain = ChainValues(transitions)
        gains = chain.gains(costs)
        biases = chain.biases(costs, gains)
        biases -= chain.gains(biases)
    if not np.isfinite(biases).all():
        raise ConvergenceError("The policy's values are past the range of a float: use a discount.")
    return gains, biases
