"""A policy's occupancy in a model: from its Markov chain, or from a simulation."""

import math
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints, weighted_sum
from aoi_gym.errors import InputError
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.playing.batch import Batch
from aoi_gym.mdp.playing.choice_counter import ChoiceCounter
from aoi_gym.models.base import AgeModel
from aoi_gym.occupancy import Occupancy

# A simulation keeps count of no more observations than this.
_MAX_COUNTED = 200_000


def chain_occupancy(mdp: MDP, probabilities: Floats, shares: Floats) -> Occupancy:
    """From a policy's probability of each action, and its share of the time, in every state."""
    rows = np.flatnonzero((shares > 0) & (mdp.masks.sum(axis=1) > 1))
    pair_shares = shares[:, None] * probabilities
    action_shares = np.array([column.sum() for column in pair_shares.T])
    return Occupancy(
        observations=mdp.states[rows],
        masks=mdp.masks[rows],
        shares=shares[rows],
        probabilities=probabilities[rows],
        states=rows,
        system=mdp.system,
        cost=weighted_sum(pair_shares, mdp.costs),
        mean_absolute_cost=weighted_sum(pair_shares, np.abs(mdp.costs)),
        ages=age_shares(mdp.system, mdp.states, shares),
        action_shares=action_shares,
        request_rate=_request_rate(mdp.system, action_shares),
        pair_shares=pair_shares,
    )


class ModelVisitCounter:
    """Counts a simulation's slots by observation, as a large model's states have no numbers."""

    def __init__(self, model: Model, width: int, dtype: type = np.float32) -> None:
        action_count = len(model.actions)
        self._model = model
        self._width = width
        self._dtype = dtype
        self._choices = ChoiceCounter(width + action_count, action_count, _MAX_COUNTED)
        self._ages: Any = 0
        self._action_shares = np.zeros(action_count)

    @staticmethod
    def rows_of(batch: Batch) -> Ints:
        """For each copy: the bits of its observation, then its mask."""
        return np.hstack(
            [np.asarray(batch.observations(), np.float32).view(np.int32), batch.masks()]
        )

    def add(self, states: Ints, probabilities: Floats, weights: Floats) -> None:
        observations = states[:, : self._width].view(np.float32)
        self._ages += age_shares(self._model, observations, weights)
        self._action_shares += weights @ probabilities
        has_choice = states[:, self._width :].sum(axis=1) > 1
        self._choices.add(states, probabilities, weights * has_choice)

    def occupancy(self) -> Occupancy:
        rows, shares, probabilities = self._choices.totals()
        return Occupancy(
            observations=rows[:, : self._width].copy().view(np.float32).astype(self._dtype),
            masks=rows[:, self._width :].astype(bool),
            shares=shares,
            probabilities=probabilities,
            system=self._model,
            ages=self._ages,
            action_shares=self._action_shares,
            request_rate=_request_rate(self._model, self._action_shares),
        )


def ages_at(model: AgeModel, observations: Floats) -> Ints:
    """The model's ages, checked: a row for each observation, and a column for each source."""
    name = type(model).__name__
    ages = np.asarray(model.ages(observations))
    if ages.ndim not in (1, 2) or len(ages) != len(observations):
        raise InputError(
            f"{name}.ages returned shape {ages.shape} for observations of shape "
            f"{observations.shape}: return a row for each, with a column for each source."
        )
    ages = ages[:, None] if ages.ndim == 1 else ages
    is_valid = (ages >= 0) & (ages <= model.age_cap) & (ages == np.round(ages))
    if not is_valid.all():
        raise InputError(
            f"{name} has the age {ages[~is_valid][0]:g}, and age_cap is {model.age_cap}: keep each "
            "age a whole number from 0 to the cap, and define ages if the observation's first "
            "entry is not the age."
        )
    return ages.astype(int)


def age_shares(model: Model, observations: Floats, shares: Floats) -> Floats:
    """Entry d is the share of slots, and of sources, with age d."""
    if not isinstance(model, AgeModel):
        return np.zeros(0)
    ages = ages_at(model, observations)
    source_count = ages.shape[1]
    weights = np.repeat(shares / source_count, source_count)
    return np.bincount(ages.ravel(), weights, int(model.age_cap) + 1).astype(float)


def _request_rate(model: Model, action_shares: Floats) -> float:
    shares_by_name = dict(zip(model.actions, action_shares.tolist(), strict=True))
    return shares_by_name.get("send", math.nan)
