"""Copies of a model, stepped from its listed table in compiled code.

The time goes on fetching from memory, and on branches that the processor cannot predict. So each
stage is a short loop of its own, in which many fetches overlap. And as most states share a few
laws of outcomes, each law is stored once, with a guide from a draw's top bits to its outcome.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp import splitmix
from aoi_gym.mdp.batch import REST
from aoi_gym.mdp.checked_model import CheckedState
from aoi_gym.mdp.compiling import check_shape, inlined, kernel
from aoi_gym.mdp.enumeration import Enumeration, TransitionTable

# A draw has 53 bits.
_BITS, _GUIDE_BITS, _MOST_GUIDED_LAWS = 53, 8, 2048
# Compiling for one width of row pays only for many narrow ones.
_WIDEST_COMPILED, _FEWEST_COMPILED = 16, 1024


class _Outcomes(NamedTuple):
    """The table, laid out for the kernels.

    Attributes:
        pairs: By state and action: the first outcome, and 2·law + whether the action is masked.
        guides: By law and a draw's top bits: the first of its cutoffs that the draw may be under.
        cutoffs: Those of all laws. A draw takes the first outcome whose cutoff is above it.
        results: By outcome: the next state, and the number of its reward in ``rewards``.
    """

    pairs: Ints
    guides: Ints
    guide_shift: int
    cutoffs: Ints
    results: Ints
    rewards: Floats


class StepTable:
    """What every batch of one model shares."""

    def __init__(self, enumeration: Enumeration, table: TransitionTable) -> None:
        self.enumeration, self.table, masks = enumeration, table, table.masks
        self.forced = masks.sum(axis=1) == 1
        cutoffs, digests = np.empty(len(table.targets), np.uint64), np.zeros(masks.size, np.uint64)
        _accumulate(table.firsts, table.probabilities, cutoffs, digests)
        # A masked action gets the outcomes of the first allowed one.
        acts_as = np.where(masks, np.arange(masks.shape[1]), masks.argmax(axis=1)[:, None])
        pairs = (acts_as + masks.shape[1] * np.arange(len(masks))[:, None]).ravel()
        _, examples, laws = np.unique(digests[pairs], return_index=True, return_inverse=True)
        starts, bits = (
            table.firsts[pairs[examples]],
            _GUIDE_BITS * (len(examples) <= _MOST_GUIDED_LAWS),
        )
        guides = np.repeat(starts[:, None], 2**bits, axis=1).astype(np.uint32)
        _guide(guides, _BITS - bits, cutoffs)
        costs, cost_numbers = np.unique(table.costs, return_inverse=True)
        # Less the law's own start, a first outcome turns a cutoff's place into an outcome's.
        firsts = table.firsts[pairs] - starts[laws]
        by_pair = np.column_stack([firsts, 2 * laws + ~masks.ravel()]).astype(np.int32)
        results = np.column_stack([table.targets, cost_numbers]).astype(np.uint32)
        by_pair = by_pair.reshape(*masks.shape, 2)
        self.outcomes = _Outcomes(by_pair, guides, _BITS - bits, cutoffs, results, -costs)

    def __deepcopy__(self, memo: Any) -> "StepTable":
        return self


class TableBatch:
    """Each copy is a state's number."""

    def __init__(self, steps: StepTable, keys: Ints) -> None:
        self.steps, self.streams = steps, keys
        self.restart()

    def restart(self) -> None:
        self.numbers = np.zeros(len(self.streams), np.uint32)

    def put(self, copies: int | slice, start: CheckedState) -> None:
        self.numbers[copies] = self.steps.enumeration.numbers[start.state]

    def state(self, copy: int) -> Any:
        return self.steps.enumeration.states[self.numbers[copy]]

    def observations(self) -> Floats:
        return self._rows(self.steps.table.observations)

    def masks(self) -> Bools:
        return self._rows(self.steps.table.masks)

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools]:
        count = len(self.numbers)
        rewards, masked, scratch = (
            np.empty(count),
            np.empty(count, bool),
            np.empty((2, count), np.int32),
        )
        if not _step(*self._model(actions), scratch, rewards, masked):
            raise _misfit(actions)
        return self.observations(), rewards, self.masks(), masked

    def step_to_choice(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        rewards, slots = np.zeros(len(actions)), np.zeros(len(actions), np.int64)
        if not _step_to_choice(*self._model(actions), self.steps.forced, limit, rewards, slots):
            raise _misfit(actions)
        return self.observations(), rewards, self.masks(), slots

    def _model(self, actions: Ints) -> tuple[Any, ...]:
        check_shape("actions", actions, len(self.numbers))
        check_shape("streams", self.streams, len(self.numbers))
        return self.numbers, self.streams, actions.astype(np.int64, copy=False), self.steps.outcomes

    def _rows(self, by_state: np.ndarray) -> np.ndarray:
        if by_state.shape[1] > _WIDEST_COMPILED or len(self.numbers) < _FEWEST_COMPILED:
            return by_state.take(self.numbers, axis=0)
        rows = np.empty((len(self.numbers), by_state.shape[1]), by_state.dtype)
        # A tuple's length is part of its type, so the loop is compiled for this width.
        _gather(by_state.ravel(), self.numbers, (0,) * by_state.shape[1], rows.ravel())
        return rows


def _misfit(actions: Ints) -> IndexError:
    return IndexError(f"The actions {actions!r:.60} are not all the model's.")


@kernel
def _accumulate(firsts: Ints, probabilities: Floats, cutoffs: Ints, digests: Ints) -> None:
    for pair in range(len(digests)):
        total = 0.0
        for outcome in range(firsts[pair], firsts[pair + 1]):
            total += probabilities[outcome]
            last = outcome == firsts[pair + 1] - 1
            cutoffs[outcome] = np.uint64((1.0 if last else total) * 2.0**_BITS)
            digests[pair] = _mix(_advance_stream(digests[pair]) + cutoffs[outcome])


@kernel
def _guide(guides: Ints, shift: int, cutoffs: Ints) -> None:
    for law in range(len(guides)):
        for top in range(guides.shape[1]):
            while cutoffs[guides[law, top]] <= np.uint64(top << shift):
                guides[law, top] += 1


@kernel
def _gather(table: np.ndarray, numbers: Ints, columns: tuple[int, ...], out: np.ndarray) -> None:
    width = np.uint64(len(columns))
    for row in range(np.uint64(len(numbers))):
        for column in range(width):
            out[row * width + column] = table[numbers[row] * width + column]


_advance_stream = inlined(splitmix.advance)
_mix = inlined(splitmix.mix)


@inlined
def _draw(streams: Ints, copy: int, law: int, table: _Outcomes) -> Any:
    """The place of the outcome's cutoff."""
    streams[copy] = _advance_stream(streams[copy])
    bits = _mix(streams[copy]) >> np.uint64(64 - _BITS)
    place = np.uint64(table.guides[np.uint64(law), bits >> np.uint64(table.guide_shift)])
    while bits >= table.cutoffs[place]:
        place += np.uint64(1)
    return np.int64(place)


@inlined
def _fit(actions: Ints, least: int, table: _Outcomes) -> bool:
    fit = True
    for copy in range(len(actions)):
        fit &= (actions[copy] >= least) & (actions[copy] < table.pairs.shape[1])
    return fit


@kernel
def _step(
    numbers: Ints,
    streams: Ints,
    actions: Ints,
    table: _Outcomes,
    scratch: Ints,
    rewards: Floats,
    masked: Bools,
) -> bool:
    if not _fit(actions, 0, table):
        return False
    outcomes, laws = scratch[0], scratch[1]
    for copy in range(len(numbers)):
        state, action = numbers[copy], np.uint64(actions[copy])
        outcomes[copy], laws[copy] = table.pairs[state, action, 0], table.pairs[state, action, 1]
    for copy in range(len(numbers)):
        masked[copy] = laws[copy] & 1
        outcomes[copy] += _draw(streams, copy, laws[copy] >> 1, table)
    for copy in range(len(numbers)):
        outcome = np.uint32(outcomes[copy])
        numbers[copy] = table.results[outcome, 0]
        rewards[copy] = table.rewards[table.results[outcome, 1]]
    return True


@kernel
def _step_to_choice(
    numbers: Ints,
    streams: Ints,
    actions: Ints,
    table: _Outcomes,
    forced: Bools,
    limit: int,
    rewards: Floats,
    slots: Ints,
) -> bool:
    if not _fit(actions, REST, table):
        return False
    for copy in range(len(numbers)):
        action = actions[copy]
        while action != REST and slots[copy] < limit:
            first, law = (
                table.pairs[numbers[copy], action, 0],
                table.pairs[numbers[copy], action, 1],
            )
            outcome = first + _draw(streams, copy, law >> 1, table)
            numbers[copy] = table.results[outcome, 0]
            rewards[copy] += table.rewards[table.results[outcome, 1]]
            slots[copy] += 1
            if not forced[numbers[copy]]:
                break
    return True
