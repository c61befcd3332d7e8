"""What the built-in models share: ages that clip at a cap, and checks on their fields."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, check_rate, check_whole, is_number
from aoi_gym.mdp.model import Model
from aoi_gym.two_way.delay import as_delay
from aoi_gym.two_way.system import MAX_CAP, MAX_PACKETS

Check = Callable[[str, Any], Any]


class AgeModel(Model):
    """A ``Model`` with an age of information that clips at a cap.

    Its results include the mean age and whether a policy can stall, and a ``CapWarning`` says if
    the cap hides over 1% of the optimal age. Make ``age_cap`` a dataclass field, so that higher
    caps can be tried.

    Attributes:
        age_cap: The highest age. The model's ``step`` must clip each age there.

    Example:
        >>> from dataclasses import dataclass
        >>> import aoi_gym
        >>> @dataclass(frozen=True)
        ... class Lossy(aoi_gym.models.AgeModel):
        ...     age_cap: int = 40
        ...     actions = ("idle", "send")
        ...
        ...     def start(self):
        ...         return 1
        ...
        ...     def step(self, age, action, chance):
        ...         arrived = action == 1 and chance.flip(0.5)
        ...         return 1 if arrived else min(age + 1, self.age_cap), age
        >>> round(aoi_gym.solve(Lossy()).average_age, 4)
        2.0
    """

    age_cap: int

    def ages(self, observations: Floats) -> Floats:
        """The ages at the sink. By default there is one, the observation's first entry.

        Args:
            observations: Shape (n, d).

        Returns:
            Shape (n, sources): whole numbers from 0 to ``age_cap``.
        """
        return observations[:, :1]

    def _check(self, **checks: Check) -> None:
        """Check these fields and the cap, and store each in its one hashable spelling."""
        for name, check in (checks | {"age_cap": whole(MAX_CAP)}).items():
            object.__setattr__(self, name, check(name, getattr(self, name)))


rate, law = check_rate, as_delay


def probability(name: str, value: Any) -> float:
    if not (is_number(value) and 0 <= value <= 1):
        raise InputError(f"{name} is {value!r}: give a probability from 0 to 1.")
    return float(value)


def amount(name: str, value: Any) -> float:
    if not (is_number(value) and 0 <= value < math.inf):
        raise InputError(f"{name} is {value!r}: give a number of 0 or more.")
    return float(value)


def whole(most: int = MAX_PACKETS) -> Check:
    return lambda name, value: check_whole(name, value, 1, most)


def each(check: Check, things: str, count: int | None = None) -> Check:
    """A tuple with one checked entry for each of some ``things``."""

    def check_all(name: str, values: Any) -> tuple[Any, ...]:
        listed = isinstance(values, list | tuple) or np.ndim(values) == 1
        if not listed or len(values) != (count or len(values) or 1):
            wanted = f"the {count} {things}" if count else f"the {things}"
            raise InputError(f"{name} is {values!r:.60}: give a number for each of {wanted}.")
        return tuple(check(f"{name}[{place}]", value) for place, value in enumerate(values))

    return check_all
