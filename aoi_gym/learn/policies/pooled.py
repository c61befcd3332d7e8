"""Tables over ever coarser cells of the observations, so that rare ones borrow from neighbours."""

from collections.abc import Sequence

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.learn.policies.network import best_allowed, signed_log
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex


def cells_of(observations: Floats, widths: Floats) -> list[Ints]:
    """The cell of each observation at each level. The last level is the observation itself.

    ``widths``, shape (levels − 1, d), is on a log scale, so that sparse tails get wide cells.
    """
    logs = signed_log(np.asarray(observations, np.float64))
    return [*np.floor(logs / widths[:, None]).astype(np.int32), as_keys(observations)]


class PooledPolicy:
    """Takes the allowed action with the highest sum of ratings over an observation's cells.

    Attributes:
        widths: As for ``cells_of``.
        cells: For each level, the distinct cells that it lists, shape (m, d).
        ratings: For each level, shape (m, actions). A cell that is not listed adds nothing.
    """

    def __init__(self, widths: Floats, cells: Sequence[Ints], ratings: Sequence[Floats]) -> None:
        self.widths, self.cells, self.ratings = widths, cells, ratings
        self._indexes = [RowIndex(widths.shape[1]) for _ in cells]
        for index, listed in zip(self._indexes, cells, strict=True):
            index.add(listed)
        # An unlisted cell is number −1, which picks the last row.
        self._padded = [np.pad(table, [(0, 1), (0, 0)]) for table in ratings]

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        cells = cells_of(as_batch(observations, self.widths.shape[1]), self.widths)
        levels = zip(self._padded, self._indexes, cells, strict=True)
        ratings = np.sum([table[index.find(cell)] for table, index, cell in levels], axis=0)
        return best_allowed(ratings, action_masks)

    def falls_back(self, observations: Floats) -> Bools:
        """Whether each observation has no row of its own, so that its neighbours decide."""
        return self._indexes[-1].find(as_keys(as_batch(observations, self.widths.shape[1]))) < 0
