"""Copies of a model, stepped from its listed table in compiled code, or else by its ``step``."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.batch import REST
from aoi_gym.mdp.chance import STREAM_STEP, Draw, next_place
from aoi_gym.mdp.checked import Checked, Place
from aoi_gym.mdp.compiling import inlined, kernel
from aoi_gym.mdp.listing import Listing, Table

Played = tuple[Floats, Floats, Bools, Ints]


class DirectBatch:
    """Calls ``step`` for each copy, so it takes a model of any size, and any state."""

    def __init__(self, checked: Checked, keys: Ints) -> None:
        self.checked, self.streams = checked, keys
        self.restart()

    def restart(self) -> None:
        self.places = [self.checked.start] * len(self.streams)

    def put(self, copies: int | slice, start: Place) -> None:
        for copy in np.atleast_1d(np.arange(len(self.places))[copies]):
            self.places[copy] = start

    def state(self, copy: int) -> Any:
        return self.places[copy].state

    def observations(self) -> Floats:
        return np.array([place.observation for place in self.places], np.float32) + np.float32(0)

    def masks(self) -> Bools:
        return np.array([place.mask for place in self.places], bool)

    def play(self, copy: int, action: int) -> float:
        """Play a slot in one copy, and return its cost."""
        state, mask, _ = self.places[copy]
        self.streams[copy] = stream = next_place(int(self.streams[copy]))
        action = action if mask[action] else mask.index(True)
        self.places[copy], cost = self.checked.step(state, action, Draw(stream))
        return cost

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools]:
        masked = ~self.masks()[np.arange(len(actions)), actions]
        return *self.step_to_choice(actions, 1)[:3], masked

    def step_to_choice(self, actions: Ints, limit: int) -> Played:
        rewards, slots = np.zeros(len(actions)), np.zeros(len(actions), np.int64)
        for copy, action in enumerate(actions.tolist()):
            while action != REST and slots[copy] < limit:
                rewards[copy] -= self.play(copy, action)
                slots[copy] += 1
                if sum(self.places[copy].mask) > 1:
                    break
        return self.observations(), rewards, self.masks(), slots


class Steps:
    """A table, laid out for the kernel. Every batch of one model shares it."""

    def __init__(self, listing: Listing, table: Table) -> None:
        self.listing, self.table = listing, table
        # A masked action gets the outcomes of the first allowed one.
        firsts = table.firsts[:-1].reshape(table.masks.shape)
        stand_in = firsts[np.arange(len(firsts)), table.masks.argmax(axis=1)]
        self.firsts = np.where(table.masks, firsts, stand_in[:, None]).astype(np.uint32)
        self.forced = table.masks.sum(axis=1) == 1
        self.cutoffs = np.empty(len(table.targets), np.uint64)
        _accumulate(table.firsts, table.probabilities, self.cutoffs)

    def __deepcopy__(self, memo: Any) -> "Steps":
        return self


class TableBatch:
    """Each copy is a state's number."""

    def __init__(self, steps: Steps, keys: Ints) -> None:
        self.steps, self.streams = steps, keys
        self.restart()

    def restart(self) -> None:
        self.numbers = np.zeros(len(self.streams), np.uint32)

    def put(self, copies: int | slice, start: Place) -> None:
        self.numbers[copies] = self.steps.listing.numbers[start.state]

    def state(self, copy: int) -> Any:
        return self.steps.listing.states[self.numbers[copy]]

    def observations(self) -> Floats:
        return self.steps.table.observations.take(self.numbers, axis=0)

    def masks(self) -> Bools:
        return self.steps.table.masks.take(self.numbers, axis=0)

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools]:
        rewards, masked = np.empty(len(actions)), np.empty(len(actions), bool)
        _step(*self._model(actions, 0), self.steps.table.masks, rewards, masked)
        return self.observations(), rewards, self.masks(), masked

    def step_to_choice(self, actions: Ints, limit: int) -> Played:
        rewards, slots = np.zeros(len(actions)), np.zeros(len(actions), np.int64)
        _step_to_choice(*self._model(actions, REST), self.steps.forced, limit, rewards, slots)
        return self.observations(), rewards, self.masks(), slots

    def _model(self, actions: Ints, least: int) -> tuple[Any, ...]:
        steps, actions = self.steps, actions.astype(np.int64, copy=False)
        fits = actions.shape == self.numbers.shape == self.streams.shape
        if not (fits and least <= actions.min() and actions.max() < steps.firsts.shape[1]):
            raise ValueError(f"The actions {actions!r:.60} do not fit the batch.")
        outcomes = steps.firsts, steps.cutoffs, steps.table.targets, steps.table.costs
        return self.numbers, self.streams, actions, *outcomes


@kernel
def _accumulate(firsts: Ints, probabilities: Floats, cutoffs: Ints) -> None:
    """An outcome is the first whose cutoff is above 53 random bits."""
    for pair in range(len(firsts) - 1):
        total = 0.0
        for outcome in range(firsts[pair], firsts[pair + 1]):
            total += probabilities[outcome]
            last = outcome == firsts[pair + 1] - 1
            cutoffs[outcome] = np.uint64((1.0 if last else total) * 2.0**53)


@inlined
def _outcome(streams: Ints, copy: int, outcome: int, cutoffs: Ints) -> int:
    bits = streams[copy] + np.uint64(STREAM_STEP)
    streams[copy] = bits
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = (bits ^ (bits >> np.uint64(31))) >> np.uint64(11)
    # The first few are passed without a branch, which the processor could not predict.
    found = np.uint64(outcome)
    for _ in range(3):
        found += np.uint64(bits >= cutoffs[found])
    while bits >= cutoffs[found]:
        found += np.uint64(1)
    return found


@kernel
def _step(
    numbers: Ints,
    streams: Ints,
    actions: Ints,
    firsts: Ints,
    cutoffs: Ints,
    targets: Ints,
    costs: Floats,
    masks: Bools,
    rewards: Floats,
    masked: Bools,
) -> None:
    for copy in range(len(numbers)):
        state, action = numbers[copy], np.uint64(actions[copy])
        masked[copy] = not masks[state, action]
        outcome = _outcome(streams, copy, firsts[state, action], cutoffs)
        numbers[copy], rewards[copy] = targets[outcome], -costs[outcome]


@kernel
def _step_to_choice(
    numbers: Ints,
    streams: Ints,
    actions: Ints,
    firsts: Ints,
    cutoffs: Ints,
    targets: Ints,
    costs: Floats,
    forced: Bools,
    limit: int,
    rewards: Floats,
    slots: Ints,
) -> None:
    for copy in range(len(numbers)):
        while actions[copy] != REST and slots[copy] < limit:
            outcome = _outcome(streams, copy, firsts[numbers[copy], actions[copy]], cutoffs)
            numbers[copy] = targets[outcome]
            rewards[copy] -= costs[outcome]
            slots[copy] += 1
            if not forced[numbers[copy]]:
                break
