"""A batch of training steps, as the built-in learners take them."""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.step_counts import StepCounts

# The explorer's steps count this much in a fit. A good policy seldom goes where they were taken,
# so at full weight they would cost precision where it does go.
EXPLORER_WEIGHT = 0.1


class Steps(NamedTuple):
    """n steps of a ``ChoiceEnv``.

    Attributes:
        slots: Each step's τ, which is discounted as its rewards are.
        discounts: What the next value counts. That is 0 after a termination, but not after a
            truncation, where the episode could have gone on.
        next_observations: Where each step arrived, before any copy started again.
        next_masks: The actions allowed there. A terminal state has none.
        explored: Whether the explorer chose the action.
    """

    observations: Floats
    masks: Bools
    actions: Ints
    rewards: Floats
    slots: Floats
    discounts: Floats
    usage: Floats
    next_observations: Floats
    next_masks: Bools
    explored: Bools

    @classmethod
    def joined(cls, batches: list["Steps"]) -> "Steps":
        """All the steps that lasted a slot or more. The last steps of a budget may not."""
        steps = cls(*map(np.concatenate, zip(*batches, strict=True)))
        return steps if steps.slots.all() else steps.at(np.flatnonzero(steps.slots))

    def at(self, indices: Ints) -> "Steps":
        return Steps._make(np.take(field, indices, axis=0) for field in self)

    @property
    def weights(self) -> Floats:
        return np.where(self.explored, EXPLORER_WEIGHT, 1)

    def count_in(self, counts: StepCounts, weights: Floats) -> None:
        """Add the steps to the counts, whose totals ``Totals.of`` then reads."""
        next_rows = counts.allow(self.next_observations, self.next_masks)
        rows = counts.allow(self.observations, self.masks)
        amounts = [np.ones(len(rows)), self.rewards, self.slots, self.discounts, *self.usage.T]
        counts.add(rows, self.actions, next_rows, weights * np.array(amounts))


class Totals(NamedTuple):
    """The weighted sums over each transition's steps. ``usage`` has a row for each quantity."""

    steps: Floats
    rewards: Floats
    slots: Floats
    discounts: Floats
    usage: Floats

    @classmethod
    def of(cls, counts: StepCounts) -> "Totals":
        steps, rewards, slots, discounts = counts.totals[:4]
        return cls(steps, rewards, slots, discounts, usage=counts.totals[4:])
