"""The two ends of the score's scale: the best zero-wait policy, and the optimum."""

import math
from functools import lru_cache

from aoi_gym.solution import Averages
from aoi_gym.two_way.compact import zero_wait_averages
from aoi_gym.two_way.optimum import optimum_of
from aoi_gym.two_way.system import System, with_fields


@lru_cache(maxsize=64)
def zero_waits(system: System) -> tuple[Averages, ...]:
    """The long run of keeping 1, 2, … K requests active."""
    return tuple(
        zero_wait_averages(with_fields(system, packets=packets, information="full"))
        for packets in range(1, system.packets + 1)
    )


def best_zero_wait(system: System) -> tuple[int, Averages]:
    """How many requests the best zero-wait policy keeps active, and its long run."""
    return min(enumerate(zero_waits(system), 1), key=lambda each: each[1].cost)


def gap_and_score(system: System, cost: float) -> tuple[float, float | None]:
    best = optimum_of(system).solution.average_cost
    # Only bounded delays allow an optimum of 0, which rounding can miss by a hair.
    bounded = (system.gamma or 1) == (system.mu or 1) == 1
    noise = 1e-9 * abs(best) + 1e-11 * bounded
    excess = cost - best if abs(cost - best) > noise else 0.0
    gap = excess / abs(best) if abs(best) > noise else math.inf if excess else 0.0
    baseline = best_zero_wait(system)[1].cost
    if baseline - best <= 10 * noise:
        return gap, None
    return gap, 0.0 if abs(cost - baseline) <= noise else 1 - excess / (baseline - best)
