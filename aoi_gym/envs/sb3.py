"""The batched env as a Stable-Baselines3 ``VecEnv``. Needs the extra ``train``."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs.model import ModelVectorEnv
from aoi_gym.envs.vector import KPacketVectorEnv
from aoi_gym.errors import InputError, require_extra
from aoi_gym.exact.problems import Problem
from aoi_gym.mdp.model import Model

require_extra("train", "The Stable-Baselines3 VecEnv", "stable_baselines3")

from stable_baselines3.common.vec_env import VecEnv  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices  # noqa: E402

__all__ = ["BatchedVecEnv"]

VecStep = tuple[Floats, Floats, Bools, list[dict[str, Any]]]


class MaskedVecEnv(VecEnv):
    """A ``VecEnv`` that is one object, where Stable-Baselines3 expects a list of envs."""

    render_mode = None

    def action_masks(self) -> Bools:
        """Shape (num_envs, actions): which actions are allowed."""
        raise NotImplementedError

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"{attr_name!r} cannot be set on a batched env: make a new one.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"A batched env has no {method_name!r}, only 'action_masks'.")
        masks = self.action_masks()
        return list(masks if indices is None else masks[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class BatchedVecEnv(MaskedVecEnv):
    """``num_envs`` copies of a system or a model in one loop. It takes their envs' arguments."""

    def __init__(
        self,
        system: Problem | None = None,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = 1000,
        strict: bool = False,
        **fields: Any,
    ) -> None:
        system = fields.pop("model", system)
        kind: Any = ModelVectorEnv if isinstance(system, Model | str) else KPacketVectorEnv
        self._envs = envs = kind(
            num_envs,
            system,
            max_episode_steps=max_episode_steps,
            autoreset_mode=AutoresetMode.SAME_STEP,
            strict=strict,
            **fields,
        )
        self.system = envs.system
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def action_masks(self) -> Bools:
        return self._envs.action_masks()

    def reset(self) -> Floats:
        observations, info = self._envs.reset(seed=self._seeds, options=self._options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = _split(info)
        return observations

    def step_wait(self) -> VecStep:
        observations, rewards, _, truncated, info = self._envs.step(self.actions)
        infos = _split(info.get("final_info", info))
        if "final_obs" in info:
            self.reset_infos = _split(info)
            for each, last in zip(infos, info["final_obs"], strict=True):
                each |= {"TimeLimit.truncated": True, "terminal_observation": last}
        return observations, rewards.astype(np.float32), truncated, infos


def _split(info: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {"action_mask": mask, "action_masked": masked}
        for mask, masked in zip(info["action_mask"], info["action_masked"].tolist(), strict=True)
    ]
