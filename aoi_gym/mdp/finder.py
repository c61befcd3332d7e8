"""From observations to the states that show them."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex


class StateFinder:
    """Gives the number of the state that shows each observation.

    Attributes:
        shared: The numbers of two states with the same observation, or None if there are none.
    """

    def __init__(self, observations: Floats) -> None:
        self._width = observations.shape[1]
        self._index = RowIndex(self._width)
        numbers = self._index.add(as_keys(observations))
        repeats = np.flatnonzero(numbers != np.arange(len(numbers)))
        self.shared = (int(numbers[repeats[0]]), int(repeats[0])) if repeats.size else None

    def __call__(self, observations: Any) -> Ints:
        batch = as_batch(observations, self._width)
        numbers = self._index.find(as_keys(batch))
        if numbers.min(initial=0) < 0:
            unknown = batch[numbers.argmin()].astype(np.float32)
            raise InputError(
                f"The observation {unknown.tolist()} cannot be reached: "
                "give one of build_mdp(...).states."
            )
        return numbers
