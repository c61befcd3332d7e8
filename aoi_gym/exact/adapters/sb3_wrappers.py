"""What the wrappers of a Stable-Baselines3 ``VecEnv`` do to observations, apart from the env.

Nothing here steps or resets the user's env, or changes its running statistics.
"""

import copy
import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.arrays import Bools
from aoi_gym.errors import InputError

# From a batch of observations and its masks to the next form. One with memory has ``reset``.
Stage = Callable[[Any, Bools], Any]

OWN_FUNCTION = (
    "pass a function that applies its wrappers and calls predict with deterministic=True."
)
_TAKE_BATCHES = {f"{name}Observation.observation" for name in ("Scaled", "Discrete", "Normalize")}
_KNOWN_LIBRARIES = "aoi_gym", "gymnasium", "sb3_contrib", "stable_baselines3"


@dataclass
class Wrapping:
    """What lies between an env and a model.

    Attributes:
        stages: Innermost first.
        space: Of the observations that the first stage takes.
        problem: The innermost env's, if that is one of ours and every wrapper could be examined.
        seen: The latest observations that the first stage took, if it keeps them.
        statistics: Each normaliser's name and its running statistics.
    """

    space: Any
    stages: list[Stage] = field(default_factory=list)
    problem: Any = None
    seen: Any = None
    statistics: list[tuple[str, Any]] = field(default_factory=list)


def wrapping_of(envs: Any) -> Wrapping:
    """Where each copy has wrappers of its own, the first copy's are taken."""
    from stable_baselines3.common import vec_env

    if isinstance(envs, vec_env.DummyVecEnv):
        return _wrapping_of_one(envs.envs[0])
    if isinstance(envs, vec_env.SubprocVecEnv):
        return _wrapping_in_worker(envs)
    if not isinstance(envs, vec_env.VecEnvWrapper):
        return Wrapping(envs.observation_space, problem=getattr(envs, "system", None))

    found, first = wrapping_of(envs.venv), None
    if isinstance(envs, vec_env.VecNormalize):
        if not envs.norm_obs:
            return found
        each = envs.obs_rms.values() if isinstance(envs.obs_rms, dict) else [envs.obs_rms]
        found.statistics += [("VecNormalize", kept) for kept in each]
        stage, first = (lambda seen, _: envs.normalize_obs(seen)), vars(envs).get("old_obs")
    elif isinstance(envs, vec_env.VecFrameStack):
        stage = _Frames(envs.stacked_obs.n_stack, _joiner(envs.stacked_obs), 0)
        if not found.stages and len(found.space.shape or ()) == 1:
            first = envs.stacked_obs.stacked_obs[:, -found.space.shape[0] :]
    elif isinstance(envs, vec_env.VecExtractDictObs):
        stage = lambda seen, _: seen[envs.key]  # noqa: E731
    else:
        _check_harmless(envs, [envs.venv], found)
        return found
    found.seen = found.seen if found.stages else first
    found.stages.append(stage)
    return found


def _wrapping_of_one(env: Any) -> Wrapping:
    if not isinstance(env, gym.Wrapper):
        return Wrapping(env.observation_space, problem=getattr(env, "system", None))
    found, below = _wrapping_of_one(env.env), _layers(env.env)
    if isinstance(env, gym.wrappers.FrameStackObservation):
        padding = None if env.padding_type == "reset" else env.padding_value
        found.stages.append(_Frames(env.stack_size, _on_new_axis, padding))
    elif isinstance(env, gym.ObservationWrapper):
        found.stages.append(stage := _Observer(env, below))
        if isinstance(env, gym.wrappers.NormalizeObservation):
            found.statistics.append(("NormalizeObservation", stage.wrapper.obs_rms))
    elif isinstance(env, gym.ActionWrapper) or type(env).__name__ == "MaxAndSkipObservation":
        raise _cannot_apply(env, "changes its actions")
    else:
        _check_harmless(env, below, found)
    return found


def _layers(env: Any) -> list[Any]:
    return [env, *(_layers(env.env) if isinstance(env, gym.Wrapper) else ())]


class _Visit(type):
    """Runs ``_wrapping_of_one`` in a worker, as the class that ``env_is_wrapped`` looks for.

    No other request shows a worker's outermost wrapper to our code. Asking for the wrappers
    themselves would kill the worker if one held a lambda or an open file.
    """

    def __instancecheck__(cls, env: Any) -> bool:
        try:
            env._aoi_gym_wrapping = _pickled(_wrapping_of_one(env), _layers(env))
        except InputError as error:
            env._aoi_gym_wrapping = pickle.dumps(error)
        except Exception as error:
            refusal = _cannot_apply(env, f"or one under it cannot leave its process ({error})")
            env._aoi_gym_wrapping = pickle.dumps(refusal)
        return True


class _Visitor(metaclass=_Visit):
    pass


def _pickled(found: Wrapping, layers: list[Any]) -> bytes:
    """Gymnasium's wrappers hold lambdas, and those hold the env, which stays behind."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if any(value is layer for layer in layers):
                return copy.copy, (_StandIn(value),)
            return super().reducer_override(value)

    Pickler(content := io.BytesIO()).dump(found)
    return content.getvalue()


def _wrapping_in_worker(envs: Any) -> Wrapping:
    answers = not (envs.closed or envs.waiting) and envs.processes[0].is_alive()
    if not (answers and envs.env_is_wrapped(_Visitor, 0)[0]):
        return Wrapping(envs.observation_space)
    found = pickle.loads(envs.get_attr("_aoi_gym_wrapping", 0)[0])
    if isinstance(found, InputError):
        raise found
    return found


class _StandIn(gym.Env[Any, Any]):
    """All that a copy of a wrapper may know of its env: what never changes, and one mask."""

    def __init__(self, env: Any) -> None:
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.system = self.model = getattr(env.unwrapped, "system", None)
        self.mask = np.ones(getattr(env.action_space, "n", 2), bool)

    def action_masks(self) -> Bools:
        return self.mask


def _detached(wrapper: Any, below: list[Any]) -> tuple[Any, _StandIn]:
    stand_in, twin = _StandIn(below[0]), object.__new__(type(wrapper))
    replaced = {id(env): stand_in for env in below} | {id(wrapper): twin}
    # A VecEnvWrapper keeps its class's members there, and they cannot be copied.
    own = {name: kept for name, kept in vars(wrapper).items() if name != "class_attributes"}
    twin.class_attributes = {}
    vars(twin).update(copy.deepcopy(own, replaced))
    return twin, stand_in


class _Observer:
    """An ``ObservationWrapper`` that is a function of the observation and the mask."""

    def __init__(self, wrapper: Any, below: list[Any]) -> None:
        kind = type(wrapper)
        if kind.step is not gym.ObservationWrapper.step:
            raise _cannot_apply(wrapper, "keeps a state of its own")
        self._batched = kind.observation.__qualname__ in _TAKE_BATCHES
        try:
            self.wrapper, self._env = _detached(wrapper, below)
            if hasattr(self.wrapper, "update_running_mean"):
                self.wrapper.update_running_mean = False
            steady = self._batched or self._is_steady()
        except Exception as error:
            raise _cannot_apply(wrapper, f"does not work without its env ({error!r})") from error
        if not steady:
            raise _cannot_apply(wrapper, "has memory, or adds noise")

    def __call__(self, observations: Any, masks: Bools) -> Any:
        if self._batched:
            return self.wrapper.observation(observations)
        rows = []
        for row, self._env.mask in enumerate(masks):
            one = _each(lambda part, row=row: part[row].copy(), observations)
            rows.append(_each(np.array, self.wrapper.observation(one)))
        return _each(lambda *parts: np.array(parts), *rows)

    def _is_steady(self) -> bool:
        samples = _samples(self._env.observation_space, 3)
        masks = np.tile(self._env.mask, (3, 1))
        return _same(self(samples, masks), self(samples, masks))


class _Frames:
    """The latest observations together. With no padding, the first one fills the stack."""

    def __init__(self, count: int, join: Callable[[list[Any]], Any], padding: Any) -> None:
        self.count, self.join, self.padding = count, join, padding
        self.frames: list[Any] = []

    def reset(self) -> None:
        self.frames = []

    def __call__(self, observations: Any, masks: Bools) -> Any:
        if not self.frames:
            padding = observations if self.padding is None else self.padding
            blank = _each(lambda like, part: np.zeros_like(like) + part, observations, padding)
            self.frames = [blank] * self.count
        self.frames = [*self.frames[1:], _each(np.array, observations)]
        return self.join(self.frames)


def _on_new_axis(frames: list[Any]) -> Any:
    return _each(lambda *parts: np.stack(parts, axis=1), *frames)


def _joiner(stack: Any) -> Callable[[list[Any]], Any]:
    parts = getattr(stack, "sub_stacked_observations", None)
    axes = _each(lambda part: part.stack_dimension, parts or stack)
    return lambda frames: _each(lambda axis, *parts: np.concatenate(parts, axis), axes, *frames)


def _check_harmless(wrapper: Any, below: list[Any], found: Wrapping) -> None:
    """A wrapper that changes observations must change the first one, so a copy is reset."""
    inner = below[0]
    changes = wrapper.observation_space.shape != inner.observation_space.shape
    library = type(wrapper).reset.__module__.partition(".")[0]
    if not changes and library not in _KNOWN_LIBRARIES:
        single = isinstance(wrapper, gym.Wrapper)
        start = _samples(inner.observation_space, 1 if single else wrapper.num_envs)
        start = _each(lambda part: part[0], start) if single else start
        try:
            twin, stand_in = _detached(wrapper, below)
            given = copy.deepcopy(start)
            vars(stand_in)["reset"] = lambda **_: (given, {}) if single else given
            changes = not _same(twin.reset()[0] if single else twin.reset(), start)
        except Exception:
            # It needs its real env or its files, as a logger does. The model's past must decide.
            found.problem = None
            changes = wrapper.observation_space != inner.observation_space
    if changes:
        raise _cannot_apply(wrapper, "changes observations, and is no ObservationWrapper")


def _samples(space: Any, count: int) -> Any:
    space = copy.deepcopy(space)
    space.seed(0)
    # Whole numbers, in case the wrapper uses them as indices.
    return _each(lambda *parts: np.round(parts), *(space.sample() for _ in range(count)))


def _same(first: Any, second: Any) -> bool:
    equal = _each(lambda one, other: np.array_equal(one, other, equal_nan=True), first, second)
    return all(equal.values()) if isinstance(equal, dict) else equal


def _each(function: Callable[..., Any], *values: Any) -> Any:
    """The function of arrays. If the first value is a dict, it is applied key by key."""
    if not isinstance(values[0], dict):
        return function(*values)
    return {
        key: _each(function, *(each[key] if isinstance(each, dict) else each for each in values))
        for key in values[0]
    }


def _cannot_apply(wrapper: Any, why: str) -> InputError:
    name = type(wrapper).__name__
    return InputError(f"The model's wrapper {name} {why}, so it cannot be applied: {OWN_FUNCTION}")
