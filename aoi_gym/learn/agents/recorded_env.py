"""The ``VecEnv`` of ``ppo`` and ``dqn``, whose buffers read its steps in full."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs.sb3 import VecStep
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.learn.agents.neural import CentredVecEnv
from aoi_gym.learn.agents.steps import Steps
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.labels import LabelPolicy
from aoi_gym.learn.task import Task


class RecordedVecEnv(CentredVecEnv):
    """Keeps the steps of all copies, the explorer's too, until ``take_steps`` is called.

    Stable-Baselines3's own buffers have no place for a step's slots or discount. So the library
    only chooses the actions here, and is shown no rewards and no ends.
    """

    def __init__(self, task: Task, rounds: int, *, show_masks: bool = False) -> None:
        super().__init__(task, rounds, show_masks=show_masks, limit_costs=True, explore=True)
        self.task = task
        self.recorded: list[Steps] = []

    def step_wait(self) -> VecStep:
        self.recorded.append(self._play())
        no_ends = np.zeros(self.num_envs, bool)
        return self.reset(), no_ends.astype(np.float32), no_ends, self._infos

    def take_steps(self) -> Steps:
        steps = Steps.joined(self.recorded)
        self.recorded.clear()
        return steps

    def scaled(self, rewards: Floats, usage: Floats) -> Floats:
        """Rewards in standard deviations of random play, less the present charges for usage."""
        return self._reward_scale * (rewards - usage @ self._env.multipliers.values)

    def features(self, observations: Floats, masks: Bools) -> Floats:
        """A row of floats for each observation. A label stays as it is, for a ``LabelTable``."""
        return _as_rows(self._features(observations, masks))

    def reset(self) -> Floats:
        return _as_rows(super().reset())

    def new_counts(self) -> StepCounts:
        return self._env.new_counts()

    def export(self, modules: Iterable[torch.nn.Module]) -> Fallback | LabelPolicy:
        first, *others = modules
        if isinstance(first, LabelTable):
            return LabelPolicy(first.weight.detach().double().numpy())
        return super().export([first, *others])

    def _space(self, action_count: int) -> spaces.Space[Any]:
        return spaces.Box(-np.inf, np.inf, self.reset().shape[1:], np.float32)


def _as_rows(features: Floats) -> Floats:
    return features.reshape(len(features), -1).astype(np.float32, copy=False)


class LabelTable(torch.nn.Module):
    """A linear layer on one-hot labels, which is quicker as a look-up.

    There are no hidden layers, since labels have nothing in common for those to find. They would
    only let one state's update disturb the others.
    """

    def __init__(self, labels: int, action_count: int) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(labels, action_count))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.weight.index_select(0, features[:, 0].long())
