"""Copies of one system, simulated side by side.

Each copy owns a SplitMix64 stream and takes one number from it in every slot, whatever the
action and the state. Half of that number decides each link, so two policies with one seed meet
the same good and bad slots.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp import draws
from aoi_gym.mdp.compiling import check_shape, inlined, kernel
from aoi_gym.mdp.playing.batch import REST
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
# Compiling for one kind of system pays in a large batch, unless it has too many packets to unroll.
_LARGE_BATCH = 512
_MAX_UNROLLED_PACKETS = 8
# It also pays for the paper's two systems, whatever the batch, as they are used so often.
_PAPER_RULES = [
    Rules(packets, cap=0, counts_request=0, counts_update=0, local=0) for packets in (1, 2)
]

_advance_stream = inlined(draws.advance_stream)
_mix = inlined(draws.random_bits)


def all_but_links(system: System) -> Hashable:
    """Systems for which this is equal can share a batch."""
    return rules_of(system), system.penalty, system.request_cost


class SystemBatch:
    """A ``Batch`` of a ``System``. Action 0 idles, and action 1 sends.

    Args:
        system: The system.
        keys: The first state of each copy's stream.
        links_of: Systems that differ from it only in their links. The copies take those in turn.

    Attributes:
        states: A row for each copy, in the columns of ``slot``.
        width: The length of an observation.
        cutoffs: By link and slots served: the link finishes if its 32 random bits are below this.
            With several systems' links, a copy's slots served are counted from its ``offsets``.
        penalties: The penalty at each age.
        age_total: The sum of the ages that ``step`` has reached, over copies and slots.
    """

    def __init__(self, system: System, keys: Ints, links_of: Sequence[System] = ()) -> None:
        self.system = system
        self.rules = rules_of(system)
        self.streams = keys
        self.restart()
        self.width = len(layout(system))
        hazards = [hazards_of(each) for each in links_of or [system]]
        self.cutoffs = np.round(np.hstack(hazards) * 2.0**32).astype(np.uint64)
        firsts = np.cumsum([0] + [each.shape[1] for each in hazards[:-1]])
        self.offsets = np.resize(firsts, len(keys)).astype(np.uint32)
        self.penalties = system.penalty_at(np.arange((system.age_cap or _TABULATED_AGES) + 1))
        self.age_total = 0
        self._states_shape = self.states.shape
        # A kernel cannot allocate, so it is given room for what it passes between its loops.
        self._bits = np.empty(len(keys), np.uint64)
        self._ends = np.empty((2, len(keys)), bool)

        # The cap stays an argument of the kernel, so that all caps share one compilation.
        rules = self.rules._replace(cap=0)
        is_large = len(keys) >= _LARGE_BATCH and system.packets <= _MAX_UNROLLED_PACKETS
        if is_large or rules in _PAPER_RULES:
            self._constants: tuple[Rules | None, int, bool] = rules, self.width, len(hazards) > 1
        else:
            self._constants = None, 0, True

    def restart(self) -> None:
        self.states = np.asfortranarray(start_states(self.rules, len(self.streams)))

    def put(self, copies: int | slice, start: Ints) -> None:
        self.states[copies] = start

    def state(self, copy: int) -> State:
        return state_of(self.system, self.states[copy])

    def observations(self) -> Floats:
        return observe(self.system, self.states)

    def masks(self) -> Bools:
        masks = np.ones((len(self.states), 2), bool)
        masks[:, 1] = self.states[:, REQUESTS] + self.states[:, UPDATES] < self.rules.packets
        return masks

    def step(self, actions: Ints | Bools) -> tuple[Floats, Floats, Bools, Bools]:
        self._check_shapes(actions)
        count = len(actions)
        sends = actions.astype(bool, copy=False)
        price = self.system.request_cost
        observations = np.empty((count, self.width), np.float32)
        rewards = np.empty(count)
        flat_masks = np.empty(2 * count, bool)
        masked = np.empty(count, bool)
        age_sum, highest_age = _stepper(*self._constants)(
            self.states,
            self.streams,
            self.rules,
            self.cutoffs,
            self.offsets,
            self.penalties,
            price,
            sends,
            self._bits,
            self._ends,
            observations,
            rewards,
            flat_masks,
            masked,
        )
        self.age_total += age_sum
        if highest_age >= len(self.penalties):
            # The kernel could not look up every penalty.
            sent = sends & ~masked
            rewards[:] = -self.system.penalty_at(self.states[:, AGE]) - price * sent
        return observations, rewards, flat_masks.reshape(-1, 2), masked

    def step_to_choice(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        self._check_shapes(actions)
        if self.system.age_cap is None:
            self._tabulate_penalties(slots_ahead=limit)
        count = len(actions)
        observations = np.empty((count, self.width), np.float32)
        rewards = np.zeros(count)
        masks = np.ones((count, 2), bool)
        slots = np.zeros(count, np.int64)
        _step_to_choice(
            self.states,
            self.streams,
            self.rules,
            self.cutoffs,
            self.offsets,
            self.penalties,
            self.system.request_cost,
            actions.astype(np.int64, copy=False),
            limit,
            observations,
            rewards,
            masks,
            slots,
        )
        return observations, rewards, masks, slots

    def _tabulate_penalties(self, slots_ahead: int) -> None:
        """Extend ``penalties`` to every age that can be reached in so many slots."""
        highest_now = int(self.states[:, AGE].max(initial=0))
        highest_ahead = min(highest_now + slots_ahead, self.rules.cap)
        if highest_ahead >= len(self.penalties):
            self.penalties = self.system.penalty_at(np.arange(2 * highest_ahead))

    def _check_shapes(self, actions: Ints | Bools) -> None:
        count, columns = self._states_shape
        check_shape("actions", actions, count)
        check_shape("states", self.states, count, columns)
        check_shape("streams", self.streams, count)


@inlined
def _draw(streams: Ints, row: int) -> np.uint64:
    """The next 64 random bits of a copy's stream."""
    state = _advance_stream(streams[row])
    streams[row] = state
    return _mix(state)


@inlined
def _links_finish(
    states: Ints, row: int, rules: Rules, cutoffs: Ints, offset: int, bits: np.uint64
) -> tuple[Any, Any]:
    """Whether the request link and the update link would finish a packet in this slot."""
    # An unsigned index spares the test for a negative one.
    request_served = np.uint32(offset + states[row, REQUEST_SERVED] * rules.counts_request)
    update_served = np.uint32(offset + states[row, UPDATE_SERVED] * rules.counts_update)
    high_bits = bits >> np.uint64(32)
    low_bits = bits & np.uint64(0xFFFFFFFF)
    return high_bits < cutoffs[0, request_served], low_bits < cutoffs[1, update_served]


@inlined
def _play(
    states: Ints, streams: Ints, row: int, rules: Rules, cutoffs: Ints, offset: int, send: bool
) -> None:
    """Play a slot in one copy."""
    bits = _draw(streams, row)
    request_ends, update_ends = _links_finish(states, row, rules, cutoffs, offset, bits)
    advance(states, row, rules, send, request_ends, update_ends)


@cache
def single_stepper() -> Callable[..., tuple[int, bool]]:
    """``_step_one``, without the look-up of argument types that is most of the cost of a call."""
    return _step_one.for_types(
        "(int32[:, ::1], uint64[::1], UniTuple(int64, 5), uint64[:, ::1], b1, float32[::1])"
    )


@kernel
def _step_one(
    states: Ints,
    streams: Ints,
    rule_values: tuple[int, ...],
    cutoffs: Ints,
    send: bool,
    observation: Floats,
) -> tuple[int, bool]:
    """Play a slot in a batch of one. Returns the new age, and whether sending is allowed."""
    rules = Rules(*rule_values)
    _play(states, streams, 0, rules, cutoffs, 0, send)
    observe_row(states, 0, rules, observation.reshape((1, len(observation))))
    return states[0, AGE], can_send(states, 0, rules)


@cache
def _stepper(
    constant_rules: Rules | None, width: int, has_offsets: bool
) -> Callable[..., tuple[int, int]]:
    """The kernel that plays a slot in every copy.

    Args:
        constant_rules: Rules to build into the kernel, all but their cap, or None for a kernel
            that takes any system. With them as constants, its loops compile to SIMD.
        width: The length of an observation under those rules.
        has_offsets: False if all copies have the same links.
    """
    is_specialised = constant_rules is not None
    packets, _, counts_request, counts_update, local = constant_rules or Rules(0, 0, 0, 0, 0)

    @kernel
    def step(
        states: Ints,
        streams: Ints,
        rules: Rules,
        cutoffs: Ints,
        offsets: Ints,
        penalties: Floats,
        price: float,
        sends: Bools,
        bits: Ints,
        ends: Bools,
        observations: Floats,
        rewards: Floats,
        flat_masks: Bools,
        masked: Bools,
    ) -> tuple[int, int]:
        """Returns the sum of the new ages, and the highest."""
        count = len(states)
        if is_specialised:
            rules = Rules(packets, rules.cap, counts_request, counts_update, local)
            observations = observations.reshape((count, width))

        # Short separate loops over column-major states compile to SIMD. One long loop does not.
        for row in range(count):
            masked[row] = sends[row] & (not can_send(states, row, rules))
        for row in range(count):
            bits[row] = _draw(streams, row)
        for row in range(count):
            offset = offsets[row] if has_offsets else 0
            ends[0, row], ends[1, row] = _links_finish(
                states, row, rules, cutoffs, offset, bits[row]
            )
        for row in range(count):
            advance(states, row, rules, sends[row], ends[0, row], ends[1, row])
        for row in range(count):
            observe_row(states, row, rules, observations)
        for row in range(count):
            may_send = can_send(states, row, rules)
            flat_masks[2 * row] = True
            flat_masks[2 * row + 1] = may_send

        age_sum = highest_age = 0
        for row in range(count):
            age = states[row, AGE]
            age_sum += age
            highest_age = max(highest_age, age)
            rewards[row] = -penalties[np.uint64(min(age, len(penalties) - 1))]
        if price:
            for row in range(count):
                rewards[row] -= price * (sends[row] - masked[row])
        return age_sum, highest_age

    return step


@kernel
def _step_to_choice(
    states: Ints,
    streams: Ints,
    rules: Rules,
    cutoffs: Ints,
    offsets: Ints,
    penalties: Floats,
    price: float,
    actions: Ints,
    limit: int,
    observations: Floats,
    rewards: Floats,
    masks: Bools,
    slots: Ints,
) -> None:
    """Play a slot in each copy, and then go on for as long as it cannot send."""
    for row in range(len(states)):
        send = (actions[row] == 1) & can_send(states, row, rules)
        cost = price * send
        row_limit = 0 if actions[row] == REST else limit
        played = 0
        # After the first slot a send is masked, so `send` then has no effect.
        while played < row_limit and (played == 0 or not can_send(states, row, rules)):
            _play(states, streams, row, rules, cutoffs, offsets[row], send)
            cost += penalties[np.uint32(states[row, AGE])]
            played += 1
        observe_row(states, row, rules, observations)
        rewards[row] = -cost
        masks[row, 1] = can_send(states, row, rules)
        slots[row] = played
