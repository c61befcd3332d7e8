"""From observations to the states that show them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, are_labels
from aoi_gym.errors import InputError
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex


@dataclass(frozen=True, eq=False)
class StateFinder:
    """Gives the number of the state that shows each observation.

    Only a ``terminal`` state may share its observation with another, and that other is then given.
    """

    observations: Floats
    terminal: Bools | None = None

    @cached_property
    def _index(self) -> tuple[RowIndex, Ints]:
        """The distinct observations, and the state of each. A last entry, −1, is for any other."""
        states = np.arange(len(self.observations))
        if self.terminal is not None:
            states = np.argsort(self.terminal, kind="stable")
        index = RowIndex(self.observations.shape[1])
        _, firsts = np.unique(index.add(as_keys(self.observations[states])), return_index=True)
        return index, np.append(states[firsts], -1)

    def __call__(self, observations: Any) -> Ints:
        labels = are_labels(self.observations)
        batch = as_batch(observations, self.observations.shape[1], labels=labels)
        if labels:
            return self._numbers_of_labels(batch[:, 0])
        index, states = self._index
        numbers = states[index.find(as_keys(batch))]
        if numbers.min(initial=0) < 0:
            unknown = batch[numbers.argmin()].astype(np.float32)
            raise InputError(
                f"The observation {unknown.tolist()} cannot be reached: "
                "give one of build_mdp(...).states."
            )
        return numbers

    @cached_property
    def _last_label(self) -> int:
        return int(self.observations.max())

    def _numbers_of_labels(self, labels: np.ndarray) -> Ints:
        is_known = (labels >= 0) & (labels <= self._last_label) & (labels % 1 == 0)
        if not is_known.all():
            raise InputError(
                f"The state {labels[is_known.argmin()]} is unknown: give whole numbers from 0 to "
                f"{self._last_label}."
            )
        return labels.astype(np.int64)
