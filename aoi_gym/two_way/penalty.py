"""What a slot costs as a function of the age."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, check_whole

Penalty = str | Sequence[float] | Callable[[Any], Any]

_FORMS = "'linear', 'quadratic', 'exp:RATE', 'deadline:SLOTS', a list such as 0,1,3, or a function"


def as_penalty(value: Any, age_cap: int | None) -> Penalty:
    """Check a penalty and return its one hashable spelling."""
    if isinstance(value, str) and "," not in value:
        return _parse(value)
    value = value.split(",") if isinstance(value, str) else value
    if not callable(value):
        try:
            value = tuple(float(entry) for entry in value)
        except (TypeError, ValueError):
            raise InputError(f"penalty is {value!r:.60}: give {_FORMS}.") from None
        if not value or not all(map(math.isfinite, value)):
            raise InputError(f"penalty is {value!r:.60}: give one or more finite numbers.")
    longest = len(value) if isinstance(value, tuple) else 1000
    check_rising(apply_penalty(value, np.arange(1, min(age_cap or longest, longest) + 1)))
    return value


def apply_penalty(penalty: Penalty, ages: Any) -> Floats:
    """The penalty at each of an array of ages, all 1 or more. An overflow gives infinity."""
    ages = np.asarray(ages, dtype=float)
    with np.errstate(over="ignore"):
        if callable(penalty):
            return _call(penalty, ages)
        if not isinstance(penalty, str):
            return np.asarray(penalty)[np.minimum(ages, len(penalty)).astype(int) - 1]
        kind, _, number = penalty.partition(":")
        if kind == "exp":
            return np.exp(float(number) * ages)
        if kind == "deadline":
            return (ages > int(number)).astype(float)
        return ages**2 if kind == "quadratic" else ages


def check_rising(values: Floats, first_age: int = 1) -> None:
    """Refuse penalties, given at each age from ``first_age``, that fall anywhere."""
    falls = np.flatnonzero(values[1:] < values[:-1] * (1 - 1e-12 * np.sign(values[:-1])))
    if falls.size:
        place = int(falls[0])
        age = first_age + place
        raise InputError(
            f"penalty falls from {values[place]:g} at age {age} to {values[place + 1]:g} at age "
            f"{age + 1}: give a non-decreasing one."
        )


def _call(function: Callable[[Any], Any], ages: Floats) -> Floats:
    try:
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


def _parse(text: str) -> str:
    if text in ("linear", "quadratic"):
        return text
    kind, _, rest = text.partition(":")
    try:
        number = float(rest)
    except ValueError:
        kind = ""
    if kind == "deadline":
        return f"deadline:{check_whole('The deadline in the penalty', number, 0, 10**6)}"
    if kind != "exp":
        raise InputError(f"penalty is {text!r}: give {_FORMS}.")
    if not 0 < number < math.inf:
        raise InputError(f"penalty is {text!r}: give a rate above 0, as in 'exp:0.1'.")
    return f"exp:{number!r}"
