"""The Bellman backup, which is one step of value iteration or of backward induction:

(TV)(s) = min over a of C(s, a) + discount · Σ P(s' | s, a) V(s')
"""

from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.compiling import check_shape, kernel
from aoi_gym.mdp.explicit import Pairs

# The operations that value iteration may take before another method is tried.
_MAX_WORK = 2e10


class Backed(NamedTuple):
    """TV, with the least and the greatest entry of TV − V."""

    values: Floats
    least_change: float
    greatest_change: float

    @property
    def largest_change(self) -> float:
        return max(-self.least_change, self.greatest_change)


class Backup:
    """Called with V, it applies T. It may be given other costs for the pairs.

    Attributes:
        work: About how many operations one call takes.
        most_sweeps: How many calls value iteration may make.
    """

    def __init__(self, pairs: Pairs, discount: float = 1.0) -> None:
        self.pairs = pairs
        self.discount = float(discount)
        matrix = pairs.transitions
        self.work = matrix.nnz + 4 * matrix.shape[1] + 4000
        self.most_sweeps = int(_MAX_WORK / self.work)
        self._indices = [_unsigned(each) for each in (pairs.firsts, matrix.indptr, matrix.indices)]

    def __call__(self, values: Floats, costs: Floats | None = None) -> Backed:
        matrix = self.pairs.transitions
        costs = self.pairs.costs if costs is None else costs
        check_shape("values", values, len(self.pairs.firsts) - 1)
        check_shape("costs", costs, len(self.pairs.costs))
        backed = np.empty(len(values))
        changes = _back_up(*self._indices, matrix.data, costs, self.discount, values, backed)
        return Backed(backed, *changes)


def _unsigned(indices: Ints) -> Ints:
    """That spares the kernel its test for negative ones."""
    return indices.astype(np.int32, copy=False).view(np.uint32)


@kernel
def _back_up(
    first_pairs: Ints,
    first_outcomes: Ints,
    targets: Ints,
    probabilities: Floats,
    costs: Floats,
    discount: float,
    values: Floats,
    backed: Floats,
) -> tuple[float, float]:
    least_change = np.inf
    greatest_change = -np.inf
    for state in range(len(values)):
        best = np.inf
        for pair in range(first_pairs[state], first_pairs[state + 1]):
            later = 0.0
            for outcome in range(first_outcomes[pair], first_outcomes[pair + 1]):
                later += probabilities[outcome] * values[targets[outcome]]
            best = min(best, costs[pair] + discount * later)
        backed[state] = best
        # An infinite value that stays so has not changed.
        change = 0.0 if best == values[state] else best - values[state]
        least_change = min(least_change, change)
        greatest_change = max(greatest_change, change)
    return least_change, greatest_change
