"""Other shapes for the observation."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from aoi_gym.arrays import Floats
from aoi_gym.envs.common import observation_space_of
from aoi_gym.errors import InputError
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.view import View
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.finder import StateFinder

_DICT_KEYS = {"rllib": ("observations", "action_mask"), "tianshou": ("obs", "mask")}


def problem_behind(wrapper: object, system: Any, space: spaces.Space[Any]) -> Problem:
    """Check that a wrapper sits on one of our envs, and sees its own observations."""
    if not isinstance(system, Problem) or space != observation_space_of(view_of(system)):
        raise InputError(
            f"{type(wrapper).__name__} needs an AoI env's own observations, and got {space}: "
            "apply it before any wrapper that changes them."
        )
    return system


def _view_behind(wrapper: object, env: gym.Env[Any, Any]) -> View:
    problem = getattr(env.unwrapped, "system", None)
    return view_of(problem_behind(wrapper, problem, env.observation_space))


class ScaledObservation(gym.ObservationWrapper[Floats, Any, Floats], RecordConstructorArgs):
    """Each entry x becomes log(1 + x) / log(1 + its highest value), between 0 and 1.

    The logarithm spreads out the low ages, where the thresholds are. A negative entry keeps
    its sign.
    """

    def __init__(self, env: gym.Env[Floats, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        low, high = _view_behind(self, env).bounds()
        self._scale = np.log1p(np.maximum(-low, high))
        self.observation_space = spaces.Box(np.sign(low), 1, low.shape, np.float32)

    def observation(self, observation: Floats) -> Floats:
        """Scale one observation or a batch."""
        as_batch(np.atleast_2d(observation), len(self._scale))
        return np.sign(observation) * np.minimum(np.log1p(np.abs(observation)) / self._scale, 1)


class DiscreteObservation(gym.ObservationWrapper[Any, Any, Floats], RecordConstructorArgs):
    """The state's number in the explicit MDP, which is the attribute ``mdp``."""

    def __init__(self, env: gym.Env[Floats, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.mdp = _view_behind(self, env).mdp()
        self._finder = StateFinder(self.mdp.states)
        if self._finder.shared:
            raise InputError(
                f"Two states share the observation {self.mdp.states[self._finder.shared[0]]}, so "
                "it does not give a state's number: let observe tell all states apart."
            )
        self.observation_space = spaces.Discrete(len(self.mdp.states))

    def observation(self, observation: Floats) -> Any:
        """Number one observation or a batch."""
        numbers = self._finder(np.atleast_2d(observation)).astype(np.int64)
        return numbers if np.ndim(observation) == 2 else numbers[0]


class DictObservation(gym.ObservationWrapper[dict[str, Any], Any, Any], RecordConstructorArgs):
    """The observation and the mask in one dict.

    ``style="rllib"`` has the keys ``observations`` and ``action_mask`` (float32), and
    ``style="tianshou"`` has ``obs`` and ``mask`` (int8).
    """

    def __init__(self, env: gym.Env[Any, Any], style: str = "rllib") -> None:
        RecordConstructorArgs.__init__(self, style=style)
        super().__init__(env)
        if style not in _DICT_KEYS:
            raise InputError(f"style is {style!r}: give 'rllib' or 'tianshou'.")
        self._key, self._mask_key = _DICT_KEYS[style]
        count = int(getattr(env.action_space, "n", 2))
        self._mask = spaces.Box(0, 1, (count,)) if style == "rllib" else spaces.MultiBinary(count)
        self.observation_space = spaces.Dict(
            {self._key: env.observation_space, self._mask_key: self._mask}
        )

    def observation(self, observation: Any) -> dict[str, Any]:
        mask = self.env.get_wrapper_attr("action_masks")().astype(self._mask.dtype)
        return {self._key: observation, self._mask_key: mask}
