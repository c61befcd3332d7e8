"""``info["regret"]``, for single and vector envs."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from aoi_gym.arrays import Floats
from aoi_gym.envs.wrappers import view_behind
from aoi_gym.exact.problems import solver_of
from aoi_gym.exact.solving import regret
from aoi_gym.views.base import View

_MAX_CACHED_OBSERVATIONS = 100_000


class RecordRegret(gym.Wrapper[Floats, Any, Floats, Any], RecordConstructorArgs):
    """Add ``info["regret"]``: Q*(s, a) − min Q*(s, ·) for the step's action.

    That is what the action adds to the total cost, beside the best action. Its long-run mean is the
    policy's average cost less the optimum. It comes from the solver, so it is for measuring only:
    an agent that learns from it is no longer learning from experience.

    Args:
        env: A single or a vector AoI env. In a vector env, ``info["_regret"]`` is false on a step
            that only resets.

    Raises:
        InputError: If the problem has no exact optimum, or another wrapper has changed the env's
            observations.

    Example:
        >>> import gymnasium as gym
        >>> from aoi_gym.envs import RecordRegret
        >>> env = RecordRegret(gym.make("AoI/OnePacket-v0"))
        >>> observation, info = env.reset(seed=0, options={"state": {"age": 20}})
        >>> observation, reward, terminated, truncated, info = env.step(0)
        >>> info["regret"] > 0  # It is a mistake to idle at so high an age.
        True
    """

    def __new__(cls, env: Any = None) -> Any:
        # Gymnasium's wrappers of vector envs have another base class.
        return _RecordVectorRegret(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._view = _view_with_regret(env)
        # Observations are held as bytes, which can be keys.
        self._last_observation = b""
        self._cached_regrets: dict[bytes, list[float]] = {}

    def reset(self, **kwargs: Any) -> tuple[Floats, dict[str, Any]]:
        """Reset the env with these arguments, and return its observation and info."""
        observation, info = self.env.reset(**kwargs)
        self._last_observation = observation.tobytes()
        return observation, info

    def step(self, action: Any) -> tuple[Floats, Any, bool, bool, dict[str, Any]]:
        """Step the env, and return its five results, with the action's regret in the info."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["regret"] = self._regrets_at(self._last_observation)[int(action)]
        self._last_observation = observation.tobytes()
        return observation, reward, terminated, truncated, info

    def _regrets_at(self, observation: bytes) -> list[float]:
        """Each action's regret. Asking the solver takes far longer than a step."""
        if observation not in self._cached_regrets:
            if len(self._cached_regrets) > _MAX_CACHED_OBSERVATIONS:
                self._cached_regrets.clear()
            batch_of_one = np.frombuffer(observation, np.float32)[None]
            self._cached_regrets[observation] = (
                solver_of(self._view).regrets(batch_of_one)[0].tolist()
            )
        return self._cached_regrets[observation]


class _RecordVectorRegret(VectorWrapper):
    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._view = _view_with_regret(env)
        self._has_reset_steps = env.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
        # Which copies play a slot in the next step. The others only reset.
        self._will_play = np.ones(self.num_envs, bool)

    def reset(self, **kwargs: Any) -> tuple[Floats, dict[str, Any]]:
        observations, info = self.env.reset(**kwargs)
        self._last_observations = observations.copy()
        self._will_play = np.ones(self.num_envs, bool)
        return observations, info

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        regrets = regret(self._view, self._last_observations, actions)
        info["regret"] = np.where(self._will_play, regrets, 0)
        info["_regret"] = self._will_play
        self._last_observations = observations.copy()
        will_reset = (terminated | truncated) & self._has_reset_steps
        self._will_play = ~will_reset
        return observations, rewards, terminated, truncated, info


def _view_with_regret(env: Any) -> View:
    """A problem without regret is refused now, and not at the first step."""
    view = view_behind("RecordRegret", env)
    solver_of(view).regrets(np.empty((0, len(view.columns))))
    return view
