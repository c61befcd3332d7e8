"""``info["regret"]``, for single and vector envs."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from aoi_gym.arrays import Floats
from aoi_gym.envs.wrappers import view_behind
from aoi_gym.exact.problems import scorer_of
from aoi_gym.exact.scorer import Scorer
from aoi_gym.exact.solving import regret

_MAX_CACHED_OBSERVATIONS = 100_000


class RecordRegret(gym.Wrapper[Floats, Any, Floats, Any], RecordConstructorArgs):
    """Add ``info["regret"]``: Q*(s, a) − min Q*(s, ·) for the step's action.

    That is what the action adds to the total cost, beside the best action. Its long-run mean is the
    policy's average cost less the optimum. For a problem that ends, its expected sum over an
    episode is the policy's total less the optimum. It comes from the solver, so it is for measuring
    only: an agent that learns from it is no longer learning from experience.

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
        self._scorer = _scorer_with_regret(env)
        self._last_observation: Any = None
        self._steps_left: int | None = None
        self._cached_regrets: dict[tuple[bytes, int | None], list[float]] = {}

    def reset(self, **kwargs: Any) -> tuple[Floats, dict[str, Any]]:
        """Reset the env with these arguments, and return its observation and info."""
        observation, info = self.env.reset(**kwargs)
        self._last_observation = np.array(observation, ndmin=1)
        self._steps_left = self._scorer.objective.horizon
        return observation, info

    def step(self, action: Any) -> tuple[Floats, Any, bool, bool, dict[str, Any]]:
        """Step the env, and return its five results, with the action's regret in the info."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        info["regret"] = self._last_regrets()[int(action)]
        self._last_observation = np.array(observation, ndmin=1)
        if self._steps_left:
            self._steps_left -= 1
        return observation, reward, terminated, truncated, info

    def _last_regrets(self) -> list[float]:
        """Each action's regret. Asking the solver takes far longer than a step."""
        key = self._last_observation.tobytes(), self._steps_left
        if key not in self._cached_regrets:
            if len(self._cached_regrets) > _MAX_CACHED_OBSERVATIONS:
                self._cached_regrets.clear()
            regrets = self._scorer.regrets(self._last_observation[None], self._steps_left)
            self._cached_regrets[key] = regrets[0].tolist()
        return self._cached_regrets[key]


class _RecordVectorRegret(VectorWrapper):
    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._scorer = _scorer_with_regret(env)
        self._has_reset_steps = env.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
        # Which copies play a slot in the next step. The others only reset.
        self._will_play = np.ones(self.num_envs, bool)
        self._elapsed = np.zeros(self.num_envs, int)

    def reset(self, **kwargs: Any) -> tuple[Floats, dict[str, Any]]:
        options = kwargs.get("options")
        resets = np.asarray(options.get("reset_mask", True) if isinstance(options, dict) else True)
        observations, info = self.env.reset(**kwargs)
        self._last_observations = observations.copy()
        self._will_play = self._will_play | resets
        self._elapsed *= ~resets
        return observations, info

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        horizon = self._scorer.objective.horizon
        steps_left = horizon - self._elapsed if horizon else None
        regrets = regret(self._scorer, self._last_observations, actions, steps_left=steps_left)
        info["regret"] = np.where(self._will_play, regrets, 0)
        info["_regret"] = self._will_play
        self._last_observations = observations.copy()
        is_over = terminated | truncated
        self._elapsed = (self._elapsed + self._will_play) * ~is_over
        self._will_play = ~(is_over & self._has_reset_steps)
        return observations, rewards, terminated, truncated, info


def _scorer_with_regret(env: Any) -> Scorer:
    """A problem without regret is refused now, and not at the first step."""
    view = view_behind("RecordRegret", env)
    # A task's env may have the task's horizon in place of the model's own time limit.
    time_limit = getattr(env.unwrapped, "time_limit", view.time_limit)
    scorer = scorer_of(view, horizon=time_limit or math.inf)
    scorer.regrets(np.empty((0, len(view.columns))))
    return scorer
