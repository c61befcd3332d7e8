"""A system's optimum, under full or local information, and the tables behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.solution import Averages, Solution, Thresholds
from aoi_gym.two_way import cache
from aoi_gym.two_way.dynamics.observation import (
    active_requests,
    columns_of,
    empty_states,
    observe_empty,
    states_of,
)
from aoi_gym.two_way.solvers.compact import CompactOptimum, optimise
from aoi_gym.two_way.solvers.local import LocalOptimum, optimise_local
from aoi_gym.two_way.solvers.thresholds import optimal_sends
from aoi_gym.two_way.system import System, fully_observed

# The share of the optimum that rounding, ties and the horizon can hide. The bounds allow for it.
_PRECISION = 1e-9


@dataclass(frozen=True, eq=False)
class EmptyOnly:
    """A full-information optimum that sends only in an empty system, for local observations."""

    system: System
    full: CompactOptimum

    def __call__(self, observations: Floats) -> Floats:
        columns = columns_of(self.system, observations)
        sends = self.full(observe_empty(self.full.model.system, columns["age"]))
        return sends * (columns["active"] == 0)

    def advantage_at(self, observations: Floats) -> Floats:
        """Q*(send) − Q*(idle) in the empty system, and 0 in any other."""
        columns = columns_of(self.system, observations)
        advantage = self.full.advantage_at(empty_states(self.full.model.system, columns["age"]))
        return np.where(columns["active"] == 0, advantage, 0)


@dataclass(frozen=True, eq=False)
class SystemOptimum:
    """A solution, with the tables behind it.

    Attributes:
        solution: What ``solve`` returns.
        full: The optimum under full information.
        local: The optimum under local information, if the system has that and its regret is known.
    """

    solution: Solution
    full: CompactOptimum
    local: LocalOptimum | EmptyOnly | None = None


def find_optimum(system: System, *, far_thresholds: bool = True) -> SystemOptimum:
    """Solve a system. Where no local optimum is known, the solution is only a lower bound."""
    full = optimise(fully_observed(system), far_thresholds=far_thresholds)
    solution = _full_solution(system, full)
    if system.information == "full":
        return SystemOptimum(solution, full)

    # With one request, or if never sending is optimal, seeing the links is of no use.
    threshold = solution.thresholds[0]
    if system.packets == 1 or not isinstance(threshold, int):
        policy = EmptyOnly(system, full)
        solution = replace(solution, thresholds={0: threshold}, policy=policy)
        return SystemOptimum(solution, full, policy if system.packets == 1 else None)

    local = _local_optimum(system, threshold)
    if local is None:
        bound = replace(solution, exact=False, policy=None, upper_bound=math.inf)
        return SystemOptimum(bound, full)
    threshold, threshold_form = local.threshold()
    solution = _solution(system, local, "local", {0: threshold}, threshold_form)
    return SystemOptimum(solution._with(waits=local.waits()), full, local)


optimum_of = cache.cached(find_optimum)


def advantage_of(system: System) -> Callable[[Any], Floats]:
    """The function from observations to Q*(send) − Q*(idle)."""
    optimum = optimum_of(system)
    if system.information == "local" and optimum.local is None:
        raise InputError(
            f"Regret needs the exact local optimum, and none is available ({system}): "
            "use K = 1, K = 2 with geometric rates of 0.03 or more, or information='full'."
        )
    return partial(_advantage_at, optimum)


def _advantage_at(optimum: SystemOptimum, observations: Any) -> Floats:
    if optimum.local:
        return optimum.local.advantage_at(observations)
    return optimum.full.advantage_at(states_of(optimum.solution.system, observations))


def savings_at(optimum: SystemOptimum, observations: Any) -> Floats:
    """Q*(idle) − Q*(send), and −∞ where sending is masked. The optimum must be exact."""
    system = optimum.solution.system
    advantage = _advantage_at(optimum, observations)
    return np.where(active_requests(system, observations) < system.packets, -advantage, -np.inf)


def regrets_from(advantage: Floats) -> Floats:
    """The regrets of idling and of sending, shape (n, 2)."""
    return np.maximum(np.array([-advantage, advantage]), 0).T


def _full_solution(system: System, optimum: CompactOptimum) -> Solution:
    model = optimum.model
    is_empty = np.arange(optimum.advantage.shape[1]) == model.choice_of[model.empty]
    thresholds, threshold_form = model.thresholds(optimal_sends(optimum.advantage, is_empty))
    solution = _solution(system, optimum, "compact", thresholds, threshold_form)
    return solution._with(lower_bound=optimum.lower_bound - _PRECISION * abs(solution.cost))


def _local_optimum(system: System, full_threshold: int) -> LocalOptimum | None:
    """The local optimum, or None if it is past the solver or its policy cannot attain it."""
    if system.packets > 2 or system.gamma is None or system.mu is None:
        return None
    try:
        local = optimise_local(system, full_threshold)
    except TooLargeError:
        return None
    threshold, _ = local.threshold()
    if threshold is None:
        return None
    # The solver reads time stamps, which the cap clips in the observation.
    if local.needs_ages_past_cap():
        # Imported here, so that solving does not wait for SciPy's sparse algebra to load.
        from aoi_gym.two_way.evaluation.chain import exact_occupancy

        attained: Averages = exact_occupancy(system, local).averages()
        if not math.isclose(attained.cost, local.averages.cost, rel_tol=1e-7):
            return None
    return local


def _solution(
    system: System,
    optimum: CompactOptimum | LocalOptimum,
    method: str,
    thresholds: Thresholds,
    threshold_form: bool,
) -> Solution:
    cost = optimum.averages.cost
    return Solution(
        system=system,
        **optimum.averages.as_fields(),
        thresholds=thresholds,
        threshold_form=threshold_form,
        policy=optimum,
        lower_bound=cost - _PRECISION * abs(cost),
        upper_bound=cost + _PRECISION * abs(cost),
        method=method,
        iterations=optimum.iterations,
    )
