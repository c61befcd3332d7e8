"""``Model``: one definition of a problem, from which its env and its exact optimum both follow."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, singledispatch
from typing import Any, NamedTuple, Protocol, TypeVar

from aoi_gym.loading import file_of, target_of
from aoi_gym.mdp.definition.stored_form import encode

BUILT_IN_PACKAGE = "aoi_gym.models"

_Value = TypeVar("_Value")


class Chance(Protocol):
    """The only source of randomness that ``Model.step`` may use.

    You never make one: ``step`` is given one as its third argument. In an env it draws at random,
    from the env's seed. In ``solve`` and ``evaluate`` it takes every outcome in turn, over many
    calls of ``step``, and so finds the exact probability of each.

    A step may draw any number of times, and a draw may depend on the earlier ones. The draws are
    independent. Each multiplies the outcomes to enumerate, so one ``binomial`` is far quicker than
    many calls of ``flip``.

    Example:
        A sensor reports in every slot, and half of its reports arrive.

        >>> import aoi_gym
        >>> class Sensor(aoi_gym.Model):
        ...     actions = ("report",)
        ...
        ...     def start(self):
        ...         return 1
        ...
        ...     def step(self, age, action, chance: aoi_gym.Chance):
        ...         if chance.flip(0.5):
        ...             age = 1 + chance.choose([0.75, 0.25])  # It is one or two slots old.
        ...         else:
        ...             age = min(age + 1, 40)
        ...         return age, age
        >>> round(aoi_gym.solve(Sensor()).average_cost, 4)
        2.25
    """

    def flip(self, probability: float) -> bool:
        """Flip a biased coin.

        Args:
            probability: The probability of True, from 0 to 1.

        Returns:
            True with that probability, and otherwise False.

        Raises:
            InputError: If ``probability`` is not from 0 to 1.
        """

    def choose(self, probabilities: Sequence[float]) -> int:
        """Choose one of several outcomes.

        Args:
            probabilities: A list, tuple or array with the probability of each outcome. They sum
                to 1. An outcome whose probability is 0 is never chosen.

        Returns:
            The index i, with probability ``probabilities[i]``.

        Raises:
            InputError: If a probability is negative, or their sum is not within 1e-6 of 1.
        """

    def pick(self, probabilities: Mapping[_Value, float]) -> _Value:
        """Pick one of several values, as in ``chance.pick({-1: 0.2, 0: 0.5, 1: 0.3})``.

        Args:
            probabilities: A dict from each value to its probability. They sum to 1.

        Returns:
            One of the dict's keys.

        Raises:
            InputError: If a probability is negative, or their sum is not within 1e-6 of 1.
        """

    def binomial(self, n: int, p: float) -> int:
        """Count the successes in independent trials.

        Args:
            n: The number of trials, from 0 to 99,999.
            p: The probability that a trial succeeds.

        Returns:
            A whole number from 0 to ``n``.

        Raises:
            InputError: If ``n`` or ``p`` is out of range.
        """

    def poisson(self, mean: float, most: int) -> int:
        """Draw a Poisson count, such as the arrivals in a slot, and clip it.

        Args:
            mean: The mean of the count before it is clipped, 0 or more.
            most: The highest result, from 0 to 99,999. It stands for every higher count too.

        Returns:
            A whole number from 0 to ``most``.

        Raises:
            InputError: If ``mean`` or ``most`` is out of range.
        """


class Chart(NamedTuple):
    """A plane through a model's states, in which a policy is shown. See ``Model.charts``.

    Attributes:
        title: What the chart says. With two actions, it heads the least x that takes the second.
        x: The name of the axis across.
        xs: Its values.
        y: The name of the other axis. For a single row, give "" and one value in ``ys``.
        ys: Its values.
        state_at: The state at (x, y). One that cannot be reached is left blank.

    Example:
        >>> import aoi_gym
        >>> chart = aoi_gym.Chart(
        ...     title="Send at this age",
        ...     x="age",
        ...     xs=range(1, 21),
        ...     y="energy",
        ...     ys=range(4),
        ...     state_at=lambda age, energy: (age, energy),
        ... )
        >>> chart.state_at(5, 2)
        (5, 2)
    """

    title: str
    x: str
    xs: Sequence[int]
    y: str
    ys: Sequence[int]
    state_at: Callable[[int, int], Any]


class Model:
    """A problem in which to keep the long-run average cost low.

    A subclass gives ``actions``, ``start`` and ``step``, and the rest is optional. It then works
    with ``solve``, ``evaluate`` and ``train``, and as an env by ``gym.make("AoI/Model-v0",
    model=...)``. Make it a frozen dataclass, so that its fields can be stored and changed.

    Attributes:
        actions: The actions' names. An action is an index into them.

    Example:
        >>> import aoi_gym
        >>> class Machine(aoi_gym.Model):
        ...     actions = ("run", "repair")
        ...
        ...     def start(self):
        ...         return 0
        ...
        ...     def step(self, wear, action, chance):
        ...         if action == 1:
        ...             return 0, 6.0
        ...         return min(wear + chance.flip(0.2), 9), wear
        >>> round(aoi_gym.solve(Machine()).average_cost, 4)
        1.0
    """

    actions: Sequence[str]

    def start(self) -> Any:
        """The first state, which must not be random. It is any hashable value, such as a tuple."""
        raise NotImplementedError

    def step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        """Take one step. It must change neither the state that it is given nor the model.

        Args:
            state: The present state.
            action: An index into ``actions``. It is always one that the state allows.
            chance: The source of all randomness, as in ``chance.flip(0.3)``.

        Returns:
            The next state, and this step's cost.
        """
        raise NotImplementedError

    def allowed(self, state: Any) -> Sequence[bool]:
        """Which actions may be taken. A masked action acts as the first allowed one.

        Args:
            state: The present state.

        Returns:
            A bool for each action. By default all are allowed.
        """
        return (True,) * len(self.actions)

    def observe(self, state: Any) -> Sequence[float]:
        """What an agent sees, as float32.

        Args:
            state: The present state.

        Returns:
            The same count of numbers in every state. By default, the state itself.
        """
        return state if isinstance(state, tuple) else (state,)

    def usage(self, state: Any, action: int) -> dict[str, float]:
        """What a step uses up besides its cost, for the ``limits`` of ``solve`` and ``evaluate``.

        Args:
            state: The present state.
            action: An index into ``actions``. It is always one that the state allows.

        Returns:
            The expected amount of each quantity, as in ``{"energy": 2.5}``. One that is left out
            counts as 0. By default there are none.
        """
        return {}

    def baselines(self) -> dict[str, Callable[..., Any]]:
        """Simple policies by name, as ``evaluate`` takes them. The best of them has score 0."""
        return {}

    def charts(self) -> Sequence[Chart]:
        """How to show a policy. With no chart, it is shown in its most visited states."""
        return ()

    def render(self, state: Any) -> str:
        """The state as text, for ``render_mode="ansi"``.

        Args:
            state: The present state.

        Returns:
            By default, its ``repr``.
        """
        return repr(state)

    def cache_key(self) -> Hashable | None:
        """A key under which the enumerated states and the optimum are kept between calls.

        By default there is none, and each call of ``solve``, ``evaluate``, ``train`` or
        ``gym.make`` enumerates the states again. To save that time, return a value that changes
        whenever the model would act differently. For a frozen dataclass that depends on its
        fields alone, ``self`` will do. The built-in models do this, and their subclasses do not.
        """
        return self if is_built_in(type(self)) else None

    def _as_data(self) -> dict[str, Any]:
        return model_to_data(self)


class EpisodicModel(Model):
    """A ``Model`` that ends. The aim is the least expected total cost of an episode.

    A subclass also gives ``is_terminal``. Its envs return ``terminated``, and are made by
    ``gym.make("AoI/Episodic-v0", model=...)``.

    Attributes:
        time_limit: The most steps in an episode, or None for no limit. Envs truncate there, and it
            is the default ``horizon`` of ``solve`` and ``evaluate``.

    Example:
        A walker is three steps from home. A step costs 1, and fails half of the time.

        >>> import aoi_gym
        >>> class Walk(aoi_gym.EpisodicModel):
        ...     actions = ("walk", "take a taxi")
        ...
        ...     def start(self):
        ...         return 3
        ...
        ...     def is_terminal(self, distance):
        ...         return distance == 0
        ...
        ...     def step(self, distance, action, chance):
        ...         return (0, 7) if action == 1 else (distance - chance.flip(0.5), 1)
        >>> aoi_gym.solve(Walk()).cost
        6.0
    """

    time_limit: int | None = None

    def is_terminal(self, state: Any) -> bool:
        """Whether arriving here ends the episode. ``step`` and ``allowed`` never get such a state.

        Args:
            state: The state that a step has led to.
        """
        raise NotImplementedError

    def starts(self) -> Mapping[Any, float]:
        """For a random start, in place of ``start``: a dict from each state to its probability."""
        return {self.start(): 1.0}


@singledispatch
def name_of(model: Model) -> str:
    """The class and its fields, short enough for a title."""

    def text(value: Any) -> str:
        shown = f"{value:g}" if isinstance(value, float) else str(value)
        return shown if len(shown) <= 40 else shown[:39] + "…"

    fields = (f"{name}={text(value)}" for name, value in fields_of(model).items())
    return f"{type(model).__name__}({', '.join(fields)})"


def is_built_in(model_class: type) -> bool:
    """Whether the class is one of ours. A user's subclass of one is not."""
    return model_class.__module__.startswith(f"{BUILT_IN_PACKAGE}.")


def model_to_data(model: Model) -> dict[str, Any]:
    """The model as JSON, which holds no code. ``model_data`` makes the model from it.

    It has these keys, of which a built-in model has the first two:

        model       the name of a built-in model, or ``module:Class`` or ``file.py:Class``
        fields      a dataclass's fields, or all the attributes of any other class
        attributes  a dataclass's further attributes, if it has any
        source      a digest of the class's file, or None if it has no file
    """
    model_class = type(model)
    fields = {name: encode(value) for name, value in fields_of(model).items()}
    if is_built_in(model_class):
        return {"model": model_class.__name__, "fields": fields}

    data: dict[str, Any] = {"model": target_of(model_class), "fields": fields}
    attributes = {
        name: encode(value) for name, value in attributes_of(model).items() if name not in fields
    }
    if attributes:
        data["attributes"] = attributes
    file = file_of(model_class)
    data["source"] = hashlib.sha256(file.read_bytes()).hexdigest()[:12] if file else None
    return data


def fields_of(model: Model) -> dict[str, Any]:
    """A dataclass's fields, or all the attributes of any other class."""
    if dataclasses.is_dataclass(model):
        return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return attributes_of(model)


def attributes_of(model: Model) -> dict[str, Any]:
    """The model's own attributes, without the cached properties, which it can compute again."""
    state: Any = object.__getstate__(model)
    if isinstance(state, tuple):
        in_dict, in_slots = state
        state = (in_dict or {}) | in_slots
    return {
        name: value
        for name, value in (state or {}).items()
        if not isinstance(getattr(type(model), name, None), cached_property)
    }
