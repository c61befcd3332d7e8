"""Timing on a machine whose speed drifts."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.errors import ConvergenceError
from aoi_gym.exact.solving import solve
from aoi_gym.two_way import cache
from aoi_gym.two_way.system import System

# The system on which most timings are made.
SYSTEM = System(gamma=0.4, mu=0.2, packets=2, age_cap=50)
# Does some work once, and returns the seconds that it took.
Timer = Callable[[], float]


class PeerTiming(NamedTuple):
    """The seconds that we and a peer take for the same work."""

    work: str
    peer: str
    ours: float
    theirs: float


def seconds(work: Callable[[], Any]) -> float:
    """The wall-clock time of one call of ``work``."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timer_for(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Timer:
    """A timer of ``work(*arguments, **keywords)``."""
    return partial(seconds, partial(work, *arguments, **keywords))


def median_times(timers: dict[str, Timer], repeats: int) -> dict[str, float]:
    """Each timer's median over ``repeats`` rounds, after one round to warm up.

    The timers take turns, so that a period in which the machine is slow affects all alike.
    """
    times: dict[str, list[float]] = {name: [] for name in timers}
    for _ in range(repeats + 1):
        for name, timer in timers.items():
            times[name].append(timer())
    return {name: median(samples[1:]) for name, samples in times.items()}


def median_time(timer: Timer, repeats: int) -> float:
    """The same for one timer."""
    return median_times({"only": timer}, repeats)["only"]


def check_answer(peer: str, theirs: Any, ours: Any, tolerance: float) -> None:
    if not np.allclose(theirs, ours, rtol=tolerance, atol=tolerance):
        raise ConvergenceError(f"{peer} has another answer than ours: try another release.")


def against_fastest(work: str, ours: Any, theirs: dict[str, Any], repeats: int) -> PeerTiming:
    timers = {name: timer_for(function) for name, function in ({work: ours} | theirs).items()}
    times = median_times(timers, repeats)
    fastest = min(theirs, key=lambda name: times[name])
    return PeerTiming(work, fastest, times[work], times[fastest])


def solve_anew(system: System) -> None:
    """``solve``, without the optimum that an earlier call has kept."""
    cache.clear()
    solve(system)
