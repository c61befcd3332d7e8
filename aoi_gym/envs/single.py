"""The Gymnasium environments."""

from operator import index
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs import common
from aoi_gym.envs.rendering import Renderer
from aoi_gym.exact.problems import Problem
from aoi_gym.mdp.batch import Batch, StepCallback, stream_keys
from aoi_gym.two_way.dynamics.batch import SystemBatch, single_stepper
from aoi_gym.two_way.system import System

_WHOLE = int, np.int64
_MASKS = np.array([1, 0], np.int8), np.array([1, 1], np.int8)


class SingleEnv(common.OfProblem, gym.Env[Any, Any]):
    """All but ``step``. ``system`` is the problem, whatever its kind."""

    _batch: Any
    _renderer: Any = None

    def __init__(self, problem: Problem, batch: Batch, strict: bool, mode: str | None) -> None:
        self.system, self._batch, self.strict = problem, batch, strict
        self.on_step: StepCallback | None = None
        self.render_mode = common.checked_render_mode(mode, self.metadata["render_modes"])
        self._actions = len(self._view.actions)
        self.action_space = gym.spaces.Discrete(self._actions)
        self.observation_space = common.observation_space_of(self._view)
        self._keyed_by: np.random.Generator | None = None

    @property
    def state(self) -> Any:
        """The whole state, hidden parts too. It is for display, and not for agents."""
        return self._batch.state(0)

    def action_masks(self) -> Bools:
        """Whether each action is allowed, for sb3-contrib."""
        return self._batch.masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        if options:
            common.start_from(self._view, self._batch, options)
        else:
            self._batch.restart()
        super().reset(seed=seed)
        # With no new seed the stream goes on, as it does when a vector env resets itself.
        if self._keyed_by is not self.np_random:
            self._keyed_by = self.np_random
            self._batch.streams = stream_keys(self.np_random, 1)
        if self._renderer:
            self._renderer.record(self.state, restart=True)
        info = {"action_mask": self._batch.masks()[0].astype(np.int8), "action_masked": False}
        return self._batch.observations()[0], info

    def _checked(self, action: Any) -> int:
        try:
            number = index(action)
        except TypeError:
            # A deterministic policy's answer is a float, such as the probability 1.0.
            plain = isinstance(action, np.bool_ | np.floating | float)
            number = int(action) if plain and action in range(self._actions) else -1
        if not 0 <= number < self._actions:
            raise common.bad_action(self._view, action)
        if self._keyed_by is None:
            raise ResetNeeded("The env has not started: call reset() before step().")
        return number

    def render(self) -> Any:
        if self._renderer is None:
            gym.logger.warn("There is nothing to render: make the env with a render_mode.")
            return None
        return self._renderer.render()

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()


# skrl knows an env by the names of its direct bases, so each class names Gymnasium's again.
class KPacketEnv(SingleEnv, gym.Env[Any, Any]):
    """Ask a remote sensor for samples, so that the newest one received stays fresh.

    A request crosses one link, the sensor takes a sample, and the update crosses back on another.
    Each link serves one packet at a time, in order. At most K requests may be active.

    ## Actions
    0 idles and 1 sends a request. With K requests active, a send is masked and idles.

    ## Observations
    A float32 vector. δ is the sink's age, e and E flag a request and an update in a link's buffer
    (b) or in service (s), and Δ is an update's age, 0 if there is none.

    | system | observation |
    |---|---|
    | K = 1 | δ, e_s, E_s, Δ_s |
    | K = 2 | δ, e_b, e_s, E_b, E_s, Δ_b, Δ_s |
    | K ≥ 3 | δ, requests, updates, the K update ages oldest first |
    | local | δ, active requests, their K ages oldest first, slots since the last delivery |

    With full information, each link that is not geometric adds the slots its head has been served.

    ## Start
    The empty system with δ = 1, or ``reset(options={"state": ...})`` with a full observation or a
    dict such as ``{"age": 9, "requests": 1, "update_ages": [4]}``.

    ## Rewards
    Minus the slot's cost: the penalty at the new δ, plus the price of a request if one left.

    ## Episode end
    Never terminated. ``gym.make`` truncates after 1,000 slots.

    ## Info
    ``action_mask`` (int8) for the next step, and ``action_masked`` if this step's send was masked.

    ## Arguments
    ``system``, or any of ``System``'s fields (by default γ = μ = 0.4, K = 3, cap 50); ``strict``
    to raise on a masked send; ``render_mode``.
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}  # noqa: RUF012
    _packets: ClassVar[int | None] = None

    def __init__(
        self,
        system: System | None = None,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        system = common.system_for(self._packets, system, fields)
        super().__init__(system, SystemBatch(system, np.zeros(1, np.uint64)), strict, render_mode)
        # Plain Python values, which are quicker than NumPy's one at a time.
        self._rules = tuple(self._batch.rules)
        self._penalties = self._batch.penalties.tolist()
        self._blank = np.zeros(self._batch.width, np.float32)
        self._allowed = True
        self._renderer = Renderer(system, render_mode) if render_mode else None

    def action_masks(self) -> Bools:
        return np.array([True, self._allowed])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        self._allowed = bool(info["action_mask"][1])
        return observation, info

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        # The call that checks an action would take a tenth of the step.
        plain = type(action) in _WHOLE and 0 <= action <= 1 and self._keyed_by
        send = index(action) if plain else self._checked(action)
        masked = send == 1 and not self._allowed
        if masked and self.strict:
            raise common.masked_action(self._view, send)

        batch = self._batch
        if self.on_step:
            self.on_step(batch.observations(), np.array([send]), 1)
        observation = self._blank.copy()
        age, self._allowed = single_stepper()(
            batch.states, batch.streams, self._rules, batch.cutoffs, send == 1, observation
        )
        try:
            cost = self._penalties[age]
        except IndexError:
            cost = float(self.system.penalty_at([age])[0])
        if send and not masked:
            cost += self.system.request_cost
        if self._renderer:
            self._renderer.record(self.state)
        info = {"action_mask": _MASKS[self._allowed].copy(), "action_masked": masked}
        return observation, -cost, False, False, info


class OnePacketEnv(KPacketEnv, gym.Env[Any, Any]):
    """The paper's 1-Packet system: ``KPacketEnv`` with K = 1."""

    _packets = 1


class TwoPacketEnv(KPacketEnv, gym.Env[Any, Any]):
    """The paper's 2-Packet system: ``KPacketEnv`` with K = 2."""

    _packets = 2
