"""The explicit form of a ``Model``: all of its states."""

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.exact.model.occupancy import ages_at, chain_occupancy
from aoi_gym.exact.model.warnings import shared_observation
from aoi_gym.mdp.definition.enumeration import Enumeration
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.models.base import AgeModel
from aoi_gym.solution import Averages


class ModelForm(ExplicitForm):
    def __init__(
        self,
        enumeration: Enumeration,
        mdp: MDP,
        finder: StateFinder,
        baselines: Callable[[], dict[str, Floats]],
    ) -> None:
        self.mdp = mdp
        self.actions = enumeration.checked.actions
        self.finder = finder
        self.hidden = shared_observation(enumeration, finder) or ""
        self._enumeration = enumeration
        self._baselines = baselines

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
        shares = pair_shares.sum(axis=1)
        probabilities = pair_shares / np.where(shares > 0, shares, 1)[:, None]
        return chain_occupancy(self.mdp, probabilities, shares).averages()

    def at_cap(self) -> Floats:
        model = self.mdp.system
        if not isinstance(model, AgeModel):
            return np.zeros(len(self.mdp.states))
        return (ages_at(model, self.mdp.states) == model.age_cap).mean(axis=1)

    def baselines(self) -> dict[str, Floats]:
        return self._baselines()
