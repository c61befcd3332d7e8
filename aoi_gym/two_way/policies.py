"""Reference policies. Each maps observations, shape (n, d), to probabilities of sending.

A request is *active* from its sending until its update is delivered.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, check_whole, is_number
from aoi_gym.solution import Policy
from aoi_gym.two_way import cache, closed_form
from aoi_gym.two_way.dynamics.observation import active_requests, newest_age, states_of
from aoi_gym.two_way.dynamics.slot import REQUESTS, UPDATES
from aoi_gym.two_way.solvers.compact import CompactOptimum, threshold_averages
from aoi_gym.two_way.solvers.compact_model import NEVER
from aoi_gym.two_way.solvers.optimum import optimum_of
from aoi_gym.two_way.system import System, check_system


def zero_wait(system: System, packets: int | None = None) -> Policy:
    """The policy that sends whenever fewer than ``packets`` requests await their updates.

    Args:
        system: The system whose observations the policy will read.
        packets: How many requests to keep active. By default, as many as the system allows.

    Returns:
        A function from observations, shape (n, d), to n values: 1 to send and 0 to idle.

    Raises:
        InputError: ``packets`` is below 1, or more than the system allows.

    Example:
        >>> from aoi_gym import System, evaluate, policies
        >>> system = System(gamma=0.4, mu=0.8, packets=3)
        >>> round(evaluate(system, policies.zero_wait(system, packets=2)).average_age, 3)
        2.859
    """
    check_system(system)
    packets = check_whole("packets", system.packets if packets is None else packets, 1)
    if packets > system.packets:
        raise InputError(
            f"Zero-Wait-{packets} needs {packets} active requests, and the system allows "
            f"{system.packets}: give the system packets={packets}."
        )
    return _KeepActive(system, packets, probability=1.0)


def zero_wait_1(system: System) -> Policy:
    """The paper's Zero-Wait-1: send whenever no request awaits its update.

    Args:
        system: The system whose observations the policy will read.

    Returns:
        A function from observations, shape (n, d), to n values: 1 to send and 0 to idle.

    Raises:
        InputError: ``system`` is not a ``System``.

    Example:
        >>> from aoi_gym import System, evaluate, policies
        >>> system = System(gamma=0.4, mu=0.4)
        >>> round(evaluate(system, policies.zero_wait_1(system)).average_age, 3)
        5.25
    """
    return zero_wait(system, 1)


def zero_wait_2(system: System) -> Policy:
    """The paper's Zero-Wait-2: send whenever fewer than two requests await their updates.

    Args:
        system: The system whose observations the policy will read.

    Returns:
        A function from observations, shape (n, d), to n values: 1 to send and 0 to idle.

    Raises:
        InputError: The system allows only one active request.

    Example:
        >>> from aoi_gym import System, evaluate, policies
        >>> system = System(gamma=0.4, mu=0.8, packets=2)
        >>> round(evaluate(system, policies.zero_wait_2(system)).average_age, 3)
        2.859
    """
    return zero_wait(system, 2)


def wait_1(system: System, beta: int | None = None) -> "ThresholdPolicy":
    """The paper's Wait-1: send once both links are empty and the age is at least ``beta``.

    Args:
        system: The system whose observations the policy will read.
        beta: The threshold β in slots. By default it is ``closed_form.best_beta``, which is the
            best for a linear penalty, with no cap and no request cost.

    Returns:
        A policy, as from ``threshold``.

    Raises:
        InputError: ``beta`` is below 1, or is left out where a link is not geometric.

    Example:
        >>> from aoi_gym import System, policies
        >>> policy = policies.wait_1(System(gamma=0.4, mu=0.1))
        >>> policy.thresholds
        {0: 7}
        >>> policy([[6, 0, 0, 0], [7, 0, 0, 0]])  # the empty system at ages 6 and 7
        array([0., 1.])
    """
    check_system(system)
    if beta is None:
        if system.gamma is None or system.mu is None:
            raise InputError("beta is None, and the best β needs geometric links: give beta.")
        beta = closed_form.best_beta(system.gamma, system.mu)
    return threshold(system, {0: check_whole("beta", beta, 1)})


def random(system: System, probability: float = 0.5) -> Policy:
    """The policy that sends at random, wherever sending is allowed.

    Args:
        system: The system whose observations the policy will read.
        probability: The probability of sending in each such slot.

    Returns:
        A function from observations, shape (n, d), to n probabilities of sending. It draws nothing
        itself.

    Raises:
        InputError: ``probability`` is not from 0 to 1.

    Example:
        >>> from aoi_gym import System, policies
        >>> policy = policies.random(System(gamma=0.4, mu=0.4), probability=0.3)
        >>> policy([[5, 0, 0, 0], [5, 1, 0, 0]])  # empty, and with a request in service
        array([0.3, 0. ])
    """
    check_system(system)
    if not (is_number(probability) and 0 <= probability <= 1):
        raise InputError(f"probability is {probability!r}: give a number from 0 to 1.")
    return _KeepActive(system, system.packets, float(probability))


def threshold(system: System, thresholds: Mapping[int, int | None]) -> "ThresholdPolicy":
    """The policy that sends once the request link is idle and the newest sample is old enough.

    The newest sample is the last update in flight, or if there is none, the one at the sink.

    Args:
        system: The system whose observations the policy will read.
        thresholds: For each number of updates in flight, the least age of the newest sample that
            sends. ``None``, or no entry, is never. Under local information, only the entry for 0
            updates may be given.

    Returns:
        A function from observations, shape (n, d), to n values: 1 to send and 0 to idle. Its
        attribute ``thresholds`` has an entry for each number of updates.

    Raises:
        InputError: A key is not a number of updates with which the system can send, or an age is
            not a whole number of 0 or more.

    Example:
        >>> from aoi_gym import System, evaluate, policies
        >>> system = System(gamma=0.4, mu=0.2, packets=2, age_cap=50)
        >>> policy = policies.threshold(system, {0: 3, 1: 13})
        >>> round(evaluate(system, policy).average_age, 3)
        9.729
    """
    check_system(system)
    if not isinstance(thresholds, Mapping):
        raise InputError(f"thresholds is {thresholds!r}: give a dict, such as {{0: 3, 1: 13}}.")
    count = _threshold_count(system)
    checked: dict[int, int | None] = dict.fromkeys(range(count))
    for updates, age in thresholds.items():
        updates = check_whole("A number of updates in thresholds", updates, 0, count - 1)
        checked[updates] = None if age is None else check_whole(f"thresholds[{updates}]", age, 0)
    return ThresholdPolicy(system, checked)


def best_threshold(system: System) -> "ThresholdPolicy":
    """The best policy with one threshold for each number of updates in flight.

    Where the optimum has that form, this is the optimum. Otherwise each threshold in turn is
    searched until none can be improved alone, so a better set may exist.

    Args:
        system: The system to solve, whose observations the policy will read.

    Returns:
        A policy, as from ``threshold``.

    Raises:
        TooLargeError: The system is past the limits of ``solve``.

    Example:
        >>> from aoi_gym import System, policies
        >>> policies.best_threshold(System(gamma=0.4, mu=0.2, packets=2)).thresholds
        {0: 3, 1: 13}
    """
    check_system(system)
    cache.clear_if_it_may_have_changed(system)
    optimum = optimum_of(system)
    optimal = optimum.solution.thresholds
    # An entry that depends on the slots served is a dict.
    plain = {updates: age for updates, age in optimal.items() if not isinstance(age, dict)}
    if system.information == "full" and plain == optimal and optimum.solution.threshold_form:
        return threshold(system, plain)
    ages = _coordinate_search(optimum.full, _threshold_count(system), plain.get(0))
    return threshold(system, {updates: age for updates, age in enumerate(ages) if age != NEVER})


@dataclass(frozen=True)
class ThresholdPolicy:
    """What ``threshold``, ``wait_1`` and ``best_threshold`` return."""

    system: System
    thresholds: dict[int, int | None]

    def __call__(self, observations: Floats) -> Floats:
        least_ages = [NEVER if age is None else age for age in self.thresholds.values()]
        if self.system.information == "local":
            empty = active_requests(self.system, observations) == 0
            ages = np.asarray(observations)[:, 0]
            return (empty & (ages >= least_ages[0])).astype(float)
        states = states_of(self.system, observations)
        # With K updates in flight there is no room to send.
        by_updates = np.array([*least_ages, NEVER])
        old_enough = newest_age(states) >= by_updates[states[:, UPDATES]]
        return (old_enough & (states[:, REQUESTS] == 0)).astype(float)


@dataclass(frozen=True)
class _KeepActive:
    """Sends with ``probability`` while fewer than ``packets`` requests are active."""

    system: System
    packets: int
    probability: float

    def __call__(self, observations: Floats) -> Floats:
        return self.probability * (active_requests(self.system, observations) < self.packets)


def _threshold_count(system: System) -> int:
    """A local controller cannot count the updates in flight, so it has one threshold."""
    return system.packets if system.information == "full" else 1


def _coordinate_search(optimum: CompactOptimum, count: int, first: int | None) -> list[int]:
    """Improve the first ``count`` thresholds one at a time, until none moves.

    The search starts from ``first`` in the empty system, and from never sending in any other.
    """
    ages = [NEVER] * optimum.model.system.packets
    if first is not None:
        ages[0] = first

    @functools.cache
    def cost(thresholds: tuple[int, ...]) -> float:
        exact = threshold_averages(optimum.model, list(thresholds)).cost
        # Rounded, so that noise in the last digits moves no threshold.
        return float(f"{exact:.11g}")

    def cost_with(updates: int, age: int) -> float:
        return cost((*ages[:updates], age, *ages[updates + 1 :]))

    previous = None
    while ages != previous:
        previous = list(ages)
        for updates in reversed(range(count)):
            # An update can have age 0, and the sink cannot.
            candidates = range(0 if updates else 1, len(optimum.advantage))
            ages[updates] = _line_search(
                functools.partial(cost_with, updates), ages[updates], candidates
            )
    return ages


def _line_search(cost: Callable[[int], float], start: int, candidates: range) -> int:
    """Scan coarsely, then step downhill by ever smaller steps. A tie keeps the current age."""
    indices = np.unique(np.geomspace(1, len(candidates), 16).astype(int)) - 1
    coarse = [candidates[index] for index in indices]
    best = min([start, *coarse, NEVER], key=cost)
    if best == NEVER:
        return best
    step = best // 4 + 1
    while step:
        neighbours = [age for age in (best - step, best + step) if age in candidates]
        lowest = min([best, *neighbours], key=cost)
        if lowest == best:
            step //= 2
        best = lowest
    return best
