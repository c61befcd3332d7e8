"""The view of a ``Model``. It enumerates the states at most once."""

import inspect
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError, check_whole
from aoi_gym.mdp.definition import model_data
from aoi_gym.mdp.definition.checked_model import LARGEST, CheckedState
from aoi_gym.mdp.definition.enumeration import enumeration_of
from aoi_gym.mdp.definition.model import Model, name_of
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.mdp.playing.direct_batch import DirectBatch
from aoi_gym.mdp.playing.table_batch import StepTable, TableBatch
from aoi_gym.models.base import AgeModel
from aoi_gym.views.base import View


class ModelView(View):
    env_id = "AoI/Model-v0"
    env_keyword = "model"

    def __init__(self, model: Model) -> None:
        self.problem = model
        self.name = name_of(model)
        self.enumeration = enumeration_of(model)
        self.checked = self.enumeration.checked
        self.actions = self.checked.actions
        if isinstance(model, AgeModel):
            name = f"{self.checked.name}.age_cap"
            self.age_cap = check_whole(name, getattr(model, "age_cap", None), 1)
        self.columns = self.checked.columns
        self.ends, self.time_limit = self.checked.ends, self.checked.time_limit
        if self.ends:
            self.env_id = "AoI/Episodic-v0"
        if isinstance(model, TableModel):
            self.labels = int(model.table.observations.max()) + 1
            self.has_rewards = model.has_rewards

    def batch(self, keys: Ints) -> DirectBatch | TableBatch:
        if self.enumeration.table_if_quick() is None:
            return DirectBatch(self.checked, keys)
        return TableBatch(self._step_table, keys)

    @cached_property
    def _step_table(self) -> StepTable:
        return StepTable(
            self.enumeration.table(), self.enumeration.states, self.enumeration.numbers
        )

    def bounds(self) -> tuple[Floats, Floats]:
        if not (self.labels or self.enumeration.is_small()):
            high = np.full(len(self.columns), LARGEST, np.float32)
            return -high, high
        observations = self.enumeration.table().observations
        low = np.minimum(observations.min(axis=0), 0)
        high = observations.max(axis=0)
        # Gymnasium warns of a column whose bounds are equal.
        return low, np.where(high > low, high, np.maximum(low + 1, 0))

    def start_of(self, state: Any) -> CheckedState:
        start = self.checked.start.state
        state = model_data.frozen(state)
        if isinstance(state, dict) and state.keys() <= set(getattr(start, "_fields", ())):
            state = start._replace(**state)
        if self.enumeration.table_if_quick() is not None:
            is_hashable = not isinstance(state, dict | np.ndarray)
            number = self.enumeration.number_of(state) if is_hashable else None
            if number is None:
                raise InputError(
                    f"The state {state!r:.80} cannot be reached in {self.name}: give one that can, "
                    f"in the form of the start, {start!r:.80}."
                )
            state = self.enumeration.states[number]
        return self.checked.check_state(state, "options['state']")

    def fields(self) -> tuple[str, ...]:
        if isinstance(self.problem, TableModel):
            return self.problem.fields
        return tuple(inspect.signature(type(self.problem)).parameters)

    def usage_now(self, batch: Any, names: Sequence[str]) -> Floats:
        amounts = super().usage_now(batch, names)
        for index, name in enumerate(names):
            if name in self.actions:
                continue
            if isinstance(batch, TableBatch):
                amounts[index] = self.enumeration.usages[name][batch.numbers]
                continue
            for copy, action in np.argwhere(batch.masks()).tolist():
                amounts[index, copy, action] = self.checked.usage(batch.state(copy), action).get(
                    name, 0
                )
        return amounts

    def can_always_idle(self) -> bool:
        if type(self.problem).allowed is Model.allowed:
            return True
        table = self.enumeration.table_if_quick()
        return bool(self.checked.start.mask[0] if table is None else table.masks[:, 0].all())
