"""The compact model as an explicit MDP, for the solvers that know nothing of systems.

``compact_model`` defines x, loads, births and the horizon. At any moment, the penalty at the sink's
age is the penalty at x, plus one term for each update in flight: the penalty at its predecessor's
age, less that at its own. A birth pays all the terms of its update in advance. That holds with a
discount too, and with a limit on the steps if it pays only for those that are left. So a state's
true value is its value here, plus the terms that were paid already.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from aoi_gym.arrays import Bools, Floats, Ints, weighted_sum
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.explicit_form import ExplicitForm, StatePolicy
from aoi_gym.solution import Averages, Thresholds
from aoi_gym.two_way.dynamics.observation import columns_of, layout, newest_age, observe, states_of
from aoi_gym.two_way.dynamics.slot import (
    AGE,
    AGE_CEILING,
    REQUESTS,
    UPDATE_AGES,
    UPDATE_SERVED,
    UPDATES,
    rules_of,
    start_states,
)
from aoi_gym.two_way.solvers.compact import first_horizon
from aoi_gym.two_way.solvers.compact_model import CompactModel
from aoi_gym.two_way.solvers.sweep import AGE_SUM, COST
from aoi_gym.two_way.solvers.waiting import WaitingCosts
from aoi_gym.two_way.system import System, fully_observed

MAX_STATES = 2_000_000


@dataclass(frozen=True, eq=False)
class _Finder:
    """From observations to states. An x past ``last_age`` counts as that.

    Attributes:
        numbers: By x and load, the state's number, or −1 if it cannot be reached.
    """

    system: System
    model: CompactModel
    numbers: Ints
    last_age: int

    def __call__(self, observations: Any) -> Ints:
        is_possible = self._is_possible(observations)
        if is_possible.all():
            numbers = self.numbers_or_none(observations)
            is_possible = numbers >= 0
        if not is_possible.all():
            unknown = np.asarray(observations)[is_possible.argmin()].tolist()
            raise InputError(
                f"The observation {unknown} cannot be reached ({self.system}): give one that an "
                "env can return."
            )
        return numbers

    def _is_possible(self, observations: Any) -> Bools:
        highest = list(layout(self.system).values())
        batch = as_batch(observations, len(highest))
        is_possible = ((batch >= 0) & (batch <= highest) & (batch % 1 == 0)).all(axis=1)
        if self.system.information == "local" or not is_possible.all():
            return is_possible
        states = states_of(self.system, batch)
        ages = np.column_stack([states[:, AGE], states[:, UPDATE_AGES:]])
        has_room = states[:, REQUESTS] + states[:, UPDATES] <= self.system.packets
        return has_room & (np.diff(ages) <= 0).all(axis=1)

    def numbers_or_none(self, observations: Any) -> Ints:
        """With −1 for a state that cannot be reached."""
        ages, loads = self._ages_and_loads(observations)
        return self.numbers[ages.clip(0, self.last_age), loads]

    def _ages_and_loads(self, observations: Any) -> tuple[Ints, Ints]:
        if self.system.information == "full":
            states = states_of(self.system, observations)
            return newest_age(states), self.model.load_of(states)
        # K is 1, and while the request is active any state without a choice will do.
        columns = columns_of(self.system, observations)
        is_empty = columns["active"] == 0
        loads = np.where(is_empty, self.model.empty, self.model.node_loads[0])
        return columns["age"] * is_empty, loads


class CompactForm(ExplicitForm):
    """The states (x, load) that a system can reach, up to a horizon."""

    actions = ("idle", "send")

    def __init__(self, system: System, horizon: int | None = None) -> None:
        least_horizon, margin = first_horizon(system)
        horizon = min(horizon or least_horizon, system.age_cap or AGE_CEILING)
        self.system = system
        self.model = model = CompactModel(fully_observed(system), horizon)
        _check_size(system, model)
        self._margin = margin
        self._waiting_by_discount: dict[float, WaitingCosts] = {}
        self._last_age = horizon if horizon == system.age_cap else horizon - margin
        if system.information == "local" and system.packets > 1:
            self.hidden = (
                f"A controller with local information cannot see the state ({system}). The optimum "
                "with full information stands in as a lower bound, with no policy."
            )

        # Until the unreachable states are dropped, state x·loads + load is (x, load).
        idle, send = self._transitions(0), self._transitions(1)
        start = len(model.loads) + model.empty
        reached = breadth_first_order(idle + send, start, return_predecessors=False)
        self._ages, self._loads = np.divmod(reached, len(model.loads))
        numbers = np.full((horizon + 1, len(model.loads)), -1)
        numbers[self._ages, self._loads] = np.arange(len(reached))
        self.finder = self._finder = _Finder(system, model, numbers, self._last_age)
        self.preferred = (self._loads == model.empty).astype(int)

        self._may_send = model.choice_of[self._loads] >= 0
        masks = np.column_stack([np.ones(len(reached), bool), self._may_send])
        transitions = idle[reached][:, reached], send[reached][:, reached]
        self.mdp = MDP(system, self._observations(), transitions, self.costs(1.0), masks)

    def _moves(self, action: int) -> tuple[Ints, Ints, Floats, Bools]:
        """Every load's moves under an action: their loads, targets, probabilities and births."""
        arrays = self.model.arrays
        pairs = np.repeat(np.arange(len(arrays.first_move) - 1), np.diff(arrays.first_move))
        own = pairs % 2 == action
        return pairs[own] // 2, arrays.targets[own], arrays.probabilities[own], arrays.is_birth[own]

    def _transitions(self, action: int) -> sparse.csr_array:
        model = self.model
        loads, targets, probabilities, is_birth = self._moves(action)
        targets[is_birth] = model.node_loads[targets[is_birth]]
        ages = np.arange(model.horizon + 1)[:, None]
        next_ages = np.where(is_birth, 0, np.minimum(ages + 1, model.horizon))
        sources = ages * len(model.loads) + loads
        entries = sources.ravel(), (next_ages * len(model.loads) + targets).ravel()
        size = len(ages) * len(model.loads)
        return sparse.csr_array((np.tile(probabilities, len(ages)), entries), shape=(size, size))

    def _observations(self) -> Floats:
        """For each state, the observation of one full state that has its x and its load."""
        system = self.model.system if self.hidden else self.system
        states = start_states(rules_of(system), len(self._ages))
        states[:, REQUESTS:UPDATE_AGES] = self.model.loads[self._loads, REQUESTS:UPDATE_AGES]
        for place in range(system.packets):
            older_by = states[:, UPDATES] - 1 - place
            states[:, UPDATE_AGES + place] = np.where(older_by >= 0, self._ages + older_by, 0)
        states[:, AGE] = self._ages + states[:, UPDATES]
        return observe(system, states)

    def _charges(self, column: int, birth_charges: Floats) -> Floats:
        """By state and action, the step's penalty or its age: that of the new x, and a birth's.

        ``birth_charges`` is by x and node.
        """
        model = self.model
        slot_charges = model.arrays.slot_charges
        later = np.minimum(np.arange(model.horizon + 1) + 1, model.horizon)
        at_births = birth_charges[later]
        by_action = []
        for action in 0, 1:
            loads, targets, probabilities, is_birth = self._moves(action)
            by_move = np.tile(slot_charges[later, column], (len(loads), 1))
            by_move[is_birth] = slot_charges[0, column] + at_births.T[targets[is_birth]]
            firsts = np.flatnonzero(np.diff(loads, prepend=-1))
            by_load = np.add.reduceat(probabilities[:, None] * by_move, firsts)
            by_action.append(by_load[self._loads, self._ages])
        return np.column_stack(by_action)

    def costs(self, discount: float) -> Floats:
        model = self.model
        return self._costs_with(model.birth_charges(model.arrays.slot_charges, discount)[..., COST])

    def _costs_with(self, birth_charges: Floats) -> Floats:
        costs = self._charges(COST, birth_charges)
        costs[:, 1] += self.system.request_cost * self._may_send
        return costs

    def costs_by_step(self, discount: float) -> Callable[[int], Floats]:
        return partial(self._pair_costs, discount)

    def _pair_costs(self, discount: float, steps_left: int) -> Floats:
        waiting = self._waiting(discount).within(steps_left)
        if waiting.pair_costs is None:
            queues = self.model.loads[self.model.node_loads]
            at_births = waiting.charges[:, queues[:, UPDATES], queues[:, UPDATE_SERVED]]
            waiting.pair_costs = self._costs_with(at_births)[self.mdp.masks]
        return waiting.pair_costs

    def _waiting(self, discount: float) -> WaitingCosts:
        if discount not in self._waiting_by_discount:
            self._waiting_by_discount[discount] = WaitingCosts(self.model, discount)
        return self._waiting_by_discount[discount]

    def offsets(self, observations: Any, discount: float, steps_left: int | None = None) -> Floats:
        if self.system.information == "local":
            raise InputError(
                f"Values belong to whole states, which local information hides ({self.system}): "
                "use information='full'."
            )
        model = self.model
        states = states_of(self.system, observations)
        hazards = self.system.update_law.hazards()
        if steps_left is None:
            places, served = np.indices((self.system.packets + 1, len(hazards))).reshape(2, -1)
            charges = model.waiting_charges(model.arrays.slot_charges, places, served, discount)
            charges = charges[:, :, COST].reshape(model.horizon + 1, -1, len(hazards))
        else:
            charges = self._waiting(discount).within(steps_left).charges

        # The first step's cost is that of the next slot, so look one slot ahead.
        head_served = states[:, UPDATE_SERVED]
        served_next = np.minimum(head_served + 1, len(hazards) - 1)
        ages = np.column_stack([states[:, AGE], states[:, UPDATE_AGES:]])
        ages = np.minimum(ages + 1, model.horizon)
        offsets = np.zeros(len(states))
        for place in range(1, self.system.packets + 1):
            older, own = ages[:, place - 1], ages[:, place]
            moves_up = charges[older, place - 1, 0] - charges[own, place - 1, 0]
            stays = charges[older, place, served_next] - charges[own, place, served_next]
            hazard = hazards[head_served]
            offsets += (states[:, UPDATES] >= place) * (hazard * moves_up + (1 - hazard) * stays)
        return offsets

    def averages(self, pair_shares: Floats) -> Averages:
        request_rate = float(pair_shares[:, 1].sum())
        age = weighted_sum(
            pair_shares, self._charges(AGE_SUM, self.model.arrays.birth_charges[..., AGE_SUM])
        )
        if request_rate == 0:
            age = self.system.age_cap or math.inf
        return Averages(weighted_sum(pair_shares, self.mdp.costs), age, request_rate)

    def at_cap(self) -> Floats:
        # The sink's age is not in the state. It rises past x for as long as an update takes.
        peak_ages = self._ages + self.system.update_law.mean
        return (peak_ages >= (self.system.age_cap or math.inf)).astype(float)

    def baselines(self) -> dict[str, Floats]:
        active = self.model.loads[self._loads][:, [REQUESTS, UPDATES]].sum(axis=1)
        return {
            f"Zero-Wait-{packets}": np.eye(2)[(active < packets).astype(int)]
            for packets in range(1, self.system.packets + 1)
        }

    def thresholds(self, probabilities: Floats) -> tuple[Thresholds, bool]:
        numbers = self._finder.numbers[: self._last_age + 1, self.model.choice_of >= 0]
        sends = (numbers >= 0) & (probabilities[numbers, 1] > 0)
        # A state that cannot be reached does as the one before it, and so breaks no threshold.
        sends |= (numbers < 0) & np.maximum.accumulate(sends)
        return self.model.thresholds(sends)

    def policy(self, probabilities: Floats, *, as_actions: bool = False) -> StatePolicy | None:
        """It idles in a state that this system cannot reach, so it also runs on other systems."""
        sends = np.append(probabilities[:, 1], 0)
        return None if self.hidden else StatePolicy(self._finder.numbers_or_none, sends)

    def reliable(self) -> Bools:
        return self._ages <= self._last_age

    def covers(self, observations: Any) -> bool:
        oldest = columns_of(self.system, observations)["age"].max(initial=0)
        return min(oldest, self.system.age_cap or oldest) <= self._last_age

    def suffices(self, probabilities: Floats) -> bool:
        if self._last_age == self.system.age_cap:
            return True
        is_empty = self._loads == self.model.empty
        if probabilities[is_empty & (self._ages >= self._last_age), 1].min() == 1:
            return True
        # Never sending is the right answer only where the penalty rises no further.
        at_last_age, final = self.system.penalty_at([self._last_age, AGE_CEILING])
        return bool(at_last_age == final and probabilities[is_empty, 1].max() == 0)

    def extended(self) -> "CompactForm":
        return CompactForm(self.system, 2 * self.model.horizon)

    def for_steps(self, steps: int, observations: Any = None) -> "CompactForm":
        ages = np.ones(1) if observations is None else columns_of(self.system, observations)["age"]
        oldest = int(ages.max(initial=1)) + steps
        if min(oldest, self.system.age_cap or oldest) <= self._last_age:
            return self
        return CompactForm(self.system, oldest + self._margin)

    def any_states(self, observations: Any) -> Ints:
        return self._finder.numbers_or_none(observations)


def _check_size(system: System, model: CompactModel) -> None:
    size = (model.horizon + 1) * len(model.loads)
    if size > MAX_STATES:
        raise TooLargeError(
            f"The system ({system}) needs {size:,} states for this, over "
            f"{model.horizon:,} ages, past the limit of {MAX_STATES:,}: use longer slots, "
            "so that delays take fewer of them, or a lower K or cap."
        )
