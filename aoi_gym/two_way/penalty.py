"""What a slot costs as a function of the age."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, check_whole

# A name such as "exp:0.1", the costs at ages 1, 2, …, or a function of an array of ages.
Penalty = str | Sequence[float] | Callable[[Any], Any]

_FORMS = "'linear', 'quadratic', 'exp:RATE', 'deadline:SLOTS', a list such as 0,1,3, or a function"
_MAX_DEADLINE = 10**6
# A function is checked at once up to this age. The solver checks every age that it uses.
_CHECKED_AGES = 1000


def as_penalty(value: Any, age_cap: int | None) -> Penalty:
    """Check a penalty and return its one hashable spelling."""
    if isinstance(value, str) and "," not in value:
        return _checked_name(value)
    if callable(value):
        penalty = value
        last_age = _CHECKED_AGES
    else:
        penalty = _checked_list(value.split(",") if isinstance(value, str) else value)
        last_age = len(penalty)
    last_age = min(last_age, age_cap or last_age)
    check_rising(apply_penalty(penalty, np.arange(1, last_age + 1)))
    return penalty


def apply_penalty(penalty: Penalty, ages: Any) -> Floats:
    """The penalty at each of an array of ages, all 1 or more. An overflow gives infinity."""
    ages = np.asarray(ages, dtype=float)
    with np.errstate(over="ignore"):
        if callable(penalty):
            return _apply_function(penalty, ages)
        if not isinstance(penalty, str):
            entries = np.minimum(ages, len(penalty)).astype(int) - 1
            return np.asarray(penalty)[entries]
        name, _, parameter = penalty.partition(":")
        if name == "exp":
            return np.exp(float(parameter) * ages)
        if name == "deadline":
            return (ages > int(parameter)).astype(float)
        if name == "quadratic":
            return ages**2
        return ages


def check_rising(penalties: Floats, first_age: int = 1) -> None:
    """Refuse penalties, given at each age from ``first_age``, that fall by more than rounding."""
    earlier = penalties[:-1]
    # A product and not a difference, since a penalty may be infinite.
    least_allowed = earlier * (1 - 1e-12 * np.sign(earlier))
    falls = np.flatnonzero(penalties[1:] < least_allowed)
    if falls.size:
        index = int(falls[0])
        age = first_age + index
        raise InputError(
            f"penalty falls from {penalties[index]:g} at age {age} to {penalties[index + 1]:g} at "
            f"age {age + 1}: give a non-decreasing one."
        )


def _apply_function(function: Callable[[Any], Any], ages: Floats) -> Floats:
    try:
        # A copy, in case the function changes its argument.
        values = np.asarray(function(ages.copy()), dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"penalty failed on an array of ages ({error}): write it with NumPy operations."
        ) from error
    if values.shape != ages.shape:
        raise InputError(
            f"penalty returned shape {values.shape} for ages of shape {ages.shape}: "
            "return one value for each age."
        )
    bad = np.isnan(values) | np.isneginf(values)
    if bad.any():
        raise InputError(
            f"penalty is {values[bad][0]} at age {ages[bad][0]:g}: return a number for every age."
        )
    return values


def _checked_list(entries: Any) -> tuple[float, ...]:
    try:
        penalties = tuple(float(entry) for entry in entries)
    except (TypeError, ValueError):
        raise InputError(f"penalty is {entries!r:.60}: give {_FORMS}.") from None
    if not penalties or not all(map(math.isfinite, penalties)):
        raise InputError(f"penalty is {penalties!r:.60}: give one or more finite numbers.")
    return penalties


def _checked_name(text: str) -> str:
    if text in ("linear", "quadratic"):
        return text
    unknown = InputError(f"penalty is {text!r}: give {_FORMS}.")
    name, _, parameter = text.partition(":")
    try:
        number = float(parameter)
    except ValueError:
        raise unknown from None
    if name == "deadline":
        return f"deadline:{check_whole('The deadline in the penalty', number, 0, _MAX_DEADLINE)}"
    if name == "exp":
        if not 0 < number < math.inf:
            raise InputError(f"penalty is {text!r}: give a rate above 0, as in 'exp:0.1'.")
        return f"exp:{number!r}"
    raise unknown
