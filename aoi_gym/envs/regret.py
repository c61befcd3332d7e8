"""``info["regret"]``, for single and vector envs."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from aoi_gym.arrays import Floats
from aoi_gym.envs.wrappers import problem_behind
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.regrets import regret


class RecordRegret(gym.Wrapper[Floats, Any, Floats, Any], RecordConstructorArgs):
    """Add ``info["regret"]``: Q*(s, a) − min Q*(s, ·) for the step's action.

    Its long-run mean is the policy's average cost less the optimum. It comes from the solver, so
    it is for measuring only: an agent that learns from it is no longer learning from experience.
    A vector env may be passed too. There ``info["_regret"]`` is false on a reset step.
    """

    def __new__(cls, env: Any = None) -> Any:
        return _RecordVectorRegret(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._problem = _solved(self, getattr(env.unwrapped, "system", None), env.observation_space)
        self._known: dict[bytes, list[float]] = {}
        self._seen = b""

    def reset(self, **kwargs: Any) -> tuple[Floats, dict[str, Any]]:
        observation, info = self.env.reset(**kwargs)
        self._seen = observation.tobytes()
        return observation, info

    def step(self, action: Any) -> tuple[Floats, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if self._seen not in self._known:
            if len(self._known) > 100_000:
                self._known.clear()
            before = np.frombuffer(self._seen, np.float32)[None]
            self._known[self._seen] = view_of(self._problem).regrets(before)[0].tolist()
        info["regret"] = self._known[self._seen][int(action)]
        self._seen = observation.tobytes()
        return observation, reward, terminated, truncated, info


class _RecordVectorRegret(VectorWrapper):
    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        inner: Any = env.unwrapped
        system = inner.system if hasattr(inner, "system") else inner.get_attr("system")[0]
        self._problem = _solved(self, system, env.single_observation_space)
        self._skips = env.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
        self._playing = np.ones(self.num_envs, bool)

    def reset(self, **kwargs: Any) -> tuple[Floats, dict[str, Any]]:
        observations, info = self.env.reset(**kwargs)
        self._seen, self._playing = observations.copy(), np.ones(self.num_envs, bool)
        return observations, info

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        info["regret"] = np.where(self._playing, regret(self._problem, self._seen, actions), 0)
        info["_regret"] = self._playing
        self._seen = observations.copy()
        self._playing = ~((terminated | truncated) & self._skips)
        return observations, rewards, terminated, truncated, info


def _solved(wrapper: object, problem: Any, space: Any) -> Problem:
    """A problem without regret is refused now, and not at the first step."""
    problem = problem_behind(wrapper, problem, space)
    view_of(problem).regrets(np.empty((0, *space.shape)))
    return problem
