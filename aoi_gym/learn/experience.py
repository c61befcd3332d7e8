"""The env as the neural agents meet it: one step for each choice.

While sending is masked there is nothing to learn, so those slots are played out within the step
and their rewards added up. The step then has a length in slots, and a learner subtracts that many
times the average reward. Every slot played counts against the budget of env steps.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.batch import stream_keys
from aoi_gym.two_way.batch import SystemBatch
from aoi_gym.two_way.system import System

# A longer wait is cut into several steps, so that one slow copy cannot stall the rest.
_LONGEST_STEP = 64


class Outcome(NamedTuple):
    observations: Floats
    rewards: Floats
    can_send: Bools
    slots: Ints


class Experience:
    """Copies of a capped system, of which an agent sees observations, masks and rewards alone."""

    def __init__(self, system: System, copies: int, seed: int) -> None:
        self._batch = SystemBatch(system, stream_keys(np.random.default_rng([seed, 1]), copies))
        self.copies = copies
        self.steps = 0
        self.observations, self.can_send = self._batch.observations(), self._batch.masks()[:, 1]

    def step(self, sends: Bools) -> Outcome:
        seen, rewards, masks, slots = self._batch.step_to_choice(sends.astype(int), _LONGEST_STEP)
        outcome = Outcome(seen, rewards, masks[:, 1], slots)
        self.observations, self.can_send = outcome.observations, outcome.can_send
        self.steps += int(outcome.slots.sum())
        return outcome
