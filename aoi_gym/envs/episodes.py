"""The vector env of a model that ends, in which each copy ends and resets by itself."""

import math
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.vector import BatchedEnv, Info
from aoi_gym.errors import InputError
from aoi_gym.views.base import View


class EpisodicBatchedEnv(BatchedEnv):
    """It acts as Gymnasium's ``SyncVectorEnv`` of the single envs would, in each autoreset mode.

    An imported problem is played so even if it never ends, for its observations of shape (n,). Any
    other problem that never ends is left to the base class, which is quicker.
    """

    def __init__(self, num_envs: int, view: View, **arguments: Any) -> None:
        if view.ends:
            arguments.setdefault("max_episode_steps", None)
        super().__init__(num_envs, view, **arguments)
        limits = [
            limit for limit in (self.max_episode_steps, self.time_limit) if limit not in (None, -1)
        ]
        self._most_steps = min(limits, default=math.inf)
        self._is_by_copy = bool(view.ends or view.labels)
        self._elapsed = np.zeros(self.num_envs, np.int64)
        # The copies whose episode is over, and that have not been reset yet.
        self._is_over = self._flags(False)

    def _checked_reset_mask(self, mask: Any) -> Bools | None:
        if np.all(mask) or not self._is_by_copy:
            return super()._checked_reset_mask(mask)
        mask = np.asarray(mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask is {mask!r:.60}: give a boolean for each env.")
        if not self._started:
            raise ResetNeeded("The envs have not started: reset all of them first.")
        return mask

    def _restart(self, mask: Bools | None, starts: list[tuple[Any, Any]]) -> tuple[Floats, Info]:
        if not self._is_by_copy:
            return super()._restart(mask, starts)
        copies = np.arange(self.num_envs) if mask is None else np.flatnonzero(mask)
        self._begin_episodes(copies)
        for own_copies, start in starts:
            # With a mask, the options are the same for all copies.
            self._batch.put(own_copies if mask is None else copies, start)
        self._record(copies, restart=True)
        return self._observations(), self._info(
            self._batch.masks(), self._flags(False), autoreset=False
        )

    def _step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools, Info]:
        if not self._is_by_copy:
            return super()._step(actions)
        batch, was_over = self._batch, self._is_over
        resetting = np.flatnonzero(was_over)
        if resetting.size and self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded(
                f"The episode of env {resetting[0]} is over and autoreset is disabled: call "
                "reset(options={'reset_mask': terminated | truncated})."
            )
        if self.strict:
            self._check_allowed(actions, ignored=was_over)
        plays = ~was_over
        if self.on_step and plays.any():
            self._announce(batch.observations()[plays], actions[plays], self._elapsed[plays])

        # It is quickest to step all copies, and to undo that in those that only reset.
        streams = batch.streams[resetting]
        _, rewards, _, masked = batch.step(actions)
        self._elapsed += 1
        batch.streams[resetting] = streams
        rewards[resetting] = 0
        self._begin_episodes(resetting)
        self._record(resetting, restart=True)
        if self._renderers:
            self._record(np.flatnonzero(plays), restart=False)

        terminated = batch.ended() & plays if self.view.ends else self._flags(False)
        truncated = self._elapsed >= self._most_steps
        self._is_over = terminated | truncated
        observations = self._observations()
        info = self._info(batch.masks(), masked & plays, autoreset=False) | {"autoreset": ~plays}
        if self.autoreset_mode == AutoresetMode.SAME_STEP and self._is_over.any():
            observations, info = self._reset_those_over(observations, info)
        return observations, rewards, terminated, truncated, info

    def _reset_those_over(
        self, final_observations: Floats, final_info: Info
    ) -> tuple[Floats, Info]:
        is_over = self._is_over.copy()
        observations, info = self._restart(is_over, [])
        finals = np.full(self.num_envs, None)
        finals[is_over] = np.fromiter(final_observations[is_over], object, is_over.sum())
        info["action_masked"] = final_info["action_masked"] & ~is_over
        info["final_obs"], info["_final_obs"] = finals, is_over
        info["final_info"] = final_info | {
            key: is_over.copy() for key in final_info if key[0] == "_"
        }
        info["_final_info"] = is_over.copy()
        return observations, info

    def _begin_episodes(self, copies: Ints) -> None:
        if copies.size:
            self._batch.restart(copies)
            self._elapsed[copies] = 0
            self._is_over[copies] = False

    def _observations(self) -> Any:
        observations = self._batch.observations()
        return observations[:, 0] if self.view.labels else observations

    def _record(self, copies: Ints, *, restart: bool) -> None:
        for copy in copies.tolist() if self._renderers else ():
            self._renderers[copy].record(self._batch.state(copy), restart=restart)
