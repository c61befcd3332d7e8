"""``from_gymnasium``: the model of an env that publishes its table, as the toy text envs do.

``P[state][action]`` is a list of (probability, next state, reward, terminated).
"""

import inspect
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, UnknownFieldError, check_whole
from aoi_gym.imported.tables import (
    Outcomes,
    check_size,
    check_targets,
    checked_table,
    grid_of,
    start_distribution,
)
from aoi_gym.imported.trial import check_against_env, only_start
from aoi_gym.loading import load_named
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.definition.stored_form import decode, encode
from aoi_gym.mdp.definition.table_model import TableModel, table_model
from aoi_gym.mdp.transition_table import TransitionTable

_TOY_TEXT = "gymnasium.envs.toy_text."
_TIME_LIMIT = "max_episode_steps"
# These libraries' wrappers of these names change no observation, action or reward.
_LIBRARIES = "gymnasium.", "stable_baselines3."
_HARMLESS_WRAPPERS = {
    "Autoreset",
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}
_ACTION_NAMES = {
    f"{_TOY_TEXT}frozen_lake": ("left", "down", "right", "up"),
    f"{_TOY_TEXT}cliffwalking": ("up", "right", "down", "left"),
    f"{_TOY_TEXT}taxi": ("south", "north", "east", "west", "pick up", "drop off"),
}


def from_gymnasium(env: gym.Env[Any, Any]) -> Model:
    """Make a model of an env that has a table ``env.unwrapped.P``, such as ``FrozenLake-v1``.

    The model has the env's start distribution and its time limit. The table is checked against a
    short seeded run of a copy of the env, so the env itself is not stepped. ``solve``,
    ``evaluate`` and the other functions also take the env, and then call this.

    Args:
        env: One env with ``Discrete`` observations and actions, as ``gym.make`` returns it.

    Returns:
        A ``Model``, which is an ``EpisodicModel`` unless the env never ends. A policy gets its
        states as integers of shape (n,).

    Raises:
        InputError: If the env has no table, departs from its table, or has a wrapper that may
            change its observations, actions or rewards.

    Example:
        >>> import gymnasium as gym
        >>> import aoi_gym
        >>> lake = aoi_gym.from_gymnasium(gym.make("FrozenLake-v1"))
        >>> lake.time_limit, round(aoi_gym.solve(lake).expected_return, 4)
        (100, 0.7442)
    """
    if not isinstance(env, gym.Env):
        raise InputError(f"env is {env!r:.60}: give one env, as gym.make returns it.")
    bare: Any = env.unwrapped
    origin = EnvOrigin.of(bare)
    name = origin.name() if origin else type(bare).__name__
    if not hasattr(bare, "P"):
        raise InputError(
            f"{name} has no table env.unwrapped.P, so its optimum cannot be computed: write it as "
            "an aoi_gym.Model or EpisodicModel, or give its arrays to from_arrays."
        )
    time_limit = _time_limit_of(name, env)
    if getattr(bare, "fickle_passenger", False) and getattr(bare, "fickle_probability", 1):
        raise InputError(
            f"{name} departs from its table P, as fickle_passenger changes the destination outside "
            "it: make the env without that."
        )

    size = _size_of(name, "observation", bare.observation_space)
    action_count = _size_of(name, "action", bare.action_space)
    check_size(size, size * action_count)
    table = _table_of(name, *_outcomes_in(name, bare.P, size, action_count), _starts_of(name, bare))
    module = type(bare).__module__
    check_against_env(name, bare, table, time_limit, is_known=module in _ACTION_NAMES)
    numbered = tuple(f"action_{action}" for action in range(action_count))
    named = _ACTION_NAMES.get(module, ())
    return table_model(
        table,
        time_limit,
        name=name,
        actions=named if len(named) == action_count else numbered,
        has_rewards=True,
        origin=origin,
        grids=_grids_of(bare, size),
    )


def _grids_of(env: Any, size: int) -> dict[str, Ints]:
    """An env is a grid if its ``shape``, or ``nrow`` and ``ncol``, have a cell for each state."""
    if type(env).__module__ == f"{_TOY_TEXT}taxi":
        # Its state is the taxi's row and column, the passenger's place, and the destination.
        by_part = np.arange(size).reshape(5, 5, 5, 4)
        return {
            "Fetching from Y, for G": by_part[:, :, 2, 1],
            "Carrying to G": by_part[:, :, 4, 1],
        }
    sides = getattr(env, "nrow", 0), getattr(env, "ncol", 0)
    for shape in getattr(env, "shape", sides), sides:
        with suppress(InputError):
            return grid_of(shape, size)
    return {}


def model_of_env_named(env_id: str, arguments: dict[str, Any]) -> Any:
    """Make the env, which imports the module that an ID such as ``module:Env-v0`` names."""
    if _TIME_LIMIT in arguments:
        limit = arguments[_TIME_LIMIT]
        # To Gymnasium, None is the registered limit, and -1 is none.
        limit = -1 if limit in (None, -1) else check_whole(_TIME_LIMIT, limit, 1)
        arguments = arguments | {_TIME_LIMIT: limit}
    try:
        module, _, bare_id = env_id.rpartition(":")
        if module:
            # Unlike Gymnasium, this also finds a file, or a module in the current folder.
            load_named(f"{module}:__name__")
        env = gym.make(bare_id, **arguments)
    except (gym.error.Error, ImportError, TypeError, ValueError, LookupError) as error:
        given = f" with {arguments!r:.120}" if arguments else ""
        raise (UnknownFieldError if isinstance(error, TypeError) else InputError)(
            f"The env {env_id!r} cannot be made{given} ({error!s:.200}): check its ID and its "
            "arguments. For an env of your own, give the module that registers it, as MODULE:ID."
        ) from None
    parameters = inspect.signature(type(env.unwrapped)).parameters
    for name in arguments.keys() & parameters.keys():
        # The env would take any text, even "no", as true.
        if isinstance(parameters[name].default, bool) and isinstance(arguments[name], str):
            raise InputError(f"{name} is {arguments[name]!r:.60}: give true or false.")
    return from_gymnasium(env)


def _time_limit_of(name: str, env: Any) -> int | None:
    """The least of the wrappers' limits. Any wrapper that may change the problem is refused."""
    limits: list[int] = []
    while True:
        kind = type(env)
        is_wrapper = isinstance(env, gym.Wrapper)
        is_harmless = kind.__module__.startswith(_LIBRARIES) and kind.__name__ in _HARMLESS_WRAPPERS
        if is_wrapper and (not is_harmless or vars(env).keys() & {"step", "reset"}):
            raise InputError(
                f"{name} has the wrapper {kind.__name__}, which its table cannot reproduce: give "
                "the env without it. A Stable-Baselines3 model is still shown its observations "
                "through the wrappers that it was trained behind."
            )
        if not is_wrapper:
            return min(limits, default=None)
        if isinstance(env, gym.wrappers.TimeLimit):
            limits.append(int(env._max_episode_steps))
        env = env.env


def _size_of(name: str, part: str, space: Any) -> int:
    if not (isinstance(space, Discrete) and space.start == 0):
        raise InputError(
            f"The {part} space of {name} is {space!r:.60}: give an env with a Discrete one that "
            "starts at 0."
        )
    return int(space.n)


def _starts_of(name: str, env: Any) -> Floats:
    given = getattr(env, "initial_state_distrib", getattr(env, "isd", None))
    start = only_start(name, env) if given is None else given
    return start_distribution(f"the start of {name}", start, int(env.observation_space.n))


def _outcomes_in(name: str, table: Any, size: int, action_count: int) -> tuple[Outcomes, Bools]:
    """The outcomes that are listed, and whether each ends the episode."""
    try:
        by_pair = _entries(_entries([table], size), action_count)
        counts = np.fromiter(map(len, by_pair), np.int64)
        listed = list(chain.from_iterable(by_pair))
        is_valid = set(map(len, listed)) == {4}
        numbers = np.fromiter(chain.from_iterable(listed), float, 4 * len(listed)).reshape(-1, 4)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid or not (numbers[:, 1] % 1 == 0).all():
        raise InputError(
            f"The table P of {name} cannot be read: make each P[state][action] a list of "
            "(probability, next state, reward, terminated), with whole numbers for states."
        )
    probabilities, targets, rewards, ends = numbers.T.copy()
    shaped = counts.reshape(size, action_count)
    return Outcomes(shaped, targets.astype(np.int64), probabilities, -rewards), ends != 0


def _entries(containers: list[Any], count: int) -> list[Any]:
    """Entries 0 to count − 1 of each list or dict. One that is missing is empty."""
    keys = range(count)
    try:
        return [container[key] for container in containers for key in keys]
    except LookupError:
        by_key = (each if isinstance(each, dict) else dict(enumerate(each)) for each in containers)
        return [container.get(key, ()) for container in by_key for key in keys]


def _table_of(name: str, outcomes: Outcomes, ends: Bools, starts: Floats) -> TransitionTable:
    """A state is terminal if each way into it ends the episode. If only some do, it gets a copy."""
    size = len(starts)
    targets = outcomes.targets
    source = f"the table P of {name}"
    check_targets(source, outcomes)
    happens = outcomes.probabilities != 0
    ends = ends & happens
    ends_there = np.bincount(targets[ends], minlength=size) > 0
    goes_on_there = (np.bincount(targets[happens & ~ends], minlength=size) > 0) | (starts > 0)
    is_unlisted = ~outcomes.counts.any(axis=1)

    copied = np.flatnonzero(ends_there & goes_on_there)
    to_copy = ends & np.isin(targets, copied)
    targets = np.where(to_copy, size + np.searchsorted(copied, targets), targets)
    counts = np.pad(outcomes.counts, [(0, len(copied)), (0, 0)])
    return checked_table(
        source,
        outcomes._replace(counts=counts, targets=targets),
        allowed=np.ones(counts.shape, bool),
        starts=np.pad(starts, (0, len(copied))),
        terminal=np.append((ends_there | is_unlisted) & ~goes_on_there, np.ones(len(copied), bool)),
        labels=np.append(np.arange(size), copied),
    )


@dataclass(frozen=True)
class EnvOrigin:
    """How a registered env was made.

    Attributes:
        env_id: Its ID.
        arguments: Those that differ from the registered ones, in their stored form.
        fields: The names of the arguments that it takes.
        is_trusted: False if this was read from a file, which may come from anyone.
    """

    env_id: str
    arguments: dict[str, Any]
    fields: tuple[str, ...]
    is_trusted: bool = True

    @classmethod
    def of(cls, env: gym.Env[Any, Any]) -> "EnvOrigin | None":
        if env.spec is None:
            return None
        registered = gym.registry[env.spec.id].kwargs if env.spec.id in gym.registry else {}
        arguments = {
            name: encode(value)
            for name, value in env.spec.kwargs.items()
            if name != "render_mode"
            and not (name in registered and encode(registered[name]) == encode(value))
        }
        env_class: type = type(env)
        names = dict.fromkeys([*_parameters_of(env_class), *arguments, _TIME_LIMIT])
        return cls(env.spec.id, arguments, tuple(name for name in names if name != "render_mode"))

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "EnvOrigin":
        fields = tuple(map(str, data["parameters"]))
        return cls(str(data["env"]), dict(data["arguments"]), fields, is_trusted=False)

    def as_data(self) -> dict[str, Any]:
        return {"env": self.env_id, "arguments": self.arguments, "parameters": list(self.fields)}

    def name(self) -> str:
        given = [f"{name}={_short(value)}" for name, value in self.arguments.items()]
        return f"{self.env_id}({', '.join(given)})" if given else self.env_id

    def named_by_user(self, env_id: str) -> "EnvOrigin":
        """The same env, under an ID that the user has given, perhaps with its module."""
        return replace(self, env_id=env_id, is_trusted=True)

    def changed(self, model: TableModel, changes: dict[str, Any]) -> TableModel:
        entry_point = getattr(gym.registry.get(self.env_id), "entry_point", None)
        if not (self.is_trusted or str(entry_point).startswith(_TOY_TEXT)):
            raise InputError(
                f"The stored env {self.env_id!r:.80} is not one of Gymnasium's own, and making it "
                "would run its code: if you trust that, name it with --env MODULE:ID."
            )
        arguments = {name: decode(value, name) for name, value in self.arguments.items()}
        arguments[_TIME_LIMIT] = getattr(model, "time_limit", None)
        arguments.pop("render_mode", None)
        if model_of_env_named(self.env_id, arguments).digest != model.digest:
            raise InputError(
                f"{model.name} has another table when it is made again, as an env with a random "
                "map does, so one argument cannot be changed alone: make each env yourself."
            )
        return model_of_env_named(self.env_id, arguments | changes)


@cache
def _parameters_of(env_class: type) -> tuple[str, ...]:
    return tuple(inspect.signature(env_class).parameters)


def _short(stored: Any) -> str:
    text = str(stored["list"] if isinstance(stored, dict) and "list" in stored else stored)
    return text if len(text) <= 40 else text[:39] + "…"
