"""The envs of a ``Model``."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.envs import common
from aoi_gym.envs.arguments import model_and_view
from aoi_gym.envs.episodes import EpisodicBatchedEnv
from aoi_gym.envs.rendering import ModelRenderer
from aoi_gym.envs.single import SingleEnv
from aoi_gym.envs.vector import BatchedEnv, split_arguments
from aoi_gym.mdp.definition.checked_model import CheckedModel
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.playing.direct_batch import DirectBatch


class ModelEnv(SingleEnv, gym.Env[Any, Any]):
    """The env of any ``Model``, whose docstring describes the actions, observations and cost.

    ## Start
    ``model.start()`` or a draw from ``model.starts()``, or ``reset(options={"state": ...})`` with a
    state that the model can reach. For a NamedTuple, a dict gives the fields that differ from the
    start.

    ## Rewards
    Minus the cost that occurred. A masked action acts as the first allowed one.

    ## Episode end
    An ``EpisodicModel`` terminates in a terminal state, and truncates at its ``time_limit``. No
    other model terminates. ``AoI/Model-v0`` also truncates after 1,000 steps, and
    ``AoI/Episodic-v0`` does not.

    ## Info
    ``action_mask`` (int8) for the next step, and ``action_masked`` if this step's was masked.

    Args:
        model: A ``Model``, or its name: ``"Fading"`` for a built-in one, or ``"file.py:Class"``.
            Or an env that ``from_gymnasium`` takes, or its ID. ``AoI/Episodic-v0`` has
            ``"FrozenLake-v1"`` by default.
        strict: Whether a masked action raises.
        render_mode: None or ``"ansi"``.
        **fields: Any of the model's fields, to change in it.

    Raises:
        InputError: If ``model`` is not a model, or a field is unknown or cannot be used.

    Example:
        >>> import gymnasium as gym
        >>> from aoi_gym.models import Harvesting
        >>> env = gym.make("AoI/Model-v0", model=Harvesting(age_cap=30))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(0)
        >>> reward
        -2.0
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012
    model = common.problem_attribute("model")
    _batch: DirectBatch

    def __init__(
        self,
        model: Model | None = None,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        _step_counter: common.CountsSteps | None = None,
        **fields: Any,
    ) -> None:
        model, view = model_and_view(model, fields)
        super().__init__(view, strict, render_mode, _step_counter)
        self._problem = model
        self._batch = DirectBatch(CheckedModel(model), np.zeros(1, np.uint64))
        if render_mode:
            self._renderer = ModelRenderer(model)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Play one step of the model.

        Args:
            action: The number of one of ``model.actions``.

        Returns:
            The observation, the reward, whether the episode terminated or was truncated, and the
            info.

        Raises:
            InputError: If there is no such action, or it is masked in a strict env.
        """
        action = self._checked_action(action)
        batch = self._batch
        masked = not batch.places[0].mask[action]
        if masked and self.strict:
            raise common.masked_action_error(self.view, action)
        if self.on_step:
            self._before_step(action)
        cost = batch.play(0, action)
        self._elapsed += 1
        state, mask, observation = batch.places[0]
        if self._renderer:
            self._renderer.record(state)
        info = {"action_mask": np.array(mask, np.int8), "action_masked": masked}
        if self._usage:
            info["usage"] = self._usage
        terminated = batch.checked.ends and batch.checked.is_terminal(state)
        truncated = self.time_limit is not None and self._elapsed >= self.time_limit
        shown = observation[0] if self.view.labels else np.array(observation, np.float32)
        return shown, -cost, terminated, truncated, info


class ModelVectorEnv(EpisodicBatchedEnv, gym.vector.VectorEnv):
    """Many ``ModelEnv``, stepped in compiled code if the model's states are quick to enumerate."""

    metadata = BatchedEnv.metadata | {"render_modes": ["ansi"]}
    model = common.problem_attribute("model")

    def __init__(self, num_envs: int = 1, model: Model | None = None, **arguments: Any) -> None:
        env_arguments, fields = split_arguments(arguments)
        model, view = model_and_view(model, fields)
        super().__init__(num_envs, view, **env_arguments)
        self._problem = model
        if self.render_mode:
            self._renderers = [ModelRenderer(model) for _ in range(self.num_envs)]
