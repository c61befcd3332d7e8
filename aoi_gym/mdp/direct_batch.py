"""Copies of a model, each stepped by a call to its ``step``."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp import splitmix
from aoi_gym.mdp.batch import REST
from aoi_gym.mdp.chance import Draw
from aoi_gym.mdp.checked_model import CheckedModel, CheckedState

Played = tuple[Floats, Floats, Bools, Ints]


class DirectBatch:
    """It takes a model of any size, and any state."""

    def __init__(self, checked: CheckedModel, keys: Ints) -> None:
        self.checked, self.streams = checked, keys
        self.restart()

    def restart(self) -> None:
        self.places = [self.checked.start] * len(self.streams)

    def put(self, copies: int | slice, start: CheckedState) -> None:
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
        self.streams[copy] = stream = splitmix.advance(int(self.streams[copy]))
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
