"""Follow a Stable-Baselines3 ``VecEnv`` through its wrappers, and turn them into stages.

Nothing here steps or resets the user's env, or changes its running statistics.
"""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.adapters.known_wrappers import acts_as_our_env, is_ours, known_base, refusal
from aoi_gym.adapters.stages import FrameStack, RowByRow, Stage
from aoi_gym.arrays import Bools

_LIBRARIES = "aoi_gym.", "gymnasium.", "sb3_contrib.", "stable_baselines3."


@dataclass
class Wrapping:
    """What lies between an env and a model.

    Attributes:
        space: Of the observations that the first stage takes. None if a worker hides it.
        complete: Whether every wrapper could be seen, down to one of our envs.
        problem: That env's, if it is in this process.
        columns: The names of that env's columns, if it is in a worker and tells them.
        stages: Innermost first.
        normalisers: The name of each wrapper that normalises observations, and its statistics.
        warnings: What could not be checked, each as a whole message.
    """

    space: Any
    complete: bool = False
    problem: Any = None
    columns: tuple[str, ...] | None = None
    stages: list[Stage] = field(default_factory=list)
    normalisers: list[tuple[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def wrapping_of(envs: Any) -> Wrapping:
    """Where each copy has wrappers of its own, the first copy's are taken."""
    from stable_baselines3.common import vec_env

    if not isinstance(envs, vec_env.VecEnvWrapper | vec_env.DummyVecEnv | vec_env.SubprocVecEnv):
        return _wrapping_of_bare_env(envs)
    _refuse_if_unknown(envs)
    if isinstance(envs, vec_env.DummyVecEnv):
        return _wrapping_of_gym_env(envs.envs[0])
    if isinstance(envs, vec_env.SubprocVecEnv):
        return _wrapping_in_worker(envs)

    wrapping = wrapping_of(envs.venv)
    if isinstance(envs, vec_env.VecNormalize) and envs.norm_obs:
        wrapping.stages.append(lambda observations, _: envs.normalize_obs(observations))
        statistics = envs.obs_rms.values() if isinstance(envs.obs_rms, dict) else [envs.obs_rms]
        wrapping.normalisers += [("VecNormalize", part) for part in statistics]
    elif isinstance(envs, vec_env.VecFrameStack):
        stack = envs.stacked_obs
        wrapping.stages.append(FrameStack(stack.n_stack, padding=0, axis=_stack_axis(stack)))
    elif isinstance(envs, vec_env.VecExtractDictObs):
        wrapping.stages.append(lambda observations, _: observations[envs.key])
    return wrapping


def _refuse_if_unknown(wrapper: Any) -> None:
    known_base(type(wrapper))
    for method in "reset", "step", "step_async", "step_wait":
        if method in vars(wrapper):
            raise refusal(type(wrapper).__name__, f"has had its {method} replaced")


def _stack_axis(stack: Any) -> Any:
    if isinstance(stack.observation_space, gym.spaces.Dict):
        return {key: part.stack_dimension for key, part in stack.sub_stacked_observations.items()}
    return stack.stack_dimension


def _wrapping_of_bare_env(env: Any) -> Wrapping:
    if not (acts_as_our_env(type(env)) and hasattr(env, "system")):
        return Wrapping(env.observation_space)
    return Wrapping(env.observation_space, complete=True, problem=env.system)


def _wrapping_of_gym_env(env: Any) -> Wrapping:
    if not isinstance(env, gym.Wrapper):
        return _wrapping_of_bare_env(env)
    wrapping = _wrapping_of_gym_env(env.env)
    _refuse_if_unknown(env)
    base = known_base(type(env))
    if base is gym.ObservationWrapper:
        wrapping.stages.append(_observation_stage(env))
    else:
        _add_stateful_stage(wrapping, base, partial(getattr, env))
    if hasattr(env, "action_masks") and not _passes_masks_on(env):
        wrapping.warnings.append(
            f"The model's wrapper {type(env).__name__} makes masks of its own, and the figures are "
            "for the problem's. If those differ, pass a function that applies yours."
        )
    return wrapping


def _add_stateful_stage(wrapping: Wrapping, base: type, attribute: Callable[[str], Any]) -> None:
    """Rebuild Gymnasium's frame stack or normaliser. Its other known classes need no stage.

    Args:
        wrapping: Gets the stage.
        base: The wrapper's known class.
        attribute: From a name to that attribute of the wrapper, which may be in another process.
    """
    if base is gym.wrappers.FrameStackObservation:
        padding = None if attribute("padding_type") == "reset" else attribute("padding_value")
        wrapping.stages.append(FrameStack(attribute("stack_size"), padding))
    elif base is gym.wrappers.NormalizeObservation:
        statistics = attribute("obs_rms")
        mean = statistics.mean.copy()
        deviation = np.sqrt(statistics.var + attribute("epsilon"))
        wrapping.stages.append(lambda rows, _: np.float32((rows - mean) / deviation))
        wrapping.normalisers.append(("NormalizeObservation", statistics))


class _StatelessEnv(gym.Env[Any, Any]):
    """All that a wrapper may know of its env: what never changes, and the present mask."""

    def __init__(self, env: Any) -> None:
        self.observation_space = env.observation_space
        self.action_space = env.action_space
        self.system = self.model = getattr(env.unwrapped, "system", None)
        self.mask = np.ones(getattr(env.action_space, "n", 2), bool)

    def action_masks(self) -> Bools:
        return self.mask


def _copy_onto(wrapper: Any, stateless_env: _StatelessEnv) -> Any:
    """A copy of a wrapper, in which every env under it is replaced. It fails if it reads one."""
    replacements = {}
    layer = wrapper
    while isinstance(layer, gym.Wrapper):
        layer = layer.env
        replacements[id(layer)] = stateless_env
    return copy.deepcopy(wrapper, memo=replacements)


def _observation_stage(wrapper: Any) -> Stage:
    name = type(wrapper).__name__
    if is_ours(type(wrapper)) and name in ("ScaledObservation", "DiscreteObservation"):
        # These take a whole batch.
        return lambda observations, _: wrapper.observation(observations)
    stateless_env = _StatelessEnv(wrapper.env)
    try:
        duplicate = _copy_onto(wrapper, stateless_env)
    except Exception as error:
        raise refusal(name, f"cannot be copied ({error!r})") from error

    def transform(observation: Any, mask: Bools) -> Any:
        stateless_env.mask = mask
        return duplicate.observation(observation)

    return RowByRow(name, transform)


def _passes_masks_on(wrapper: Any) -> bool:
    """Whether a wrapper's ``action_masks``, as of an ``ActionMasker``, only repeats its env's."""
    stateless_env = _StatelessEnv(wrapper.env)
    actions = len(stateless_env.mask)
    try:
        duplicate = _copy_onto(wrapper, stateless_env)
        for mask in np.ones(actions, bool), np.arange(actions) == 0:
            stateless_env.mask = mask
            if not np.array_equal(duplicate.action_masks(), mask):
                return False
    except Exception:
        return False
    return True


def _wrapping_in_worker(envs: Any) -> Wrapping:
    """Ask only for names and numbers. A worker dies if it cannot pickle its answer."""
    if envs.closed or envs.waiting or not envs.processes[0].is_alive():
        return Wrapping(envs.observation_space)

    def attribute(name: str) -> Any:
        return envs.get_attr(name, indices=0)[0]

    # Gymnasium prints an env as <Monitor<TimeLimit<OnePacketEnv<AoI/OnePacket-v0>>>>.
    description = envs.env_method("__str__", indices=0)[0]
    *names, env_name = re.findall(r"<(\w+)(?=<| instance)", description) or [""]
    env_classes = _classes_named(env_name)
    wrapping = Wrapping(
        space=None,
        complete=bool(env_classes) and all(map(acts_as_our_env, env_classes)),
        columns=attribute("columns") if envs.has_attr("columns") else None,
    )
    classes = [_class_in_worker(envs, name, names) for name in names]
    for depth, cls in reversed(list(enumerate(classes))):
        base = known_base(cls)
        # A worker answers with the attribute of the outermost wrapper that has one of that name.
        changes_observations = issubclass(
            base, gym.ObservationWrapper | gym.wrappers.FrameStackObservation
        )
        if changes_observations and any(issubclass(outer, base) for outer in classes[:depth]):
            raise refusal(cls.__name__, "is hidden by another, in a SubprocVecEnv's worker")
        if base is gym.ObservationWrapper:
            _add_stage_in_worker(wrapping, envs, cls)
        else:
            _add_stateful_stage(wrapping, base, attribute)
    if not wrapping.stages:
        wrapping.space = envs.observation_space
    return wrapping


def _class_in_worker(envs: Any, name: str, names: list[str]) -> type:
    """The class of this name. If there are several, they must all act as one known class."""
    candidates = _classes_named(name)
    for cls in _classes_named(name):
        # Only a library's class is sure to be found by the worker.
        if not cls.__module__.startswith(_LIBRARIES):
            continue
        if not envs.env_is_wrapped(cls, indices=0)[0]:
            candidates = [other for other in candidates if other is not cls]
        elif names.count(name) == 1:
            candidates = [other for other in candidates if issubclass(other, cls)]
    if len({known_base(cls) for cls in candidates}) != 1:
        raise refusal(name, "is in a SubprocVecEnv's worker, and its name does not tell its class")
    return candidates[-1]


def _classes_named(name: str, root: Any = gym.Env) -> list[type]:
    """The classes of envs and wrappers in this process that have this name, parents first."""
    classes = [root] if root.__name__ == name else []
    for subclass in root.__subclasses__():
        classes += _classes_named(name, subclass)
    return classes


def _add_stage_in_worker(wrapping: Wrapping, envs: Any, cls: type) -> None:
    """An ``ObservationWrapper`` cannot be copied out of its worker, so it is called there."""
    name = cls.__name__

    def transform(observation: Any, mask: Bools) -> Any:
        if envs.closed:
            raise refusal(name, "is in a SubprocVecEnv that has been closed")
        return envs.env_method("observation", observation, indices=0)[0]

    if is_ours(cls) and name == "ScaledObservation":
        wrapping.stages.append(transform)
        return
    if any(is_ours(parent) for parent in cls.__mro__):
        raise refusal(name, "needs its env, which is in a SubprocVecEnv's worker")
    wrapping.stages.append(RowByRow(name, transform))
    if not cls.__module__.startswith(_LIBRARIES) or cls is gym.wrappers.TransformObservation:
        wrapping.warnings.append(
            f"The model's wrapper {name} is in a SubprocVecEnv's worker, where it cannot be "
            "checked. If it reads the env's state or mask, the figures are wrong: use DummyVecEnv."
        )
