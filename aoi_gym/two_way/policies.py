"""Reference policies. Each maps observations, shape (n, d), to probabilities of sending."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, check_whole, is_number
from aoi_gym.solution import Policy
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.dynamics.observation import active_requests, newest_age, states_of
from aoi_gym.two_way.dynamics.slot import REQUESTS, UPDATES
from aoi_gym.two_way.solvers.compact import threshold_averages
from aoi_gym.two_way.solvers.compact_model import NEVER
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System, check_system


def zero_wait(system: System, packets: int | None = None) -> Policy:
    """Keep ``packets`` requests active, by default the system's K."""
    check_system(system)
    packets = check_whole("packets", system.packets if packets is None else packets, 1)
    if packets > system.packets:
        raise InputError(
            f"Zero-Wait-{packets} needs {packets} active requests, and the system allows "
            f"{system.packets}: give the system packets={packets}."
        )
    return _KeepActive(system, packets, 1.0)


def zero_wait_1(system: System) -> Policy:
    """The paper's Zero-Wait-1: send whenever no request is active."""
    return zero_wait(system, 1)


def zero_wait_2(system: System) -> Policy:
    """The paper's Zero-Wait-2: send whenever fewer than two requests are active."""
    return zero_wait(system, 2)


def wait_1(system: System, beta: int | None = None) -> "ThresholdPolicy":
    """The paper's Wait-1: send in an empty system once δ ≥ β, by default the closed form's best."""
    check_system(system)
    if beta is None:
        if system.gamma is None or system.mu is None:
            raise InputError("beta is None, and the best β needs geometric links: give beta.")
        beta = closed_form.best_beta(system.gamma, system.mu)
    return threshold(system, {0: check_whole("beta", beta, 1)})


def random(system: System, probability: float = 0.5) -> Policy:
    """Send with one probability wherever sending is allowed."""
    check_system(system)
    if not (is_number(probability) and 0 <= probability <= 1):
        raise InputError(f"probability is {probability!r}: give a number from 0 to 1.")
    return _KeepActive(system, system.packets, float(probability))


def threshold(system: System, thresholds: Mapping[int, int | None]) -> "ThresholdPolicy":
    """With the request link idle, send once the newest sample is ``thresholds[updates]`` old.

    ``None``, or no entry, is never. A local controller can have only the entry for 0 updates.
    """
    check_system(system)
    if not isinstance(thresholds, Mapping):
        raise InputError(f"thresholds is {thresholds!r}: give a dict, such as {{0: 3, 1: 13}}.")
    visible = system.packets if system.information == "full" else 1
    checked: dict[int, int | None] = dict.fromkeys(range(visible))
    for updates, age in thresholds.items():
        updates = check_whole("A number of updates in thresholds", updates, 0, visible - 1)
        checked[updates] = age if age is None else check_whole(f"thresholds[{updates}]", age, 0)
    return ThresholdPolicy(system, checked)


def best_threshold(system: System) -> "ThresholdPolicy":
    """The best policy with one threshold for each number of updates in flight.

    Where the optimum has that form, this is the optimum. Otherwise each threshold in turn is
    searched until none can be improved alone, so a better set may exist.
    """
    check_system(system)
    optimum = optimum_of(system)
    found = optimum.solution.thresholds
    single = {key: value for key, value in found.items() if not isinstance(value, dict)}
    if system.information == "full" and single == found and optimum.solution.threshold_form:
        return threshold(system, single)

    @cache
    def cost(*ages: int) -> float:
        # Rounded, so that noise in the last digits moves no threshold.
        return float(f"{threshold_averages(optimum.full.model, list(ages)).cost:.11g}")

    def cost_with(updates: int, age: int) -> float:
        return cost(*ages[:updates], age, *ages[updates + 1 :])

    first = single.get(0)
    ages = [NEVER if first is None else first] + [NEVER] * (system.packets - 1)
    searched = system.packets if system.information == "full" else 1
    before = None
    while ages != before:
        before = list(ages)
        for updates in reversed(range(searched)):
            allowed = range(int(updates == 0), len(optimum.full.advantage))
            ages[updates] = _line_search(partial(cost_with, updates), ages[updates], allowed)
    return threshold(system, {q: ages[q] for q in range(searched) if ages[q] != NEVER})


def _line_search(cost: Callable[[int], float], start: int, allowed: range) -> int:
    """Scan coarsely, then step downhill by ever smaller steps. A tie keeps the current age."""
    coarse = np.unique(np.geomspace(1, len(allowed), 16).astype(int)) - 1
    best = min([start, *(allowed[place] for place in coarse), NEVER], key=cost)
    step = 0 if best == NEVER else best // 4 + 1
    while step:
        moved = min(
            [best, *(age for age in (best - step, best + step) if age in allowed)], key=cost
        )
        best, step = moved, step // 2 if moved == best else step
    return best


@dataclass(frozen=True)
class ThresholdPolicy:
    """Made by ``threshold``, ``wait_1`` and ``best_threshold``."""

    system: System
    thresholds: dict[int, int | None]

    def __call__(self, observations: Floats) -> Floats:
        least = np.array([NEVER if age is None else age for age in self.thresholds.values()])
        if self.system.information == "local":
            empty = active_requests(self.system, observations) == 0
            return (empty & (np.asarray(observations)[:, 0] >= least[0])).astype(float)
        states = states_of(self.system, observations)
        old_enough = newest_age(states) >= np.append(least, NEVER)[states[:, UPDATES]]
        return (old_enough & (states[:, REQUESTS] == 0)).astype(float)


@dataclass(frozen=True)
class _KeepActive:
    system: System
    packets: int
    probability: float

    def __call__(self, observations: Floats) -> Floats:
        return self.probability * (active_requests(self.system, observations) < self.packets)
