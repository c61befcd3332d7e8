"""The small state on which the optimum depends: the newest sample's age, and the links' load.

## Terms

- A sample is *born* when its request finishes, and it joins the update link at age 0.
- *x* is the age of the newest sample. With no update in flight, that is the sink's age δ.
- A *load* is what the links hold: the requests, the updates, and the slots that the head of each
  link has been served. The compact state is (x, load).
- The *horizon* is the largest x. Both x and the penalty clip there.
- A *node* is a load that can follow a birth. One more, the *silent node*, is the empty system at
  the horizon. A policy that idles there never sends again.
- A *plan* is what a policy expects from one state up to the next birth: the cost, the sum of the
  ages, the slots, and the probability of each node.

## Why the sink's age drops out

Let p be the penalty and P(n) = p(0) + … + p(n − 1). A sample that is born I slots after the last
one, and then takes T slots to arrive, is charged E[P(I + T) − P(T)]. Over a long run these charges
add up to the sink's cost. Service is first come, first served, so the distribution of T depends
only on the queue that the sample joins, and not on δ or on the ages of older updates.

The charge is split in two. Each slot pays p(x), which adds up to P(I). The birth pays the rest:
the sum over j < I of E p(j + T) − p(j).

## How it is solved

Between births x rises by one in every slot. So one pass down through x, in ``sweep``, gives the
plan from every node. The plans form a small chain, which ``node_chain`` solves, and ``compact``
repeats the two steps as policy iteration.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import TooLargeError
from aoi_gym.mdp.compiling import check_shape, kernel
from aoi_gym.solution import Thresholds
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
from aoi_gym.two_way.solvers.sweep import AGE_SUM, COST, FIRST_NODE, ActionRule, ModelArrays, sweep
from aoi_gym.two_way.solvers.thresholds import read_thresholds
from aoi_gym.two_way.system import System
from aoi_gym.two_way.tails import MAX_PENALTY, overflow_error, too_fast_error

MAX_WORK = 1_500_000_000
MAX_HORIZON = 2_000_000
# A threshold that no age reaches.
NEVER = np.iinfo(np.int64).max


def sweep_work(system: System, horizon: int) -> int:
    """About how many multiplications one sweep takes."""
    packets = system.packets
    request_slots = len(system.request_law.hazards())
    update_slots = len(system.update_law.hazards())
    # The pairs (requests, updates) that keep both links busy.
    both_busy = packets * (packets - 1) // 2
    loads = 1 + packets * (request_slots + update_slots) + both_busy * request_slots * update_slots
    nodes = packets + both_busy * update_slots
    return (horizon + 1) * loads * (nodes + 8)


def check_work(system: System, horizon: int, max_work: int = MAX_WORK) -> None:
    """Raise ``TooLargeError`` if a sweep would be past the limits."""
    work = sweep_work(system, horizon)
    if work > max_work or horizon > MAX_HORIZON:
        raise TooLargeError(
            f"The system ({system}) needs {work:.2g} operations a sweep over {horizon:,} ages, "
            f"past the limits of {max_work:.2g} and {MAX_HORIZON:,}: use longer slots, so that "
            "delays take fewer of them, or a lower K or cap."
        )


@dataclass(frozen=True, eq=False)
class SweepResult:
    """A policy, as one sweep found it.

    Attributes:
        plans: Shape (nodes + 2, FIRST_NODE + nodes + 1). The plan from each node, then from the
            silent node, and last from the start state. ``sweep`` names the columns.
        advantage: Shape (horizon + 1, loads that can send). Q(send) − Q(idle), by x and by
            ``choice_of[load]``. A tie is exactly 0.
    """

    plans: Floats
    advantage: Floats


class CompactModel:
    """A fully observed system on the compact state.

    Args:
        system: The system.
        horizon: The largest x.
        first_age: With this, the model is a window on later ages: x stands for ``first_age + x``.

    Attributes:
        loads: Shape (loads, state width). Each load as a state row, whose ages mean nothing.
        empty: The number of the load with nothing on either link.
        choice_of: Shape (loads,). Numbers the loads that can send, and is −1 for the others.
        node_loads: Shape (nodes,). The number of each node's load.
        silent_node: The number of the silent node, which follows the others.
        penalties: Shape (horizon + 1,). The penalty at each x.
        arrays: The moves and the charges.
    """

    def __init__(self, system: System, horizon: int, first_age: int = 0) -> None:
        check_work(system, horizon)
        self.system = system
        self.horizon = horizon
        ages = first_age + np.arange(horizon + 1.0)
        self.penalties = system.penalty_at(ages)
        if not self.penalties[-1] < MAX_PENALTY:
            raise overflow_error(system, first_age) if first_age else too_fast_error(system)
        check_rising(self.penalties[1:], first_age + 1)

        self._update_hazards = system.update_law.hazards()
        self.loads, self._last_load = _enumerate_loads(system)
        self.empty = int(self._last_load[0, 0])
        can_send = has_choice(self.loads, system.packets)
        self.choice_of = np.where(can_send, np.cumsum(can_send) - 1, -1)

        # Pair 2·load + action is that load under that action.
        pairs = np.arange(2 * len(self.loads))
        sources, next_states, probabilities, is_birth = successors(
            np.repeat(self.loads, 2, axis=0), pairs % 2 == 1, rules_of(system), hazards_of(system)
        )
        targets = self.load_of(next_states)
        self.node_loads, birth_nodes = np.unique(targets[is_birth], return_inverse=True)
        targets[is_birth] = birth_nodes
        self.silent_node = len(self.node_loads)

        slot_charges = np.column_stack([self.penalties, ages])
        self.arrays = ModelArrays(
            first_move=np.searchsorted(sources, np.arange(len(pairs) + 1)),
            targets=targets,
            probabilities=probabilities,
            is_birth=is_birth,
            slot_charges=slot_charges,
            birth_charges=self.birth_charges(slot_charges),
            request_cost=system.request_cost,
            horizon=horizon,
            node_loads=self.node_loads,
            choice_of=self.choice_of,
            x_ranges=self._x_ranges(),
            empty=self.empty,
        )

    def load_of(self, states: Ints) -> Ints:
        """The number of each state's load."""
        updates = states[:, UPDATES]
        update_slots = np.where(updates > 0, len(self._update_hazards), 1)
        before_last = states[:, REQUEST_SERVED] * update_slots + states[:, UPDATE_SERVED]
        return self._last_load[states[:, REQUESTS], updates] - before_last

    def follow(self, thresholds: Ints) -> SweepResult:
        """The plans of the policy that sends once x reaches ``thresholds[load]``."""
        check_shape("thresholds", thresholds, len(self.loads))
        unused_values = np.zeros(self.silent_node + 1)
        return self._sweep(ActionRule(thresholds, 0.0, unused_values, may_stop=True))

    def improve(self, gain: float, node_values: Floats, *, may_stop: bool) -> SweepResult:
        """The plans of least value: cost − gain·slots + the value of the next node.

        Unless ``may_stop``, the silent node must send.
        """
        check_shape("values", node_values, self.silent_node + 1)
        no_thresholds = np.empty(0, np.int64)
        return self._sweep(ActionRule(no_thresholds, gain, node_values, may_stop))

    def transit_costs(self) -> Floats:
        """For each node, E P(T): the penalties from x = 0 on, over the new sample's T slots."""
        # A birth after one slot is charged E p(T) − p(0). With P in place of p, that is E P(T).
        running_sums = np.vstack([[0, 0], np.cumsum(self.arrays.slot_charges[:-1], axis=0)])
        return self.birth_charges(running_sums)[1, :, COST]

    def thresholds(self, sends: Bools) -> tuple[Thresholds, bool]:
        """A policy's thresholds, and whether it has that form, from where it sends.

        ``sends`` is by x and ``choice_of[load]``. Only the entries that can occur with no request
        in flight are read.
        """
        loads = self.loads[self.choice_of >= 0]
        # From here on, each array has one item for each entry of the table.
        ages, choices = np.indices(sends.shape).reshape(2, -1)
        updates = loads[choices, UPDATES]
        served = loads[choices, UPDATE_SERVED]

        # The sink's age is at least 1, and a lone update is at least as old as its slots served.
        youngest = np.select([updates == 0, updates == 1], [1, np.minimum(served, self.horizon)])
        # Where the service time is bounded, so is the time that an update can have queued.
        longest_service = len(self.system.update_law.probabilities) or math.inf
        oldest = served + (self.system.packets - 1) * longest_service
        occurs = (ages >= youngest) & ((updates == 0) | (ages <= oldest))
        occurs &= loads[choices, REQUESTS] == 0
        return read_thresholds(updates[occurs], served[occurs], ages[occurs], sends.ravel()[occurs])

    def waiting_charges(
        self, slot_charges: Floats, places: Ints, served: Ints, discount: float = 1.0
    ) -> Floats:
        """What the sink pays while it waits for an update, above what it would if it had it.

        Args:
            slot_charges: Shape (horizon + 1, 2). What a slot pays at each age.
            places: For each of n updates, its place in the queue, where the head is 1.
            served: The slots that the head of its queue has been served.
            discount: What each slot counts beside the one before it.

        Returns:
            Shape (horizon + 1, n, 2). Row I is for an update of age 0 whose predecessor has age I.
            For other ages, subtract the row of its own age from that of its predecessor's.
        """
        charges = np.zeros((len(slot_charges), len(places), 2))
        _fill_birth_charges(
            slot_charges,
            self._update_hazards,
            np.ascontiguousarray(places, np.int32),
            np.ascontiguousarray(served, np.int32),
            discount,
            np.zeros((self.system.packets + 1, len(self._update_hazards), 2)),
            charges,
        )
        return charges

    def birth_charges(self, slot_charges: Floats, discount: float = 1.0) -> Floats:
        """What a birth pays, shape (horizon + 1, nodes, 2), given what a slot pays at each x."""
        queues = self.loads[self.node_loads]
        places, served = queues[:, UPDATES], queues[:, UPDATE_SERVED]
        return self.waiting_charges(slot_charges, places, served, discount)

    def _sweep(self, rule: ActionRule) -> SweepResult:
        node_count = self.silent_node + 1
        plan_width = FIRST_NODE + node_count
        plans = np.zeros((node_count + 1, plan_width))
        advantage = np.zeros((self.horizon + 1, self.choice_of.max() + 1))
        load_values = np.zeros(len(self.loads))
        load_plans = np.zeros((len(self.loads) + 1, plan_width))
        sweep(self.arrays, rule, load_values, load_plans, plans, advantage)
        return SweepResult(plans, advantage)

    def _x_ranges(self) -> Ints:
        """The least and the largest x that a sweep need visit for each load."""
        ranges = np.tile([0, self.horizon], (len(self.loads), 1))
        # With K = 1 nothing queues, so x is at least the slots served.
        if self.system.packets == 1:
            served = self.loads[:, REQUEST_SERVED] + self.loads[:, UPDATE_SERVED]
            ranges[:, 0] = np.minimum(served, self.horizon)
            # An update is exactly as old as its slots served, where those are counted.
            if self.system.mu is None:
                has_update = self.loads[:, UPDATES] > 0
                ranges[has_update, 1] = ranges[has_update, 0]
        return ranges


def _enumerate_loads(system: System) -> tuple[Ints, Ints]:
    """Every load, in an order in which, between births, each leads to itself or an earlier one.

    Returns:
        The loads as state rows, and by [requests, updates] the number of the last load with those
        counts, which is the one with no slots served.
    """
    packets = system.packets
    request_slots = len(system.request_law.hazards())
    update_slots = len(system.update_law.hazards())
    last_load = np.zeros((packets + 1, packets + 1), int)
    loads = []
    # Between births, updates only leave, requests only join, and slots served only rise.
    for updates in range(packets + 1):
        for requests in reversed(range(packets - updates + 1)):
            for request_served in reversed(range(request_slots if requests else 1)):
                for update_served in reversed(range(update_slots if updates else 1)):
                    loads.append((requests, updates, request_served, update_served))
            last_load[requests, updates] = len(loads) - 1
    rows = start_states(rules_of(system), len(loads))
    rows[:, REQUESTS:UPDATE_AGES] = loads
    return rows, last_load


@kernel
def _fill_birth_charges(
    slot_charges: Floats,
    hazards: Floats,
    node_updates: Ints,
    node_served: Ints,
    discount: float,
    excess: Floats,
    out: Floats,
) -> None:
    """Set out[I, node] to the sum over j < I of E p(j + T) − p(j), for the cost and for the age.

    Args:
        slot_charges: Shape (horizon + 1, 2). p(j), for COST and for AGE_SUM.
        hazards: The probability that the update in service finishes, by its slots served.
        node_updates: The new sample's place in the queue at each node, where the head is 1.
        node_served: The slots that the head has been served at each node.
        discount: Below 1, each rise of p between j and j + T counts less by this than the last.
        excess: Working space, all 0. At the current j, excess[place, served] is E p(j + T) − p(j)
            for the update at that place. Place 0 is one that has been delivered.
        out: Shape (horizon + 1, nodes, 2), all 0.
    """
    most_served = len(hazards) - 1
    for j in range(len(slot_charges) - 2, -1, -1):
        for column in range(AGE_SUM + 1):
            rise = slot_charges[j + 1, column] - slot_charges[j, column]
            # In this order, each entry reads only entries that still hold their value at j + 1.
            for place in range(len(excess) - 1, 0, -1):
                for served in range(most_served + 1):
                    moves_up = excess[place - 1, 0, column]
                    stays = excess[place, min(served + 1, most_served), column]
                    hazard = hazards[served]
                    excess[place, served, column] = (
                        rise + discount * hazard * moves_up + discount * (1 - hazard) * stays
                    )
            for node in range(len(node_updates)):
                out[j + 1, node, column] = excess[node_updates[node], node_served[node], column]
    # So far each row holds one term of the sum.
    for interval in range(1, len(slot_charges)):
        for node in range(len(node_updates)):
            for column in range(AGE_SUM + 1):
                out[interval, node, column] += out[interval - 1, node, column]
