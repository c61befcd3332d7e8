"""Proofs that no policy costs less than some figure, with rounding errors counted.

Take any values V, and call this the residual of a state s and an action a:

    R(s, a) = C(s, a) + Σ P(s' | s, a) · (V(s') − V(s))

Along a run the differences of V cancel out, so the long-run mean of R is the average cost. Hence
no policy costs less than the least residual, and none costs more than the greatest among the
actions that it takes.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from aoi_gym.arrays import Ints
from aoi_gym.mdp.compiling import kernel
from aoi_gym.mdp.explicit import Pairs
from aoi_gym.mdp.solvers.arithmetic import Arithmetic, Numbers


class Residuals:
    """Computes the residuals of an MDP's pairs, in floats or in decimals."""

    def __init__(self, pairs: Pairs, arithmetic: Arithmetic) -> None:
        matrix = pairs.transitions
        self._arithmetic = arithmetic
        self._probabilities = arithmetic.convert(matrix.data)
        self._indices = [
            indices.astype(np.uint32) for indices in (pairs.states, matrix.indptr, matrix.indices)
        ]
        # Each outcome adds a rounding error, and the values and probabilities bring a few more.
        roundings = arithmetic.convert(np.diff(matrix.indptr) + 8)
        self._relative_errors = roundings * arithmetic.epsilon

    def __call__(self, costs: Numbers, values: Numbers) -> tuple[Numbers, Numbers]:
        """The residual of each pair, and a bound on its rounding error."""
        residuals = costs.copy()
        sizes = np.abs(costs)
        self._arithmetic.run(
            _add_differences, *self._indices, self._probabilities, values, residuals, sizes
        )
        return residuals, sizes * self._relative_errors


@kernel
def _add_differences(
    states: Ints,
    first_outcomes: Ints,
    targets: Ints,
    probabilities: Numbers,
    values: Numbers,
    residuals: Numbers,
    sizes: Numbers,
) -> None:
    for pair in range(len(states)):
        here = values[states[pair]]
        for outcome in range(first_outcomes[pair], first_outcomes[pair + 1]):
            there = values[targets[outcome]]
            # Equal values differ by exactly 0, with no rounding error.
            if there != here:
                residuals[pair] += probabilities[outcome] * (there - here)
                sizes[pair] += probabilities[outcome] * (abs(there) + abs(here))


def least_recurring_cost(pairs: Pairs) -> float:
    """The least cost of a pair that a run can take again and again.

    This is the only proof that an optimum is exactly 0, where any rounding error is too large.
    """
    outcomes = pairs.transitions.tocoo()
    sources = pairs.states[outcomes.row]
    size = pairs.transitions.shape[1]
    may_recur = np.ones(len(pairs.costs), bool)
    while pairs.costs[may_recur].min() < 0:
        # Drop each pair that may lead where there is no way back. That may cut other ways back.
        usable = may_recur[outcomes.row]
        edges = sources[usable], outcomes.col[usable]
        graph = sparse.csr_array((np.ones(usable.sum()), edges), shape=(size, size))
        _, components = connected_components(graph, connection="strong")
        leaves = usable & (components[sources] != components[outcomes.col])
        if not leaves.any():
            break
        may_recur[outcomes.row[leaves]] = False
    return float(pairs.costs[may_recur].min())
