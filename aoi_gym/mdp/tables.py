"""A policy written out observation by observation."""

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.mdp.calling import as_batch
from aoi_gym.mdp.row_index import RowIndex


class LookupPolicy:
    """Sends with the listed probability at each listed observation, and sends at any other."""

    def __init__(self, observations: np.ndarray, sends: np.ndarray) -> None:
        self.observations = np.asarray(observations, np.int32)
        self.sends = np.asarray(sends, float)
        self._index = RowIndex(self.observations.shape[1])
        numbers = self._index.add(self.observations)
        # An unlisted observation is number −1, which picks the last entry.
        self._by_number = np.ones(self._index.count + 1)
        self._by_number[numbers] = self.sends

    def __call__(self, observations: Floats) -> Floats:
        batch = as_batch(observations, self.observations.shape[1])
        return self._by_number[self._index.find(batch.astype(np.int32))]
