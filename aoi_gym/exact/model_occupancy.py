"""Where a policy spends its slots in a model, computed or counted."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.mdp.batch import Batch
from aoi_gym.mdp.model import Model
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.models.base import AgeModel
from aoi_gym.solution import Averages

# A simulation keeps count of no more observations than this.
_MOST_COUNTED = 200_000


@dataclass(frozen=True, eq=False)
class ModelOccupancy:
    """The first five hold the states that are visited and have a choice.

    Attributes:
        numbers: Their numbers in the listing, or None if they were counted.
        ages: Entry d is the share of slots, and of sources, with age d. Empty with no ages.
        action_shares: The share of slots in which each action is taken.
    """

    observations: Floats
    masks: Bools
    shares: Floats
    probabilities: Floats
    numbers: Ints | None
    system: Model
    cost: float
    ages: Floats
    action_shares: Floats

    def averages(self) -> Averages:
        age = float(self.ages @ np.arange(len(self.ages))) if len(self.ages) else math.nan
        rates = dict(zip(self.system.actions, self.action_shares.tolist(), strict=True))
        return Averages(self.cost, age, rates.get("send", math.nan))

    def mean_peak_age(self) -> None:
        """A model does not say which steps are deliveries."""


def age_shares(model: Model, observations: Floats, shares: Floats) -> Floats:
    if not isinstance(model, AgeModel):
        return np.zeros(0)
    ages = model.ages(observations).astype(int)
    each = np.repeat(shares / ages.shape[1], ages.shape[1])
    return np.bincount(ages.ravel(), each, model.age_cap + 1).astype(float)


class Tally:
    """Counts a simulation's slots by observation."""

    def __init__(self, model: Model, width: int) -> None:
        self.model, self.width, actions = model, width, len(model.actions)
        self.index, self.taken = RowIndex(width + actions), np.zeros((_MOST_COUNTED, actions))
        self.ages: Any = 0
        self.action_shares = np.zeros(actions)

    @staticmethod
    def states(batch: Batch) -> Ints:
        """The bits of each observation, then its mask."""
        return np.hstack([batch.observations().view(np.int32), batch.masks()])

    def add(self, states: Ints, probabilities: Floats, weights: Floats) -> None:
        observations, masks = states[:, : self.width].view(np.float32), states[:, self.width :]
        self.ages += age_shares(self.model, observations, weights)
        self.action_shares += weights @ probabilities
        kept = (masks.sum(axis=1) > 1) & (weights > 0)
        rows = states[kept]
        room = self.index.count + len(rows) <= _MOST_COUNTED
        numbers = self.index.add(rows) if room else self.index.find(rows)
        known = numbers >= 0
        np.add.at(self.taken, numbers[known], (weights[:, None] * probabilities)[kept][known])

    def occupancy(self) -> ModelOccupancy:
        rows, taken = self.index.rows, self.taken[: self.index.count]
        seen, shares = rows[:, : self.width].copy().view(np.float32), taken.sum(axis=1)
        states = seen, rows[:, self.width :].astype(bool), shares, taken / shares[:, None]
        return ModelOccupancy(*states, None, self.model, math.nan, self.ages, self.action_shares)
