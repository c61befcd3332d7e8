"""Steps, counted by where they began, their action and where they led.

Most observations recur many times, so these counts are far smaller than a list of the steps.
"""

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints, padded
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex


class StepCounts:
    """Each distinct observation is a *row*. A *transition* is a row, an action and a next row.

    Args:
        width: The length of an observation.
        action_count: How many actions there are.

    Attributes:
        index: The rows.
        masks: The actions that were allowed in each row, shape (rows, actions).
        rows, actions, next_rows: Of each transition that has occurred.
        totals: The sum of each amount over each transition's steps, shape (amounts, transitions).
    """

    def __init__(self, width: int, action_count: int) -> None:
        self.index = RowIndex(width)
        self._transitions = RowIndex(3)
        self.masks = np.zeros((0, action_count), bool)
        self.rows = self.actions = self.next_rows = np.zeros(0, int)
        self.totals: Floats = np.zeros((1, 0))

    @property
    def observations(self) -> Floats:
        return self.index.rows.view(np.float32)

    def rows_of(self, observations: Floats) -> Ints:
        """The row of each observation, with a new row for each new one."""
        return self.index.add(as_keys(observations.reshape(-1, self.index.rows.shape[1])))

    def allow(self, observations: Floats, masks: Bools) -> Ints:
        """Note which actions these observations allow, and return their rows."""
        rows = self.rows_of(observations)
        self.masks = padded(self.masks, self.index.count)
        self.masks[rows] |= masks
        return rows

    def add(self, rows: Ints, actions: Ints, next_rows: Ints, amounts: Floats) -> None:
        """Count n steps, whose amounts have shape (amounts, n)."""
        numbers = self._transitions.add(np.column_stack([rows, actions, next_rows]))
        self.rows, self.actions, self.next_rows = self._transitions.rows.T.astype(int, order="C")
        self._pairs = self.actions * len(self.masks) + self.rows
        totals = np.array([np.bincount(numbers, each, len(self.rows)) for each in amounts], float)
        totals[:, : self.totals.shape[1]] += self.totals
        self.totals = totals

    def by_action(self, amounts: Floats) -> Floats:
        """Sum an amount of each transition over the next rows. The shape is (actions, rows)."""
        sums: Floats = np.bincount(self._pairs, amounts, self.masks.size).astype(float, copy=False)
        return sums.reshape(self.masks.shape[::-1])

    def best(self, action_values: Floats) -> Floats:
        """Each row's highest allowed value, from shape (actions, rows). It is 0 if none is."""
        best = np.where(self.masks.T, action_values, -np.inf).max(axis=0)
        return np.where(best > -np.inf, best, 0)

    def commonest(self, row_count: int) -> "StepCounts":
        """The transitions from the rows with the most of the first amount, or else the latest."""
        visits = np.bincount(self.rows, self.totals[0])
        kept = np.isin(self.rows, visits.argsort(kind="stable")[-row_count:])
        counts = StepCounts(self.observations.shape[1], self.masks.shape[1])
        rows, next_rows = (
            counts.allow(self.observations[each], self.masks[each])
            for each in (self.rows[kept], self.next_rows[kept])
        )
        counts.add(rows, self.actions[kept], next_rows, self.totals[:, kept])
        return counts
