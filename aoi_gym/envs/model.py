"""The envs of a ``Model``."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.envs import common
from aoi_gym.envs.rendering import TextRenderer
from aoi_gym.envs.single import SingleEnv
from aoi_gym.envs.vector import BatchedEnv
from aoi_gym.mdp.checked_model import CheckedModel
from aoi_gym.mdp.direct_batch import DirectBatch
from aoi_gym.mdp.model import Model


class ModelEnv(SingleEnv, gym.Env[Any, Any]):
    """Any ``Model``. Its docstring describes the actions, the observations and the cost.

    ## Start
    ``model.start()``, or ``reset(options={"state": ...})`` with a state that the model can reach.
    For a NamedTuple, a dict gives the fields that differ from the start.

    ## Rewards
    Minus the cost that occurred. A masked action acts as the first allowed one.

    ## Episode end
    Never terminated. ``gym.make`` truncates after 1,000 steps.

    ## Info
    ``action_mask`` (int8) for the next step, and ``action_masked`` if this step's was masked.

    ## Arguments
    ``model``, and any of its fields to change; ``strict`` to raise on a masked action;
    ``render_mode``.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012
    _batch: DirectBatch

    def __init__(
        self,
        model: Model | None = None,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        self.model = common.model_for(model, fields)
        batch = DirectBatch(CheckedModel(self.model), np.zeros(1, np.uint64))
        super().__init__(self.model, batch, strict, render_mode)
        self._renderer = TextRenderer(self.model) if render_mode else None

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        batch, action = self._batch, self._checked(action)
        masked = not batch.places[0].mask[action]
        if masked and self.strict:
            raise common.masked_action(self._view, action)
        if self.on_step:
            self.on_step(batch.observations(), np.array([action]), 1)
        cost = batch.play(0, action)
        state, mask, observation = batch.places[0]
        if self._renderer:
            self._renderer.record(state)
        info = {"action_mask": np.array(mask, np.int8), "action_masked": masked}
        return np.array(observation, np.float32), -cost, False, False, info


class ModelVectorEnv(BatchedEnv, gym.vector.VectorEnv):
    """Many ``ModelEnv``, stepped in compiled code if the model's states are listed."""

    metadata = BatchedEnv.metadata | {"render_modes": ["ansi"]}

    def __init__(self, num_envs: int = 1, model: Model | None = None, **arguments: Any) -> None:
        settings, fields = self._split(arguments)
        self.model = common.model_for(model, fields)
        super().__init__(num_envs, self.model, **settings)
        self._renderers = [TextRenderer(self.model) for _ in range(num_envs) if self.render_mode]
