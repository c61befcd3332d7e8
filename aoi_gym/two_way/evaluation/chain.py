"""The Markov chain that a stationary policy makes, grown from the start state.

While K requests are active there is nothing to decide, and the next delivery overwrites the sink's
age. So those states forget it, which takes a factor of the cap off the chain's size. Their ages
are put back afterwards from the law of the time until that delivery.

A small capped chain is listed whole. Any other is grown only where runs go, until the flow into
unlisted states, weighted by the penalty, is below ``_LEAK`` a slot. One long stall of the update
link is always followed, however unlikely: that is where a learned policy stops sending for good.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.checked_policy import CheckedPolicy, send_probabilities
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.mdp.solvers.markov import long_run
from aoi_gym.solution import Policy
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.slot import (
    AGE,
    REQUEST_SERVED,
    REQUESTS,
    UPDATE_AGES,
    UPDATE_SERVED,
    UPDATES,
    hazards_of,
    rules_of,
    start_states,
)
from aoi_gym.two_way.dynamics.transitions import has_choice, successors
from aoi_gym.two_way.evaluation.occupancy import Occupancy
from aoi_gym.two_way.evaluation.stalling import STRETCH
from aoi_gym.two_way.system import System, with_fields
from aoi_gym.two_way.tails import drain_time

MAX_STATES = 2_000_000
_MAX_WAVES = 200_000
_WHOLE_STATES = 100_000
_LEAK = 1e-9
_STALL_SLOTS = 400
# With no cap, an empty system this old that sends at no sampled later age is silent for good.
_SILENT_AGE = 4096
_FAR_WAITS = np.unique(np.geomspace(1, 2**24, 64).astype(np.int32))


def exact_occupancy(system: System, policy: Policy, least_cost: float = 1.0) -> Occupancy:
    """The policy's long run. Raises ``TooLargeError`` past ``MAX_STATES``.

    A tiny ``least_cost`` means that rare states decide the cost, so more of them are listed.
    """
    chain = _Chain(system, policy)
    allowed = _LEAK * float(np.clip(abs(least_cost) / chain.scale or 1, 1e-100, 1))
    floor = 1e-5 * allowed
    while True:
        chain.grow(floor)
        matrix = chain.matrix()
        shares = long_run(matrix)
        frontier = np.flatnonzero(~chain.listed[: len(shares)])
        leaks = shares[frontier] * chain.importance(frontier)
        if leaks.sum() <= allowed:
            chain.check_policy(shares)
            return chain.occupancy(matrix, shares)
        chain.weights[frontier] = shares[frontier]
        floor = min(floor, allowed / len(frontier)) / 10


class _Chain:
    def __init__(self, system: System, policy: Policy) -> None:
        self.system, self.policy = system, policy
        self.rules, self.hazards = rules_of(system), hazards_of(system)
        start = start_states(self.rules, 1)
        self.index = RowIndex(start.shape[1])
        self.index.add(start)
        since = UPDATE_AGES + system.packets
        self.forgotten = [AGE, since, since + 1] if self.rules.local else [AGE]
        # By state: a rough count of visits, the chance of sending, and whether it has edges yet.
        self.weights, self.sends, self.listed = np.ones(1), np.zeros(1), np.zeros(1, bool)
        self.edges: list[tuple[Ints, Ints, Floats]] = []
        self.silent: list[int] = []
        self.stalled, self.stall_left = 0, min(self.rules.cap + system.packets, _STALL_SLOTS)
        self.waves = 0
        self.scale = abs(float(system.penalty_at([1])[0])) or 1.0

    def importance(self, numbers: Ints) -> Floats:
        states = self.index.rows[numbers]
        oldest = np.maximum(states[:, AGE], states[:, UPDATE_AGES])
        return 1 + np.abs(self.system.penalty_at(oldest)).clip(max=1e280) / self.scale

    def grow(self, floor: float) -> None:
        """List the edges of every state whose weighted visits reach ``floor``."""
        wave: Ints = np.flatnonzero(~self.listed[: self.index.count])
        while True:
            if self.system.age_cap is None or self.index.count > _WHOLE_STATES:
                likely = self.weights[wave] * self.importance(wave) >= floor
                wave = wave[likely | (wave == self.stalled)]
            if wave.size == 0:
                return
            self.waves += 1
            if self.index.count > MAX_STATES or self.waves > _MAX_WAVES:
                raise self._too_large()
            wave = self._expand(wave)

    def _too_large(self) -> TooLargeError:
        return TooLargeError(
            f"The policy's chain ({self.system}) is past the limit of {MAX_STATES:,} "
            f"states, or {_MAX_WAVES:,} slots deep: use method='simulate'."
        )

    def _expand(self, wave: Ints) -> Ints:
        """List the edges out of these states. Returns the unlisted states that they reach."""
        states = self.index.rows[wave]
        choice = has_choice(states, self.system.packets)
        sends = np.zeros(len(wave))
        sends[choice] = send_probabilities(self.policy, observe(self.system, states[choice]))
        self.sends[wave], self.listed[wave] = sends, True
        going = ~self._fall_silent(wave, states, sends)

        idlers, senders = np.flatnonzero((sends < 1) & going), np.flatnonzero(sends > 0)
        rows = np.concatenate([senders, idlers])
        sent = np.arange(len(rows)) < len(senders)
        move, targets, probabilities, _ = successors(states[rows], sent, self.rules, self.hazards)
        probabilities = probabilities * np.where(sent, sends[rows], 1 - sends[rows])[move]
        kept = has_choice(targets, self.system.packets)
        for column in self.forgotten:
            targets[:, column] *= kept
        sources, numbers = wave[rows[move]].astype(np.int32), self.index.add(targets)
        self.edges.append((sources, numbers, probabilities))

        if self.index.count > len(self.listed):
            room = (0, 2 * self.index.count - len(self.listed))
            self.weights, self.sends = np.pad(self.weights, room), np.pad(self.sends, room)
            self.listed = np.pad(self.listed, room)
        np.add.at(self.weights, numbers, self.weights[sources] * probabilities)
        self._follow_stall(sources, numbers)
        fresh = np.sort(numbers[~self.listed[numbers]])
        return fresh[np.diff(fresh, prepend=-1) > 0]

    def _follow_stall(self, sources: Ints, numbers: Ints) -> None:
        onward = numbers[sources == self.stalled][:1]
        if onward.size and self.stall_left:
            self.stall_left -= 1
            if self.stall_left and not self.listed[onward[0]]:
                self.stalled = int(onward[0])
            else:
                # The stall is over. What follows it is explored as if it were not so rare.
                self.stall_left = 0
                self.weights[numbers[sources == self.stalled]] += 1e-9

    def _fall_silent(self, wave: Ints, states: Ints, sends: Floats) -> Bools:
        """With no cap, end the endless run of empty states of a policy that has stopped."""
        silent = (sends == 0) & (states[:, AGE] >= _SILENT_AGE) & (self.system.age_cap is None)
        if silent.any():
            silent &= states[:, REQUESTS] + states[:, UPDATES] == 0
            empty = states[silent]
            sending = self._sends_after(empty, _FAR_WAITS)
            soon = np.asarray(sending[:, _FAR_WAITS <= _MAX_WAVES].any(axis=1))
            # A policy may also send only now and then.
            soon[~soon] = self._sends_after(empty[~soon], np.arange(STRETCH)).any(axis=1)
            if sending[~soon].any():
                raise self._too_large()
            silent[silent] = ~soon
            numbers = wave[silent].astype(np.int32)
            self.edges.append((numbers, numbers, np.ones(len(numbers))))
            self.silent += numbers.tolist()
        return silent

    def _sends_after(self, empty: Ints, waits: Ints) -> Bools:
        """By empty state and wait, whether the policy may send after idling that long."""
        later = np.repeat(empty, len(waits), axis=0)
        for column in self.forgotten[:2]:
            later[:, column] += np.tile(waits, len(empty))
        return (
            send_probabilities(self.policy, observe(self.system, later)).reshape(-1, len(waits)) > 0
        )

    def check_policy(self, shares: Floats) -> None:
        """Make sure that the policy is a function, at the first states met and the commonest."""
        asked = self.listed[: len(shares)] & has_choice(self.index.rows, self.system.packets)
        numbers = np.flatnonzero(asked)
        numbers = np.append(numbers[:64], numbers[np.argsort(-shares[numbers])[:256]])
        observations = observe(self.system, self.index.rows[numbers])
        probabilities = np.column_stack([1 - self.sends[numbers], self.sends[numbers]])
        CheckedPolicy(self.policy).check_repeatable(
            observations, np.ones(probabilities.shape, bool), probabilities
        )

    def matrix(self) -> sparse.csr_array:
        """The transition matrix, in which an unlisted state leads back to the bulk of the chain."""
        size = self.index.count
        sources, targets, probabilities = map(np.concatenate, zip(*self.edges, strict=True))
        self.edges = [(sources, targets, probabilities)]
        matrix = sparse.csr_array((probabilities, (sources, targets)), shape=(size, size))
        frontier = np.flatnonzero(~self.listed[:size])
        if frontier.size == 0:
            return matrix
        label = connected_components(matrix, connection="strong")[1]
        sizes = np.bincount(label)[label]
        home = np.full(len(frontier), sizes.argmax())
        return matrix + sparse.csr_array((np.ones(len(home)), (frontier, home)), shape=matrix.shape)

    def occupancy(self, matrix: sparse.csr_array, shares: Floats) -> Occupancy:
        system, states = self.system, self.index.rows
        silent = float(shares[self.silent].sum())
        choice = has_choice(states, system.packets)
        counted = choice & (shares > 0) & self.listed[: len(shares)]
        counted[self.silent] = False
        here, share = states[counted], shares[counted]
        delivers = self.hazards[1, here[:, UPDATE_SERVED]] * (here[:, UPDATES] > 0)

        drain = drain_time(with_fields(system, packets=1)) + 1
        length = int(here[:, AGE].max(initial=1)) + drain + 2
        ages: Floats = np.bincount(here[:, AGE], share, length).astype(float)
        peaks: Floats = np.bincount(here[:, AGE], share * delivers, length).astype(float)
        # A send that fills the system starts a stretch of forgotten ages, one above the sender's.
        edges = matrix[counted].tocoo()
        fills = ~choice[edges.col]
        senders, full = edges.row[fills], states[edges.col[fills]]
        flows = share[senders] * edges.data[fills]
        waits = np.where(full[:, UPDATES] > 0, full[:, UPDATE_SERVED], -1 - full[:, REQUEST_SERVED])
        for wait in np.unique(waits).tolist():
            starts = np.bincount(here[senders[waits == wait], AGE] + 1, flows[waits == wait])
            survival = self._no_delivery(wait, drain + 1)
            for total, kernel in (ages, survival[:-1]), (peaks, -np.diff(survival)):
                spread = np.convolve(starts, kernel)
                total[: len(spread)] += spread
        clipped = np.minimum(np.arange(length), self.rules.cap)
        ages, peaks = (np.bincount(clipped, each).astype(float) for each in (ages, peaks))
        return Occupancy(
            system, here, share, self.sends[: len(shares)][counted], ages, peaks, silent
        )

    def _no_delivery(self, wait: int, length: int) -> Floats:
        """P(no delivery in t slots), when the head update has had ``wait`` slots.

        A negative ``wait`` means no update yet, and a head request that has had −1 − wait.
        """
        if wait >= 0:
            return self.system.update_law.survival(length, wait)
        request = self.system.request_law.survival(length, -1 - wait)
        births = -np.diff(request, prepend=1)
        return request + np.convolve(births, self.system.update_law.survival(length))[:length]
