"""A model's methods, with an error for each mistake that names the state, the action and a mend."""

import copy
import dataclasses
import math
from enum import Enum
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.mdp.chance import Chance, ChanceError
from aoi_gym.mdp.model import Model

# Of an observation. The width of its space must still fit a float32.
LARGEST = 1e38


class CheckedState(NamedTuple):
    """A state, with what the model allows and shows in it."""

    state: Any
    mask: tuple[bool, ...]
    observation: tuple[float, ...]


class CheckedModel:
    """Calls a model, and checks all that it returns."""

    def __init__(self, model: Model) -> None:
        self.model, self.name = model, type(model).__name__
        self.actions = _actions(model)
        for method in "start", "step":
            if getattr(type(model), method) is getattr(Model, method):
                raise InputError(f"{self.name} has no method {method}: define it.")
        self.width: int | None = None
        state = model.start()
        self.start = self.place(state, "the start")
        self.width = len(self.start.observation)
        if copy.deepcopy(state) != state:
            raise InputError(
                f"{self.name}: the start state {state!r:.80} does not equal its own copy, so no "
                "state could be met twice: use a tuple, a NamedTuple or a frozen dataclass."
            )

    def where(self, state: Any, action: int) -> str:
        return f"{self.name}, in state {state!r:.120}, action {action} ({self.actions[action]!r})"

    def place(self, state: Any, origin: str) -> CheckedState:
        """Check a state that did not come from ``step``."""
        try:
            return self._place(state)
        except _StateError as error:
            raise InputError(f"{self.name}: {origin} is {error}") from None

    def step(self, state: Any, action: int, chance: Chance) -> tuple[CheckedState, float]:
        given = state if is_immutable(state) else copy.deepcopy(state)
        try:
            result = self.model.step(given, action, chance)
        except ChanceError as error:
            raise type(error)(f"{self.where(state, action)}: {error}") from None
        except Exception as error:
            if isinstance(error, AttributeError | TypeError) and _assigns(error):
                raise self._mutated(state, action) from error
            error.add_note(f"This was {self.where(state, action)}.")
            raise
        if given is not state and given != state:
            raise self._mutated(state, action)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError(
                f"{self.where(state, action)}: step returned {result!r:.80}: "
                "return the next state and the cost."
            )
        after, cost = result
        if not _is_finite(cost):
            shown = "NaN (nan)" if isinstance(cost, Real) and math.isnan(cost) else repr(cost)
            raise InputError(
                f"{self.where(state, action)}: the cost is {shown:.80}: "
                "return the next state, then a finite number."
            )
        try:
            return self._place(after), float(cost)
        except _StateError as error:
            raise InputError(f"{self.where(state, action)}: step leads to {error}") from None

    def _mutated(self, state: Any, action: int) -> InputError:
        return InputError(
            f"{self.where(state, action)}: step mutates the state that it was given: "
            "leave that as it is, and return a new one, as state._replace(...) does."
        )

    def _place(self, state: Any) -> CheckedState:
        try:
            hash(state)
        except TypeError:
            fix = "which is unhashable: use tuples in place of lists, dicts and arrays"
            raise _StateError(state, fix) from None
        allowed, seen = self.model.allowed(state), self.model.observe(state)
        mask = _as_tuple(allowed)
        if len(mask) != len(self.actions) or not all(each in (0, 1) for each in mask):
            fix = f"return a bool for each of the {len(self.actions)} actions"
            raise _StateError(state, f"where allowed returns {allowed!r:.60}: {fix}")
        if not any(mask):
            raise _StateError(state, "where no action is allowed: allow at least one")
        numbers = _as_tuple(seen)
        if not (numbers and all(_is_finite(each) and abs(each) <= LARGEST for each in numbers)):
            fix = "define observe(state) to return a flat tuple of finite numbers"
            raise _StateError(state, f"whose observation is {seen!r:.60}: {fix}")
        if self.width not in (None, len(numbers)):
            raise _StateError(
                state,
                f"whose observation has length {len(numbers)}, where the start's has "
                f"{self.width}: pad it in observe(state), so that the length never changes",
            )
        return CheckedState(state, mask, numbers)


class _StateError(Exception):
    def __init__(self, state: Any, fault: str) -> None:
        super().__init__(f"the state {state!r:.120}, {fault}.")


def is_immutable(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return all(type(each) is int or is_immutable(each) for each in value)
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return all(is_immutable(getattr(value, each.name)) for each in dataclasses.fields(value))
    return value is None or isinstance(value, int | float | str | bytes | Enum | np.generic)


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


def _as_tuple(values: Any) -> tuple[Any, ...]:
    try:
        return () if isinstance(values, set | frozenset | dict) else tuple(values)
    except TypeError:
        return ()


def _assigns(error: Exception) -> bool:
    """Whether Python refused to change a tuple or a frozen dataclass."""
    return any(words in str(error) for words in ("item assignment", "can't set", "cannot assign"))


def _actions(model: Model) -> tuple[str, ...]:
    actions = getattr(model, "actions", None)
    names = () if isinstance(actions, str) else tuple(map(str, _as_tuple(actions)))
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"{type(model).__name__}.actions is {actions!r:.60}: give a different name for each "
            'action, as in actions = ("wait", "go").'
        )
    return names
