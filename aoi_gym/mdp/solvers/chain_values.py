"""The gain and the bias of a Markov chain with costs, by state reduction.

A chain P with costs c has a gain g, its average cost, and a bias h in each state:

    g = P g        h = c − g + P h        h = 0 in one state of each closed class, its anchor.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse

from aoi_gym.mdp.solvers.arithmetic import FLOATS, Arithmetic, Numbers
from aoi_gym.mdp.solvers.markov import closed_classes, members_of_classes
from aoi_gym.mdp.solvers.reduction import Reduction


class ChainValues:
    """One chain, reduced once, and then solved for any number of costs.

    Args:
        chain: The transition matrix.
        arithmetic: The kind of numbers. Its context must be in force.
        on_work: Told how many operations the reduction will take, so that it may refuse them.

    Attributes:
        anchors: The commonest state of each closed class. From a rare one, every bias would be a
            small difference between the huge cost and the huge time of getting there.
        entries: The transitions of the reduced chain. Solving for some costs visits each once.
    """

    def __init__(
        self,
        chain: sparse.csr_array,
        arithmetic: Arithmetic = FLOATS,
        on_work: Callable[[int], None] = lambda operations: None,
    ) -> None:
        classes = members_of_classes(closed_classes(chain))
        self.anchors = np.array([members[0] for members in classes])
        reduction = Reduction(chain, self.anchors)
        on_work(reduction.operations)
        log_visits = reduction.log_visits()
        if log_visits.max() > 0:
            self.anchors = np.array([members[log_visits[members].argmax()] for members in classes])
            reduction = Reduction(chain, self.anchors)

        self.entries = reduction.entries
        self._arithmetic = arithmetic
        self._reduction = reduction
        self._factors = reduction.factorise(arithmetic)
        self._trip_lengths = self._accumulate(arithmetic.full(chain.shape[0], 1))[self.anchors]

    def gains(self, costs: Numbers) -> Numbers:
        """A class's gain is the cost of a round trip from its anchor, over the trip's length."""
        by_class = self._merge_ties(self._accumulate(costs)[self.anchors] / self._trip_lengths)
        if len(by_class) == 1:
            return by_class.repeat(len(costs))
        gains = self._arithmetic.full(len(costs), 0)
        gains[self.anchors] = by_class
        return self._reduction.propagate(self._arithmetic, self._factors, gains)

    def biases(self, costs: Numbers, gains: Numbers) -> Numbers:
        """The expected cost above the gain until an anchor is reached."""
        excess_costs = self._accumulate(costs - gains)
        excess_costs[self.anchors] *= 0
        return self._reduction.propagate(self._arithmetic, self._factors, excess_costs)

    def _accumulate(self, costs: Numbers) -> Numbers:
        return self._reduction.accumulate(self._arithmetic, self._factors, costs)

    def _merge_ties(self, gains: Numbers) -> Numbers:
        """Make gains equal where they differ only by rounding, as those of twin classes do."""
        order = np.argsort(gains)
        closeness = 1000 * self._arithmetic.epsilon
        for lower, higher in pairwise(order):
            if gains[higher] - gains[lower] <= closeness * abs(gains[lower]):
                gains[higher] = gains[lower]
        return gains
