"""What a policy can expect of an episode: one with no time limit, or one with a horizon.

With no limit, a run that never ends stays in some cycle. The mean cost of a step there decides its
total:

- If each step costs nothing, the total is finite.
- If the mean is positive or negative, the total is +∞ or −∞.
- If costs of both signs cancel, the sum swings for ever, and there is no total.

With a horizon, the distribution of the state is carried forward step by step.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from aoi_gym.arrays import Bools, Floats, Ints, weighted_sum
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.mdp.explicit import CANCELLED, MDP
from aoi_gym.mdp.solvers import markov
from aoi_gym.mdp.solvers.ending import mask_of
from aoi_gym.solution import Policy

# A cycle's costs cancel if their mean is under this share of their mean size.
CYCLE_CANCELS = 1e-9
# The most steps times pairs that are carried forward. Each step counts as some more pairs.
MAX_FORWARD_WORK = 5e9
_PAIRS_OF_A_STEP = 2000


class Episode(NamedTuple):
    """What a policy can expect of an episode.

    Attributes:
        cost: Its total. That may be infinite, or NaN if there is none.
        length: Its steps.
        end_probability: The probability that it ends by itself.
        pair_visits: How often it takes each action in each state, discounted as the costs are. A
            cycle that it never leaves counts only as it is entered.
    """

    cost: float
    length: float
    end_probability: float
    pair_visits: Floats


def episode_of(mdp: MDP, probabilities: Floats, discount: float = 1.0) -> Episode:
    """For the policy with these probabilities of each action in each state."""
    chain = mdp._chain(probabilities)
    classes = markov.closed_classes(chain)
    visits = markov.visits(chain, mdp.starts, classes >= 0)
    is_endless = _endless_states(mdp, chain, classes)
    ends = not is_endless.any()
    length = float(visits[classes < 0].sum()) if ends else math.inf
    end_probability = 1.0 if ends else float(visits[mdp.terminal].sum())

    costs = mean_costs(mdp, probabilities)
    if discount < 1:
        visits = markov.visits(chain, mdp.starts, mdp.terminal, discount)
    cost = weighted_sum(visits, costs)
    if discount == 1 and not ends:
        # Python's own sum gives NaN for ∞ − ∞, with no warning.
        cost = sum(np.unique(cycle_totals(chain, costs)[is_endless]).tolist(), cost)
    return Episode(cost, length, end_probability, (visits * ~mdp.terminal)[:, None] * probabilities)


def mean_costs(mdp: MDP, probabilities: Floats) -> Floats:
    """The expected cost of a policy's step from each state."""
    costs = (probabilities * mdp.costs).sum(axis=1)
    costs[np.abs(costs) < CANCELLED * (probabilities * np.abs(mdp.costs)).sum(axis=1)] = 0
    return costs


def may_never_end(mdp: MDP, probabilities: Floats) -> bool:
    chain = mdp._chain(probabilities)
    return bool(_endless_states(mdp, chain, markov.closed_classes(chain)).any())


def _endless_states(mdp: MDP, chain: sparse.csr_array, classes: Ints) -> Bools:
    return (classes >= 0) & ~mdp.terminal & reached(chain, mdp.starts)


def reached(chain: sparse.csr_array, starts: Floats) -> Bools:
    order = breadth_first_order(markov.with_one_start(chain, starts), 0, return_predecessors=False)
    return mask_of(order[1:] - 1, len(starts))


def cycle_totals(chain: sparse.csr_array, costs: Floats) -> Floats:
    """For each state of a closed class, the total of a run that stays there. 0 for the others."""
    classes = markov.closed_classes(chain)
    is_costly = np.isin(classes, classes[(classes >= 0) & (costs != 0)])
    totals = np.zeros(len(costs))
    for states in filter(len, markov.members_of_classes(np.where(is_costly, classes, -1))):
        own = costs[states]
        has_both_signs = own.min() < 0 < own.max()
        shares = markov.long_run(chain[states][:, states]) if has_both_signs else np.ones(len(own))
        mean = weighted_sum(shares, own)
        cancels = abs(mean) <= CYCLE_CANCELS * weighted_sum(shares, np.abs(own))
        totals[states] = math.nan if cancels else math.copysign(math.inf, mean)
    return totals


class KnownStates:
    """The states through which a distribution is carried. A subclass may find them on the way.

    Its attributes are those of an ``MDP``, with the states as ``observations``.
    """

    def __init__(self, mdp: MDP) -> None:
        self.observations, self.masks, self.costs = mdp.states, mdp.masks, mdp.costs
        self.starts, self.terminal = mdp.starts, mdp.terminal
        self._arrivals = mdp._pairs.transitions.T

    def prepared(self, shares: Floats, steps_left: int) -> Floats:
        """The distribution, once all is known of the states that it covers."""
        return shares

    def after(self, pair_shares: Floats) -> Floats:
        """The next step's distribution."""
        return self._arrivals @ pair_shares[self.masks]


def steps_of(states: KnownStates, policy: Policy, horizon: int) -> Iterator[tuple[int, Floats]]:
    """For each step, the steps left and the probability of each state with each action.

    Raises:
        TooLargeError: If that would take too long.
        UnrepeatableError: If the policy samples its actions.
    """
    checked = CheckedPolicy(policy, horizon)
    shares = states.starts
    probabilities: Floats = np.empty((0, states.masks.shape[1]))
    for steps_left in range(horizon, 0, -1):
        shares = states.prepared(shares, steps_left)
        observations, masks = states.observations, states.masks
        if steps_left * (masks.size + _PAIRS_OF_A_STEP) > MAX_FORWARD_WORK:
            raise TooLargeError(
                f"horizon is {horizon:,}, which is too long for an exact evaluation on "
                f"{len(masks):,} states: give a lower one, or use method='simulate'."
            )
        if checked.has_clock:
            checked.steps_left = steps_left
            met = np.flatnonzero(shares)
            probabilities = np.zeros(masks.shape)
            probabilities[met] = checked.at_choices(observations[met], masks[met])
        elif len(probabilities) < len(masks):
            new = slice(len(probabilities), None)
            answers = checked.at_choices(observations[new], masks[new])
            probabilities = np.concatenate([probabilities, answers])

        is_last = steps_left == 1 or not shares[~states.terminal].any()
        # A policy with a clock gives new answers at each step, so it is asked again more often.
        if is_last or (checked.has_clock and (horizon - steps_left).bit_count() <= 1):
            met = np.flatnonzero(probabilities.any(axis=1))
            checked.check_commonest(observations[met], masks[met], probabilities[met], shares[met])
        pair_shares = shares[:, None] * probabilities
        yield steps_left, pair_shares
        if is_last:
            return
        shares = states.after(pair_shares)


def episode_within(states: KnownStates, policy: Policy, horizon: int, discount: float) -> Episode:
    """The first steps of an episode. Raises as ``steps_of`` does."""
    pair_visits: Floats = np.zeros(states.masks.shape)
    length = 0.0
    for steps_left, pair_shares in steps_of(states, policy, horizon):
        if new_states := len(pair_shares) - len(pair_visits):
            pair_visits = np.pad(pair_visits, [(0, new_states), (0, 0)])
        played = pair_shares * ~states.terminal[:, None]
        pair_visits += discount ** (horizon - steps_left) * played
        length += float(played.sum())
    end_probability = min(float(states.after(pair_shares)[states.terminal].sum()), 1.0)
    return Episode(weighted_sum(pair_visits, states.costs), length, end_probability, pair_visits)
