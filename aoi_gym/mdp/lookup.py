"""A policy written out observation by observation."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from aoi_gym.arrays import Floats, Ints, are_labels
from aoi_gym.errors import AoIWarning
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.row_index import RowIndex

_missing: ContextVar[list[list[float]] | None] = ContextVar("missing", default=None)


def as_keys(observations: Floats) -> Ints:
    """Observations as rows of integers: the bits of each float32, with −0 made 0."""
    return (np.asarray(observations, np.float32) + np.float32(0)).view(np.int32)


class LookupPolicy:
    """A table of observations and probabilities. At any other observation it takes action 1.

    Args:
        observations: Shape (n, d).
        probabilities: Of each action, shape (n, actions), or of action 1 of two, shape (n,).

    Attributes:
        is_whole: Whether that is the policy itself, and not the part of one that a problem needed.
    """

    is_whole = False

    def __init__(self, observations: np.ndarray, probabilities: np.ndarray) -> None:
        observations = np.asarray(observations)
        self._has_integers = observations.dtype.kind != "f"
        dtype = np.int32 if self._has_integers else np.float32
        self.observations = observations.astype(dtype, copy=False)
        self.probabilities = np.asarray(probabilities, float)

        self._index = RowIndex(self.column_count)
        numbers = self._index.add(self._keys(self.observations))
        self._by_number = np.empty((self._index.count + 1, *self.probabilities.shape[1:]))
        self._by_number[numbers] = self.probabilities
        # An unknown observation is number −1, which picks the last entry.
        if self.probabilities.ndim == 1:
            self._by_number[-1] = 1
        else:
            self._by_number[-1] = np.arange(self.action_count) == 1

    @property
    def action_count(self) -> int:
        """How many actions there are."""
        return 2 if self.probabilities.ndim == 1 else self.probabilities.shape[1]

    @property
    def column_count(self) -> int:
        """The length of an observation."""
        return self.observations.shape[1]

    def __call__(self, observations: Floats) -> Floats:
        batch = as_batch(observations, self.column_count, labels=are_labels(self.observations))
        numbers = self._index.find(self._keys(batch))
        missing = _missing.get()
        if missing == [] and not self.is_whole and numbers.min(initial=0) < 0:
            missing.append(batch[numbers.argmin()].tolist())
        return self._by_number[numbers]

    def _keys(self, observations: np.ndarray) -> Ints:
        if self._has_integers:
            return observations.astype(np.int32, copy=False)
        return as_keys(observations)


@contextmanager
def warning_of_missing_observations() -> Iterator[None]:
    """Warn at the end if a table was asked about an observation that it lacks.

    This is for code that asks only where there is a choice. A table holds no other observations,
    so it cannot warn by itself: an env's loop asks it about those too.
    """
    missing: list[list[float]] = []
    token = _missing.set(missing)
    try:
        yield
    finally:
        _missing.reset(token)
    if missing:
        warnings.warn(
            f"The policy is a stored table, which lacks some observations of this problem, such as "
            f"{missing[0]}, and takes action 1 at all of those. So this result may not be "
            "that of the policy which the table was made from: give that policy itself.",
            AoIWarning,
            stacklevel=4,
        )
