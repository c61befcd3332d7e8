"""Policy iteration on the compact model, and the choice of its horizon.

A cap of up to ``DIRECT_CAP`` is the horizon. Otherwise the horizon is set so far out that
reaching it is too rare to count, and decisions close enough to feel it are thrown away. Regret
at a later age comes from one more sweep, over a window of ages around it.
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
from aoi_gym.two_way.solvers.sweep import COST, FIRST_NODE
from aoi_gym.two_way.solvers.thresholds import optimal_sends
from aoi_gym.two_way.system import System
from aoi_gym.two_way.tails import drain_time

DIRECT_CAP = 2000
_MAX_ITERATIONS = 200
# Thresholds too far out to affect the cost are still sought, while a sweep stays this cheap.
_SEARCH_WORK = 30_000_000
_PRECISION = 1e-9
_LEAST_WINDOW = 128


@dataclass(frozen=True, eq=False)
class CompactOptimum:
    """The optimum of a compact model. Called with full observations, it is the optimal policy."""

    model: CompactModel
    averages: Averages
    bounds: tuple[float, float]
    iterations: int
    # Q(send) − Q(idle) by x and by load with a choice, for the ages that the horizon leaves alone.
    advantage: Floats
    # The gain and the nodes' values from which that table was swept.
    gain: float
    values: Floats

    def advantage_at(self, states: Ints) -> Floats:
        """Q*(send) − Q*(idle) at any age, and 0 where there is no choice."""
        choice = self.model.choice_of[self.model.load_of(states)]
        ages = newest_age(states).clip(max=self.model.system.age_cap or AGE_CEILING)
        known = len(self.advantage)
        advantage = self.advantage[np.minimum(ages, known - 1), choice] * (choice >= 0)
        later = np.flatnonzero((ages >= known) & (choice >= 0))
        length = max(known, _LEAST_WINDOW)
        windows, places = np.divmod(ages[later] - known, length)
        for window in set(windows.tolist()):
            here = windows == window
            table = _later_advantage(self, known + window * length, length)
            advantage[later[here]] = table[places[here], choice[later[here]]]
        return advantage

    def __call__(self, observations: Floats) -> Floats:
        states = states_of(self.model.system, observations)
        loads = self.model.load_of(states)
        # Past the table the last decision holds: what it misses is too rare to change the cost.
        ages, choice = newest_age(states).clip(max=len(self.advantage) - 1), self.model.choice_of
        sends = optimal_sends(self.advantage[ages, choice[loads]], loads == self.model.empty)
        return (sends & (choice[loads] >= 0)).astype(float)


@lru_cache(maxsize=256)
def _later_advantage(optimum: CompactOptimum, first_age: int, length: int) -> Floats:
    """The table of advantages for ``length`` ages from ``first_age``."""
    model = optimum.model
    margin = model.horizon + 1 - len(optimum.advantage)
    window = CompactModel(model.system, length + margin, first_age)
    # A birth's charge sums over all x so far. The terms before the window add up to this.
    before = window.transit_costs() - model.transit_costs()
    values = optimum.values + np.append(before, 0)
    never_sends = optimum.averages.request_rate == 0
    return window.improve(optimum.gain, values, may_stop=never_sends).advantage[:length]


def first_horizon(system: System) -> tuple[int, int]:
    """The horizon to try first, and how many ages below it are too close to trust."""
    cap = system.age_cap or math.inf
    if cap <= DIRECT_CAP:
        return int(cap), 0
    margin = drain_time(system)
    return int(min(cap, margin + max(drain_time(system, weighted=False), 16))), margin


def optimise(
    system: System, *, far_thresholds: bool = True, work: int = MAX_WORK
) -> CompactOptimum:
    """Solve a fully observed system, in sweeps of at most ``work`` operations."""
    horizon, margin = first_horizon(system)
    while True:
        check_work(system, horizon, work)
        whole = horizon == system.age_cap
        optimum = _iterate(CompactModel(system, horizon), 0 if whole else margin)
        needed = horizon if whole else _needed_horizon(optimum, margin, far_thresholds)
        if needed <= horizon:
            return optimum
        horizon = min(needed, system.age_cap or needed)


def threshold_averages(model: CompactModel, thresholds: list[int]) -> Averages:
    """The long run of the policy with one threshold for each number of updates in flight."""
    by_load = np.array([*thresholds, NEVER])[model.loads[:, UPDATES]]
    by_load[model.loads[:, REQUESTS] > 0] = NEVER
    return _averages(model, model.follow(by_load).totals)


def zero_wait_averages(system: System) -> Averages:
    """The long run of the policy that keeps K requests active."""
    model = CompactModel(system, first_horizon(system)[0])
    return _averages(model, model.follow(np.zeros(len(model.loads), np.int64)).totals)


def _iterate(model: CompactModel, margin: int) -> CompactOptimum:
    totals = model.follow(np.where(np.arange(len(model.loads)) == model.empty, 0, NEVER)).totals
    gain, values = NodeChain(totals).gain_and_values()
    may_stop = bool(model.charges[-1, COST] < gain)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        plans = model.improve(gain, values, may_stop=may_stop)
        count = len(model.nodes) + may_stop
        prices = np.concatenate([[1, 0, -gain], values])
        savings = (totals[:count] - plans.totals[:count]) @ prices
        totals = plans.totals
        if np.all(savings <= 1e-10 * (np.abs(totals[:count]) @ np.abs(prices))):
            averages = _averages(model, totals)
            # Any plan takes a slot or more, which turns the saving into a bound on the gain.
            lower = min(gain - max(float(savings.max()), 0), averages.cost)
            advantage = plans.advantage[: model.horizon + 1 - margin]
            bounds = widened(lower, averages.cost)
            return CompactOptimum(model, averages, bounds, iteration, advantage, gain, values)
        gain, values = NodeChain(totals).gain_and_values()
    raise ConvergenceError(
        f"Policy iteration has not converged after {_MAX_ITERATIONS} steps ({model.system}): "
        "try method='rvi' with a cap."
    )


def widened(lower: float, upper: float) -> tuple[float, float]:
    """Bounds on the optimum, moved apart by what rounding, ties and the horizon can hide."""
    return lower - _PRECISION * abs(lower), upper + _PRECISION * abs(upper)


def _averages(model: CompactModel, totals: Floats) -> Averages:
    """The long run from the start state: the mean over the recurrent classes that it may reach."""
    chain = NodeChain(totals)
    silent = len(model.nodes)
    means = np.zeros(3)
    for root in chain.roots:
        if chain.probability_of(root) == 0:
            continue
        if root == silent and totals[silent, FIRST_NODE + silent] == 1:
            return Averages(float(model.charges[-1, COST]), model.system.age_cap or math.inf, 0.0)
        means += chain.probability_of(root) * chain.per_slot(root)
    return Averages(*means.tolist())


def _needed_horizon(optimum: CompactOptimum, margin: int, far_thresholds: bool) -> int:
    model, system = optimum.model, optimum.model.system
    last, slope = optimum.advantage[-1], optimum.advantage[-1] - optimum.advantage[-2]
    if last[model.choice_of[model.empty]] > 0:
        flat = system.penalty_at([AGE_CEILING])[0] == model.charges[-1 - margin, COST]
        return 0 if flat else 2 * model.horizon
    if not far_thresholds or system.mu is None:
        return 0
    idle_link = model.loads[model.choice_of >= 0, REQUESTS] == 0
    coming = idle_link & (last > 0) & (slope < -1e-9 * last)
    crossings = len(optimum.advantage) - last[coming] / slope[coming]
    affordable = [
        horizon
        for horizon in (int(1.25 * crossing) + margin for crossing in crossings)
        if horizon <= MAX_HORIZON
        and sweep_work(system, horizon) <= _SEARCH_WORK
        and system.penalty_at([horizon])[0] < 1e100
    ]
    return max(affordable, default=0)
