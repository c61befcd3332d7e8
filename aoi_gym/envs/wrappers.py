"""Other shapes for the observation."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from aoi_gym.arrays import Floats
from aoi_gym.envs.common import observation_space_of
from aoi_gym.errors import InputError
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.two_way.system import System

_DICT_KEYS = {"rllib": ("observations", "action_mask"), "tianshou": ("obs", "mask")}


def system_behind(wrapper: object, system: Any, space: spaces.Space[Any]) -> System:
    """Check that a wrapper sits on one of our envs, and sees its own observations."""
    if not isinstance(system, System) or space != observation_space_of(system):
        raise InputError(
            f"{type(wrapper).__name__} needs an AoI env's own observations, and got {space}: "
            "apply it before any wrapper that changes them."
        )
    return system


class ScaledObservation(gym.ObservationWrapper[Floats, Any, Floats], RecordConstructorArgs):
    """Each entry x becomes log(1 + x) / log(1 + its highest value), between 0 and 1.

    The logarithm spreads out the low ages, where the thresholds are.
    """

    def __init__(self, env: gym.Env[Floats, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        system = system_behind(self, getattr(env.unwrapped, "system", None), env.observation_space)
        self._scale = np.log1p(observation_space_of(system).high)
        self.observation_space = spaces.Box(0, 1, self._scale.shape, np.float32)

    def observation(self, observation: Floats) -> Floats:
        """Scale one observation or a batch, as a policy passed to ``evaluate`` must."""
        return np.minimum(np.log1p(observation) / self._scale, 1)


class DiscreteObservation(gym.ObservationWrapper[Any, Any, Floats], RecordConstructorArgs):
    """The state's number in the explicit MDP, which is the attribute ``mdp``."""

    def __init__(self, env: gym.Env[Floats, Any]) -> None:
        from aoi_gym.two_way.explicit import build_mdp

        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        system = system_behind(self, getattr(env.unwrapped, "system", None), env.observation_space)
        self.mdp = build_mdp(system)
        self._index = RowIndex(self.mdp.states.shape[1])
        self._index.add(self.mdp.states.astype(np.int32))
        self.observation_space = spaces.Discrete(len(self.mdp.states))

    def observation(self, observation: Floats) -> Any:
        """Number one observation or a batch, as a policy passed to ``evaluate`` must."""
        rows = np.atleast_2d(observation).astype(np.int32)
        numbers = self._index.find(rows).astype(np.int64)
        if numbers.min() < 0:
            raise InputError(
                f"The state {rows[numbers.argmin()].tolist()} cannot be reached from the start, "
                "so it has no number: choose one of env.mdp.states."
            )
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
        self._mask = spaces.Box(0, 1, (2,)) if style == "rllib" else spaces.MultiBinary(2)
        self.observation_space = spaces.Dict(
            {self._key: env.observation_space, self._mask_key: self._mask}
        )

    def observation(self, observation: Any) -> dict[str, Any]:
        mask = self.env.get_wrapper_attr("action_masks")().astype(self._mask.dtype)
        return {self._key: observation, self._mask_key: mask}
