"""What a learned policy does where training showed it too little."""

from collections.abc import Callable

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex

Inner = Callable[[Floats, Bools | None], Floats]

# At each end of each column, this share of the observations of training counts as unfamiliar.
_TAIL = 0.001
_FEW_VALUES = 8
_FAMILIAR_KIND = 30
_OTHER_ACTION = 0.02


class Fallback:
    """A policy that, outside the ranges it knows, acts as at the nearest observation inside.

    Columns with few values, such as flags and counts, give an observation its kind, and each kind
    has ranges of its own: a high age may be familiar on a busy link, and unknown on an empty one.

    A policy that idles at one rare age can idle there for ever. So with two actions it also takes
    the other one 2% of the time out there, and no action can hold it outside for good.

    Attributes:
        policy: Maps observations and their masks, which may be None, to actions.
        low: The least familiar value of each column: a row for each kind, and a last for them all.
        high: The greatest.
        kinds: Whether each column is part of the kind.
        actions: How many actions there are.
    """

    def __init__(
        self, policy: Inner, low: Floats, high: Floats, kinds: Bools, actions: int
    ) -> None:
        self.policy, self.actions = policy, actions
        self.low, self.high, self.kinds = low, high, kinds
        self._index = RowIndex(len(kinds))
        self._index.add(as_keys(low[:-1] * kinds))

    @classmethod
    def around(cls, policy: Inner, met: Floats, actions: int) -> "Fallback":
        """Take the ranges from ``met``, a fair sample of the observations of training."""
        met = np.asarray(met, np.float32)
        if met.ndim != 2 or not len(met):
            raise InputError(f"met has shape {met.shape}: give observations, shape (n, d).")
        overall = _ranges(met)
        met = np.clip(met, *overall)
        kinds = np.array([len(np.unique(column)) <= _FEW_VALUES for column in met.T])
        numbers = RowIndex(len(kinds)).add(as_keys(met * kinds))
        familiar = np.flatnonzero(np.bincount(numbers) >= min(_FAMILIAR_KIND, len(met)))
        low, high = np.stack([*(_ranges(met[numbers == k]) for k in familiar), overall], axis=1)
        return cls(policy, low, high, kinds, actions)

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        nearest, unfamiliar = self._nearest(observations)
        answers = self.policy(nearest, action_masks)
        if self.actions > 2:
            return answers
        if action_masks is not None:
            unfamiliar &= np.all(action_masks, axis=1)
        return np.abs(answers - _OTHER_ACTION * unfamiliar)

    def falls_back(self, observations: Floats) -> Bools:
        """Whether each observation is unfamiliar, to the ranges or to the policy inside."""
        return self._nearest(observations)[1]

    def _nearest(self, observations: Floats) -> tuple[Floats, Bools]:
        batch = as_batch(observations, len(self.kinds)).astype(np.float32, copy=False)
        nearest = np.clip(batch, self.low[-1], self.high[-1])
        # An unfamiliar kind is number −1, which picks the ranges of them all.
        kind = self._index.find(as_keys(nearest * self.kinds))
        nearest = np.clip(nearest, self.low[kind], self.high[kind])
        unfamiliar = (kind < 0) | (nearest != batch).any(axis=1)
        inner = getattr(self.policy, "falls_back", None)
        return nearest, unfamiliar | inner(batch) if inner else unfamiliar


def _ranges(met: Floats) -> Floats:
    """Shape (2, d). The most extreme value never counts, as it may have been met just once."""
    skipped = min(int(_TAIL * len(met)) + 1, (len(met) - 1) // 2)
    return np.sort(met, axis=0)[[skipped, -1 - skipped]]
