"""The Gymnasium environments of the paper's system, and the base class of all single envs."""

import operator
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs import common
from aoi_gym.envs.arguments import system_view
from aoi_gym.envs.rendering import SystemRenderer
from aoi_gym.mdp.playing.batch import stream_keys
from aoi_gym.two_way.dynamics.batch import SystemBatch, single_stepper
from aoi_gym.two_way.system import System
from aoi_gym.views.base import View

_INTEGER_TYPES = int, np.int64
# The action mask, by whether a send is allowed.
_MASKS = np.array([1, 0], np.int8), np.array([1, 1], np.int8)


class SingleEnv(common.ProblemHolder, gym.Env[Any, Any]):
    """All but ``step``. A subclass sets ``_batch``, of one copy, and ``_renderer`` if it draws."""

    _batch: Any
    _renderer: Any = None
    # The steps of the episode so far.
    _elapsed = 0
    # What the latest step used of each quantity that the env's task limits.
    _usage: dict[str, float] | None = None

    def __init__(
        self,
        view: View,
        strict: bool,
        render_mode: str | None,
        step_counter: common.CountsSteps | None,
    ) -> None:
        super().__init__(view, step_counter)
        self.strict = strict
        self.render_mode = common.checked_render_mode(render_mode, self.metadata["render_modes"])
        self._num_actions = len(view.actions)
        self.action_space = common.action_space_of(view)
        self.observation_space = common.observation_space_of(view)
        # The generator that seeded the batch's random stream. None until the first reset.
        self._seeded_from: np.random.Generator | None = None

    @property
    def state(self) -> Any:
        """The whole state, hidden parts too. It is for display, and not for agents."""
        return self._batch.state(0)

    def action_masks(self) -> Bools:
        """Whether each action is allowed, for sb3-contrib.

        Returns:
            Booleans, shape (actions,).
        """
        return self._batch.masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: Seeds the env. With None, its random stream goes on.
            options: ``{"state": ...}`` gives a state to start from.

        Returns:
            The observation and the info.

        Raises:
            InputError: If the state is impossible, or ``options`` has another key.
        """
        starts = common.chosen_starts(self.view, options, 1) if options else ()
        super().reset(seed=seed)
        # With no new seed the stream goes on, as it does when a vector env resets itself.
        if self._seeded_from is not self.np_random:
            self._seeded_from = self.np_random
            self._batch.streams = stream_keys(self.np_random, 1)
        self._batch.restart()
        for copies, start in starts:
            self._batch.put(copies, start)
        self._elapsed = 0
        if self._renderer:
            self._renderer.record(self.state, restart=True)
        info = {"action_mask": self._batch.masks()[0].astype(np.int8), "action_masked": False}
        observation = self._batch.observations()[0]
        return int(observation[0]) if self.view.labels else observation, info

    def render(self) -> Any:
        """Show the present state.

        Returns:
            Text for ``"ansi"``, an image for ``"rgb_array"``, and otherwise None.
        """
        if self._renderer is None:
            gym.logger.warn("There is nothing to render: make the env with a render_mode.")
            return None
        return self._renderer.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer:
            self._renderer.close()

    def _before_step(self, action: Any) -> None:
        """If ``on_step`` is set, as it is in a task's env."""
        actions = np.array([action])
        self._announce(self._batch.observations(), actions, self._elapsed)
        if self._limited:
            used = self.view.usage_of(self._batch, actions, self._limited)
            self._usage = dict(zip(self._limited, used[:, 0].tolist(), strict=True))

    def _checked_action(self, action: Any) -> int:
        """The action as an integer. Raises unless it is valid and the env has started."""
        try:
            number = operator.index(action)
        except TypeError:
            # A deterministic policy's answer is a float, such as the probability 1.0.
            is_scalar = isinstance(action, np.bool_ | np.floating | float)
            number = int(action) if is_scalar and action in range(self._num_actions) else -1
        if not 0 <= number < self._num_actions:
            raise common.invalid_action_error(self.view, action)
        self._check_started()
        return number

    def _check_started(self) -> None:
        if self._seeded_from is None:
            raise ResetNeeded("The env has not started: call reset() before step().")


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

    Args:
        system: The ``System`` to play. By default γ = μ = 0.4, K = 3, and ages are capped at 50.
        strict: Whether a masked send raises, in place of idling.
        render_mode: None, ``"ansi"``, ``"rgb_array"`` or ``"human"``.
        **fields: Any of ``System``'s fields, to change in ``system``.

    Raises:
        InputError: If a field is unknown, or has a value that cannot be used.

    Example:
        >>> import gymnasium as gym
        >>> import aoi_gym
        >>> env = gym.make("AoI/KPacket-v0", packets=3, gamma=0.7, mu=0.5)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> reward  # The update has not arrived yet, so the age has grown from 1 to 2.
        -2.0
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 4}  # noqa: RUF012
    _packets: ClassVar[int | None] = None

    def __init__(
        self,
        system: System | None = None,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        _step_counter: common.CountsSteps | None = None,
        **fields: Any,
    ) -> None:
        view = system_view(system, fields, self._packets)
        super().__init__(view, strict, render_mode, _step_counter)
        self._batch = SystemBatch(self.system, np.zeros(1, np.uint64))
        if render_mode:
            self._renderer = SystemRenderer(self.system, render_mode)
        self._can_send = True
        # Plain Python values, which are quicker than NumPy's one at a time.
        self._rules = tuple(self._batch.rules)
        self._penalties = self._batch.penalties.tolist()
        self._blank_observation = np.zeros(self._batch.width, np.float32)

    def action_masks(self) -> Bools:
        """Whether each action is allowed, for sb3-contrib.

        Returns:
            Two booleans: idling is always allowed, and sending if under K requests are active.
        """
        return np.array([True, self._can_send])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        self._can_send = bool(info["action_mask"][1])
        return observation, info

    def step(self, action: Any) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        """Play one slot.

        Args:
            action: 0 to idle, or 1 to send a request.

        Returns:
            The observation, the reward, False for terminated and for truncated, and the info.

        Raises:
            InputError: If the action is neither 0 nor 1, or is masked in a strict env.
        """
        # The call that checks an action would take a tenth of the step.
        is_plainly_valid = type(action) in _INTEGER_TYPES and 0 <= action <= 1
        if is_plainly_valid and self._seeded_from:
            action = operator.index(action)
        else:
            action = self._checked_action(action)
        send = action == 1
        masked = send and not self._can_send
        if masked and self.strict:
            raise common.masked_action_error(self.view, action)

        batch = self._batch
        if self.on_step:
            self._before_step(action)
            self._elapsed += 1
        observation = self._blank_observation.copy()
        age, self._can_send = single_stepper()(
            batch.states, batch.streams, self._rules, batch.cutoffs, send, observation
        )
        try:
            cost = self._penalties[age]
        except IndexError:
            # With no cap, the age can pass the end of the table.
            cost = float(self.system.penalty_at([age])[0])
        if send and not masked:
            cost += self.system.request_cost
        if self._renderer:
            self._renderer.record(self.state)
        info = {"action_mask": _MASKS[self._can_send].copy(), "action_masked": masked}
        if self._usage:
            info["usage"] = self._usage
        return observation, -cost, False, False, info


class OnePacketEnv(KPacketEnv, gym.Env[Any, Any]):
    """The paper's 1-Packet system, in which a request must be answered before the next is sent.

    This is ``KPacketEnv`` with K = 1, which describes the actions, rewards and info.
    The observation is the sink's age, whether a request is in service, whether an update is, and
    that update's age.

    Args:
        system: A ``System`` with ``packets=1``. By default γ = μ = 0.4, and the age cap is 50.
        strict: Whether a masked send raises, in place of idling.
        render_mode: None, ``"ansi"``, ``"rgb_array"`` or ``"human"``.
        **fields: Any of ``System``'s fields, to change in ``system``.

    Raises:
        InputError: If a field is unknown or cannot be used, or ``packets`` is not 1.

    Example:
        >>> import gymnasium as gym
        >>> import aoi_gym
        >>> env = gym.make("AoI/OnePacket-v0", gamma=0.7, mu=0.5)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> info["action_mask"].tolist()  # No second request may be sent.
        [1, 0]
    """

    _packets = 1


class TwoPacketEnv(KPacketEnv, gym.Env[Any, Any]):
    """The paper's 2-Packet system, in which two requests may be active at once.

    This is ``KPacketEnv`` with K = 2, which describes the actions, rewards and info.
    The observation is the sink's age, whether a request is in the buffer and in service, the same
    for an update, and the ages of those two updates.

    Args:
        system: A ``System`` with ``packets=2``. By default γ = μ = 0.4, and the age cap is 50.
        strict: Whether a masked send raises, in place of idling.
        render_mode: None, ``"ansi"``, ``"rgb_array"`` or ``"human"``.
        **fields: Any of ``System``'s fields, to change in ``system``.

    Raises:
        InputError: If a field is unknown or cannot be used, or ``packets`` is not 2.

    Example:
        >>> import gymnasium as gym
        >>> import aoi_gym
        >>> env = gym.make("AoI/TwoPacket-v0", gamma=0.7, mu=0.5)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> info["action_mask"].tolist()  # A second request may follow.
        [1, 1]
    """

    _packets = 2
