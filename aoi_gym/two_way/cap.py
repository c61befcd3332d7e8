"""How much of the age or the penalty a cap hides, and which cap is enough.

A cap can mislead in two ways. It *hides* part of the optimum, since ages past it count as the cap.
Or it *erases* the penalty: the cost at the cap is so low that never sending looks optimal.

Both are judged by solving for the full-information optimum with and without the cap. Where that
would take too long, a copy of the system with longer slots is solved in its place.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

import numpy as np

from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.solution import Averages
from aoi_gym.two_way.delay import Delay
from aoi_gym.two_way.dynamics.slot import AGE_CEILING
from aoi_gym.two_way.solvers.compact import optimise
from aoi_gym.two_way.system import MAX_CAP, System, cost_is_age, with_fields
from aoi_gym.two_way.tails import TooFastError

# A cap that hides more than the first share gets a warning, and one under the second is enough.
_WARNING_SHARE = 0.01
_ENOUGH_SHARE = 0.001
# A suggested cap is a multiple of this, or for a large cap of a multiple of it.
_ROUND_CAP = 10
# The most operations in a sweep, for solving in about a second, and in a few milliseconds.
_WORK = 50_000_000
_QUICK_WORK = 500_000
# What a cap found on a copy is multiplied by, to be on the safe side.
_SAFETY = 1.25

Answer = TypeVar("Answer")


def sufficient_cap(system: System) -> int:
    """A round cap, near the least, that keeps the penalty and hides under 0.1% of the optimum."""

    def least_cap(study: _CapStudy) -> int:
        if math.isinf(study.uncapped.age):
            raise InputError(
                f"Never sending is optimal ({system}), so no cap is enough: lower request_cost, "
                "or give a cap."
            )
        return study.least_cap()

    cap = _from_closest_study(system, _WORK, least_cap)
    if cap > MAX_CAP:
        raise _no_cap_is_enough(system)
    return cap


def cap_advice(system: System, capped: Averages | None = None) -> str | None:
    """What to tell the user if the cap erases the penalty or hides over 1% of the optimum.

    ``capped`` is the system's optimum under full information, if that is known already.
    """
    return _advice(system, _WORK, capped)


def quick_cap_advice(system: System) -> str | None:
    """``cap_advice`` within a fraction of a second, however large the system is."""
    return _advice(system, _QUICK_WORK, None)


def _advice(system: System, max_work: int, capped: Averages | None) -> str | None:
    cap = system.age_cap
    if cap is None or (cost_is_age(system) and cap >= _ample_cap(system)):
        return None
    try:
        return _from_closest_study(system, max_work, lambda study: study.advice(cap, capped))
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
    delays = system.request_law, system.update_law
    return sum(6 / delay.rate if delay.rate else 3 * len(delay.probabilities) for delay in delays)


class _CapStudy:
    """Solves one system under any cap, and compares that with its optimum under none.

    A method raises ``TooLargeError`` if a sweep would take more than ``max_work``.

    Args:
        system: A system with no cap and with full information.
        max_work: The most operations in a sweep.
        scale: It is solved in slots this many times as long. Caps and results are in its own.
        exact: Whether this is the user's system, in its own slots.
    """

    def __init__(self, system: System, max_work: int, *, scale: int, exact: bool) -> None:
        self.system = system
        self.max_work = max_work
        self.scale = scale
        self.exact = exact

    @cached_property
    def uncapped(self) -> Averages:
        """The true optimum."""
        return self.optimum(None)

    def optimum(self, cap: int | None) -> Averages:
        """The optimum under a cap."""
        system = with_fields(self.system, age_cap=cap)
        if self.scale > 1:
            system = _in_longer_slots(system, self.scale)
        averages = optimise(system, far_thresholds=False, max_work=self.max_work).averages
        return Averages(
            cost=averages.cost,
            age=min(averages.age * self.scale, cap or math.inf),
            request_rate=averages.request_rate / self.scale,
        )

    def erases(self, cap: int) -> bool:
        """Whether never sending costs no more than the true optimum, only because of the cap."""
        optimal_cost = self.uncapped.cost + 1e-9 * abs(self.uncapped.cost)
        first, at_cap, last = self.system.penalty_at([1, cap, AGE_CEILING])
        return at_cap < last and at_cap <= max(first, optimal_cost)

    def hidden_share(self, capped: Averages) -> float:
        """The share by which a capped optimum misses the true age or cost, whichever is more."""
        true = self.uncapped
        cost_share = 0.0
        # A smaller cost is 0, or is near to underflow.
        if abs(true.cost) > 1e-250:
            cost_share = (true.cost - capped.cost) / abs(true.cost)
        if math.isinf(true.age):
            return cost_share
        return max(abs(1 - capped.age / true.age), cost_share)

    def is_enough(self, cap: int) -> bool:
        cap = min(cap, MAX_CAP)
        return not self.erases(cap) and self.hidden_share(self.optimum(cap)) < _ENOUGH_SHARE

    def least_cap(self) -> int:
        """A round cap, near the least that is enough. It is past ``MAX_CAP`` if none is."""
        ceiling = _ROUND_CAP
        while not self.is_enough(ceiling):
            if ceiling >= MAX_CAP:
                return MAX_CAP + 1
            ceiling *= 2
        # The ceiling is enough and half of it is not, so bisect between the two.
        step = max(_ROUND_CAP, ceiling // 16)
        caps = range(step, ceiling + 1, step)
        cap = caps[bisect_left(caps, True, lo=len(caps) // 2, hi=len(caps) - 1, key=self.is_enough)]
        if not self.exact:
            cap = step * math.ceil(_SAFETY * cap / step)
        return min(cap, MAX_CAP)

    def advice(self, cap: int, capped: Averages | None) -> str | None:
        """As for ``cap_advice``."""
        effect = self._effect(cap, capped)
        if effect is None:
            return None
        enough = self.least_cap()
        if enough > MAX_CAP:
            return f"The age cap of {cap} {effect}. Use no cap, or longer slots."
        return f"The age cap of {cap} {effect}. A cap of {enough} is enough: it hides under 0.1%."

    def _effect(self, cap: int, capped: Averages | None) -> str | None:
        """What the cap does, in words, or None if it does too little to mention."""
        if self.erases(cap) and not cost_is_age(self.system):
            return "hides the penalty's rise, so that never sending looks as good as the optimum"
        # A copy must be compared with itself, since it differs from the system under any cap.
        if capped is None or not self.exact:
            capped = self.optimum(cap)
        hidden = self.hidden_share(capped)
        if hidden <= _WARNING_SHARE:
            return None
        share = f"{hidden:.1%}" if self.exact else f"about {hidden:.0%}"
        if cost_is_age(self.system):
            return f"hides {share} of the optimal age"
        return f"moves the optimum's age or cost by {share}"


def _from_closest_study(
    system: System, max_work: int, question: Callable[[_CapStudy], Answer]
) -> Answer:
    """Put a question to the closest copy of the system that can answer within ``max_work``."""
    system = with_fields(system, age_cap=None, information="full")
    for study in _studies(system, max_work):
        with suppress(TooLargeError):
            return question(study)
    raise _no_cap_is_enough(system)


def _studies(system: System, max_work: int) -> Iterator[_CapStudy]:
    """The system itself, and then ever cheaper and rougher copies."""
    yield _CapStudy(system, max_work, scale=1, exact=True)
    # Requests past the second lower the age a little, and cost the solver much.
    if system.packets > 2:
        system = with_fields(system, packets=2)
        yield _CapStudy(system, max_work, scale=1, exact=False)
    for doublings in range(1, 31):
        yield _CapStudy(system, max_work, scale=2**doublings, exact=False)


def _in_longer_slots(system: System, scale: int) -> System:
    """A copy in which one slot stands for ``scale``. Delays and the cap are rounded up."""
    return System(
        packets=system.packets,
        age_cap=math.ceil(system.age_cap / scale) if system.age_cap else None,
        request_delay=_delay_in_longer_slots(system.request_law, scale),
        update_delay=_delay_in_longer_slots(system.update_law, scale),
        penalty=lambda ages: system.penalty_at(ages * scale),
        request_cost=system.request_cost / scale,
    )


def _delay_in_longer_slots(delay: Delay, scale: int) -> Delay:
    if delay.rate:
        return Delay.geometric(1 - (1 - delay.rate) ** scale)
    group_starts = np.arange(0, len(delay.probabilities), scale)
    return Delay.table(np.add.reduceat(delay.probabilities, group_starts))


def _no_cap_is_enough(system: System) -> TooLargeError:
    return TooLargeError(
        f"The system ({system}) needs a cap past the limit of {MAX_CAP:,}: use longer slots."
    )
