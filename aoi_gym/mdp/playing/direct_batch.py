"""Copies of a model, each stepped by a call to its ``step``."""

from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, effective_actions
from aoi_gym.mdp import draws
from aoi_gym.mdp.definition.checked_model import CheckedModel, CheckedState
from aoi_gym.mdp.definition.starts import draw_starts
from aoi_gym.mdp.draws import Draw
from aoi_gym.mdp.playing.batch import REST


class DirectBatch:
    """A ``Batch`` that needs no enumeration, so it takes a model of any size, and any state.

    Attributes:
        places: Each copy's state, with its mask and its observation.
    """

    def __init__(self, checked: CheckedModel, keys: Ints) -> None:
        self.checked = checked
        self.streams = keys
        self.places = [checked.start] * len(keys)
        self._start_cutoffs = checked.starts.probabilities[:-1].cumsum()
        self.restart()

    def restart(self, copies: Any = slice(None)) -> None:
        """``copies`` may be any index into them."""
        checked = self.checked
        drawn = draw_starts(self._start_cutoffs, self.streams, copies).tolist()
        for copy, start in zip(np.arange(len(self.places))[copies].tolist(), drawn, strict=True):
            state = checked.starts.states[start]
            self.places[copy] = checked.check_state(state, "a start") if start else checked.start

    def put(self, copies: int | slice, start: CheckedState) -> None:
        all_copies = np.arange(len(self.places))
        for copy in np.atleast_1d(all_copies[copies]):
            self.places[copy] = start

    def state(self, copy: int) -> Any:
        return self.places[copy].state

    def ended(self) -> Bools:
        """Whether each copy of a model that ends is in a terminal state."""
        return np.array([self.checked.is_terminal(place.state) for place in self.places], bool)

    def observations(self) -> Floats:
        observations = np.array([place.observation for place in self.places], np.float32)
        # Adding 0 turns −0.0 into 0.0, since observations are looked up by their bits.
        return observations + np.float32(0)

    def masks(self) -> Bools:
        return np.array([place.mask for place in self.places], bool)

    def play(self, copy: int, action: int) -> float:
        """Play a slot in one copy, and return its cost."""
        state, mask, _ = self.places[copy]
        if not mask[action]:
            action = _effective_actions(tuple(mask))[action]
        stream = draws.advance_stream(int(self.streams[copy]))
        self.streams[copy] = stream
        self.places[copy], cost = self.checked.step(state, action, Draw(stream))
        return cost

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools]:
        masked = ~self.masks()[np.arange(len(actions)), actions]
        observations, rewards, masks, _ = self.step_to_choice(actions, limit=1)
        return observations, rewards, masks, masked

    def step_to_choice(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        rewards = np.zeros(len(actions))
        slots = np.zeros(len(actions), np.int64)
        for copy, action in enumerate(actions.tolist()):
            # Where there is no choice, any action acts as the only one that is allowed.
            while action != REST and slots[copy] < limit:
                rewards[copy] -= self.play(copy, action)
                slots[copy] += 1
                has_choice = sum(self.places[copy].mask) > 1
                if has_choice:
                    break
        return self.observations(), rewards, self.masks(), slots


@lru_cache(maxsize=1024)
def _effective_actions(mask: tuple[bool, ...]) -> list[int]:
    """For one state. It is cached because the calls to NumPy take longer than a whole step."""
    return effective_actions(np.array([mask], bool))[0].tolist()
