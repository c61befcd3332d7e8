"""The errors and warnings that users meet, and the checks that raise them."""

import math
from collections.abc import Iterable
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A value or file cannot be used. The message names it and says what to change."""


class TooLargeError(InputError):
    """The problem is past a stated limit."""


class NotApplicableError(InputError):
    """An agent is not made for this problem. A benchmark shows that, and counts no failure."""


class UnknownFieldError(InputError, TypeError):
    """Libraries probe an env with keywords, and look for Python's own error and its words."""

    @classmethod
    def of(cls, owner: str, name: str, fields: Iterable[str]) -> "UnknownFieldError":
        return cls(
            f"{owner} got an unexpected keyword argument {name!r}. {name!r} is not a field of it: "
            f"use {', '.join(fields) or 'none'}."
        )


class ConvergenceError(RuntimeError):
    """A solver stopped before its bounds met."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


class AoIWarning(UserWarning):
    """A result needs care in reading."""


class CapWarning(AoIWarning):
    """The age cap erases the penalty, or hides more than 1% of the optimal age or cost."""


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_rate(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value <= 1):
        raise InputError(f"{name} is {value!r}: give a probability above 0 and at most 1.")
    return float(value)


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = is_number(value) and (isinstance(value, Integral) or float(value).is_integer())
    if not whole or value < least:
        raise InputError(f"{name} is {value!r}: give a whole number of at least {least}.")
    if value > most:
        raise TooLargeError(f"{name} is {value!r}: give a whole number of at most {most:,}.")
    return int(value)


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtraError(
                f"{purpose} needs {module}, from the extra '{extra}': "
                f'install aoi-gym again with that extra, as by pip install ".[{extra}]" in a clone.'
            )
