"""A policy written out observation by observation."""

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.row_index import RowIndex


def as_keys(observations: Floats) -> Ints:
    """Observations as rows of integers: the bits of each float32, with −0 made 0."""
    return (np.asarray(observations, np.float32) + np.float32(0)).view(np.int32)


class LookupPolicy:
    """Gives the listed answer at each listed observation, and action 1 (send) at any other.

    ``sends`` is what a policy returns for those observations: shape (n,) or (n, actions).
    """

    def __init__(self, observations: np.ndarray, sends: np.ndarray) -> None:
        observations = np.asarray(observations)
        self._whole = observations.dtype.kind != "f"
        self.observations = observations.astype(np.int32 if self._whole else np.float32, copy=False)
        self.sends = np.asarray(sends, float)
        self._index = RowIndex(self.observations.shape[1])
        numbers = self._index.add(self._keys(self.observations))
        # An unlisted observation is number −1, which picks the last entry.
        self._by_number = np.empty((self._index.count + 1, *self.sends.shape[1:]))
        self._by_number[-1] = 1 if self.sends.ndim == 1 else np.arange(self.sends.shape[1]) == 1
        self._by_number[numbers] = self.sends

    def __call__(self, observations: Floats) -> Floats:
        batch = as_batch(observations, self.observations.shape[1])
        return self._by_number[self._index.find(self._keys(batch))]

    def _keys(self, observations: np.ndarray) -> Ints:
        return observations.astype(np.int32, copy=False) if self._whole else as_keys(observations)
