"""How much of the age or the penalty a cap hides, and which cap is enough.

Both are judged by the full-information optimum with and without the cap. Where those would take
too long to find, a copy of the system with longer slots stands in.
"""

import math
import warnings
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from aoi_gym.errors import CapWarning, InputError, TooLargeError
from aoi_gym.solution import Averages, Solution
from aoi_gym.two_way.delay import Delay
from aoi_gym.two_way.dynamics.slot import AGE_CEILING
from aoi_gym.two_way.solvers.compact import optimise
from aoi_gym.two_way.system import MAX_CAP, System, cost_is_age, with_fields
from aoi_gym.two_way.tails import TooFastError

_STEP = 10
# The most operations in a sweep, for solving in about a second and in a few milliseconds.
_WORK, _QUICK_WORK = 50_000_000, 500_000
# What a cap found with longer slots is multiplied by, to be on the safe side.
_SAFETY = 1.25

Answer = TypeVar("Answer")


def sufficient_cap(system: System) -> int:
    """A round cap, near the least, that keeps the penalty and hides under 0.1% of the optimum."""

    def least(judge: _Judge) -> int:
        if math.isinf(judge.true.age):
            raise InputError(
                f"Never sending is optimal ({system}), so no cap is enough: lower request_cost, "
                "or give a cap."
            )
        return judge.least_cap()

    cap = _ask(system, _WORK, least)
    if cap > MAX_CAP:
        raise _no_cap_is_enough(system)
    return cap


def warn_if_cap_hides(solution: Solution) -> None:
    system = solution.system
    advice = cap_advice(system, Averages.of(solution) if system.information == "full" else None)
    if advice:
        warnings.warn(advice, CapWarning, stacklevel=3)


def cap_advice(system: System, capped: Averages | None = None) -> str | None:
    """What to tell the user if the cap erases the penalty or hides over 1% of the optimum."""
    return _advice(system, _WORK, capped)


def quick_cap_advice(system: System) -> str | None:
    """``cap_advice`` within a fraction of a second, however large the system is."""
    return _advice(system, _QUICK_WORK, None)


def _advice(system: System, work: int, capped: Averages | None) -> str | None:
    cap = system.age_cap
    if cap is None or (cost_is_age(system) and cap >= _ample_cap(system)):
        return None
    try:
        return _ask(system, work, lambda judge: judge.advice(cap, capped))
    except TooFastError:
        return (
            f"The age cap of {cap} decides the cost: with no cap the penalty grows too fast for "
            "a finite average that can be computed."
        )
    except InputError:
        # The penalty is a function that is not meant for ages past the cap.
        return None


def _ample_cap(system: System) -> float:
    """A cap that hides under 1% of the plain age, known without solving."""
    laws = system.request_law, system.update_law
    return sum(6 / law.rate if law.rate else 3 * len(law.probabilities) for law in laws)


def _ask(system: System, work: int, question: Callable[["_Judge"], Answer]) -> Answer:
    """The answer of the truest copy of the system that can be solved within ``work``."""
    system = with_fields(system, age_cap=None, information="full")
    # Requests past the second lower the age a little, and cost the solver much.
    fewer = with_fields(system, packets=min(system.packets, 2))
    for copy in _Copy(system, 1, work), *(_Copy(fewer, 2**n, work) for n in range(31)):
        with suppress(TooLargeError):
            return question(_Judge(copy, copy.optimum(None), exact=copy == _Copy(system, 1, work)))
    raise _no_cap_is_enough(system)


def _no_cap_is_enough(system: System) -> TooLargeError:
    return TooLargeError(
        f"The system ({system}) needs a cap past the limit of {MAX_CAP:,}: use longer slots."
    )


@dataclass(frozen=True)
class _Copy:
    """An uncapped system, in slots that are ``scale`` times as long."""

    system: System
    scale: int
    work: int

    def optimum(self, cap: int | None) -> Averages:
        """In the system's own slots."""
        system, scale = with_fields(self.system, age_cap=cap), self.scale
        if scale > 1:
            fine = system
            system = System(
                packets=fine.packets,
                age_cap=cap and math.ceil(cap / scale),
                request_delay=_rounded_up(fine.request_law, scale),
                update_delay=_rounded_up(fine.update_law, scale),
                penalty=lambda ages: fine.penalty_at(ages * scale),
                request_cost=fine.request_cost / scale,
            )
        cost, age, rate = optimise(system, far_thresholds=False, work=self.work).averages
        return Averages(cost, min(age * scale, cap or math.inf), rate / scale)


def _rounded_up(law: Delay, scale: int) -> Delay:
    if law.rate:
        return Delay.geometric(1 - (1 - law.rate) ** scale)
    table = law.probabilities
    return Delay.table(np.add.reduceat(table, np.arange(0, len(table), scale)))


@dataclass(frozen=True)
class _Judge:
    """Holds caps to ``true``, the optimum of a copy with no cap."""

    copy: _Copy
    true: Averages
    exact: bool

    def erases(self, cap: int) -> bool:
        """Whether never sending costs no more than the true optimum, only because of the cap."""
        first, at_cap, last = self.copy.system.penalty_at([1, cap, AGE_CEILING])
        return at_cap < last and at_cap <= max(first, self.true.cost + 1e-9 * abs(self.true.cost))

    def hidden(self, capped: Averages) -> float:
        """The share by which a capped optimum misses the age or the cost."""
        system, true = self.copy.system, self.true
        # Only bounded delays allow a cost of 0, which rounding can miss by a hair.
        noise = 1e-11 if (system.gamma or 1) == (system.mu or 1) == 1 else 1e-250
        cost = (true.cost - capped.cost) / abs(true.cost) if abs(true.cost) > noise else 0
        return cost if math.isinf(true.age) else max(abs(1 - capped.age / true.age), cost)

    def least_cap(self) -> int:
        """Past ``MAX_CAP`` if none is enough."""

        def enough(cap: int) -> bool:
            cap = min(cap, MAX_CAP)
            return not self.erases(cap) and self.hidden(self.copy.optimum(cap)) < 0.001

        high = _STEP
        while not enough(high):
            if high >= MAX_CAP:
                return MAX_CAP + 1
            high *= 2
        step = max(_STEP, high // 16)
        caps = range(step, high + 1, step)
        cap = caps[bisect_left(caps, True, lo=len(caps) // 2, hi=len(caps) - 1, key=enough)]
        return min(cap if self.exact else step * math.ceil(_SAFETY * cap / step), MAX_CAP)

    def advice(self, cap: int, capped: Averages | None) -> str | None:
        if self.erases(cap) and not cost_is_age(self.copy.system):
            effect = "hides the penalty's rise, so that never sending looks as good as the optimum"
        else:
            hidden = self.hidden(capped if capped and self.exact else self.copy.optimum(cap))
            if hidden <= 0.01:
                return None
            share = f"{hidden:.1%}" if self.exact else f"about {hidden:.0%}"
            effect = f"moves the optimum's age or cost by {share}"
            if cost_is_age(self.copy.system):
                effect = f"hides {share} of the optimal age"
        enough = self.least_cap()
        if enough > MAX_CAP:
            return f"The age cap of {cap} {effect}. Use no cap, or longer slots."
        return f"The age cap of {cap} {effect}. A cap of {enough} is enough: it hides under 0.1%."
