"""A model's methods, with an error for each mistake that names the state, the action and a fix.

A model's only randomness must be ``chance``: enumeration would freeze any other draw at one
outcome, and so solve the wrong problem. One check repeats some calls, and compares the answers.
That misses a rare outcome, so another compares the usual random generators before and after.
"""

import copy
import dataclasses
import math
import pickle
import random
import sys
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.definition.model import Chance, EpisodicModel, Model
from aoi_gym.mdp.definition.starts import require_method, starts_of, time_limit_of
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.mdp.draws import ChanceError, Draw

# The largest entry of an observation. The width of its space must still fit a float32.
LARGEST = 1e38
_START_REPEATS = 32
_GENERATOR_TYPES = random.Random, np.random.Generator, np.random.RandomState


class Generators:
    """The global generators, and those in a model's attributes or in its module's variables."""

    def __init__(self, model: Any) -> None:
        namespaces = [
            getattr(model, "__dict__", {}),
            vars(type(model)),
            getattr(model.step, "__globals__", {}),
        ]
        self._own = [
            value
            for namespace in namespaces
            for value in namespace.values()
            if isinstance(value, _GENERATOR_TYPES) and not isinstance(value, random.SystemRandom)
        ]

    def snapshot(self) -> tuple[Any, ...]:
        """Something that changes whenever one of them is used."""
        numpy_state = pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002
        return random.getstate(), numpy_state, pickle.dumps(self._own)

    def are_used_by(self, call: Callable[[], Any]) -> bool:
        """Another thread may happen to draw during one call, so it takes two to tell."""
        for _ in range(2):
            before = self.snapshot()
            call()
            if self.snapshot() == before:
                return False
        return True


class CheckedState(NamedTuple):
    """A state, with what the model allows and shows in it."""

    state: Any
    mask: tuple[bool, ...]
    observation: tuple[float, ...]


class CheckedModel:
    """Calls a model, and checks all that it returns.

    Attributes:
        model: The model.
        name: Its class's name.
        actions: Its actions' names.
        ends: Whether it is an ``EpisodicModel``.
        time_limit: Its time limit, if it has one.
        starts: The states in which a run may start, and the probability of each.
        start: The first of those.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.name = type(model).__name__
        self.actions = _action_names(model)
        self.ends = isinstance(model, EpisodicModel)
        for method in ["step", "is_terminal"] if self.ends else ["step"]:
            require_method(model, method)
        self.time_limit = time_limit_of(model)
        self.starts = starts_of(model)
        self._terminal_mask = (True,) + (False,) * (len(self.actions) - 1)
        self._observation_length: int | None = None
        self.start = self.check_state(self.starts.states[0], "the start")
        self._observation_length = len(self.start.observation)
        if not isinstance(model, TableModel):
            self._check_starts()

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the observation's entries: its fields, if it is a NamedTuple."""
        if isinstance(self.model, TableModel):
            return ("state",)
        observation = self.model.observe(self.start.state)
        numbered = tuple(f"observation_{column}" for column in range(len(observation)))
        return getattr(observation, "_fields", numbered)

    def where(self, state: Any, action: int) -> str:
        """The opening words of a message about one step."""
        return f"{self.name}, in state {state!r:.120}, action {action} ({self.actions[action]!r})"

    def check_state(self, state: Any, origin: str) -> CheckedState:
        """Check a state that did not come from ``step``. A message calls it ``origin``."""
        try:
            return self._checked_state(state)
        except _StateError as error:
            raise InputError(f"{self.name}: {origin} is {error}") from None

    def is_terminal(self, state: Any) -> bool:
        """Only for a model that ends."""
        answer = self.model.is_terminal(state)  # type: ignore[attr-defined]
        if not isinstance(answer, int | np.bool_):
            raise InputError(
                f"{self.name}: is_terminal returned {answer!r:.60} for the state {state!r:.120}: "
                "return True or False."
            )
        return bool(answer)

    def step(self, state: Any, action: int, chance: Chance) -> tuple[CheckedState, float]:
        """The next state and the cost. A terminal state stays as it is, at no cost."""
        if self.ends and self.is_terminal(state):
            return self._checked_state(state), 0.0
        result = self._call_step(state, action, chance)
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise InputError(
                f"{self.where(state, action)}: step returned {result!r:.80}: "
                "return the next state and the cost."
            )
        next_state, cost = result
        if isinstance(cost, int) and abs(cost) > sys.float_info.max:
            raise self._overflow_error(state, action)
        if not _is_finite(cost):
            shown = (
                "NaN (nan)"
                if isinstance(cost, float | np.floating) and math.isnan(cost)
                else repr(cost)
            )
            raise InputError(
                f"{self.where(state, action)}: the cost is {shown:.80}: "
                "return the next state, then a finite number."
            )
        try:
            return self._checked_state(next_state), float(cost)
        except _StateError as error:
            raise InputError(f"{self.where(state, action)}: step leads to {error}") from None

    def usage(self, state: Any, action: int) -> dict[str, float]:
        """What the step uses up, by name."""
        # A model may have a field of this name, which hides the method.
        usage = self.model.usage(state, action) if callable(self.model.usage) else {}
        is_valid = isinstance(usage, dict) and all(
            isinstance(name, str) and name not in self.actions and _is_finite(amount)
            for name, amount in usage.items()
        )
        if not is_valid:
            raise InputError(
                f"{self.where(state, action)}: usage returned {usage!r:.80}: return a dict of "
                'finite numbers, such as {"energy": 2.5}, under names that no action has.'
            )
        return usage

    def check_repeatable(
        self, state: Any, action: int, stream: int, generators: Generators | None = None
    ) -> Any:
        """Step twice with the same draws, and return the next state.

        Raises:
            InputError: If the results differ, or if the step uses one of the ``generators``.
        """

        def step() -> tuple[CheckedState, float]:
            return self.step(state, action, Draw(stream))

        result = step()
        if step() != result or (generators and generators.are_used_by(step)):
            raise InputError(
                f"{self.where(state, action)}: step has randomness, or memory, that did not come "
                "from chance: draw with the methods of chance alone, and keep all that "
                "changes in the state."
            )
        return result[0].state

    def _check_starts(self) -> None:
        for state in self.starts.states[1:]:
            self.check_state(state, "one of the starts")
        state = self.start.state
        if copy.deepcopy(state) != state:
            raise InputError(
                f"{self.name}: the start state {state!r:.80} does not equal its own copy, so no "
                "state could be met twice: use a tuple, a NamedTuple or a frozen dataclass."
            )
        model = self.model
        start: Callable[[], Any] = model.starts if isinstance(model, EpisodicModel) else model.start
        first = start() if self.ends else state
        repeats = max(_START_REPEATS // len(self.starts.states), 1)
        if any(start() != first for _ in range(repeats)) or Generators(model).are_used_by(start):
            fix = "return a fixed state, and draw the real start from chance in its step"
            if self.ends:
                fix = "define starts, and return a fixed dict from each state to its probability"
            raise InputError(
                f"{self.name}: start must not be random, as every figure is for a known start: "
                f"{fix}. To begin an episode elsewhere, use env.reset(options={{'state': ...}})."
            )

    def _call_step(self, state: Any, action: int, chance: Chance) -> Any:
        argument = state if is_immutable(state) else copy.deepcopy(state)
        try:
            result = self.model.step(argument, action, chance)
        except ChanceError as error:
            raise type(error)(f"{self.where(state, action)}: {error}") from None
        except OverflowError as error:
            raise self._overflow_error(state, action) from error
        except Exception as error:
            if _is_refused_assignment(error):
                raise self._mutation_error(state, action) from error
            error.add_note(f"This was {self.where(state, action)}.")
            raise
        if argument is not state and argument != state:
            raise self._mutation_error(state, action)
        return result

    def _overflow_error(self, state: Any, action: int) -> TooLargeError:
        return TooLargeError(
            f"{self.where(state, action)}: a number in step is too large for a float: clip what "
            "grows, as min(age, cap) does, or lower the cap."
        )

    def _mutation_error(self, state: Any, action: int) -> InputError:
        return InputError(
            f"{self.where(state, action)}: step mutates the state that it was given: "
            "leave that as it is, and return a new one, as state._replace(...) does."
        )

    def _checked_state(self, state: Any) -> CheckedState:
        try:
            hash(state)
        except TypeError:
            fault = "which is unhashable: use tuples in place of lists, dicts and arrays"
            raise _StateError(state, fault) from None
        return CheckedState(state, self._mask(state), self._observation(state))

    def _mask(self, state: Any) -> tuple[bool, ...]:
        if self.ends and self.is_terminal(state):
            return self._terminal_mask
        allowed = self.model.allowed(state)
        mask = _as_tuple(allowed)
        if len(mask) != len(self.actions) or not all(entry in (0, 1) for entry in mask):
            fix = f"return a bool for each of the {len(self.actions)} actions"
            raise _StateError(state, f"where allowed returns {allowed!r:.60}: {fix}")
        if not any(mask):
            raise _StateError(state, "where no action is allowed: allow at least one")
        return mask

    def _observation(self, state: Any) -> tuple[float, ...]:
        observed = self.model.observe(state)
        observation = _as_tuple(observed)
        fits_float32 = all(_is_finite(entry) and abs(entry) <= LARGEST for entry in observation)
        if not (observation and fits_float32):
            fix = "define observe(state) to return a flat tuple of finite numbers"
            raise _StateError(state, f"whose observation is {observed!r:.60}: {fix}")
        if self._observation_length not in (None, len(observation)):
            raise _StateError(
                state,
                f"whose observation has length {len(observation)}, where the start's has "
                f"{self._observation_length}: pad it in observe(state), so that the length never "
                "changes",
            )
        return observation


class _StateError(Exception):
    """The end of a message about a state. The caller adds where the state came from."""

    def __init__(self, state: Any, fault: str) -> None:
        super().__init__(f"the state {state!r:.120}, {fault}.")


def is_immutable(value: Any) -> bool:
    """Whether ``step`` could not change this value, even by mistake."""
    if isinstance(value, tuple | frozenset):
        return all(type(part) is int or is_immutable(part) for part in value)
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return all(is_immutable(getattr(value, field.name)) for field in dataclasses.fields(value))
    return value is None or isinstance(value, int | float | str | bytes | Enum | np.generic)


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


def _as_tuple(values: Any) -> tuple[Any, ...]:
    """The values in order, or nothing if they are no sequence."""
    try:
        return () if isinstance(values, set | frozenset | dict) else tuple(values)
    except TypeError:
        return ()


def _is_refused_assignment(error: Exception) -> bool:
    """Whether Python refused to change a tuple or a frozen dataclass."""
    phrases = "item assignment", "can't set", "cannot assign"
    return isinstance(error, AttributeError | TypeError) and any(
        phrase in str(error) for phrase in phrases
    )


def _action_names(model: Model) -> tuple[str, ...]:
    actions = getattr(model, "actions", None)
    names = () if isinstance(actions, str) else tuple(map(str, _as_tuple(actions)))
    if not names or len(set(names)) < len(names):
        raise InputError(
            f"{type(model).__name__}.actions is {actions!r:.60}: give a different name for each "
            'action, as in actions = ("wait", "go").'
        )
    return names
