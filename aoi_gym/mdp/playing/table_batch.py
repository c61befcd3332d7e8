"""Copies of a problem, stepped in compiled code from its ``TransitionTable``.

A step draws 53 random bits, and takes the first outcome whose cutoff, its cumulative probability,
is above them. Most state-action pairs share a few distributions of outcomes, so only one pair's
cutoffs are used for each distribution. A guide table takes the draw's top bits to the cutoff at
which the search starts.

The time goes on fetching from memory, and on branches that the processor cannot predict. So each
stage of a step is a short loop of its own, in which many fetches overlap. Indices are unsigned,
which spares Numba the test for a negative one.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, effective_actions
from aoi_gym.mdp import draws
from aoi_gym.mdp.compiling import check_shape, inlined, kernel
from aoi_gym.mdp.definition.checked_model import CheckedState
from aoi_gym.mdp.definition.starts import draw_starts
from aoi_gym.mdp.playing.batch import REST
from aoi_gym.mdp.transition_table import TransitionTable

_DRAW_BITS = 53
_GUIDE_BITS = 8
# With more distributions than this, their guide tables would crowd the processor's cache.
_MAX_GUIDED_DISTRIBUTIONS = 2048
# Compiling for one width of row pays only for many narrow rows.
_MAX_COMPILED_WIDTH = 16
_MIN_COMPILED_ROWS = 1024

# The last axis of `_PackedTable.pairs`, and of `_PackedTable.outcomes`.
_OFFSET, _CODE = range(2)
_NEXT_STATE, _REWARD_NUMBER = range(2)

_advance_stream = inlined(draws.advance_stream)
_mix = inlined(draws.random_bits)


class _PackedTable(NamedTuple):
    """A ``TransitionTable``, laid out so that a step fetches as little as it can.

    Attributes:
        pairs: Shape (states, actions, 2). The offset, added to the index of a cutoff, gives the
            index of this pair's outcome. The code is twice the number of the pair's distribution,
            plus 1 if the action is masked.
        guides: By distribution and a draw's top bits: the first cutoff that may be above the draw.
        guide_shift: The shift that leaves those top bits.
        cutoffs: By outcome: the cumulative probability within its pair, times 2⁵³.
        outcomes: Shape (outcomes, 2): the next state, and the index of the reward in ``rewards``.
        rewards: The distinct rewards.
    """

    pairs: Ints
    guides: Ints
    guide_shift: int
    cutoffs: Ints
    outcomes: Ints
    rewards: Floats


class StepTable:
    """What every batch of one problem shares.

    Attributes:
        states: Each state in the problem's own form, by number.
        numbers: The reverse.
        forced: Whether each state allows only one action.
    """

    def __init__(self, table: TransitionTable, states: Sequence[Any], numbers: Any) -> None:
        self.table = table
        self.states = states
        self.numbers = numbers
        self.forced = table.masks.sum(axis=1) == 1
        self.starts = np.flatnonzero(table.starts).astype(np.uint32)
        self.start_cutoffs = table.starts[self.starts[:-1]].cumsum()
        self.packed = _pack(table)

    def __deepcopy__(self, memo: Any) -> "StepTable":
        return self


class TableBatch:
    """A ``Batch`` in which each copy is the number of an enumerated state."""

    def __init__(self, steps: StepTable, keys: Ints) -> None:
        self.steps = steps
        self.streams = keys
        self.numbers = np.empty(len(keys), np.uint32)
        self.restart()

    def restart(self, copies: Any = slice(None)) -> None:
        """``copies`` may be any index into them."""
        drawn = draw_starts(self.steps.start_cutoffs, self.streams, copies)
        self.numbers[copies] = self.steps.starts[drawn]

    def put(self, copies: int | slice, start: CheckedState) -> None:
        self.numbers[copies] = self.steps.numbers[start.state]

    def state(self, copy: int) -> Any:
        return self.steps.states[self.numbers[copy]]

    def ended(self) -> Bools:
        """Whether each copy is in a terminal state."""
        return self.steps.table.terminal[self.numbers]

    def observations(self) -> Floats:
        return self._rows(self.steps.table.observations)

    def masks(self) -> Bools:
        return self._rows(self.steps.table.masks)

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools]:
        actions = self._checked(actions)
        count = len(actions)
        scratch = np.empty((2, count), np.int32)
        rewards = np.empty(count)
        masked = np.empty(count, bool)
        played = _step(
            self.numbers, self.streams, actions, self.steps.packed, scratch, rewards, masked
        )
        if not played:
            raise _unknown_actions(actions)
        return self.observations(), rewards, self.masks(), masked

    def step_to_choice(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        actions = self._checked(actions)
        rewards = np.zeros(len(actions))
        slots = np.zeros(len(actions), np.int64)
        steps = self.steps
        played = _step_to_choice(
            self.numbers, self.streams, actions, steps.packed, steps.forced, limit, rewards, slots
        )
        if not played:
            raise _unknown_actions(actions)
        return self.observations(), rewards, self.masks(), slots

    def _checked(self, actions: Ints) -> Ints:
        """The actions as the kernels take them, once they and the streams are known to fit."""
        check_shape("actions", actions, len(self.numbers))
        check_shape("streams", self.streams, len(self.numbers))
        return actions.astype(np.int64, copy=False)

    def _rows(self, by_state: np.ndarray) -> np.ndarray:
        """Each copy's row of an array that has one for each state."""
        width = by_state.shape[1]
        if width > _MAX_COMPILED_WIDTH or len(self.numbers) < _MIN_COMPILED_ROWS:
            return by_state.take(self.numbers, axis=0)
        rows = np.empty((len(self.numbers), width), by_state.dtype)
        # A tuple's length is part of its type, so the loop is compiled for this width.
        _gather(by_state.ravel(), self.numbers, (0,) * width, rows.ravel())
        return rows


def _unknown_actions(actions: Ints) -> IndexError:
    return IndexError(f"The actions {actions!r:.60} are not all the model's.")


def _pack(table: TransitionTable) -> _PackedTable:
    masks = table.masks
    state_count, action_count = masks.shape
    cutoffs = np.empty(len(table.targets), np.uint64)
    hashes = np.zeros(masks.size, np.uint64)
    _fill_cutoffs(table.firsts, table.probabilities, cutoffs, hashes)

    # A masked action has no outcomes, and gets those of the action that it acts as.
    first_pairs = action_count * np.arange(state_count)
    effective_pairs = (first_pairs[:, None] + effective_actions(masks)).ravel()
    first_outcomes = table.firsts[effective_pairs]

    # The first pair that has a distribution lends its cutoffs to all the others that have it.
    _, lenders, distributions = np.unique(
        hashes[effective_pairs], return_index=True, return_inverse=True
    )
    first_cutoffs = first_outcomes[lenders]
    offsets = first_outcomes - first_cutoffs[distributions]
    codes = 2 * distributions + ~masks.ravel()
    pairs = np.column_stack([offsets, codes]).astype(np.int32)

    guide_bits = _GUIDE_BITS if len(lenders) <= _MAX_GUIDED_DISTRIBUTIONS else 0
    guide_shift = _DRAW_BITS - guide_bits
    guides = np.repeat(first_cutoffs[:, None], 2**guide_bits, axis=1).astype(np.uint32)
    _advance_guides(guides, guide_shift, cutoffs)

    costs, cost_numbers = np.unique(table.costs, return_inverse=True)
    return _PackedTable(
        pairs=pairs.reshape(state_count, action_count, 2),
        guides=guides,
        guide_shift=guide_shift,
        cutoffs=cutoffs,
        outcomes=np.column_stack([table.targets, cost_numbers]).astype(np.uint32),
        rewards=-costs,
    )


@kernel
def _fill_cutoffs(firsts: Ints, probabilities: Floats, cutoffs: Ints, hashes: Ints) -> None:
    """Write each outcome's cutoff, and for each pair a hash of its cutoffs."""
    for pair in range(len(hashes)):
        cumulative = 0.0
        for outcome in range(firsts[pair], firsts[pair + 1]):
            cumulative += probabilities[outcome]
            if outcome == firsts[pair + 1] - 1:
                # Rounding must not let a draw pass the last outcome.
                cumulative = 1.0
            cutoffs[outcome] = np.uint64(cumulative * 2.0**_DRAW_BITS)
            hashes[pair] = _mix(_advance_stream(hashes[pair]) + cutoffs[outcome])


@kernel
def _advance_guides(guides: Ints, shift: int, cutoffs: Ints) -> None:
    """Move each entry past the cutoffs that no draw with its top bits can be under."""
    for distribution in range(len(guides)):
        for top_bits in range(guides.shape[1]):
            least_draw = np.uint64(top_bits << shift)
            while cutoffs[guides[distribution, top_bits]] <= least_draw:
                guides[distribution, top_bits] += 1


@kernel
def _gather(table: np.ndarray, numbers: Ints, columns: tuple[int, ...], out: np.ndarray) -> None:
    """``out = table[numbers]``, for flat arrays whose rows are as long as ``columns``."""
    width = np.uint64(len(columns))
    for row in range(np.uint64(len(numbers))):
        for column in range(width):
            out[row * width + column] = table[numbers[row] * width + column]


@inlined
def _draw_cutoff(streams: Ints, copy: int, distribution: int, table: _PackedTable) -> Any:
    """Draw from a copy's stream, and return the index of the first cutoff above the draw."""
    streams[copy] = _advance_stream(streams[copy])
    draw = _mix(streams[copy]) >> np.uint64(64 - _DRAW_BITS)
    top_bits = draw >> np.uint64(table.guide_shift)
    index = np.uint64(table.guides[np.uint64(distribution), top_bits])
    while draw >= table.cutoffs[index]:
        index += np.uint64(1)
    return np.int64(index)


@inlined
def _all_in_range(actions: Ints, lowest: int, table: _PackedTable) -> bool:
    in_range = True
    for copy in range(len(actions)):
        in_range &= (actions[copy] >= lowest) & (actions[copy] < table.pairs.shape[1])
    return in_range


@kernel
def _step(
    numbers: Ints,
    streams: Ints,
    actions: Ints,
    table: _PackedTable,
    scratch: Ints,
    rewards: Floats,
    masked: Bools,
) -> bool:
    """Play a slot in every copy. If an action is out of range, play none and return False."""
    if not _all_in_range(actions, 0, table):
        return False
    outcomes = scratch[0]
    codes = scratch[1]
    for copy in range(len(numbers)):
        state = numbers[copy]
        action = np.uint64(actions[copy])
        offset = table.pairs[state, action, _OFFSET]
        codes[copy] = table.pairs[state, action, _CODE]
        outcomes[copy] = offset
    for copy in range(len(numbers)):
        masked[copy] = codes[copy] & 1
        outcomes[copy] += _draw_cutoff(streams, copy, codes[copy] >> 1, table)
    for copy in range(len(numbers)):
        outcome = np.uint32(outcomes[copy])
        numbers[copy] = table.outcomes[outcome, _NEXT_STATE]
        rewards[copy] = table.rewards[table.outcomes[outcome, _REWARD_NUMBER]]
    return True


@kernel
def _step_to_choice(
    numbers: Ints,
    streams: Ints,
    actions: Ints,
    table: _PackedTable,
    forced: Bools,
    limit: int,
    rewards: Floats,
    slots: Ints,
) -> bool:
    """Play each copy up to its next choice. Returns False as ``_step`` does."""
    if not _all_in_range(actions, REST, table):
        return False
    for copy in range(len(numbers)):
        action = actions[copy]
        # Where there is no choice, any action acts as the only one that is allowed.
        while action != REST and slots[copy] < limit:
            offset = table.pairs[numbers[copy], action, _OFFSET]
            distribution = table.pairs[numbers[copy], action, _CODE] >> 1
            outcome = offset + _draw_cutoff(streams, copy, distribution, table)
            numbers[copy] = table.outcomes[outcome, _NEXT_STATE]
            rewards[copy] += table.rewards[table.outcomes[outcome, _REWARD_NUMBER]]
            slots[copy] += 1
            if not forced[numbers[copy]]:
                break
    return True
