"""Policy iteration on the compact model, and the choice of its horizon.

``compact_model`` defines x, loads, nodes, plans and the horizon. The *gain* is a policy's average
cost, and an *advantage* is Q(send) − Q(idle), so that a negative one means that sending is better.

A cap of up to ``DIRECT_CAP`` is the horizon. Otherwise the horizon is set so far out that reaching
it is too rare to count. Decisions in the last ages below it, the *margin*, are bent by it, and are
thrown away. Regret at a later age comes from one more sweep, over a window of ages around it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.solution import Averages
from aoi_gym.two_way.dynamics.observation import newest_age, states_of
from aoi_gym.two_way.dynamics.slot import AGE_CEILING, REQUESTS, UPDATES
from aoi_gym.two_way.solvers.compact_model import (
    MAX_HORIZON,
    MAX_WORK,
    NEVER,
    CompactModel,
    check_work,
    sweep_work,
)
from aoi_gym.two_way.solvers.node_chain import NodeChain
from aoi_gym.two_way.solvers.sweep import FIRST_NODE
from aoi_gym.two_way.solvers.thresholds import optimal_sends
from aoi_gym.two_way.system import System
from aoi_gym.two_way.tails import drain_time

DIRECT_CAP = 2000
_MAX_ITERATIONS = 200
# Policy iteration ends when no plan improves by more than this share of its own size.
_TOLERANCE = 1e-10
# Thresholds too far out to affect the cost are still sought, while a sweep stays this cheap.
_SEARCH_WORK = 30_000_000
# The fewest ages in a window of later advantages.
_LEAST_WINDOW = 128


@dataclass(frozen=True, eq=False)
class CompactOptimum:
    """The optimum of a compact model. Called with full observations, it is the optimal policy.

    Attributes:
        model: The model that was solved.
        averages: The policy's long run from the start state.
        lower_bound: No policy costs less, but for rounding.
        iterations: The steps of policy iteration.
        advantage: Shape (ages, loads that can send), by x and by ``model.choice_of[load]``. It
            leaves out the margin.
        gain: The gain from which ``advantage`` was swept.
        node_values: The nodes' values from which it was swept.
    """

    model: CompactModel
    averages: Averages
    lower_bound: float
    iterations: int
    advantage: Floats
    gain: float
    node_values: Floats

    def __call__(self, observations: Floats) -> Floats:
        states = states_of(self.model.system, observations)
        loads = self.model.load_of(states)
        choices = self.model.choice_of[loads]
        # Past the table the last decision holds: what it misses is too rare to change the cost.
        ages = newest_age(states).clip(max=len(self.advantage) - 1)
        sends = optimal_sends(self.advantage[ages, choices], loads == self.model.empty)
        return (sends & (choices >= 0)).astype(float)

    def advantage_at(self, states: Ints) -> Floats:
        """Q*(send) − Q*(idle) at any age, and 0 where there is no choice."""
        choices = self.model.choice_of[self.model.load_of(states)]
        can_send = choices >= 0
        ages = newest_age(states).clip(max=self.model.system.age_cap or AGE_CEILING)
        table_end = len(self.advantage)
        advantage = self.advantage[np.minimum(ages, table_end - 1), choices] * can_send

        later = np.flatnonzero((ages >= table_end) & can_send)
        window_length = max(table_end, _LEAST_WINDOW)
        windows, offsets = np.divmod(ages[later] - table_end, window_length)
        for window in set(windows.tolist()):
            inside = windows == window
            rows = later[inside]
            table = _later_advantage(self, table_end + window * window_length, window_length)
            advantage[rows] = table[offsets[inside], choices[rows]]
        return advantage


def optimise(
    system: System, *, far_thresholds: bool = True, max_work: int = MAX_WORK
) -> CompactOptimum:
    """Solve a fully observed system, moving the horizon out until it is far enough.

    Args:
        system: The system.
        far_thresholds: Whether to seek thresholds that are too far out to change the cost.
        max_work: The most operations in a sweep. More raises ``TooLargeError``.
    """
    horizon, margin = first_horizon(system)
    while True:
        check_work(system, horizon, max_work)
        model = CompactModel(system, horizon)
        if horizon == system.age_cap:
            return _policy_iteration(model, margin=0)
        optimum = _policy_iteration(model, margin)
        needed = _needed_horizon(optimum, margin, far_thresholds)
        if needed <= horizon:
            return optimum
        horizon = min(needed, system.age_cap or needed)


def first_horizon(system: System) -> tuple[int, int]:
    """The horizon to try first, and its margin."""
    cap = system.age_cap or math.inf
    if cap <= DIRECT_CAP:
        return int(cap), 0
    margin = drain_time(system)
    likely_ages = max(drain_time(system, weighted=False), 16)
    return int(min(cap, likely_ages + margin)), margin


def threshold_averages(model: CompactModel, thresholds: list[int]) -> Averages:
    """The long run of the policy with one threshold for each number of updates in flight."""
    by_updates = np.array([*thresholds, NEVER])
    by_load = by_updates[model.loads[:, UPDATES]]
    by_load[model.loads[:, REQUESTS] > 0] = NEVER
    return _averages(model, model.follow(by_load).plans)


def zero_wait_averages(model: CompactModel, packets: int) -> Averages:
    """The long run of the policy that keeps so many requests active."""
    active = model.loads[:, REQUESTS] + model.loads[:, UPDATES]
    return _averages(model, model.follow(np.where(active < packets, 0, NEVER)).plans)


def _policy_iteration(model: CompactModel, margin: int) -> CompactOptimum:
    """Start from Zero-Wait-1, and improve and evaluate in turn until no plan gets better."""
    zero_wait_1 = np.full(len(model.loads), NEVER)
    zero_wait_1[model.empty] = 0
    plans = model.follow(zero_wait_1).plans
    gain, node_values = NodeChain(plans).gain_and_values()
    # Never sending costs the last penalty in every slot. It is offered only if that could win.
    may_stop = bool(model.penalties[-1] < gain)
    node_count = model.silent_node + 1 if may_stop else model.silent_node

    for iteration in range(1, _MAX_ITERATIONS + 1):
        improved = model.improve(gain, node_values, may_stop=may_stop)
        # plan @ prices is a plan's value: its cost − gain·slots + the value of its next node.
        prices = np.concatenate([[1, 0, -gain], node_values])
        savings = (plans[:node_count] - improved.plans[:node_count]) @ prices
        plans = improved.plans
        sizes = np.abs(plans[:node_count]) @ np.abs(prices)
        if np.all(savings <= _TOLERANCE * sizes):
            averages = _averages(model, plans)
            # A plan takes a slot or more, so no policy saves more than this in each slot.
            largest_saving = max(float(savings.max()), 0)
            return CompactOptimum(
                model=model,
                averages=averages,
                lower_bound=min(gain - largest_saving, averages.cost),
                iterations=iteration,
                advantage=improved.advantage[: model.horizon + 1 - margin],
                gain=gain,
                node_values=node_values,
            )
        gain, node_values = NodeChain(plans).gain_and_values()
    raise ConvergenceError(
        f"Policy iteration has not converged after {_MAX_ITERATIONS} steps ({model.system}): "
        "try method='rvi' with a cap."
    )


def _averages(model: CompactModel, plans: Floats) -> Averages:
    """The long run from the start state: the mean over the recurrent classes that it may reach."""
    chain = NodeChain(plans)
    silent = model.silent_node
    stays_silent = plans[silent, FIRST_NODE + silent] == 1
    if stays_silent and chain.probability_of(silent) > 0:
        return Averages(float(model.penalties[-1]), model.system.age_cap or math.inf, 0.0)
    means = np.zeros(3)
    for root in chain.roots.tolist():
        means += chain.probability_of(root) * chain.per_slot(root)
    # Each request causes one birth, so the two have the same rate.
    cost, age, request_rate = means.tolist()
    return Averages(cost, age, request_rate)


def _needed_horizon(optimum: CompactOptimum, margin: int, far_thresholds: bool) -> int:
    """A horizon that would show a threshold that this one misses, or 0 if there is none."""
    model = optimum.model
    empty_still_waits = optimum.advantage[-1, model.choice_of[model.empty]] > 0
    if empty_still_waits:
        # If the penalty rises no further, it will wait at every later age too.
        final_penalty = model.system.penalty_at([AGE_CEILING])[0]
        return 0 if final_penalty == model.penalties[-1 - margin] else 2 * model.horizon
    # Only on a geometric link can an update stay in flight to any age.
    if far_thresholds and model.system.mu is not None:
        return _horizon_for_far_thresholds(optimum, margin)
    return 0


def _horizon_for_far_thresholds(optimum: CompactOptimum, margin: int) -> int:
    """Extend each falling advantage in a straight line, to just past where it would reach 0."""
    model = optimum.model
    last = optimum.advantage[-1]
    slope = last - optimum.advantage[-2]
    request_link_idle = model.loads[model.choice_of >= 0, REQUESTS] == 0
    falling = request_link_idle & (last > 0) & (slope < -1e-9 * last)
    crossings = len(optimum.advantage) - last[falling] / slope[falling]

    farthest = 0
    for crossing in crossings:
        horizon = int(1.25 * crossing) + margin
        affordable = horizon <= MAX_HORIZON and sweep_work(model.system, horizon) <= _SEARCH_WORK
        if affordable and model.system.penalty_at([horizon])[0] < 1e100:
            farthest = max(farthest, horizon)
    return farthest


@lru_cache(maxsize=256)
def _later_advantage(optimum: CompactOptimum, first_age: int, length: int) -> Floats:
    """The table of advantages for ``length`` ages from ``first_age``."""
    model = optimum.model
    margin = model.horizon + 1 - len(optimum.advantage)
    window = CompactModel(model.system, length + margin, first_age)
    # A birth's charge is a sum over every x so far. Its terms before the window add up to this.
    charges_before = window.transit_costs() - model.transit_costs()
    node_values = optimum.node_values + np.append(charges_before, 0)
    never_sends = optimum.averages.request_rate == 0
    return window.improve(optimum.gain, node_values, may_stop=never_sends).advantage[:length]
