"""The Markov chain that a stationary policy makes, grown from the start state.

While K requests are active there is nothing to decide, and the next delivery overwrites the sink's
age. So those states forget it, which takes a factor of the cap off the chain's size. ``ages`` puts
their ages back afterwards.

A state is expanded when its transitions have been found. The frontier is the states that have been
reached and not expanded. A small capped chain is expanded whole. Any other is grown only where runs
go, until the flow into the frontier, weighted by the penalty, is below ``_MAX_LEAK`` a slot. One
long outage of the update link is always followed, however unlikely: that is where a learned policy
stops sending for good.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.mdp.solvers.markov import long_run, restarting
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Policy
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.slot import (
    AGE,
    REQUESTS,
    UPDATE_AGES,
    UPDATES,
    hazards_of,
    rules_of,
    start_states,
)
from aoi_gym.two_way.dynamics.transitions import has_choice, successors
from aoi_gym.two_way.evaluation.ages import age_distributions
from aoi_gym.two_way.evaluation.occupancy import system_occupancy
from aoi_gym.two_way.evaluation.stalling import STRETCH
from aoi_gym.two_way.system import System

MAX_STATES = 2_000_000
_MAX_DEPTH = 200_000
# A capped chain of up to this many states is expanded whole.
_WHOLE_STATES = 100_000
_MAX_LEAK = 1e-9
_OUTAGE_SLOTS = 400
# With no cap, an empty system this old that sends at no sampled later age has stalled for good.
_STALL_AGE = 4096
_SAMPLED_WAITS = np.unique(np.geomspace(1, 2**24, 64).astype(np.int32))


def exact_occupancy(system: System, policy: Policy, least_cost: float = 1.0) -> Occupancy:
    """The policy's long run. Raises ``TooLargeError`` past ``MAX_STATES``.

    A tiny ``least_cost`` means that rare states decide the cost, so more of them are expanded.
    """
    chain = _Chain(system, policy)
    return chain.occupancy(*_explore(chain, least_cost))


def discounted_cost(system: System, policy: Policy, discount: float, least_cost: float) -> float:
    """The same for the discounted cost from the start, which ``markov.restarting`` explains."""
    chain = _Chain(system, policy, discount)
    occupancy = chain.occupancy(*_explore(chain, least_cost))
    # A slot pays for the age at which it ends, so leave out the start's, and move the rest up one.
    ages = occupancy.ages.copy()
    ages[1] -= 1 - discount
    met = np.flatnonzero(ages > 0)
    penalty = float(ages[met] @ system.penalty_at(met)) / discount
    return (penalty + system.request_cost * occupancy.request_rate) / (1 - discount)


def _explore(chain: "_Chain", least_cost: float) -> tuple[sparse.csr_array, Floats]:
    """Grow the chain until the rest does not count. Returns its matrix, and its states' shares."""
    relative_cost = abs(least_cost) / chain.penalty_unit or 1
    max_leak = _MAX_LEAK * float(np.clip(relative_cost, 1e-100, 1))
    min_weight = 1e-5 * max_leak
    while True:
        chain.grow(min_weight)
        matrix = chain.matrix()
        shares = long_run(matrix)
        frontier = chain.frontier()
        if shares[frontier] @ chain.importance(frontier) <= max_leak:
            chain.check_policy(shares)
            return matrix, shares
        chain.visits[frontier] = shares[frontier]
        min_weight = min(min_weight, max_leak / len(frontier)) / 10


class _Chain:
    """The part of the chain that has been found so far. A state is known by its number.

    Attributes:
        visits: By state: a rough count of a run's visits.
        sends: By state: the probability of sending.
        is_expanded: By state.
        edges: The transitions, in batches of sources, targets and probabilities.
        stalled: The states from which the policy never sends again.
        penalty_unit: The size of the penalty at age 1.
    """

    def __init__(self, system: System, policy: Policy, discount: float = 1.0) -> None:
        self.system = system
        self.discount = discount
        self.policy = CheckedPolicy(policy)
        self.rules = rules_of(system)
        self.hazards = hazards_of(system)
        self.penalty_unit = abs(float(system.penalty_at([1])[0])) or 1.0
        # The columns that the next delivery overwrites. A local controller has two more.
        since_delivery = UPDATE_AGES + system.packets
        self.forgotten = [AGE, since_delivery, since_delivery + 1] if self.rules.local else [AGE]

        start = start_states(self.rules, 1)
        self.index = RowIndex(start.shape[1])
        self.index.add(start)
        self.visits = np.ones(1)
        self.sends = np.zeros(1)
        self.is_expanded = np.zeros(1, bool)
        self.edges: list[tuple[Ints, Ints, Floats]] = []
        self.stalled: list[int] = []
        self._depth = 0
        self._outage_state = 0
        self._outage_slots_left = min(self.rules.cap + system.packets, _OUTAGE_SLOTS)

    def frontier(self) -> Ints:
        return np.flatnonzero(~self.is_expanded[: self.index.count])

    def importance(self, numbers: Ints) -> Floats:
        """How much a visit to each state counts, by the penalty at its oldest age."""
        states = self.index.rows[numbers]
        oldest = np.maximum(states[:, AGE], states[:, UPDATE_AGES])
        return 1 + np.abs(self.system.penalty_at(oldest)).clip(max=1e280) / self.penalty_unit

    def grow(self, min_weight: float) -> None:
        """Expand every state whose visits, times their importance, reach ``min_weight``."""
        numbers = self.frontier()
        while True:
            if self.system.age_cap is None or self.index.count > _WHOLE_STATES:
                matters = self.visits[numbers] * self.importance(numbers) >= min_weight
                numbers = numbers[matters | (numbers == self._outage_state)]
            if numbers.size == 0:
                return
            self._depth += 1
            if self.index.count > MAX_STATES or self._depth > _MAX_DEPTH:
                raise self._too_large()
            numbers = self._expand(numbers)

    def _too_large(self) -> TooLargeError:
        return TooLargeError(
            f"The policy's chain ({self.system}) is past the limit of {MAX_STATES:,} "
            f"states, or {_MAX_DEPTH:,} slots deep: use method='simulate'."
        )

    def _expand(self, numbers: Ints) -> Ints:
        """Find the transitions out of these states. Returns the frontier states that they reach."""
        states = self.index.rows[numbers]
        may_send = has_choice(states, self.system.packets)
        sends = np.zeros(len(numbers))
        sends[may_send] = self.policy.send_probabilities(observe(self.system, states[may_send]))
        self.sends[numbers] = sends
        self.is_expanded[numbers] = True
        has_stalled = self._mark_stalled(numbers, states, sends)

        # There is one move for each state and each action that the policy may take there.
        senders = np.flatnonzero(sends > 0)
        idlers = np.flatnonzero((sends < 1) & ~has_stalled)
        rows = np.concatenate([senders, idlers])
        is_send = np.arange(len(rows)) < len(senders)
        move_probabilities = np.where(is_send, sends[rows], 1 - sends[rows])
        moves, next_states, probabilities, _ = successors(
            states[rows], is_send, self.rules, self.hazards
        )
        probabilities = probabilities * move_probabilities[moves]
        remembers = has_choice(next_states, self.system.packets)
        for column in self.forgotten:
            next_states[:, column] *= remembers
        sources = numbers[rows[moves]].astype(np.int32)
        targets = self.index.add(next_states)
        self.edges.append((sources, targets, probabilities))

        self._make_room()
        np.add.at(self.visits, targets, self.discount * self.visits[sources] * probabilities)
        self._follow_outage(targets[sources == self._outage_state])
        reached = np.sort(targets[~self.is_expanded[targets]])
        return reached[np.diff(reached, prepend=-1) > 0]

    def _make_room(self) -> None:
        if self.index.count > len(self.is_expanded):
            padding = (0, 2 * self.index.count - len(self.is_expanded))
            self.visits = np.pad(self.visits, padding)
            self.sends = np.pad(self.sends, padding)
            self.is_expanded = np.pad(self.is_expanded, padding)

    def _follow_outage(self, targets: Ints) -> None:
        """Take the outage one slot on. In the first of its ``targets``, nothing is delivered."""
        if targets.size == 0 or self._outage_slots_left == 0:
            return
        self._outage_slots_left -= 1
        if self._outage_slots_left and not self.is_expanded[targets[0]]:
            self._outage_state = int(targets[0])
        else:
            # The outage is over. What follows it is explored as if it were not so rare.
            self._outage_slots_left = 0
            self.visits[targets] += 1e-9

    def _mark_stalled(self, numbers: Ints, states: Ints, sends: Floats) -> Bools:
        """With no cap, end the endless run of empty states of a policy that has stopped."""
        if self.system.age_cap is not None or self.discount < 1:
            return np.zeros(len(numbers), bool)
        is_empty = states[:, REQUESTS] + states[:, UPDATES] == 0
        has_stalled = is_empty & (sends == 0) & (states[:, AGE] >= _STALL_AGE)
        if has_stalled.any():
            has_stalled[has_stalled] = ~self._sends_later(states[has_stalled])
            absorbing = numbers[has_stalled].astype(np.int32)
            self.edges.append((absorbing, absorbing, np.ones(len(absorbing))))
            self.stalled += absorbing.tolist()
        return has_stalled

    def _sends_later(self, empty_states: Ints) -> Bools:
        """Whether the policy sends at some later age. Raises if that is too far off to follow."""
        sends_by_wait = self._sends_after(empty_states, _SAMPLED_WAITS)
        sends_soon = np.asarray(sends_by_wait[:, _SAMPLED_WAITS <= _MAX_DEPTH].any(axis=1))
        # A policy may also send only now and then, between the waits that were sampled.
        undecided = empty_states[~sends_soon]
        sends_soon[~sends_soon] = self._sends_after(undecided, np.arange(STRETCH)).any(axis=1)
        if sends_by_wait[~sends_soon].any():
            raise self._too_large()
        return sends_soon

    def _sends_after(self, empty_states: Ints, waits: Ints) -> Bools:
        """By empty state and wait, whether the policy may send after idling that long."""
        later = np.repeat(empty_states, len(waits), axis=0)
        for column in self.forgotten[:2]:
            later[:, column] += np.tile(waits, len(empty_states))
        sends = self.policy.send_probabilities(observe(self.system, later))
        return sends.reshape(-1, len(waits)) > 0

    def _was_asked(self) -> Bools:
        """By state, whether the policy was asked for its action."""
        may_send = has_choice(self.index.rows, self.system.packets)
        return self.is_expanded[: self.index.count] & may_send

    def check_policy(self, shares: Floats) -> None:
        """Make sure that the policy is a function, at the first states met and the commonest."""
        asked = np.flatnonzero(self._was_asked())
        commonest = asked[np.argsort(-shares[asked])[:256]]
        numbers = np.append(asked[:64], commonest)
        observations = observe(self.system, self.index.rows[numbers])
        probabilities = np.column_stack([1 - self.sends[numbers], self.sends[numbers]])
        masks = np.ones(probabilities.shape, bool)
        self.policy.check_repeatable(observations, masks, probabilities)

    def matrix(self) -> sparse.csr_array:
        """The transition matrix, in which the frontier leads back to the bulk of the chain."""
        shape = (self.index.count, self.index.count)
        sources, targets, probabilities = map(np.concatenate, zip(*self.edges, strict=True))
        self.edges = [(sources, targets, probabilities)]
        matrix = sparse.csr_array((probabilities, (sources, targets)), shape=shape)
        frontier = self.frontier()
        if self.discount < 1:
            returns = frontier, np.zeros_like(frontier)
            matrix = matrix + sparse.csr_array((np.ones(len(frontier)), returns), shape=shape)
            return restarting(matrix, self.discount)
        if frontier.size == 0:
            return matrix
        _, components = connected_components(matrix, connection="strong")
        in_largest_component = np.bincount(components)[components].argmax()
        returns = frontier, np.full(len(frontier), in_largest_component)
        return matrix + sparse.csr_array((np.ones(len(frontier)), returns), shape=shape)

    def occupancy(self, matrix: sparse.csr_array, shares: Floats) -> Occupancy:
        states = self.index.rows
        counted = self._was_asked() & (shares > 0)
        counted[self.stalled] = False
        ages, peak_ages = age_distributions(
            self.system, states, matrix, shares, counted, self.discount
        )
        return system_occupancy(
            self.system,
            states[counted],
            shares[counted],
            self.sends[: len(states)][counted],
            ages=ages,
            peak_ages=peak_ages,
            stall_probability=float(shares[self.stalled].sum()),
        )
