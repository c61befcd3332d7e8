"""Tables over ever finer cells of the observations, so that rare ones borrow from neighbours.

This is tile coding with one grid for each level. The last level has a cell for each observation.
"""

from collections.abc import Sequence

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.learn.policies.base import LearnedPolicy, best_allowed
from aoi_gym.learn.policies.network import signed_log
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex


def cells_of(observations: Floats, widths: Floats) -> list[Ints]:
    """The cell of each observation at each level.

    Args:
        observations: Shape (n, d).
        widths: The width of a cell in each column, shape (levels − 1, d). They are on a log scale,
            so that the sparse tails get wide cells.

    Returns:
        For each level, the cells' coordinates, shape (n, d). The last is the observation itself.
    """
    logs = signed_log(np.asarray(observations, np.float64))
    grid_cells = np.floor(logs / widths[:, None]).astype(np.int32)
    return [*grid_cells, as_keys(observations)]


class PooledPolicy(LearnedPolicy):
    """Takes the allowed action with the highest sum of advantages over an observation's cells.

    Args:
        widths: As for ``cells_of``.
        cells: For each level, the distinct cells that its table has, shape (m, d).
        advantages: For each level, its table, shape (m, actions). Any other cell adds nothing.
    """

    def __init__(self, widths: Floats, cells: Sequence[Ints], advantages: Sequence[Floats]) -> None:
        self.widths = widths
        self.cells = cells
        self.advantages = advantages
        self._indexes = [RowIndex(self.column_count) for _ in cells]
        for index, level_cells in zip(self._indexes, cells, strict=True):
            index.add(level_cells)
        # An unknown cell is number −1, which picks this added row of zeros.
        self._padded_tables = [np.pad(table, [(0, 1), (0, 0)]) for table in advantages]

    @property
    def action_count(self) -> int:
        return self.advantages[0].shape[1]

    @property
    def column_count(self) -> int:
        """The length of an observation."""
        return self.widths.shape[1]

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        cells = cells_of(as_batch(observations, self.column_count), self.widths)
        levels = zip(self._padded_tables, self._indexes, cells, strict=True)
        by_level = [table[index.find(level_cells)] for table, index, level_cells in levels]
        return best_allowed(np.sum(by_level, axis=0), action_masks)

    def falls_back(self, observations: Floats) -> Bools:
        """Whether each observation has no row of its own, so that its neighbours decide."""
        keys = as_keys(as_batch(observations, self.column_count))
        return self._indexes[-1].find(keys) < 0
