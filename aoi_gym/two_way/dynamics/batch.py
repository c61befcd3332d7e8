"""Copies of one system, simulated side by side.

Each copy owns a SplitMix64 stream and takes one number from it in every slot, whatever the
action and the state. Half of that number decides each link, so two policies with one seed meet
the same good and bad slots.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp import splitmix
from aoi_gym.mdp.batch import REST
from aoi_gym.mdp.compiling import check_shape, inlined, kernel
from aoi_gym.two_way.dynamics.observation import layout, observe, observe_row
from aoi_gym.two_way.dynamics.slot import (
    AGE,
    REQUEST_SERVED,
    REQUESTS,
    UPDATE_SERVED,
    UPDATES,
    Rules,
    advance,
    can_send,
    hazards_of,
    rules_of,
    start_states,
)
from aoi_gym.two_way.dynamics.state import State, state_of
from aoi_gym.two_way.system import System

# With no cap, penalties are looked up to this age and computed past it.
_TABULATED_AGES = 4096
_LARGE_BATCH = 512
_UNROLLED_PACKETS = 8


class SystemBatch:
    """The states and random streams of several copies of a system."""

    def __init__(self, system: System, keys: Ints) -> None:
        self.system = system
        self.rules = rules_of(system)
        self.streams = keys
        self.restart()
        self._shape = self.states.shape
        self.width = len(layout(system))
        # A link finishes when its 32 random bits fall below this.
        self.cutoffs = np.round(hazards_of(system) * 2.0**32).astype(np.uint64)
        self.penalties = system.penalty_at(np.arange((system.age_cap or _TABULATED_AGES) + 1))
        self.age_total = 0
        self._scratch = np.empty(len(keys), np.uint64), np.empty((2, len(keys)), bool)
        # Compiling for one kind of system pays in a large batch, and for the paper's two.
        kind = self.rules._replace(cap=0)
        pays = len(keys) >= _LARGE_BATCH and system.packets <= _UNROLLED_PACKETS
        papers = kind in ((1, 0, 0, 0, 0), (2, 0, 0, 0, 0))
        self._kind = (kind, self.width) if pays or papers else (None, 0)

    def restart(self) -> None:
        """Return to the start state. The random streams go on."""
        self.states = np.asfortranarray(start_states(self.rules, len(self.streams)))

    def put(self, copies: int | slice, start: Ints) -> None:
        self.states[copies] = start

    def state(self, copy: int) -> State:
        return state_of(self.system, self.states[copy])

    def observations(self) -> Floats:
        return observe(self.system, self.states)

    def masks(self) -> Bools:
        """Shape (n, 2): whether idling and sending are allowed."""
        masks = np.ones((len(self.states), 2), bool)
        masks[:, 1] = self.states[:, REQUESTS] + self.states[:, UPDATES] < self.rules.packets
        return masks

    def step(self, actions: Ints | Bools) -> tuple[Floats, Floats, Bools, Bools]:
        """Play a slot. Returns observations, rewards, masks, and which sends were masked."""
        count, sends = len(self.states), actions.astype(bool, copy=False)
        out = (
            np.empty((count, self.width), np.float32),
            np.empty(count),
            np.empty(2 * count, bool),
            np.empty(count, bool),
        )
        price = self.system.request_cost
        step = _stepper(*self._kind)
        total, oldest = step(*self._model(actions), price, sends, *self._scratch, *out)
        self.age_total += total
        if oldest >= len(self.penalties):
            out[1][:] = -self.system.penalty_at(self.states[:, AGE]) - price * (sends & ~out[3])
        return out[0], out[1], out[2].reshape(-1, 2), out[3]

    def step_to_choice(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        """Play a slot, then idle while sending is masked, for at most ``limit`` slots in all.

        Returns observations, summed rewards, masks, and the slots played: 0 for ``REST``.
        """
        count = len(self.states)
        out = (
            np.empty((count, self.width), np.float32),
            np.zeros(count),
            np.ones((count, 2), bool),
            np.zeros(count, np.int64),
        )
        if self.system.age_cap is None:
            # The kernel looks up each age that it can reach.
            oldest = min(int(self.states[:, AGE].max(initial=0)) + limit, self.rules.cap)
            if oldest >= len(self.penalties):
                self.penalties = self.system.penalty_at(np.arange(2 * oldest))
        actions, price = actions.astype(np.int64, copy=False), self.system.request_cost
        _step_to_choice(*self._model(actions), price, actions, limit, *out)
        return out

    def _model(self, actions: Ints | Bools) -> tuple[Ints, Ints, Rules, Ints, Floats]:
        """A kernel's first arguments, once they are known to fit each other and the actions."""
        check_shape("actions", actions, self._shape[0])
        check_shape("states", self.states, *self._shape)
        check_shape("streams", self.streams, self._shape[0])
        return self.states, self.streams, self.rules, self.cutoffs, self.penalties


_advance_stream = inlined(splitmix.advance)
_mix = inlined(splitmix.mix)


@inlined
def _draw(streams: Ints, row: int) -> np.uint64:
    state = _advance_stream(streams[row])
    streams[row] = state
    return _mix(state)


@inlined
def _ends(states: Ints, row: int, rules: Rules, cutoffs: Ints, bits: np.uint64) -> tuple[Any, Any]:
    """Whether the request link and the update link would finish a packet in this slot."""
    # An unsigned index spares the test for a negative one.
    request = cutoffs[0, np.uint32(states[row, REQUEST_SERVED] * rules.counts_request)]
    update = cutoffs[1, np.uint32(states[row, UPDATE_SERVED] * rules.counts_update)]
    return bits >> np.uint64(32) < request, bits & np.uint64(0xFFFFFFFF) < update


@inlined
def _play(states: Ints, streams: Ints, row: int, rules: Rules, cutoffs: Ints, send: bool) -> None:
    request_ends, update_ends = _ends(states, row, rules, cutoffs, _draw(streams, row))
    advance(states, row, rules, send, request_ends, update_ends)


@cache
def single_stepper() -> Callable[..., tuple[int, bool]]:
    """``_step_one``, without the look-up of argument types that is most of the cost of a call."""
    types = "(int32[:, ::1], uint64[::1], UniTuple(int64, 5), uint64[:, ::1], b1, float32[::1])"
    return _step_one.for_types(types)


@kernel
def _step_one(
    states: Ints, streams: Ints, rules: tuple[int, ...], cutoffs: Ints, send: bool, out: Floats
) -> tuple[int, bool]:
    """Play a slot in a batch of one. Returns the new age, and whether sending is allowed."""
    named = Rules(*rules)
    _play(states, streams, 0, named, cutoffs, send)
    observe_row(states, 0, named, out.reshape((1, len(out))))
    return states[0, AGE], can_send(states, 0, named)


@cache
def _stepper(kind: Rules | None, width: int) -> Callable[..., tuple[int, int]]:
    """The kernel that plays a slot in every copy, for one kind of system or for any.

    With K, the counters and the width as constants, its loops compile to SIMD.
    """
    known = kind is not None
    packets, _, counts_request, counts_update, local = kind or (0,) * 5

    @kernel
    def step(
        states: Ints,
        streams: Ints,
        rules: Rules,
        cutoffs: Ints,
        penalties: Floats,
        price: float,
        sends: Bools,
        bits: Ints,
        ends: Bools,
        observations: Floats,
        rewards: Floats,
        masks: Bools,
        masked: Bools,
    ) -> tuple[int, int]:
        """Returns the sum of the new ages, and the highest."""
        count = len(states)
        if known:
            rules = Rules(packets, rules.cap, counts_request, counts_update, local)
            observations = observations.reshape((count, width))
        # Short separate loops over column-major states compile to SIMD. One long loop does not.
        for row in range(count):
            masked[row] = sends[row] & (not can_send(states, row, rules))
        for row in range(count):
            bits[row] = _draw(streams, row)
        for row in range(count):
            ends[0, row], ends[1, row] = _ends(states, row, rules, cutoffs, bits[row])
        for row in range(count):
            advance(states, row, rules, sends[row], ends[0, row], ends[1, row])
        for row in range(count):
            observe_row(states, row, rules, observations)
        for row in range(count):
            masks[2 * row], masks[2 * row + 1] = True, can_send(states, row, rules)
        total = oldest = 0
        for row in range(count):
            age = states[row, AGE]
            total, oldest = total + age, max(oldest, age)
            rewards[row] = -penalties[np.uint64(min(age, len(penalties) - 1))]
        if price:
            for row in range(count):
                rewards[row] -= price * (sends[row] - masked[row])
        return total, oldest

    return step


@kernel
def _step_to_choice(
    states: Ints,
    streams: Ints,
    rules: Rules,
    cutoffs: Ints,
    penalties: Floats,
    price: float,
    actions: Ints,
    limit: int,
    observations: Floats,
    rewards: Floats,
    masks: Bools,
    slots: Ints,
) -> None:
    for row in range(len(states)):
        send = (actions[row] == 1) & can_send(states, row, rules)
        cost, played, most = price * send, 0, limit * (actions[row] != REST)
        while played < most and (played == 0 or not can_send(states, row, rules)):
            _play(states, streams, row, rules, cutoffs, send)
            cost += penalties[np.uint32(states[row, AGE])]
            played += 1
        observe_row(states, row, rules, observations)
        rewards[row], masks[row, 1], slots[row] = -cost, can_send(states, row, rules), played
