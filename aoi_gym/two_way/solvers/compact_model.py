"""The small state on which the optimum depends: the newest sample's age x, and the links' load.

Let p be the penalty and P(n) = p(0) + … + p(n − 1). A sample born I slots after the last one,
which then takes T slots to arrive, is charged E[P(I + T) − P(T)]. Over a long run these charges
add up to the sink's cost. Service is first come, first served, so the law of T depends only on
the queue that the sample joins, and the sink's age and the older ages drop out. Here each slot
pays p(x), and the birth pays the rest: the sum over j < I of E p(j + T) − p(j).

A load is (requests, updates, slots served on each link). Between births x rises by one in every
slot, so one sweep down through x prices a whole plan up to the next birth. The loads just after a
birth are the nodes of a small semi-Markov chain. The last node is the empty system left idle at
the horizon: it stands for never sending again.
"""

from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.compiling import check_shape, kernel
from aoi_gym.two_way.dynamics.slot import (
    REQUEST_SERVED,
    REQUESTS,
    UPDATE_AGES,
    UPDATE_SERVED,
    UPDATES,
    hazards_of,
    rules_of,
    start_states,
)
from aoi_gym.two_way.dynamics.transitions import has_choice, successors
from aoi_gym.two_way.penalty import check_rising
from aoi_gym.two_way.solvers.sweep import COST, FIRST_NODE, Aim, Tables, sweep
from aoi_gym.two_way.system import System
from aoi_gym.two_way.tails import MAX_PENALTY, overflows, too_fast

MAX_WORK = 1_500_000_000
MAX_HORIZON = 2_000_000
NEVER = np.iinfo(np.int64).max


def sweep_work(system: System, horizon: int) -> int:
    """About how many multiplications one sweep takes."""
    packets = system.packets
    request_slots, update_slots = (
        len(system.request_law.hazards()),
        len(system.update_law.hazards()),
    )
    pairs = packets * (packets - 1) // 2
    loads = 1 + packets * (request_slots + update_slots) + pairs * request_slots * update_slots
    return (horizon + 1) * loads * (packets + pairs * update_slots + 8)


def check_work(system: System, horizon: int, most: int = MAX_WORK) -> None:
    work = sweep_work(system, horizon)
    if work > most or horizon > MAX_HORIZON:
        raise TooLargeError(
            f"The system ({system}) needs {work:.2g} operations a sweep over {horizon:,} ages, "
            f"past the limits of {most:.2g} and {MAX_HORIZON:,}: use longer slots, so that "
            "delays take fewer of them, or a lower K or cap."
        )


@dataclass(frozen=True, eq=False)
class Plans:
    """What one sweep found.

    Attributes:
        totals: A row for the plan from each node, and a last row for the one from the start.
        advantage: Q(send) − Q(idle) by x and by load that has a choice. Ties are exactly 0.
    """

    totals: Floats
    advantage: Floats


class CompactModel:
    """A fully observed system in which x and the penalty clip at ``horizon``.

    With a ``first_age``, it is a window on later ages: its x stands for ``first_age + x``.
    """

    def __init__(self, system: System, horizon: int, first_age: int = 0) -> None:
        check_work(system, horizon)
        self.system, self.horizon = system, horizon
        ages = first_age + np.arange(horizon + 1.0)
        self.charges = np.column_stack([system.penalty_at(ages), ages])
        if not self.charges[-1, COST] < MAX_PENALTY:
            raise overflows(system, first_age) if first_age else too_fast(system)
        check_rising(self.charges[1:, COST], first_age + 1)
        self._list_loads()
        self._tables = Tables(
            *self._list_moves(),
            self.charges,
            self._charge_births(self.charges),
            system.request_cost,
            horizon,
            self.nodes,
            self.choice_of,
            self._spans,
            self.empty,
        )

    def transit_costs(self) -> Floats:
        """For each node, the penalties from x = 0 on, summed over the new sample's T slots."""
        sums = np.vstack([[0, 0], np.cumsum(self.charges[:-1], axis=0)])
        return self._charge_births(sums)[1, :, COST]

    def load_of(self, states: Ints) -> Ints:
        """The number of each state's load."""
        updates = states[:, UPDATES]
        served = states[:, REQUEST_SERVED] * np.where(updates > 0, self._update_slots, 1)
        return self._last[states[:, REQUESTS], updates] - served - states[:, UPDATE_SERVED]

    def follow(self, thresholds: Ints) -> Plans:
        """Price the policy that sends once x reaches each load's threshold."""
        check_shape("thresholds", thresholds, len(self.loads))
        return self._sweep(Aim(thresholds, 0.0, np.zeros(len(self.nodes) + 1), may_stop=True))

    def improve(self, gain: float, values: Floats, *, may_stop: bool) -> Plans:
        """Find the best plans, when a slot earns ``gain`` and the nodes are worth ``values``."""
        return self._sweep(Aim(np.empty(0, np.int64), gain, values, may_stop))

    def _sweep(self, aim: Aim) -> Plans:
        loads, nodes = len(self.loads), len(self.nodes) + 1
        check_shape("values", aim.node_values, nodes)
        plans = Plans(
            np.zeros((nodes + 1, FIRST_NODE + nodes)),
            np.zeros((self.horizon + 1, self.choice_of.max() + 1)),
        )
        scratch = np.zeros(loads), np.zeros((loads + 1, FIRST_NODE + nodes))
        sweep(self._tables, aim, *scratch, plans.totals, plans.advantage)
        return plans

    def _charge_births(self, charges: Floats) -> Floats:
        joined = self.loads[self.nodes]
        out = np.zeros((len(charges), len(joined), 2))
        _charge_births(
            charges,
            self.system.update_law.hazards(),
            np.ascontiguousarray(joined[:, UPDATES]),
            np.ascontiguousarray(joined[:, UPDATE_SERVED]),
            np.zeros((self.system.packets + 1, self._update_slots, 2)),
            out,
        )
        return out

    def _list_loads(self) -> None:
        """Order the loads so that, between births, each leads only to itself or to earlier ones."""
        packets = self.system.packets
        request_slots = len(self.system.request_law.hazards())
        self._update_slots = len(self.system.update_law.hazards())
        self._last = np.zeros((packets + 1, packets + 1), int)
        loads: list[tuple[int, int, int, int]] = []
        for updates in range(packets + 1):
            for requests in range(packets - updates, -1, -1):
                loads += [
                    (requests, updates, request_served, update_served)
                    for request_served in reversed(range(request_slots if requests else 1))
                    for update_served in reversed(range(self._update_slots if updates else 1))
                ]
                self._last[requests, updates] = len(loads) - 1
        self.loads = start_states(rules_of(self.system), len(loads))
        self.loads[:, REQUESTS:UPDATE_AGES] = loads
        self.empty = int(self._last[0, 0])
        choices = has_choice(self.loads, packets)
        self.choice_of = np.where(choices, np.cumsum(choices) - 1, -1)
        # The least and most x worth visiting. With K = 1 nothing queues, so x is at least the
        # slots served, and for an update exactly that.
        self._spans = np.tile([0, self.horizon], (len(loads), 1))
        if packets == 1:
            served = self.loads[:, REQUEST_SERVED] + self.loads[:, UPDATE_SERVED]
            self._spans[:, 0] = np.minimum(served, self.horizon)
            timed = (self.loads[:, UPDATES] > 0) & (self.system.mu is None)
            self._spans[timed, 1] = self._spans[timed, 0]

    def _list_moves(self) -> tuple[Ints, Ints, Floats, Bools]:
        """Outcomes by 2·load + action. A birth's target is a node, any other's a load."""
        sources, states, chances, births = successors(
            np.repeat(self.loads, 2, axis=0),
            np.arange(2 * len(self.loads)) % 2 == 1,
            rules_of(self.system),
            hazards_of(self.system),
        )
        firsts = np.searchsorted(sources, np.arange(2 * len(self.loads) + 1))
        targets = self.load_of(states)
        self.nodes, targets[births] = np.unique(targets[births], return_inverse=True)
        return firsts, targets, chances, births


@kernel
def _charge_births(
    charges: Floats, hazards: Floats, updates: Ints, served: Ints, excess: Floats, out: Floats
) -> None:
    """out[I, node] = the sum over j < I of E p(j + T) − p(j), for the cost and for the age.

    excess[n, s] is E p(j + T) − p(j) for the nth update in line, when the head has had s slots.
    """
    last = len(hazards) - 1
    for j in range(len(charges) - 2, -1, -1):
        for kind in range(2):
            rise = charges[j + 1, kind] - charges[j, kind]
            for place in range(len(excess) - 1, 0, -1):
                for slots in range(last + 1):
                    moves_up = excess[place - 1, 0, kind]
                    stays = excess[place, min(slots + 1, last), kind]
                    hazard = hazards[slots]
                    excess[place, slots, kind] = rise + hazard * moves_up + (1 - hazard) * stays
            for node in range(len(updates)):
                out[j + 1, node, kind] = excess[updates[node], served[node], kind]
    for j in range(1, len(charges)):
        for node in range(len(updates)):
            for kind in range(2):
                out[j, node, kind] += out[j - 1, node, kind]
