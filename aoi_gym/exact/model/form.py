"""The explicit form of a ``Model``: all of its states."""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np

from aoi_gym.arrays import Floats, Ints, weighted_sum
from aoi_gym.exact.model.occupancy import ages_at
from aoi_gym.exact.model.warnings import shared_observation
from aoi_gym.mdp.definition.enumeration import Enumeration
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.explicit import mdp_of
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.models.base import AgeModel
from aoi_gym.solution import Averages


class ModelForm(ExplicitForm):
    def __init__(self, enumeration: Enumeration) -> None:
        model = enumeration.checked.model
        self.mdp = mdp_of(model, enumeration.table())
        self.actions = enumeration.checked.actions
        self.finder = StateFinder(self.mdp.states)
        self.hidden = shared_observation(enumeration, self.mdp)
        self._enumeration = enumeration

    @cached_property
    def ages(self) -> Ints | None:
        """A row for each state and a column for each source, if the model has ages."""
        model = self.mdp.system
        return ages_at(model, self.mdp.states) if isinstance(model, AgeModel) else None

    @cached_property
    def usages(self) -> dict[str, Floats]:
        """For each quantity that the model's ``usage`` names, the amount by state and action."""
        if type(self.mdp.system).usage is Model.usage:
            return {}
        tables: dict[str, Floats] = defaultdict(lambda: np.zeros(self.mdp.masks.shape))
        for number, action in np.argwhere(self.mdp.masks).tolist():
            usage = self._enumeration.checked.usage(self._enumeration.states[number], action)
            for name, amount in usage.items():
                tables[name][number, action] = amount
        return dict(tables)

    def usage(self, name: str) -> Floats:
        return super().usage(name) if name in self.actions else self.usages[name]

    def averages(self, pair_shares: Floats) -> Averages:
        age = request_rate = math.nan
        if self.ages is not None:
            age = weighted_sum(pair_shares, self.ages.mean(axis=1, keepdims=True))
        if "send" in self.actions:
            request_rate = float(pair_shares[:, self.actions.index("send")].sum())
        return Averages(weighted_sum(pair_shares, self.mdp.costs), age, request_rate)

    def at_cap(self) -> Floats:
        if self.ages is None:
            return np.zeros(len(self.mdp.states))
        return (self.ages == self.mdp.system.age_cap).mean(axis=1)
