"""The errors and warnings that users meet, and the checks that raise them."""

import math
from collections.abc import Callable, Iterable
from functools import wraps
from importlib.util import find_spec
from numbers import Integral, Real
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class InputError(ValueError):
    """A value or file cannot be used. The message names it and says what to change.

    On the command line it is one line on standard error, and exit code 2.

    Example:
        >>> import aoi_gym
        >>> try:
        ...     aoi_gym.System(gamma=1.5, mu=0.4)
        ... except aoi_gym.InputError as error:
        ...     print(error)
        gamma is 1.5: give a probability above 0 and at most 1.
    """


class TooLargeError(InputError):
    """A problem or a file is past one of the limits in ``docs/limits.md``.

    Example:
        >>> import aoi_gym
        >>> try:
        ...     aoi_gym.System(gamma=0.4, mu=0.4, packets=100)
        ... except aoi_gym.TooLargeError as error:
        ...     print(error)
        packets is 100: give a whole number of at most 64.
    """


class NotApplicableError(InputError):
    """Raise this in your agent if it is not made for the task's problem.

    A benchmark then shows "does not apply" for that scenario, and counts no failure.

    Example:
        >>> import aoi_gym
        >>> def my_agent(task):
        ...     raise aoi_gym.NotApplicableError("This agent needs three actions.")
        >>> try:
        ...     aoi_gym.train(aoi_gym.System(gamma=0.8, mu=0.8), my_agent)
        ... except aoi_gym.NotApplicableError as error:
        ...     print(error)
        This agent needs three actions.
    """


class UnknownFieldError(InputError, TypeError):
    """A keyword names no field of a system or a model.

    Some libraries try an env with a keyword, and go on without it if they get Python's own error.
    So this is a ``TypeError`` too, and has Python's words.
    """

    @classmethod
    def of(cls, owner: str, name: str, fields: Iterable[str]) -> "UnknownFieldError":
        """The error for the keyword ``name`` of the class ``owner``, which has ``fields``."""
        return cls(
            f"{owner} got an unexpected keyword argument {name!r}. {name!r} is not a field of it: "
            f"use {', '.join(fields) or 'none'}."
        )


class ConvergenceError(RuntimeError):
    """A solver could not reach the accuracy that it promises, so it gives no figure.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=0.4, mu=0.4, age_cap=30)
        >>> try:
        ...     aoi_gym.solve(system, "rvi", max_iterations=2)
        ... except aoi_gym.ConvergenceError:
        ...     print("Two iterations are too few.")
        Two iterations are too few.
    """


class NoOptimumError(InputError):
    """The least total cost of a problem is not finite, or does not exist."""


# What a solver raises for a sound problem that is past what it can do, or has no optimum.
REFUSALS = TooLargeError, ConvergenceError, NoOptimumError


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


class AoIWarning(UserWarning):
    """A result needs care in reading. All of this package's warnings derive from this class.

    Example:
        To turn them into errors:

        >>> import warnings
        >>> import aoi_gym
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", aoi_gym.AoIWarning)
        ...     try:
        ...         aoi_gym.solve(aoi_gym.System(gamma=0.4, mu=0.4, age_cap=5))
        ...     except aoi_gym.AoIWarning as warning:
        ...         print(warning)
        The age cap of 5 ...
    """


class CapWarning(AoIWarning):
    """The age cap, at which all ages are clipped, changes the answer.

    Either it erases the penalty, or it hides more than 1% of the optimal age or cost. Raise the
    cap, or ignore the warning if the capped problem is the one that you mean.

    Example:
        >>> import warnings
        >>> import aoi_gym
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", aoi_gym.CapWarning)
        ...     solution = aoi_gym.solve(aoi_gym.System(gamma=0.4, mu=0.4, age_cap=5))
        >>> solution.average_age < 5
        True
    """


def is_number(value: Any) -> bool:
    """Whether the value is a real number. A bool is not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_rate(name: str, value: Any) -> float:
    """The value as a float, if it is in (0, 1]. ``name`` is for the message."""
    if not (is_number(value) and 0 < value <= 1):
        raise InputError(f"{name} is {value!r}: give a probability above 0 and at most 1.")
    return float(value)


def check_whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """The value as an int, if it is a whole number from ``least`` to ``most``."""
    is_whole = is_number(value) and (isinstance(value, Integral) or float(value).is_integer())
    if not is_whole or value < least:
        raise InputError(f"{name} is {value!r}: give a whole number of at least {least}.")
    if value > most:
        raise TooLargeError(f"{name} is {value!r}: give a whole number of at most {most:,}.")
    return int(value)


def unreachable_limit(name: str, limit: float, least: float, condition: str = "") -> InputError:
    """The error for a limit that no policy can keep, perhaps under a condition on other limits."""
    return InputError(
        f"The limit on {name} is {limit:.10g}, and the least that any policy can reach{condition} "
        f"is {least:.10g}: raise the limit."
    )


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Raise ``MissingExtraError`` unless all the modules are installed.

    Args:
        extra: The extra of this package that installs them.
        purpose: What needs them, as the subject of a sentence.
        *modules: Their names, as they are imported.
    """
    for module in modules:
        if find_spec(module) is None:
            raise MissingExtraError(
                f"{purpose} needs {module}, from the extra '{extra}': "
                f'install aoi-gym again with that extra, as by pip install ".[{extra}]" in a clone.'
            )


def computed_once(method: Callable[[Any], _Result]) -> Callable[[Any], _Result]:
    """Keep what a method without arguments returns, or the error with which it gives up."""
    key = f"outcome of {method.__name__}"

    @wraps(method)
    def kept(self: Any) -> _Result:
        if key not in vars(self):
            try:
                vars(self)[key] = method(self)
            except REFUSALS as refusal:
                vars(self)[key] = refusal
        if isinstance(vars(self)[key], REFUSALS):
            raise vars(self)[key]
        return vars(self)[key]

    return kept
