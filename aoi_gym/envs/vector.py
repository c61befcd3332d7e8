"""The batched environments behind ``gym.make_vec``."""

from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs import common
from aoi_gym.envs.rendering import Renderer
from aoi_gym.errors import InputError, check_whole
from aoi_gym.exact.problems import Problem
from aoi_gym.mdp.batch import StepCallback, stream_keys
from aoi_gym.two_way.system import System

MAX_ENVS = 2**22
Step = tuple[Floats, Floats, Bools, Bools, dict[str, Any]]


class BatchedEnv(common.OfProblem, VectorEnv):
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
        problem: Problem,
        *,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        strict: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.num_envs = check_whole("num_envs", num_envs, 1, MAX_ENVS)
        self.system = problem
        self.strict = strict
        self.on_step: StepCallback | None = None
        if max_episode_steps not in (None, -1):
            max_episode_steps = check_whole("max_episode_steps", max_episode_steps, 1)
        self.max_episode_steps = max_episode_steps
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            modes = [mode.value for mode in AutoresetMode]
            raise InputError(
                f"autoreset_mode is {autoreset_mode!r}: give one of {modes}."
            ) from None
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        if render_mode == "human":
            raise InputError("render_mode is 'human': use it with one env, or use 'rgb_array'.")
        self.render_mode = common.checked_render_mode(render_mode, self.metadata["render_modes"])
        self.single_action_space = spaces.Discrete(len(self._view.actions))
        self.single_observation_space = common.observation_space_of(self._view)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._batch = self._view.batch(np.zeros(self.num_envs, np.uint64))
        self._renderers: list[Any] = []
        self._flags = np.zeros(self.num_envs, bool), np.ones(self.num_envs, bool)
        self._started = False
        self._clock = self._slots = 0

    @staticmethod
    def _split(arguments: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The env's own settings, and the problem's fields."""
        own = {"max_episode_steps", "autoreset_mode", "strict", "render_mode"} & arguments.keys()
        return {name: arguments.pop(name) for name in own}, arguments

    def action_masks(self) -> Bools:
        """Shape (num_envs, actions): which actions are allowed."""
        return self._batch.masks()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Floats, dict[str, Any]]:
        """``seed`` and ``options`` may each be a list, with an entry or None for each copy."""
        if not isinstance(options, list | tuple):
            options = dict(options or {})
            if not np.all(options.pop("reset_mask", True)):
                raise InputError("reset_mask leaves some envs out: these envs all reset together.")
        seeds = self._seeds(seed)
        common.start_from(self._view, self._batch, options)
        if not self._started and len(seeds) < self.num_envs:
            self._batch.streams = stream_keys(self.np_random, self.num_envs)
        if seeds:
            super().reset(seed=seeds[min(seeds)])
        for copy, each in seeds.items():
            self._batch.streams[copy] = stream_keys(seeding.np_random(each)[0], 1)[0]
        self._started = True
        self._slots = 0
        return self._begin(autoreset=False)

    def step(self, actions: Any) -> Step:
        if not self._started:
            raise ResetNeeded("The envs have not started: call reset() before step().")
        over = self._clock == self.max_episode_steps
        actions = common.as_actions(self, self._batch, actions, strict=self.strict and not over)
        if over and self.autoreset_mode == AutoresetMode.DISABLED:
            raise ResetNeeded("The episode is over and autoreset is disabled: call reset().")
        if over:
            self._batch.restart()
            observations, info = self._begin(autoreset=True)
            return observations, np.zeros(self.num_envs), self._all(False), self._all(False), info

        if self.on_step:
            self.on_step(self._batch.observations(), actions.copy(), self.num_envs)
        observations, rewards, masks, masked = self._batch.step(actions)
        self._clock, self._slots = self._clock + 1, self._slots + 1
        self._record(restart=False)
        info = self._info(masks, masked, autoreset=False)
        over = self._clock == self.max_episode_steps
        if over and self.autoreset_mode == AutoresetMode.SAME_STEP:
            last = np.fromiter(observations, object, self.num_envs)
            final = {"final_obs": last, "final_info": info}
            self._batch.restart()
            observations, info = self._begin(autoreset=False)
            info |= final | {f"_{key}": self._all(True) for key in final}
        return observations, rewards, self._all(False), self._all(over), info

    def render(self) -> tuple[Any, ...] | None:
        return tuple(renderer.render() for renderer in self._renderers) or None

    def _seeds(self, seed: Any) -> dict[int, int]:
        """The seed of each copy that is given one."""
        if seed is None:
            return {}
        if np.ndim(seed) == 0:
            first = check_whole("seed", seed, 0)
            return dict(enumerate(range(first, first + self.num_envs)))
        if len(seed) != self.num_envs:
            raise InputError(f"seed has {len(seed)} entries: give one, or {self.num_envs}.")
        return {i: check_whole("seed", each, 0) for i, each in enumerate(seed) if each is not None}

    def _begin(self, *, autoreset: bool) -> tuple[Floats, dict[str, Any]]:
        self._clock = 0
        self._record(restart=True)
        info = self._info(self._batch.masks(), self._all(False), autoreset=autoreset)
        return self._batch.observations(), info

    def _info(self, masks: Bools, masked: Bools, *, autoreset: bool) -> dict[str, Any]:
        return {
            "action_mask": masks.view(np.int8),
            "_action_mask": self._all(True),
            "action_masked": masked,
            "_action_masked": self._all(True),
            "autoreset": self._all(autoreset),
            "_autoreset": self._all(True),
        }

    def _all(self, value: bool) -> Bools:
        return self._flags[value].copy()

    def _record(self, *, restart: bool) -> None:
        for copy, renderer in enumerate(self._renderers):
            renderer.record(self._batch.state(copy), restart=restart)


# skrl knows an env by the names of its direct bases, so each class names Gymnasium's again.
class KPacketVectorEnv(BatchedEnv, VectorEnv):
    """Many ``KPacketEnv`` in one compiled loop."""

    _packets: ClassVar[int | None] = None

    def __init__(self, num_envs: int = 1, system: System | None = None, **arguments: Any) -> None:
        settings, fields = self._split(arguments)
        super().__init__(num_envs, common.system_for(self._packets, system, fields), **settings)
        if self.render_mode:
            self._renderers = [Renderer(self.system, self.render_mode) for _ in range(num_envs)]

    @property
    def average_age(self) -> float:
        """The mean age over all slots played since ``reset`` was last called."""
        return self._batch.age_total / (self._slots * self.num_envs) if self._slots else np.nan

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Floats, dict[str, Any]]:
        started = super().reset(seed=seed, options=options)
        self._batch.age_total = 0
        return started


class OnePacketVectorEnv(KPacketVectorEnv, VectorEnv):
    _packets = 1


class TwoPacketVectorEnv(KPacketVectorEnv, VectorEnv):
    _packets = 2
