"""How ``ppo`` plays copies of a fleet, from a logit for each member."""

from typing import Any, NamedTuple

import numpy as np
import torch

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.choices import random_actions
from aoi_gym.learn.task import Task

_MASKED_LOGIT = -1e9
# A member that may not send would have had to beat this priority.
_OUT_OF_REACH = 1e4


class Played(NamedTuple):
    """A step of each copy. ``given`` is what else decided the probability of asking whom it did."""

    given: Any
    asked: Bools
    rewards: Floats
    slots: Ints


class OneChannel:
    """The action is drawn from the softmax of the members' logits, and of 0 for idling."""

    def __init__(self, task: Task, copies: int, generator: np.random.Generator) -> None:
        self._envs = task.make_choices(copies)
        self._generator = generator

    @property
    def remaining(self) -> float:
        return self._envs.remaining

    @property
    def observations(self) -> Floats:
        return self._envs.observations

    def step_at_random(self) -> Played:
        return self._step(random_actions(self._envs.masks, self._generator))

    def step(self, logits: Floats) -> Played:
        logits = np.where(self._envs.masks, np.pad(logits, [(0, 0), (1, 0)]), _MASKED_LOGIT)
        totals = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
        draws = self._generator.random((len(totals), 1)) * totals[:, -1:]
        return self._step((totals > draws).argmax(axis=1))

    def _step(self, actions: Ints) -> Played:
        masks = self._envs.masks
        step = self._envs.step(actions)
        asked = actions[:, None] == np.arange(1, masks.shape[1])
        return Played(masks, asked, step.rewards, step.slots)

    def assess(self, logits: torch.Tensor, masks: Any, asked: Any) -> tuple[Any, Any]:
        """The log probabilities of n steps' actions, shape (n, 1), and the mean entropy."""
        with_idling = torch.nn.functional.pad(logits, (1, 0))
        logarithms = with_idling.masked_fill(~masks, _MASKED_LOGIT).log_softmax(dim=1)
        entropy = -(logarithms.exp() * logarithms).sum(dim=1).mean()
        actions = (asked * torch.arange(1, masks.shape[1])).sum(dim=1, keepdim=True)
        return logarithms.gather(1, actions), entropy


class SeveralChannels:
    """A member's priority is its logit plus logistic noise.

    Given the others' priorities, a member is asked if its own passes a *bar*: 0, or the priority of
    its rival for the last channel. The probability of that is the sigmoid of its logit less the
    bar. PPO takes each member's outcome as a choice of its own, so only the members that were near
    their bar add noise to the gradient.
    """

    def __init__(self, task: Task, copies: int, generator: np.random.Generator) -> None:
        self._task = task
        self._envs: Any = task.make_vec(copies, max_episode_steps=-1)
        self._generator = generator
        self.observations, _ = self._envs.reset(seed=int(generator.integers(2**62)))

    @property
    def remaining(self) -> float:
        steps_left = self._task.steps - self._task.steps_used
        return steps_left / self._task.steps if steps_left >= self._envs.num_envs else 0.0

    def step_at_random(self) -> Played:
        return self.step(np.zeros(self._envs.action_space.shape))

    def step(self, logits: Floats) -> Played:
        may_send, channels = self._envs.action_masks(), self._task.channels
        priorities = may_send * (logits + self._generator.logistic(size=logits.shape)).clip(0)
        ranked = np.sort(np.pad(priorities, [(0, 0), (1, 0)]), axis=1)
        last_asked, first_passed_over = ranked[:, -channels, None], ranked[:, -channels - 1, None]
        asked = priorities > first_passed_over
        bars = np.where(may_send, np.where(asked, first_passed_over, last_asked), _OUT_OF_REACH)
        self.observations, rewards, *_ = self._envs.step(asked)
        return Played(bars.astype(np.float32), asked, rewards, np.ones(len(rewards), int))

    def assess(self, logits: torch.Tensor, bars: Any, asked: Any) -> tuple[Any, Any]:
        """The log probabilities of the members' outcomes, shape (n, members), and the entropy."""
        log_probabilities = torch.nn.functional.logsigmoid((logits - bars) * (2 * asked - 1))
        # A bar follows the logits of the members that are near it, so the entropy cannot gain by
        # raising them all.
        nearness = (-(logits - bars).abs()).detach().softmax(dim=1)
        level = (nearness * logits).sum(dim=1, keepdim=True)
        margins = (logits - bars - level + level.detach()).abs()
        entropies = torch.nn.functional.softplus(-margins) + margins * torch.sigmoid(-margins)
        # Each of M choices makes about 1/√M of the spread of a step's advantage.
        return log_probabilities, entropies.sum(dim=1).mean() / self._task.channels**0.5
