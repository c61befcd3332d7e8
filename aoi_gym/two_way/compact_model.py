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
from aoi_gym.mdp.compiling import kernel
from aoi_gym.two_way.penalty import check_rising
from aoi_gym.two_way.slot import (
    REQUEST_SERVED,
    REQUESTS,
    UPDATE_AGES,
    UPDATE_SERVED,
    UPDATES,
    hazards_of,
    rules_of,
    start_states,
)
from aoi_gym.two_way.system import System
from aoi_gym.two_way.tails import MAX_PENALTY, overflows, too_fast
from aoi_gym.two_way.transitions import has_choice, successors

MAX_WORK = 1_500_000_000
MAX_HORIZON = 2_000_000
NEVER = np.iinfo(np.int64).max

# A plan's totals up to the next birth. Its chance of ending at each node follows them.
COST, AGE_SUM, SLOTS, NODES = range(4)

# Sending and idling tie when their values agree to this relative precision.
_TIE = 1e-10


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
        self._list_moves()
        self.birth_charges = self._charge_births(self.charges)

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
        return self._sweep(thresholds, 0.0, np.zeros(len(self.nodes) + 1), may_stop=True)

    def improve(self, gain: float, values: Floats, *, may_stop: bool) -> Plans:
        """Find the best plans, when a slot earns ``gain`` and the nodes are worth ``values``."""
        return self._sweep(np.empty(0, np.int64), gain, values, may_stop=may_stop)

    def _sweep(self, thresholds: Ints, gain: float, values: Floats, *, may_stop: bool) -> Plans:
        width = NODES + len(values)
        plans = Plans(
            np.zeros((len(values) + 1, width)),
            np.zeros((self.horizon + 1, self.choice_of.max() + 1)),
        )
        _sweep(
            (self._firsts, self._targets, self._chances, self._births),
            (self.charges, self.birth_charges, self.system.request_cost),
            (self.nodes, self.choice_of, self.empty, self._spans),
            (thresholds, gain, values, may_stop),
            (np.zeros(len(self.loads)), np.zeros((len(self.loads), width)), np.zeros(width)),
            plans.totals,
            plans.advantage,
        )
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

    def _list_moves(self) -> None:
        """Outcomes by 2·load + action. A birth's target is a node, any other's a load."""
        sources, targets, self._chances, self._births = successors(
            np.repeat(self.loads, 2, axis=0),
            np.arange(2 * len(self.loads)) % 2 == 1,
            rules_of(self.system),
            hazards_of(self.system),
        )
        self._firsts = np.searchsorted(sources, np.arange(2 * len(self.loads) + 1))
        self._targets = self.load_of(targets)
        births = self._births
        self.nodes, self._targets[births] = np.unique(self._targets[births], return_inverse=True)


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


@kernel
def _sweep(
    moves: tuple[Ints, Ints, Floats, Bools],
    prices: tuple[Floats, Floats, float],
    places: tuple[Ints, Ints, int, Ints],
    policy: tuple[Ints, float, Floats, bool],
    scratch: tuple[Floats, Floats, Floats],
    totals: Floats,
    advantage: Floats,
) -> None:
    firsts, targets, chances, births = moves
    charges, birth_charges, request_cost = prices
    nodes, choice_of, empty, spans = places
    thresholds, gain, node_values, may_stop = policy
    values, plans, plan = scratch
    horizon, loads, width, silent = len(charges) - 1, len(values), len(plan), len(nodes)

    for x in range(horizon, -1, -1):
        clipped, interval = x == horizon, min(x + 1, horizon)
        for step in range(loads):
            # A row is overwritten only when no load still needs its value at x + 1. At the
            # horizon x stands still, so the loads that a load leads to must come first.
            load = step if clipped else loads - 1 - step
            if not spans[load, 0] <= x <= spans[load, 1]:
                continue
            choice = choice_of[load]

            idle = send = charges[x, COST] - gain
            send += request_cost
            stay = 0.0
            for action in range(2 if choice >= 0 else 1):
                later = 0.0
                for move in range(firsts[2 * load + action], firsts[2 * load + action + 1]):
                    target = targets[move]
                    if births[move]:
                        worth = birth_charges[interval, target, COST] + node_values[target]
                        later += chances[move] * worth
                    elif clipped and target == load:
                        stay = chances[move]
                    else:
                        later += chances[move] * values[target]
                idle, send = (idle, send + later) if action else (idle + later, send)

            stops = clipped and load == empty
            if stops:
                idle += node_values[silent] if may_stop else send
            else:
                idle /= 1 - stay
            difference = send - idle
            if abs(difference) <= _TIE * (abs(send) + abs(gain)):
                difference = 0.0
            if len(thresholds):
                sends = x >= thresholds[load]
            else:
                sends = difference < 0 or (load == empty and difference == 0)
                sends |= stops and not may_stop
            sends &= choice >= 0
            values[load] = send if sends else idle
            if choice >= 0:
                # Regret is for idling one slot, where ``idle`` stays until the load changes.
                advantage[x, choice] = difference * (1 - stay if sends and not stops else 1)

            for column in range(width):
                plan[column] = 0.0
            plan[COST] = charges[x, COST] + request_cost * sends
            plan[AGE_SUM], plan[SLOTS] = charges[x, AGE_SUM], 1.0
            for move in range(firsts[2 * load + sends], firsts[2 * load + sends + 1]):
                target, chance = targets[move], chances[move]
                if births[move]:
                    plan[COST] += chance * birth_charges[interval, target, COST]
                    plan[AGE_SUM] += chance * birth_charges[interval, target, AGE_SUM]
                    plan[NODES + target] += chance
                elif not (clipped and target == load):
                    for column in range(width):
                        plan[column] += chance * plans[target, column]
            if stops and not sends:
                plan[NODES + silent] = 1.0
            repeats = 1.0 if sends or stops else 1 / (1 - stay)
            for column in range(width):
                plans[load, column] = plan[column] * repeats

        for column in range(width):
            if clipped:
                totals[silent, column] = plans[empty, column]
            if x == 1:
                totals[silent + 1, column] = plans[empty, column]
    for node in range(silent):
        for column in range(width):
            totals[node, column] = plans[nodes[node], column]
