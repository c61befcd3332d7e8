"""Policy evaluation for the compact model: the long run of the semi-Markov chain on its nodes.

A policy gives each node a plan: the expected cost and slots up to the next birth, and the
probability of each next node. The gain g, which is the cost per slot, and the nodes' values v solve

    v(node) = cost − g · slots + E v(next node).

One node may cost 1e20 times as much as another, and a general linear solver would lose the small
costs in the rounding of the large. So the chain is solved by state reduction (Grassmann, Taksar
and Heyman), which never subtracts. It removes one node at a time, and adds that node's plan to
each plan that leads there. One node of each recurrent class is left, its *root*, whose plan then
covers a whole cycle back to itself.
"""

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.compiling import inlined, kernel
from aoi_gym.two_way.solvers.sweep import AGE_SUM, COST, FIRST_NODE, SLOTS

# A node that takes more slots than this to leave counts as never left.
_FOREVER = 1e20
# A difference under this share of its terms is rounding.
_ROUNDING = 1e-13


class NodeChain:
    """The chain of one policy, reduced to its roots.

    Args:
        plans: Shape (nodes + 1, FIRST_NODE + nodes): the plan from each node, and last the plan
            from the start state.

    Attributes:
        roots: One node of each recurrent class.
    """

    def __init__(self, plans: Floats) -> None:
        node_count = len(plans) - 1
        self._plans = plans.copy()
        self._births = np.ones(len(plans))
        leaving_rates = np.empty(node_count)
        order = np.empty(node_count, np.int64)
        removed = _reduce(self._plans, self._births, leaving_rates, order)
        self._removal_order = order[:removed]
        self.roots = np.flatnonzero(leaving_rates >= 0)

    def gain_and_values(self) -> tuple[float, Floats]:
        """The gain of the best recurrent class, and each node's value, which is 0 at its root."""
        costs = self._plans[:-1, COST]
        slots = self._plans[:-1, SLOTS]
        gain = float((costs[self.roots] / slots[self.roots]).min())
        values = costs - gain * slots
        values[np.abs(values) <= _ROUNDING * np.abs(costs)] = 0
        # A worse class pays its excess for ever, so the next policy will lead out of it.
        values[self.roots] *= _FOREVER / slots[self.roots]
        # A removed node leads only to roots, and to nodes that were removed after it.
        for node in self._removal_order[::-1]:
            values[node] += self._plans[node, FIRST_NODE:] @ values
        return gain, values

    def probability_of(self, root: int) -> float:
        """The probability that a run from the start state ends in this root's class."""
        return float(self._plans[-1, FIRST_NODE + root])

    def per_slot(self, root: int) -> Floats:
        """The cost, the age and the births per slot, in this root's class."""
        cycle = self._plans[root]
        return np.array([cycle[COST], cycle[AGE_SUM], self._births[root]]) / cycle[SLOTS]


@kernel
def _reduce(plans: Floats, births: Floats, leaving_rates: Floats, order: Ints) -> int:
    """Remove every node but the roots, in place, and return how many were removed.

    The node with the shortest sojourn time goes first. So a root is where its class spends much
    time, and the values, which are sums along the way to it, stay accurate.

    Args:
        plans: As for ``NodeChain``. A plan comes to span the removed nodes that it passes.
        births: The expected births in each plan.
        leaving_rates: Filled with 1 / sojourn time for a root, and −1 for a removed node.
        order: Filled with the removed nodes, in order.
    """
    node_count = len(leaving_rates)
    start = node_count
    for node in range(node_count):
        leaving_rates[node] = _leaving_probability(plans, node) / plans[node, SLOTS]

    for removed in range(node_count):
        node = 0
        for other in range(node_count):
            if leaving_rates[other] > leaving_rates[node]:
                node = other
        if leaving_rates[node] < 1 / _FOREVER:
            return removed
        order[removed] = node
        leaving_rates[node] = -1.0

        # Repeat the node's plan until it leads elsewhere.
        leaves = _leaving_probability(plans, node)
        plans[node, FIRST_NODE + node] = 0.0
        births[node] /= leaves
        for column in range(plans.shape[1]):
            plans[node, column] /= leaves

        for source in range(node_count + 1):
            probability = plans[source, FIRST_NODE + node]
            if probability > 0 and (source == start or leaving_rates[source] >= 0):
                plans[source, FIRST_NODE + node] = 0.0
                births[source] += probability * births[node]
                for column in range(plans.shape[1]):
                    plans[source, column] += probability * plans[node, column]
                if source != start:
                    leaves = _leaving_probability(plans, source)
                    leaving_rates[source] = leaves / plans[source, SLOTS]
    return node_count


@inlined
def _leaving_probability(plans: Floats, node: int) -> float:
    """The sum over the other nodes. Taking 1 − P(stay) would lose a rare exit."""
    probability = 0.0
    for other in range(len(plans) - 1):
        if other != node:
            probability += plans[node, FIRST_NODE + other]
    return probability
