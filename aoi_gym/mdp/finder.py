"""From observations to the states that show them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex


@dataclass(frozen=True, eq=False)
class StateFinder:
    """Gives the number of the state that shows each observation. No two states may share one."""

    observations: Floats

    @cached_property
    def _index(self) -> RowIndex:
        index = RowIndex(self.observations.shape[1])
        index.add(as_keys(self.observations))
        return index

    def __call__(self, observations: Any) -> Ints:
        batch = as_batch(observations, self.observations.shape[1])
        numbers = self._index.find(as_keys(batch))
        if numbers.min(initial=0) < 0:
            unknown = batch[numbers.argmin()].astype(np.float32)
            raise InputError(
                f"The observation {unknown.tolist()} cannot be reached: "
                "give one of build_mdp(...).states."
            )
        return numbers
