"""The batched environments behind ``gym.make_vec``."""

from typing import Any, ClassVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs import common
from aoi_gym.envs.arguments import system_view
from aoi_gym.envs.rendering import SystemRenderer
from aoi_gym.errors import InputError, check_whole
from aoi_gym.mdp.playing.batch import stream_keys
from aoi_gym.two_way.system import System
from aoi_gym.views.base import View

Info = dict[str, Any]

_ENV_KEYWORDS = {"max_episode_steps", "autoreset_mode", "strict", "render_mode", "_step_counter"}


def split_arguments(arguments: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments that are for ``BatchedEnv``, and the others, which are the problem's fields."""
    env_arguments = {name: value for name, value in arguments.items() if name in _ENV_KEYWORDS}
    fields = {name: value for name, value in arguments.items() if name not in _ENV_KEYWORDS}
    return env_arguments, fields


class BatchedEnv(common.ProblemHolder, VectorEnv):
    """Many copies of one env. With a seed s, copy i runs as one seeded s + i.

    All copies are truncated together after ``max_episode_steps``. Under next-step autoreset the
    following step plays no slot: its reward is 0, and ``info["autoreset"]`` is true. Under
    same-step autoreset every step is a slot.
    """

    metadata = {  # noqa: RUF012
        "render_modes": ["ansi", "rgb_array"],
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _batch: Any

    def __init__(
        self,
        num_envs: int,
        view: View,
        *,
        max_episode_steps: int | None = common.USUAL_TIME_LIMIT,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        strict: bool = False,
        render_mode: str | None = None,
        _step_counter: common.CountsSteps | None = None,
    ) -> None:
        super().__init__(view, _step_counter)
        self.num_envs = check_whole("num_envs", num_envs, 1, common.most_envs(view))
        self.strict = strict
        # To Gymnasium, -1 also means no limit.
        if max_episode_steps not in (None, -1):
            max_episode_steps = check_whole("max_episode_steps", max_episode_steps, 1)
        self.max_episode_steps = max_episode_steps
        self.autoreset_mode = _checked_autoreset_mode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        if render_mode == "human":
            raise InputError("render_mode is 'human': use it with one env, or use 'rgb_array'.")
        self.render_mode = common.checked_render_mode(render_mode, self.metadata["render_modes"])

        self.single_action_space = common.action_space_of(view)
        self.single_observation_space = common.observation_space_of(view)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

        self._batch = view.batch(np.zeros(self.num_envs, np.uint64))
        self._renderers: list[Any] = []
        self._false_and_true = np.zeros(self.num_envs, bool), np.ones(self.num_envs, bool)
        self._started = False
        self._episode_steps = 0
        self._steps_since_reset = 0

    def action_masks(self) -> Bools:
        """Shape (num_envs, actions): which actions are allowed."""
        return self._batch.masks()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Floats, Info]:
        """``seed`` and ``options`` may each be a list, with an entry or None for each copy."""
        mask = None
        if not isinstance(options, list | tuple):
            options = dict(options or {})
            mask = self._checked_reset_mask(options.pop("reset_mask", True))
        seeds = self._seeds_by_copy(seed)
        if mask is not None:
            seeds = {copy: copy_seed for copy, copy_seed in seeds.items() if mask[copy]}
        starts = common.chosen_starts(self.view, options, self.num_envs)

        # A copy with no seed keeps its stream, so it needs one at the first reset.
        if not self._started and len(seeds) < self.num_envs:
            self._batch.streams = stream_keys(self.np_random, self.num_envs)
        if seeds:
            first_copy = min(seeds)
            super().reset(seed=seeds[first_copy])
        for copy, copy_seed in seeds.items():
            generator, _ = seeding.np_random(copy_seed)
            self._batch.streams[copy] = stream_keys(generator, 1)[0]

        self._started = True
        self._steps_since_reset = 0
        return self._restart(mask, starts)

    def _checked_reset_mask(self, mask: Any) -> Bools | None:
        """The copies to reset, or None for all."""
        if not np.all(mask):
            raise InputError("reset_mask leaves some envs out: these envs all reset together.")
        return None

    def _restart(self, mask: Bools | None, starts: list[tuple[Any, Any]]) -> tuple[Floats, Info]:
        self._batch.restart()
        for copies, start in starts:
            self._batch.put(copies, start)
        return self._begin_episode(autoreset=False)

    def step(self, actions: Any) -> tuple[Floats, Floats, Bools, Bools, Info]:
        """Play one slot in each copy, or only reset them if the last step ended their episodes."""
        if not self._started:
            raise ResetNeeded("The envs have not started: call reset() before step().")
        actions = common.checked_actions(self.view, actions, self.num_envs)
        return self._step_with_usage(actions) if self._limited else self._step(actions)

    def _step_with_usage(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools, Info]:
        used = self.view.usage_of(self._batch, actions, self._limited)
        outcome = self._step(actions)
        info = outcome[-1]
        used[:, info["autoreset"]] = 0
        for each in info, info.get("final_info", {}):
            each["usage"] = dict(zip(self._limited, used, strict=True))
            each["_usage"] = self._flags(True)
        return outcome

    def _step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools, Info]:
        if self._episode_steps == self.max_episode_steps:
            return self._reset_step()
        if self.strict:
            self._check_allowed(actions)

        if self.on_step:
            self._announce(self._batch.observations(), actions.copy(), self._episode_steps)
        observations, rewards, masks, masked = self._batch.step(actions)
        self._episode_steps += 1
        self._steps_since_reset += 1
        self._record_states(restart=False)
        info = self._info(masks, masked, autoreset=False)

        truncated = self._episode_steps == self.max_episode_steps
        if truncated and self.autoreset_mode == AutoresetMode.SAME_STEP:
            observations, info = self._reset_within_step(observations, info)
        return observations, rewards, self._flags(False), self._flags(truncated), info

    def render(self) -> tuple[Any, ...] | None:
        """Each copy's text or image, or None with no ``render_mode``."""
        return tuple(renderer.render() for renderer in self._renderers) or None

    def _seeds_by_copy(self, seed: Any) -> dict[int, int]:
        """The seed of each copy that is given one."""
        if seed is None:
            return {}
        if np.ndim(seed) == 0:
            first_seed = check_whole("seed", seed, 0)
            return {copy: first_seed + copy for copy in range(self.num_envs)}
        if len(seed) != self.num_envs:
            raise InputError(f"seed has {len(seed)} entries: give one, or {self.num_envs}.")
        return {
            copy: check_whole("seed", copy_seed, 0)
            for copy, copy_seed in enumerate(seed)
            if copy_seed is not None
        }

    def _check_allowed(self, actions: Ints, ignored: Any = False) -> None:
        allowed = self._batch.masks()[np.arange(self.num_envs), actions] | ignored
        if not allowed.all():
            raise common.masked_action_error(self.view, int(actions[~allowed][0]))

    def _reset_step(self) -> tuple[Floats, Floats, Bools, Bools, Info]:
        """The step after a truncation, which plays no slot."""
        if self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded("The episode is over and autoreset is disabled: call reset().")
        self._batch.restart()
        observations, info = self._begin_episode(autoreset=True)
        rewards = np.zeros(self.num_envs)
        return observations, rewards, self._flags(False), self._flags(False), info

    def _reset_within_step(
        self, final_observations: Floats, final_info: Info
    ) -> tuple[Floats, Info]:
        """The next episode's first observations, and an info that holds this episode's last."""
        self._batch.restart()
        observations, info = self._begin_episode(autoreset=False)
        # Gymnasium gives these as an array of objects, one for each copy.
        info["final_obs"] = np.fromiter(final_observations, object, self.num_envs)
        info["final_info"] = final_info
        info["_final_obs"] = self._flags(True)
        info["_final_info"] = self._flags(True)
        return observations, info

    def _begin_episode(self, *, autoreset: bool) -> tuple[Floats, Info]:
        self._episode_steps = 0
        self._record_states(restart=True)
        info = self._info(self._batch.masks(), self._flags(False), autoreset=autoreset)
        return self._batch.observations(), info

    def _info(self, masks: Bools, masked: Bools, *, autoreset: bool) -> Info:
        # In Gymnasium's vector envs, "_key" says which copies have "key".
        return {
            "action_mask": masks.view(np.int8),
            "_action_mask": self._flags(True),
            "action_masked": masked,
            "_action_masked": self._flags(True),
            "autoreset": self._flags(autoreset),
            "_autoreset": self._flags(True),
        }

    def _flags(self, value: bool) -> Bools:
        """A new array with this value for each copy. Copying is quicker than ``np.full``."""
        return self._false_and_true[value].copy()

    def _record_states(self, *, restart: bool) -> None:
        for copy, renderer in enumerate(self._renderers):
            renderer.record(self._batch.state(copy), restart=restart)


def _checked_autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    try:
        return AutoresetMode(mode)
    except ValueError:
        names = [member.value for member in AutoresetMode]
        raise InputError(f"autoreset_mode is {mode!r}: give one of {names}.") from None


# skrl knows an env by the names of its direct bases, so each class names Gymnasium's again.
class KPacketVectorEnv(BatchedEnv, VectorEnv):
    """Many ``KPacketEnv`` in one compiled loop."""

    _packets: ClassVar[int | None] = None

    def __init__(self, num_envs: int = 1, system: System | None = None, **arguments: Any) -> None:
        env_arguments, fields = split_arguments(arguments)
        view = system_view(system, fields, self._packets)
        super().__init__(num_envs, view, **env_arguments)
        if self.render_mode:
            self._renderers = [
                SystemRenderer(self.system, self.render_mode) for _ in range(self.num_envs)
            ]

    @property
    def average_age(self) -> float:
        """The mean age over all slots played since ``reset`` was last called."""
        slots = self._steps_since_reset * self.num_envs
        return self._batch.age_total / slots if slots else np.nan

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Floats, Info]:
        observations, info = super().reset(seed=seed, options=options)
        self._batch.age_total = 0
        return observations, info


class OnePacketVectorEnv(KPacketVectorEnv, VectorEnv):
    """Many ``OnePacketEnv`` in one compiled loop."""

    _packets = 1


class TwoPacketVectorEnv(KPacketVectorEnv, VectorEnv):
    """Many ``TwoPacketEnv`` in one compiled loop."""

    _packets = 2
