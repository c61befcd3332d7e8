"""The envs of a ``Fleet``."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.envs import common
from aoi_gym.envs.arguments import fleet_view
from aoi_gym.envs.fleet_rendering import FleetRenderer
from aoi_gym.envs.single import SingleEnv
from aoi_gym.envs.vector import BatchedEnv, split_arguments
from aoi_gym.errors import InputError
from aoi_gym.fleet.batch import FleetBatch
from aoi_gym.fleet.definition import Fleet
from aoi_gym.fleet.priorities import checked_priorities
from aoi_gym.views.base import View


class FleetEnv(SingleEnv, gym.Env[Any, Any]):
    """Many sources that share M channels: in each slot, at most M of them are asked to send.

    ## Actions
    With one channel, 0 idles. Action i sends for member i − 1, and is masked while that member may
    not send.

    With more, an action is a number for each member. Of the members that may send, those with the M
    highest numbers above 0 are asked, and a tie goes to the earlier member. The space runs from −1
    to 1, but any numbers or booleans will do. The mask says of each member whether it may send, and
    an action is masked if it is above 0 for one that may not.

    ## Observations
    The members' observations, one after another in a flat row.

    ## Start
    Each member's own start, or ``reset(options={"state": [...]})`` with a state for each.

    ## Rewards
    Minus the weighted mean of the members' costs. A member that may not send idles.

    ## Episode end
    Never terminated. ``gym.make`` truncates after 1,000 steps.

    ## Info
    ``action_mask`` (int8) for the next step, and ``action_masked`` if this step's was masked.

    Args:
        fleet: A ``Fleet``. By default, the ten members of the scenario ``fleet-10-v1``.
        strict: Whether a masked action raises.
        render_mode: None, ``"ansi"`` or ``"rgb_array"``. Both show a bar for each member's age.
        **fields: ``members``, ``weights`` or ``channels``, or a field to change in every member.

    Raises:
        InputError: If ``fleet`` is not a fleet, or a field is unknown or cannot be used.

    Example:
        >>> import gymnasium as gym
        >>> import aoi_gym
        >>> fleet = aoi_gym.Fleet([aoi_gym.System(gamma=1, mu=1)] * 2)
        >>> env = gym.make("AoI/Fleet-v0", fleet=fleet)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(2)
        >>> observation.tolist(), reward, info["action_mask"].tolist()
        ([2.0, 0.0, 0.0, 0.0, 2.0, 0.0, 1.0, 0.0], -2.0, [1, 1, 0])
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012
    fleet = common.problem_attribute("fleet")

    def __init__(
        self,
        fleet: Fleet | None = None,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        _step_counter: common.CountsSteps | None = None,
        **fields: Any,
    ) -> None:
        view = fleet_view(fleet, fields)
        super().__init__(view, strict, render_mode, _step_counter)
        self._batch = view.batch(np.zeros(1, np.uint64))
        if render_mode:
            self._renderer = FleetRenderer(self.fleet, render_mode, self, 0)

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Play one slot.

        Args:
            action: 0 to idle, or i to send for member i − 1. With several channels, a number for
                each member.

        Returns:
            The observation, the reward, False for terminated and for truncated, and the info.

        Raises:
            InputError: If there is no such action, or it is masked in a strict env.
        """
        if self.view.channels > 1:
            self._check_started()
            actions = checked_priorities(action, (self.view.members,), "The action has")[None]
        else:
            actions = np.array([self._checked_action(action)])
        if self.strict:
            _check_allowed(self.view, self._batch, actions)
        if self.on_step:
            self._before_step(actions[0])
            self._elapsed += 1
        observations, rewards, masks, masked = self._batch.step(actions)
        if self._renderer:
            self._renderer.record(None)
        info = {"action_mask": masks[0].astype(np.int8), "action_masked": bool(masked[0])}
        if self._usage:
            info["usage"] = self._usage
        return observations[0], float(rewards[0]), False, False, info


class FleetVectorEnv(BatchedEnv, gym.vector.VectorEnv):
    """Many ``FleetEnv``. Members that differ only in their links share one compiled loop."""

    fleet = common.problem_attribute("fleet")

    def __init__(self, num_envs: int = 1, fleet: Fleet | None = None, **arguments: Any) -> None:
        env_arguments, fields = split_arguments(arguments)
        view = fleet_view(fleet, fields)
        super().__init__(num_envs, view, **env_arguments)
        if self.render_mode:
            self._renderers = [
                FleetRenderer(self.fleet, self.render_mode, self, copy)
                for copy in range(self.num_envs)
            ]

    def _check_allowed(self, actions: Any, ignored: Any = False) -> None:
        _check_allowed(self.view, self._batch, actions)


def _check_allowed(view: View, batch: FleetBatch, actions: Any) -> None:
    for copy in np.flatnonzero(batch.are_masked(actions)):
        if view.channels == 1:
            raise common.masked_action_error(view, int(actions[copy]))
        member = np.argmax((actions[copy] > 0) & ~batch.masks()[copy])
        raise InputError(
            f"The action is above 0 for member {member}, which may not send: check action_masks() "
            "first, or use strict=False to pass over such members."
        )
