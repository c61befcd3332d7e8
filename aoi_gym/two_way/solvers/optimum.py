"""A system's optimum, under full or local information, and the tables behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.solution import Averages, Solution
from aoi_gym.two_way.dynamics.observation import columns_of, empty_states, observe_empty, states_of
from aoi_gym.two_way.dynamics.slot import REQUESTS, UPDATE_SERVED, UPDATES
from aoi_gym.two_way.solvers.compact import CompactOptimum, optimise, widened
from aoi_gym.two_way.solvers.local import LocalOptimum, optimise_local
from aoi_gym.two_way.solvers.thresholds import optimal_sends, read_thresholds
from aoi_gym.two_way.system import System, with_fields


@dataclass(frozen=True, eq=False)
class EmptyOnly:
    """A full-information optimum that sends only in an empty system, for local observations."""

    system: System
    full: CompactOptimum

    def advantage_at(self, observations: Floats) -> Floats:
        seen = columns_of(self.system, observations)
        advantage = self.full.advantage_at(empty_states(self.full.model.system, seen["age"]))
        return np.where(seen["active"] == 0, advantage, 0)

    def __call__(self, observations: Floats) -> Floats:
        seen = columns_of(self.system, observations)
        sends = self.full(observe_empty(self.full.model.system, seen["age"]))
        return sends * (seen["active"] == 0)


@dataclass(frozen=True, eq=False)
class SystemOptimum:
    """A solution, with the tables behind it: full information's, and local ones if they exist."""

    solution: Solution
    full: CompactOptimum
    local: LocalOptimum | EmptyOnly | None = None


def find_optimum(system: System) -> SystemOptimum:
    full = optimise(with_fields(system, information="full"))
    solution = _describe(system, full)
    if system.information == "full":
        return SystemOptimum(solution, full)
    threshold = solution.thresholds[0]
    if system.packets == 1 or not isinstance(threshold, int):
        policy = EmptyOnly(system, full)
        solution = replace(solution, thresholds={0: threshold}, policy=policy)
        return SystemOptimum(solution, full, policy if system.packets == 1 else None)
    bound = SystemOptimum(replace(solution, exact=False, policy=None, upper_bound=math.inf), full)
    if system.packets > 2 or system.gamma is None or system.mu is None:
        return bound
    try:
        local = optimise_local(system, threshold)
    except TooLargeError:
        return bound
    described = _describe_local(local)
    return SystemOptimum(described, full, local) if described else bound


# Evaluation asks for the same optimum over and over.
optimum_of = lru_cache(maxsize=16)(find_optimum)


def advantage_of(system: System) -> Callable[[Any], Floats]:
    """The function from observations to Q*(send) − Q*(idle)."""
    optimum = optimum_of(system)
    if system.information == "full":
        return lambda observations: optimum.full.advantage_at(states_of(system, observations))
    if optimum.local is None:
        raise InputError(
            f"Regret needs the exact local optimum, and none is available ({system}): "
            "use K = 1, K = 2 with geometric rates of 0.03 or more, or information='full'."
        )
    return optimum.local.advantage_at


def regrets_from(advantage: Floats) -> Floats:
    """The regrets of idling and of sending, shape (n, 2)."""
    return np.maximum(np.array([-advantage, advantage]), 0).T


def _describe(system: System, optimum: CompactOptimum) -> Solution:
    model = optimum.model
    loads = model.loads[model.choice_of >= 0]
    ages, column = np.indices(optimum.advantage.shape).reshape(2, -1)
    updates, served = loads[column, UPDATES], loads[column, UPDATE_SERVED]
    # A lone update is as old as its slots served or older, but no older than a table allows.
    youngest = np.select([updates == 0, updates == 1], [1, np.minimum(served, model.horizon)])
    queueing = (system.packets - 1) * (len(system.update_law.probabilities) or math.inf)
    occurs = (ages >= youngest) & ((updates == 0) | (ages <= served + queueing))
    occurs &= loads[column, REQUESTS] == 0
    sends = optimal_sends(optimum.advantage.ravel(), updates == 0)
    thresholds, regular = read_thresholds(*(a[occurs] for a in (updates, served, ages, sends)))
    return Solution(
        system=system,
        **optimum.averages.as_fields(),
        thresholds=thresholds,
        threshold_form=regular,
        policy=optimum,
        lower_bound=optimum.bounds[0],
        upper_bound=optimum.bounds[1],
        method="compact",
        iterations=optimum.iterations,
    )


def _describe_local(local: LocalOptimum) -> Solution | None:
    """The local solution, or None if its policy cannot attain it."""
    system, cost = local.system, local.averages.cost
    threshold, regular = local.threshold()
    if threshold is None:
        return None
    if local.feels_the_cap():
        # The solver reads time stamps, which the cap clips in the observation.
        from aoi_gym.two_way.evaluation.chain import exact_occupancy

        attained: Averages = exact_occupancy(system, local).averages()
        if not math.isclose(attained.cost, cost, rel_tol=1e-7):
            return None
    lower, upper = widened(cost, cost)
    return Solution(
        system=system,
        **local.averages.as_fields(),
        thresholds={0: threshold},
        threshold_form=regular,
        waits=local.waits(),
        policy=local,
        lower_bound=lower,
        upper_bound=upper,
        method="local",
        iterations=local.iterations,
    )
