"""The batched env as a Stable-Baselines3 ``VecEnv``. Needs the extra ``train``."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs.arguments import DEFAULT_SYSTEM, model_or_env_named
from aoi_gym.envs.common import USUAL_TIME_LIMIT, problem_attribute
from aoi_gym.envs.vector import split_arguments
from aoi_gym.errors import InputError, require_extra
from aoi_gym.exact.problems import ProblemOrEnv, view_of
from aoi_gym.stored_problems import problem_from_dict
from aoi_gym.views.base import View

require_extra("train", "The Stable-Baselines3 VecEnv", "stable_baselines3")

from stable_baselines3.common.vec_env import VecEnv  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices  # noqa: E402

__all__ = ["BatchedVecEnv"]

VecStep = tuple[Floats, Floats, Bools, list[dict[str, Any]]]


class _Default(int):
    """A number that the caller did not give."""


_USUAL_LIMIT = _Default(USUAL_TIME_LIMIT)


class MaskedVecEnv(VecEnv):
    """A ``VecEnv`` that is one object, where Stable-Baselines3 expects a list of envs."""

    render_mode = None

    def action_masks(self) -> Bools:
        """Which actions are allowed.

        Returns:
            Booleans, shape (num_envs, actions).
        """
        raise NotImplementedError

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions, one for each copy, for ``step_wait``."""
        self.actions = actions

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """This object's own attribute, once for each copy in ``indices``."""
        return [getattr(self, attr_name) for _ in self._copies(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Raise ``InputError``, since the copies have no attributes of their own."""
        raise InputError(f"{attr_name!r} cannot be set on a batched env: make a new one.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """The mask of each copy in ``indices``. The only method is ``"action_masks"``."""
        if method_name != "action_masks":
            raise AttributeError(f"A batched env has no {method_name!r}, only 'action_masks'.")
        masks = self.action_masks()
        return list(masks if indices is None else masks[self._copies(indices)])

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        """False for each copy in ``indices``, since no copy has a wrapper."""
        return [False for _ in self._copies(indices)]

    def _copies(self, indices: VecEnvIndices) -> list[int]:
        if indices is None:
            return list(range(self.num_envs))
        return [indices] if isinstance(indices, int) else list(indices)


class BatchedVecEnv(MaskedVecEnv):
    """Many copies of a system or a model, stepped in one loop, as a Stable-Baselines3 ``VecEnv``.

    It acts as a ``DummyVecEnv`` of the single envs would, and gives ``MaskablePPO`` its masks.

    Args:
        system: A ``System``, a ``Model``, a ``Fleet``, a model's name, or an env that
            ``from_gymnasium`` takes. By default, the system of ``AoI/KPacket-v0``.
        num_envs: The number of copies.
        max_episode_steps: A copy is truncated and reset after this many steps. None for never. A
            model that ends has by default no limit but its own.
        strict: Whether a masked action raises, in place of acting as the first allowed one.
        **fields: Any of the problem's fields, to change in it.

    Raises:
        InputError: If an argument or a field is unknown, or has a value that cannot be used.

    Example:
        >>> import numpy as np
        >>> import aoi_gym
        >>> from aoi_gym.envs.sb3 import BatchedVecEnv
        >>> envs = BatchedVecEnv(aoi_gym.System(gamma=0.7, mu=0.5, age_cap=50), num_envs=3)
        >>> observations = envs.reset()
        >>> observations, rewards, dones, infos = envs.step(np.array([1, 0, 1]))
        >>> rewards.tolist()
        [-2.0, -2.0, -2.0]
    """

    system = problem_attribute("system")

    def __init__(
        self,
        system: ProblemOrEnv | View | None = None,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = _USUAL_LIMIT,
        strict: bool = False,
        **fields: Any,
    ) -> None:
        env_arguments, fields = split_arguments(fields)
        problem = fields.pop("model", fields.pop("fleet", system))
        if problem is None:
            problem = DEFAULT_SYSTEM
        elif isinstance(problem, dict):
            problem = problem_from_dict(problem)
        elif isinstance(problem, str):
            problem = model_or_env_named(problem, fields)
            fields = {}
        view = view_of(problem)
        env_arguments[view.env_keyword] = view if isinstance(problem, gym.Env) else problem
        if view.ends and max_episode_steps is _USUAL_LIMIT:
            max_episode_steps = None
        envs: Any = gym.make_vec(
            view.env_id,
            num_envs,
            max_episode_steps=max_episode_steps,
            autoreset_mode=AutoresetMode.SAME_STEP,
            strict=strict,
            **env_arguments,
            **fields,
        )
        self._envs = envs
        self._problem = envs.system
        self._next_seeds: Sequence[int | None] | None = None
        self._next_options: Any = None
        super().__init__(
            self._envs.num_envs,
            self._envs.single_observation_space,
            self._envs.single_action_space,
        )

    def action_masks(self) -> Bools:
        return self._envs.action_masks()

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Seed the next reset.

        Args:
            seed: Copy i gets ``seed + i``. With None, it is drawn at random.

        Returns:
            Each copy's seed.
        """
        self._next_seeds = super().seed(seed)
        return self._next_seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Set the options of the next reset.

        Args:
            options: ``{"state": ...}`` for all copies, or a list with a dict for each.
        """
        self._next_options = deepcopy(options)

    def reset(self) -> Floats:
        """Start an episode in each copy, with any seed and options set since the last reset.

        Returns:
            The observations, shape (num_envs, d).
        """
        observations, info = self._envs.reset(seed=self._next_seeds, options=self._next_options)
        self._next_seeds = None
        self._next_options = None
        self.reset_infos = _info_of_each_copy(info)
        return observations

    def step_wait(self) -> VecStep:
        """Play one slot in each copy, with the actions that ``step_async`` was given.

        Returns:
            The observations, the rewards, whether each copy's episode is over, and its info.
        """
        observations, rewards, terminated, truncated, info = self._envs.step(self.actions)
        is_over = terminated | truncated
        infos = _info_of_each_copy(info.get("final_info", info))
        if "final_obs" in info:
            first_infos = _info_of_each_copy(info)
            for copy in np.flatnonzero(is_over).tolist():
                self.reset_infos[copy] = first_infos[copy]
                infos[copy]["TimeLimit.truncated"] = not terminated[copy]
                infos[copy]["terminal_observation"] = info["final_obs"][copy]
        return observations, rewards.astype(np.float32), is_over, infos


def _info_of_each_copy(info: dict[str, Any]) -> list[dict[str, Any]]:
    """Gymnasium's dict of arrays as Stable-Baselines3's list of dicts."""
    infos = [
        {"action_mask": mask, "action_masked": masked}
        for mask, masked in zip(info["action_mask"], info["action_masked"].tolist(), strict=True)
    ]
    for name, amounts in info.get("usage", {}).items():
        for own_info, amount in zip(infos, amounts.tolist(), strict=True):
            own_info.setdefault("usage", {})[name] = amount
    return infos
