"""From observations to the states that show them."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.row_index import RowIndex


class StateFinder:
    """Finds states by their observations. ``shared`` is a pair of states with the same one."""

    def __init__(self, observations: Floats) -> None:
        self.width = observations.shape[1]
        self.index = RowIndex(self.width)
        numbers = self.index.add(observations.view(np.int32))
        repeats = np.flatnonzero(numbers != np.arange(len(numbers)))
        self.shared = (int(numbers[repeats[0]]), int(repeats[0])) if repeats.size else None

    def __call__(self, observations: Any) -> Ints:
        batch = as_batch(observations, self.width).astype(np.float32) + np.float32(0)
        numbers = self.index.find(batch.view(np.int32))
        if numbers.min(initial=0) < 0:
            raise InputError(
                f"The observation {batch[numbers.argmin()].tolist()} cannot be reached: "
                "give one of build_mdp(...).states."
            )
        return numbers
