"""The scales that a learner needs, from a little random play, and the centring of its rewards."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.envs.choices import ChoiceStep, random_actions
from aoi_gym.errors import InputError, is_number

_SURVEY_STEPS = 200


@dataclass(frozen=True, eq=False)
class Survey:
    """What a little random play shows of a problem's scales. ``survey`` describes the fields."""

    observations: Floats
    mean_reward: float
    reward_spread: float
    step_length: float
    slowness: float
    rewards: Floats
    slots: Ints
    durations: Floats
    usage: Floats

    @property
    def hold(self) -> int:
        """How long to hold action 0. Where replies take long, one slot's wait is lost in noise."""
        return max(round(self.slowness / 10), 1)

    def copies(self, slots: int, rounds: float) -> int:
        """How many copies play ``slots`` in about ``rounds`` steps, at most 8,192."""
        # A trained policy waits more than a random one, so its steps are shorter.
        trained_step_length = math.sqrt(self.step_length * self.hold)
        return int(np.clip(slots / rounds / trained_step_length, 1, 8192))


def survey(task: Any, share: float = 0.03) -> Survey:
    """Play at random for 200 steps of a ``ChoiceEnv``, to find the scales that a learner needs.

    Args:
        task: The agent's ``Task``. The slots played count against its budget.
        share: Play stops early once this share of the budget is spent.

    Returns:
        An object with the attributes below, where r is a step's reward and τ its length in slots.

        - ``observations``: those visited, shape (n, d).
        - ``rewards`` and ``slots``: r and τ of the steps that led there, shape (n,).
        - ``durations`` and ``usage``: of the same steps, as ``ChoiceEnv`` has them.
        - ``mean_reward``: ρ, the mean reward per slot.
        - ``reward_spread``: the standard deviation of r − ρ·τ, or 1 if that is 0.
        - ``step_length``: the mean of τ.
        - ``slowness``: the mean of τ over the steps longer than one slot, or 1 if none was.
        - ``hold``: a tenth of that, and at least 1, to pass to ``ChoiceEnv.step``.
        - ``copies(slots, rounds)``: how many copies play ``slots`` in about ``rounds`` steps.

    Raises:
        InputError: If ``share`` is not above 0 and at most 1.

    Example:
        >>> import aoi_gym
        >>> from aoi_gym.envs import survey
        >>> system = aoi_gym.System(request_delay="fixed:10", update_delay="fixed:20", packets=1)
        >>> scales = survey(aoi_gym.Task(system, steps=1_000_000, seed=0))
        >>> scales.hold  # A tenth of the 30 slots that a reply takes.
        3
    """
    if not (is_number(share) and 0 < share <= 1):
        raise InputError(f"share is {share!r}: give a share of the budget, above 0 and at most 1.")
    budget = math.ceil(share * task.steps)
    num_envs = int(np.clip(budget // 2000, 1, 64))
    envs = task.make_choices(num_envs, budget)
    generator = np.random.default_rng([task.seed, 2])
    steps: list[ChoiceStep] = []
    all_durations, all_usage = [], []
    while len(steps) < _SURVEY_STEPS and envs.remaining:
        steps.append(envs.step(random_actions(envs.masks, generator)))
        all_durations.append(envs.durations)
        all_usage.append(envs.usage)

    rewards = np.concatenate([step.rewards for step in steps])
    slots = np.concatenate([step.slots for step in steps])
    durations = np.concatenate(all_durations)
    mean_reward = float(rewards.sum() / max(durations.sum(), 1))
    long_steps = slots[slots > 1]
    return Survey(
        observations=np.concatenate([step.observations for step in steps]),
        mean_reward=mean_reward,
        reward_spread=spread_of(rewards, mean_reward, durations) or 1.0,
        step_length=max(float(slots.mean()), 1.0),
        slowness=float(long_steps.mean()) if len(long_steps) else 1.0,
        rewards=rewards,
        slots=slots,
        durations=durations,
        usage=np.concatenate(all_usage),
    )


def spread_of(rewards: Floats, mean_reward: float, slots: Floats) -> float:
    """The standard deviation of r − ρ·τ. It is 0 if that is only rounding, as for equal costs."""
    spread = float(np.std(rewards - mean_reward * slots))
    return spread if spread > 1e-12 * abs(mean_reward) else 0.0


@dataclass
class RewardCentre:
    """Turns the rewards r of steps τ slots long into r − ρ·τ, whose sum needs no discount.

    Call it with each step's rewards and slots from a ``ChoiceEnv``. It updates ρ, and returns the
    centred rewards.

    Attributes:
        mean_reward: ρ, a running mean of the reward per slot.
        rate: The share of the way that ρ moves to each step's own mean.

    Example:
        >>> import numpy as np
        >>> from aoi_gym.envs import RewardCentre
        >>> centre = RewardCentre(mean_reward=-3.0)
        >>> centre(np.array([-10.0, -5.0]), np.array([4, 1])).tolist()
        [2.0, -2.0]
    """

    mean_reward: float = 0.0
    rate: float = 0.02

    def __call__(self, rewards: Floats, slots: Floats | Ints) -> Floats:
        total_slots = slots.sum()
        if total_slots:
            step_mean = rewards.sum() / total_slots
            self.mean_reward += self.rate * (step_mean - self.mean_reward)
        return rewards - self.mean_reward * slots
