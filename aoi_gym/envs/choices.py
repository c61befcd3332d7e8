"""Copies of a problem that step from choice to choice.

While only one action is allowed there is nothing to learn, so those slots are played out within
the step and their rewards added up. A step then has a length τ in slots, and its reward r is
worth r − ρ·τ to a learner whose mean reward per slot is ρ.

With a discount β, a step's k-th slot counts β^(k − 1) times, in r and in τ alike. The next state's
value then counts β to the power of the slots, which is 1 − (1 − β)·τ.

In a problem that ends, a step also stops at the end of its episode, and the copy starts again.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.common import checked_actions, most_envs
from aoi_gym.errors import InputError, NotApplicableError, check_whole, is_number
from aoi_gym.exact.problems import ProblemOrEnv, scorer_of, view_of
from aoi_gym.mdp.playing.batch import REST, StepCallback, stream_keys
from aoi_gym.views.base import View

_UNLIMITED = 2**62
# With no budget, a copy that is never given a choice again still returns after this many slots.
_LONGEST_STEP = 100_000


class ChoiceStep(NamedTuple):
    """What a step gave each copy: the next observation and mask, the total reward, and τ."""

    observations: Floats
    rewards: Floats
    masks: Bools
    slots: Ints


class ChoiceEnv:
    """Many copies of a problem, of which each plays on until it has a choice of actions.

    No more than ``budget`` slots are played in all: the last steps are cut short, so they may end
    where there is no choice, or last 0 slots. In an agent, make one with ``task.make_choices``.

    Only a problem that ends has episodes. A step that finishes one returns the start of the next.

    Args:
        problem: A ``System``, a ``Model``, or an env that ``from_gymnasium`` takes.
        num_envs: The number of copies.
        seed: Seeds them all.
        budget: The most slots to play, in all copies together. None for no limit.
        discount: If it is below 1, a step's rewards are discounted to its first slot.
        quantities: The names of those whose usage is to be counted, as limits name them.
        horizon: For a problem that ends, the slots after which an episode is truncated. By default
            that is its time limit, which ``math.inf`` lifts.

    Attributes:
        observations: The latest, shape (num_envs, d). An imported problem's are the numbers of its
            states, shape (num_envs,).
        masks: The actions allowed there, shape (num_envs, actions).
        slots: The slots played so far, by all copies.
        durations: Of the last step, each copy's slots, which are discounted as its rewards are.
        usage: What the last step used, shape (num_envs, quantities).
        terminated: Whether each copy's last step reached a terminal state.
        truncated: Whether it reached the horizon.
        final_observations: Where the last step arrived, before any copy started again.
        final_masks: The actions allowed there.
        on_step: If it is set, it is called after each action with the observations at which the
            copies acted, their actions, and the slots played in all.

    Raises:
        InputError: If ``num_envs``, ``seed`` or ``budget`` is not a whole number in its range.
        NotApplicableError: If there is a horizon and the problem never ends, or it is a fleet with
            several channels.

    Example:
        >>> import aoi_gym
        >>> from aoi_gym.envs import ChoiceEnv
        >>> system = aoi_gym.System(request_delay="fixed:2", update_delay="fixed:3", packets=1)
        >>> envs = ChoiceEnv(system, num_envs=2)
        >>> observations, rewards, masks, slots = envs.step([1, 0])
        >>> slots.tolist()  # The copy that sent had no choice until its update came.
        [5, 1]
    """

    on_step: StepCallback | None = None
    # A task's counter also needs the slots that each episode has had, for the regret.
    _reports_clock = False

    def __init__(
        self,
        problem: ProblemOrEnv | View,
        num_envs: int,
        *,
        seed: int = 0,
        budget: int | None = None,
        discount: float = 1.0,
        quantities: Sequence[str] = (),
        horizon: float | None = None,
        _task_slots_left: Callable[[], int] | None = None,
    ) -> None:
        self._view = view_of(problem)
        if self._view.channels > 1:
            raise NotApplicableError(
                f"A ChoiceEnv takes one of a few actions, and those of {self._view.name} are a "
                "number for each member: use make_env, make_vec or make_sb3."
            )
        self._horizon = horizon if horizon is not None else self._view.time_limit or math.inf
        if self._horizon != math.inf:
            check_whole("horizon", self._horizon, 1)
            if not self._view.ends:
                raise NotApplicableError(
                    f"A ChoiceEnv never resets {self._view.name}, so it is not made for a horizon "
                    "there: use make_env, make_vec or make_sb3."
                )
        self.num_envs = check_whole("num_envs", num_envs, 1, most_envs(self._view))
        self.budget = _UNLIMITED if budget is None else check_whole("budget", budget, 0)
        if not (is_number(discount) and 0 < discount <= 1):
            raise InputError(f"discount is {discount!r}: give a number above 0 and at most 1.")
        self.discount = discount
        self._quantities = list(quantities)
        if self._quantities:
            # This raises for a name that the problem does not know.
            scorer_of(self._view, limits=dict.fromkeys(self._quantities, math.inf))
        # A task passes this to an env that shares its budget with the task's other envs.
        self._task_slots_left = _task_slots_left
        generator = np.random.default_rng([check_whole("seed", seed, 0), self.num_envs])
        self._batch: Any = self._view.batch(stream_keys(generator, self.num_envs))
        self.observations = self.final_observations = self._shown(self._batch.observations())
        self.masks = self.final_masks = self._batch.masks()
        self.terminated = self.truncated = np.zeros(self.num_envs, bool)
        # The slots that each copy's episode has had.
        self._elapsed = np.zeros(self.num_envs, int)
        # A CentredVecEnv stops the copies for which it has no more use.
        self._is_active = np.ones(self.num_envs, bool)
        self.slots = 0
        self.durations: Any = np.zeros(self.num_envs, int)
        self.usage = np.zeros((self.num_envs, len(self._quantities)))

    @property
    def watcher(self) -> StepCallback | None:
        """Another name for ``on_step``."""
        return self.on_step

    @watcher.setter
    def watcher(self, callback: StepCallback | None) -> None:
        self.on_step = callback

    @property
    def remaining(self) -> float:
        """The share of the budget that is left, from 1 down to 0."""
        if not self.budget:
            return 0.0
        slots_spent = self.budget - self._slots_left()
        return 1 - slots_spent / self.budget

    def step(self, actions: Any, hold: int = 1) -> ChoiceStep:
        """Take an action in each copy, and play on until each has a choice again.

        Args:
            actions: One for each copy.
            hold: Action 0 is repeated until it has lasted this many slots.

        Returns:
            The observations, each copy's total reward, the masks, and the slots that each played.

        Raises:
            InputError: If there is not one valid action for each copy.
        """
        actions = checked_actions(self._view, actions, self.num_envs).copy()
        hold = check_whole("hold", hold, 1)
        self.usage = np.zeros_like(self.usage)
        rewards, slots = self._play_to_choice(actions)
        for _ in range(hold - 1):
            is_holding = (actions == 0) & (slots < hold) & self.masks[:, 0]
            is_holding &= ~(self.terminated | self.truncated)
            if not is_holding.any():
                break
            more_rewards, more_slots = self._play_to_choice(np.where(is_holding, 0, REST))
            rewards = rewards + self.discount**slots * more_rewards
            slots = slots + more_slots
        self.durations = slots
        if self.discount < 1:
            self.durations = (1 - self.discount**slots) / (1 - self.discount)
        self.final_observations, self.final_masks = self.observations, self.masks
        if self._view.ends:
            self._restart(np.flatnonzero(self.terminated | self.truncated))
        return ChoiceStep(self.observations, rewards, self.masks, slots)

    def _restart(self, copies: Ints) -> None:
        self._batch.restart(copies)
        self._elapsed[copies] = 0
        self.observations = self._shown(self._batch.observations())
        self.masks = self._batch.masks()

    def _shown(self, observations: Floats) -> Floats:
        return observations[:, 0] if self._view.labels else observations

    def _play_to_choice(self, actions: Ints) -> tuple[Floats, Ints]:
        """Each copy's total reward and slots. A copy whose action is ``REST`` stands still."""
        slots_left = self._slots_left()
        # If there is not a slot for each, only the first copies play.
        plays = self._is_active & (self._is_active.cumsum() <= slots_left)
        actions = np.where(plays, actions, REST)
        slots_per_copy = max(slots_left // self.num_envs, 1)
        limit = min(slots_per_copy, _LONGEST_STEP)

        observations_before = self.observations.reshape(self.num_envs, -1)
        elapsed_before = self._elapsed
        is_plain = self.discount == 1 and not self._quantities and not self._view.ends
        play = self._batch.step_to_choice if is_plain else self._play_slot_by_slot
        observations, rewards, self.masks, slots = play(actions, limit)
        self.observations = self._shown(observations)
        total_slots = int(slots.sum())
        self.slots += total_slots
        if self.on_step and total_slots:
            # A slice is quicker than a mask that is all true.
            acted = slice(None) if slots.all() else slots > 0
            clock = [elapsed_before[acted]] if self._reports_clock else []
            self.on_step(observations_before[acted], actions[acted], total_slots, *clock)
        return rewards, slots

    def _play_slot_by_slot(self, actions: Ints, limit: int) -> tuple[Floats, Floats, Bools, Ints]:
        """As ``Batch.step_to_choice``, whose compiled loop knows no discount, usage or end."""
        rewards, slots = np.zeros(self.num_envs), np.zeros(self.num_envs, int)
        for slot in range(limit):
            if self._quantities:
                used = self._view.usage_of(self._batch, actions, self._quantities)
                self.usage += (used * (actions != REST)).T
            observations, reward, masks, played = self._batch.step_to_choice(actions, 1)
            rewards += self.discount**slot * reward
            slots += played
            plays_on = (played > 0) & (masks.sum(axis=1) == 1)
            if self._view.ends:
                self._elapsed = self._elapsed + played
                self.terminated = self._batch.ended()
                self.truncated = self._elapsed >= self._horizon
                plays_on &= ~(self.terminated | self.truncated)
            if not plays_on.any():
                break
            actions = np.where(plays_on, masks.argmax(axis=1), REST)
        return observations, rewards, masks, slots

    def _slots_left(self) -> int:
        slots_left = self.budget - self.slots
        if self._task_slots_left:
            return min(slots_left, self._task_slots_left())
        return slots_left


def random_actions(masks: Bools, generator: np.random.Generator) -> Ints:
    """Draw one of the allowed actions in each row, all with the same probability.

    Args:
        masks: Which actions are allowed, shape (n, actions).
        generator: The source of randomness.

    Returns:
        The actions, shape (n,).

    Example:
        >>> import numpy as np
        >>> from aoi_gym.envs import random_actions
        >>> masks = np.array([[True, False], [False, True]])
        >>> random_actions(masks, np.random.default_rng(0)).tolist()
        [0, 1]
    """
    # An allowed action draws a number from 1 to 2, and a masked one from 0 to 1.
    draws = masks + generator.random(masks.shape)
    return draws.argmax(axis=1)
