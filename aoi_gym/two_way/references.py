"""The long run of the policies that a system's optimum is compared with."""

from functools import lru_cache

from aoi_gym.solution import Averages
from aoi_gym.two_way import policies
from aoi_gym.two_way.solvers.compact import threshold_averages, zero_wait_averages
from aoi_gym.two_way.solvers.compact_model import NEVER
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System, with_fields


@lru_cache(maxsize=64)
def zero_waits(system: System) -> dict[str, Averages]:
    """Keeping 1, 2, … K requests active."""
    full = with_fields(system, information="full")
    return {
        f"Zero-Wait-{packets}": zero_wait_averages(with_fields(full, packets=packets))
        for packets in range(1, system.packets + 1)
    }


def best_zero_wait(system: System) -> tuple[int, Averages]:
    """How many requests the best zero-wait policy keeps active, and its long run."""
    return min(enumerate(zero_waits(system).values(), 1), key=lambda each: each[1].cost)


@lru_cache(maxsize=8)
def references(system: System) -> dict[str, Averages]:
    """The optimum and each baseline, all under the system's own cap."""
    optimum = optimum_of(system)
    solution = optimum.solution
    best = Averages.of(solution)
    found = {"optimum" if solution.exact else "lower bound (full information)": best}
    if system.information == "local" and system.packets > 1 and solution.exact:
        found["optimum with full information"] = optimum.full.averages
    varies = any(isinstance(each, dict) for each in solution.thresholds.values())
    if varies and system.information == "full":
        rule = policies.best_threshold(system).thresholds.values()
        name = ", ".join("never" if age is None else str(age) for age in rule)
        ages = [NEVER if age is None else age for age in rule]
        found[f"best thresholds ({name})"] = threshold_averages(optimum.full.model, ages)
    found |= zero_waits(system)
    single = optimum_of(with_fields(system, packets=1, information="full"))
    if beta := single.solution.thresholds[0]:
        found[f"Wait-1 (β = {beta})"] = single.full.averages
    return found
