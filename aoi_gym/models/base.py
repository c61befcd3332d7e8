"""What the built-in models share: ages that clip at a cap, and checks on their fields."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, check_rate, check_whole, is_number
from aoi_gym.mdp.definition.model import Model
from aoi_gym.two_way.system import MAX_CAP, MAX_PACKETS

# From a field's name and value to the value to store. It raises InputError for a bad one.
Check = Callable[[str, Any], Any]


class AgeModel(Model):
    """A ``Model`` with an age of information that clips at a cap.

    Its results include the mean age and whether a policy can stall, and a ``CapWarning`` says if
    the cap hides over 1% of the optimal age or cost. Make ``age_cap`` a dataclass field, so that
    higher caps can be tried.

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


def check_fields(model: Model, **checks: Check) -> None:
    """Check these fields of a frozen dataclass, and an ``AgeModel``'s cap.

    Each is then stored in its one hashable form, such as a tuple for a list.
    """
    if isinstance(model, AgeModel):
        checks["age_cap"] = whole(MAX_CAP)
    for name, check in checks.items():
        object.__setattr__(model, name, check(name, getattr(model, name)))


def rate(name: str, value: Any) -> float:
    """A probability above 0."""
    return check_rate(name, value)


def probability(name: str, value: Any) -> float:
    """A probability, which may be 0."""
    if not (is_number(value) and 0 <= value <= 1):
        raise InputError(f"{name} is {value!r}: give a probability from 0 to 1.")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    """A finite number of 0 or more, such as a price or a weight."""
    if not (is_number(value) and 0 <= value < math.inf):
        raise InputError(f"{name} is {value!r}: give a number of 0 or more.")
    return float(value)


def whole(most: int = MAX_PACKETS, least: int = 1) -> Check:
    """The check for a whole number from ``least`` to ``most``."""
    return lambda name, value: check_whole(name, value, least, most)


def tuple_of(check: Check, one_for_each: str, count: int | None = None) -> Check:
    """The check for a tuple whose entries each pass ``check``.

    Args:
        check: The check for one entry.
        one_for_each: What the entries stand for, such as "sources", for the error message.
        count: How many entries there must be. By default, one or more.
    """

    def check_tuple(name: str, values: Any) -> tuple[Any, ...]:
        is_sequence = isinstance(values, list | tuple) or np.ndim(values) == 1
        length = len(values) if is_sequence else 0
        if length == 0 or (count is not None and length != count):
            wanted = f"the {count} {one_for_each}" if count else f"the {one_for_each}"
            raise InputError(f"{name} is {values!r:.60}: give a number for each of {wanted}.")
        return tuple(check(f"{name}[{index}]", value) for index, value in enumerate(values))

    return check_tuple
