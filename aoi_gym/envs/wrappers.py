"""Wrappers that give the observation another shape."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from aoi_gym.arrays import Floats
from aoi_gym.envs.common import ProblemHolder, observation_space_of
from aoi_gym.errors import InputError
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.solving import build_mdp
from aoi_gym.mdp.checked_policy import as_batch
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.views.base import View

# By style: the key of the observation, and the key of the mask.
_DICT_KEYS = {"rllib": ("observations", "action_mask"), "tianshou": ("obs", "mask")}


def view_behind(wrapper_name: str, env: Any) -> View:
    """The view of a single or a vector env's problem, for a wrapper that needs its observations."""
    is_vector = isinstance(env, gym.vector.VectorEnv)
    space = env.single_observation_space if is_vector else env.observation_space
    view = _view_of_env(env.unwrapped)
    if view is None or space != observation_space_of(view):
        raise InputError(
            f"{wrapper_name} needs an AoI env's own observations, and got {space}: "
            "apply it before any wrapper that changes them."
        )
    return view


def _view_of_quantities(wrapper_name: str, env: Any) -> View:
    view = view_behind(wrapper_name, env)
    if view.labels:
        raise InputError(
            f"The observation of {view.name} is already the state's number: drop {wrapper_name}."
        )
    return view


def _view_of_env(env: Any) -> View | None:
    if isinstance(env, ProblemHolder):
        return env.view
    if isinstance(env, gym.vector.SyncVectorEnv):
        return _view_of_env(env.envs[0].unwrapped)
    if isinstance(env, gym.vector.AsyncVectorEnv):
        problem = env.get_attr("system")[0]
    else:
        problem = getattr(env, "system", None)
    return view_of(problem) if isinstance(problem, Problem) else None


class ScaledObservation(gym.ObservationWrapper[Floats, Any, Floats], RecordConstructorArgs):
    """Each entry x becomes log(1 + x) / log(1 + its highest value), between 0 and 1.

    The logarithm spreads out the low ages, where the thresholds are. A negative entry keeps
    its sign.

    Args:
        env: A single AoI env, and no vector env.

    Raises:
        InputError: If another wrapper has changed the env's observations.

    Example:
        >>> import gymnasium as gym
        >>> from aoi_gym.envs import ScaledObservation
        >>> env = ScaledObservation(gym.make("AoI/OnePacket-v0", age_cap=63))
        >>> observation, info = env.reset(options={"state": {"age": 7}})
        >>> observation.round(3).tolist()  # log 8 / log 64
        [0.5, 0.0, 0.0, 0.0]
    """

    def __init__(self, env: gym.Env[Floats, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        low, high = _view_of_quantities(type(self).__name__, env).bounds()
        self._scale = np.log1p(np.maximum(-low, high))
        self.observation_space = spaces.Box(np.sign(low), 1, low.shape, np.float32)

    def observation(self, observation: Floats) -> Floats:
        """Scale the env's own observations.

        Args:
            observation: One, shape (d,), or a batch, shape (n, d).

        Returns:
            The scaled entries, in the same shape.
        """
        # This raises if the width is wrong.
        as_batch(np.atleast_2d(observation), len(self._scale))
        size = np.log1p(np.abs(observation)) / self._scale
        return np.sign(observation) * np.minimum(size, 1)


class DiscreteObservation(gym.ObservationWrapper[Any, Any, Floats], RecordConstructorArgs):
    """The observation becomes the state's number in the explicit MDP, for tabular methods.

    Args:
        env: A single AoI env. A system needs an age cap and full information.

    Attributes:
        mdp: The explicit MDP. Row i of ``mdp.states`` is the observation of state i.

    Raises:
        InputError: If the problem has no explicit MDP, two of its states share an observation, or
            another wrapper has changed the env's observations.

    Example:
        >>> import gymnasium as gym
        >>> from aoi_gym.envs import DiscreteObservation
        >>> env = DiscreteObservation(gym.make("AoI/OnePacket-v0"))
        >>> number, info = env.reset(options={"state": {"age": 7}})
        >>> env.mdp.states[number].tolist()
        [7.0, 0.0, 0.0, 0.0]
    """

    def __init__(self, env: gym.Env[Floats, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.mdp = build_mdp(_view_of_quantities(type(self).__name__, env))
        self._finder = StateFinder(self.mdp.states, self.mdp.terminal)
        if self.mdp._lookalikes:
            shared_observation = self.mdp.states[self.mdp._lookalikes[0]]
            raise InputError(
                f"Two states share the observation {shared_observation}, so "
                "it does not give a state's number: let observe tell all states apart."
            )
        self.observation_space = spaces.Discrete(len(self.mdp.states))

    def observation(self, observation: Floats) -> Any:
        """Number the env's own observations.

        Args:
            observation: One, shape (d,), or a batch, shape (n, d).

        Returns:
            The state's number, or n numbers.
        """
        numbers = self._finder(np.atleast_2d(observation)).astype(np.int64)
        return numbers if np.ndim(observation) == 2 else numbers[0]


class DictObservation(gym.ObservationWrapper[dict[str, Any], Any, Any], RecordConstructorArgs):
    """The observation and the action mask in one dict, as RLlib and Tianshou take them.

    Args:
        env: A single AoI env, perhaps inside other wrappers.
        style: ``"rllib"`` has the keys ``observations`` and ``action_mask`` (float32), and
            ``"tianshou"`` has ``obs`` and ``mask`` (int8).

    Raises:
        InputError: If the style is neither.

    Example:
        >>> import gymnasium as gym
        >>> from aoi_gym.envs import DictObservation
        >>> env = DictObservation(gym.make("AoI/OnePacket-v0"), style="tianshou")
        >>> observation, info = env.reset(seed=0)
        >>> observation["obs"].tolist(), observation["mask"].tolist()
        ([1.0, 0.0, 0.0, 0.0], [1, 1])
    """

    def __init__(self, env: gym.Env[Any, Any], style: str = "rllib") -> None:
        RecordConstructorArgs.__init__(self, style=style)
        super().__init__(env)
        if style not in _DICT_KEYS:
            raise InputError(f"style is {style!r}: give 'rllib' or 'tianshou'.")
        self._key, self._mask_key = _DICT_KEYS[style]
        num_actions = len(env.get_wrapper_attr("action_masks")())
        mask_space: spaces.Space[Any]
        if style == "rllib":
            mask_space = spaces.Box(0, 1, (num_actions,))
        else:
            mask_space = spaces.MultiBinary(num_actions)
        self._mask_dtype = mask_space.dtype
        self.observation_space = spaces.Dict(
            {self._key: env.observation_space, self._mask_key: mask_space}
        )

    def observation(self, observation: Any) -> dict[str, Any]:
        """Put the env's present mask beside an observation.

        Args:
            observation: The observation of the env's present state.

        Returns:
            A dict of the two.
        """
        mask = self.env.get_wrapper_attr("action_masks")()
        return {self._key: observation, self._mask_key: mask.astype(self._mask_dtype)}
