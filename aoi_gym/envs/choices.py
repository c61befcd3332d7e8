"""Copies of a problem that step from choice to choice, and what average-cost learners add to them.

While only one action is allowed there is nothing to learn, so those slots are played out within
the step and their rewards added up. A step then has a length τ in slots, and its reward r is
worth r − ρ·τ to a learner whose mean reward per slot is ρ.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, check_whole, is_number
from aoi_gym.exact.problems import Problem, batch_of
from aoi_gym.mdp.batch import REST, StepCallback, stream_keys

_MOST_ENVS = 2**22
# With no budget, a copy that is never given a choice again still returns after this many slots.
_LONGEST_STEP = 100_000
_SURVEY_STEPS = 200


class ChoiceStep(NamedTuple):
    """What a step gave each copy: the next observation and mask, the total reward, and τ."""

    observations: Floats
    rewards: Floats
    masks: Bools
    slots: Ints


class ChoiceEnv:
    """``num_envs`` copies of a problem, of which each plays on until it has a choice.

    Nothing ends or resets. No more than ``budget`` slots are played in all: the last steps are cut
    short, so they may end where there is no choice, or last 0 slots.

    Attributes:
        observations: The latest, shape (num_envs, d).
        masks: The actions allowed there, shape (num_envs, actions).
        slots: The slots played so far, by all copies.
    """

    on_step: StepCallback | None = None

    def __init__(
        self, problem: Problem, num_envs: int, *, seed: int = 0, budget: int | None = None
    ) -> None:
        self.num_envs = check_whole("num_envs", num_envs, 1, _MOST_ENVS)
        self.budget = 2**62 if budget is None else check_whole("budget", budget, 0)
        generator = np.random.default_rng([check_whole("seed", seed, 0), self.num_envs])
        self._batch = batch_of(problem, stream_keys(generator, self.num_envs))
        self.observations, self.masks = self._batch.observations(), self._batch.masks()
        self.slots = 0

    @property
    def watcher(self) -> StepCallback | None:
        """The earlier name of ``on_step``."""
        return self.on_step

    @watcher.setter
    def watcher(self, callback: StepCallback | None) -> None:
        self.on_step = callback

    @property
    def remaining(self) -> float:
        """The share of the budget that is left."""
        return 1 - self.slots / self.budget if self.budget else 0.0

    def step(self, actions: Any, hold: int = 1) -> ChoiceStep:
        """Take an action in each copy. Action 0 is repeated until it has lasted ``hold`` slots."""
        actions = self._checked(actions)
        rewards, slots = self._play(actions)
        for _ in range(check_whole("hold", hold, 1) - 1):
            held = (actions == 0) & (slots < hold) & self.masks[:, 0]
            if not held.any():
                break
            more_rewards, more_slots = self._play(np.where(held, 0, REST))
            rewards, slots = rewards + more_rewards, slots + more_slots
        return ChoiceStep(self.observations, rewards, self.masks, slots)

    def _play(self, actions: Ints) -> tuple[Floats, Ints]:
        left, before = self.budget - self.slots, self.observations
        if left < self.num_envs:
            actions = np.where(np.arange(self.num_envs) < left, actions, REST)
        limit = min(max(left // self.num_envs, 1), _LONGEST_STEP)
        self.observations, rewards, self.masks, slots = self._batch.step_to_choice(actions, limit)
        played = int(slots.sum())
        self.slots += played
        if self.on_step and played:
            acted = slice(None) if slots.all() else slots > 0
            self.on_step(before[acted], actions[acted], played)
        return rewards, slots

    def _checked(self, actions: Any) -> Ints:
        actions, count = np.asarray(actions), self.masks.shape[1]
        if actions.shape != (self.num_envs,):
            raise InputError(
                f"The actions have shape {actions.shape}: give one for each env, "
                f"shape ({self.num_envs},)."
            )
        if actions.dtype.kind not in "biu" or actions.min() < 0 or actions.max() >= count:
            for action in actions[~np.isin(actions, range(count))][:1].tolist():
                raise InputError(
                    f"The action is {action!r:.60}: give a whole number from 0 to {count - 1}."
                )
        return actions.astype(np.int64)


def random_actions(masks: Bools, generator: np.random.Generator) -> Ints:
    """One of the allowed actions in each row, all as likely."""
    return (masks + generator.random(masks.shape)).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class Survey:
    """What a short spell of random play shows of a problem's scales. Made by ``survey``.

    Attributes:
        observations: Those met, shape (n, d).
        mean_reward: ρ, for each slot.
        reward_spread: The standard deviation of r − ρ·τ, or 1 if that is 0.
        step_length: The mean of τ.
        slowness: The mean of τ over the steps that had slots without a choice, or 1 if none did.
    """

    observations: Floats
    mean_reward: float
    reward_spread: float
    step_length: float
    slowness: float

    @property
    def hold(self) -> int:
        """How long to hold action 0. Where replies take long, one slot's wait is lost in noise."""
        return max(round(self.slowness / 10), 1)

    def copies(self, slots: int, rounds: float) -> int:
        """How many copies play ``slots`` in about ``rounds`` steps, at most 8,192."""
        # A trained policy waits more than a random one, so its steps are shorter.
        return int(np.clip(slots / rounds / math.sqrt(self.step_length * self.hold), 1, 8192))


def survey(task: Any, share: float = 0.03) -> Survey:
    """Play at random for 200 steps, or until ``share`` of a task's budget is spent."""
    if not (is_number(share) and 0 < share <= 1):
        raise InputError(f"share is {share!r}: give a share of the budget, above 0 and at most 1.")
    budget = math.ceil(share * task.steps)
    envs = task.make_choices(int(np.clip(budget // 2000, 1, 64)), budget)
    generator = np.random.default_rng([task.seed, 2])
    played: list[ChoiceStep] = []
    while len(played) < _SURVEY_STEPS and envs.remaining:
        played.append(envs.step(random_actions(envs.masks, generator)))
    observations, rewards, _, slots = map(np.concatenate, zip(*played, strict=True))
    mean_reward = float(rewards.sum() / max(slots.sum(), 1))
    return Survey(
        observations,
        mean_reward,
        float((rewards - mean_reward * slots).std()) or 1.0,
        max(float(slots.mean()), 1.0),
        float(slots[slots > 1].mean()) if slots.max() > 1 else 1.0,
    )


@dataclass
class RewardCentre:
    """Turns a step's rewards r into r − ρ·τ, which needs no discount to stay finite.

    Attributes:
        mean_reward: ρ, a running mean of the reward for each slot.
        rate: The share of the way that ρ moves to each step's own mean.
    """

    mean_reward: float = 0.0
    rate: float = 0.02

    def __call__(self, rewards: Floats, slots: Ints) -> Floats:
        if total := slots.sum():
            self.mean_reward += self.rate * (rewards.sum() / total - self.mean_reward)
        return rewards - self.mean_reward * slots
