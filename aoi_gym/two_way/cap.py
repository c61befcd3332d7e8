"""How much of the age a cap hides, and which cap is enough."""

import math
import warnings
from bisect import bisect_left

from aoi_gym.errors import CapWarning, InputError
from aoi_gym.solution import Averages, Solution
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.compact import optimise
from aoi_gym.two_way.system import MAX_CAP, System, cost_is_age, with_fields

_STEP = 10


def sufficient_cap(system: System) -> int:
    """A round cap, near the least, that hides under 0.1% of the optimal age and cost."""
    true = _optimum(system, None)
    if math.isinf(true.age):
        raise InputError(
            f"Never sending is optimal ({system}), so no cap is enough: lower request_cost, "
            "or give a cap."
        )

    def enough(cap: int) -> bool:
        return _hidden(_optimum(system, cap), true) < 0.001

    high = _STEP
    while high < MAX_CAP // 2 and not enough(high):
        high *= 2
    step = max(_STEP, high // 16)
    caps = range(step, high + 1, step)
    return caps[bisect_left(caps, True, lo=len(caps) // 2, hi=len(caps) - 1, key=enough)]


def warn_if_cap_hides(solution: Solution) -> None:
    system = solution.system
    advice = cap_advice(system, Averages.of(solution) if system.information == "full" else None)
    if advice:
        warnings.warn(advice, CapWarning, stacklevel=3)


def cap_advice(system: System, capped: Averages | None = None) -> str | None:
    """What to tell the user if the cap hides over 1%, judged by the full-information optimum."""
    if system.age_cap is None:
        return None
    try:
        capped = capped or _optimum(system, system.age_cap)
        if capped.age >= 0.99 * _closed_form_bound(system):
            return None
        true = _optimum(system, None)
        hidden = _hidden(capped, true)
        if hidden <= 0.01 or math.isinf(true.age):
            return None
        enough = sufficient_cap(system)
    except InputError:
        # The uncapped system is too large or has no finite cost, so there is nothing to compare.
        return None
    effect = f"hides {hidden:.1%} of the optimal age"
    if not cost_is_age(system):
        effect = f"moves the optimum's age or cost by {hidden:.1%}"
    return (
        f"The age cap of {system.age_cap} {effect}. "
        f"A cap of {enough} is enough: it hides under 0.1%."
    )


def _closed_form_bound(system: System) -> float:
    """An age that the uncapped optimum does not pass, which often saves solving for it."""
    gamma, mu = system.gamma, system.mu
    if gamma is None or mu is None or not cost_is_age(system):
        return math.inf
    waiting = closed_form.wait_1(gamma, mu, closed_form.best_beta(gamma, mu))
    return min(waiting, closed_form.zero_wait_2(gamma, mu)) if system.packets > 1 else waiting


def _optimum(system: System, cap: int | None) -> Averages:
    full = with_fields(system, age_cap=cap, information="full")
    return optimise(full, far_thresholds=False).averages


def _hidden(capped: Averages, true: Averages) -> float:
    cost = (true.cost - capped.cost) / abs(true.cost) if abs(true.cost) > 1e-12 else 0
    return max(abs(1 - capped.age / true.age), cost)
