"""What the neural agents share: scaled experience as a ``VecEnv``, and the way out of torch."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs.sb3 import MaskedVecEnv, VecStep
from aoi_gym.learn.task import Task
from aoi_gym.mdp.network import NetworkPolicy, expand

_MOST_ENVS = 1250
_WARM_UP_STEPS = 48
# An age is familiar if at least this many choices were made at that age or above.
_FAMILIAR_CHOICES = 200


class ChoiceVecEnv(MaskedVecEnv):
    """``Experience`` with standardised features and average-reward targets.

    A step's reward is r − ρ·τ, for τ slots and a running mean reward ρ, scaled to a standard
    deviation of about ``reward_size``. All scales come from a short spell of random play. The
    last feature is 1 where sending is allowed.
    """

    def __init__(self, task: Task, reward_size: float = 1.0) -> None:
        # A small budget gets fewer envs, so that it still has enough updates.
        copies = int(np.clip(task.steps // 4000, 8, _MOST_ENVS))
        self.task, self.experience = task, task._experience(copies)
        generator = np.random.default_rng(task.seed)
        played = [
            self.experience.step(generator.random(copies) < 0.5) for _ in range(_WARM_UP_STEPS)
        ]
        observations, rewards, _, slots = map(np.concatenate, zip(*played[8:], strict=True))
        features = expand(observations)
        self._centre, spread = features.mean(axis=0), features.std(axis=0)
        self._spread = np.where(spread > 1e-3, spread, np.float32(1))
        self._gain = rewards.sum() / slots.sum()
        self._reward_scale = reward_size / ((rewards - self._gain * slots).std() or 1)
        self._choices_by_age = np.zeros(2)
        self._infos: list[dict[str, Any]] = [{} for _ in range(copies)]
        space = spaces.Box(-np.inf, np.inf, (len(spread) + 1,), np.float32)
        super().__init__(copies, space, spaces.Discrete(2))

    @property
    def remaining(self) -> float:
        """The share of the budget of slots that is left."""
        return max(1 - self.experience.steps / self.task.steps, 0.0)

    def action_masks(self) -> Bools:
        return np.column_stack([np.ones(self.num_envs, bool), self.experience.can_send])

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """The masks as one block: MaskablePPO reshapes them, and is slow to stack many rows."""
        return [self.action_masks()]

    def reset(self) -> Floats:
        scaled = (expand(self.experience.observations) - self._centre) / self._spread
        return np.column_stack([scaled, self.experience.can_send])

    def step_wait(self) -> VecStep:
        observations, rewards, can_send, slots = self.experience.step(self.actions == 1)
        self._gain += 0.02 * (rewards.sum() - self._gain * slots.sum()) / slots.sum()
        ages = observations[can_send, 0].astype(int)
        counts = np.bincount(ages, minlength=len(self._choices_by_age)).astype(float)
        counts[: len(self._choices_by_age)] += self._choices_by_age
        self._choices_by_age = counts
        rewards = (self._reward_scale * (rewards - self._gain * slots)).astype(np.float32)
        return self.reset(), rewards, np.zeros(self.num_envs, bool), self._infos

    def export(self, modules: Iterable[torch.nn.Module]) -> NetworkPolicy:
        """A ReLU network on these features, as a policy on the env's own observations."""
        (weights, biases), *rest = linear_layers(modules)
        scaled = weights[:-1] / self._spread[:, None]
        first = scaled, biases + weights[-1] - self._centre @ scaled
        familiar = np.cumsum(self._choices_by_age[::-1])[::-1] >= _FAMILIAR_CHOICES
        return NetworkPolicy((first, *rest), "relu", float(familiar.sum()))


def linear_layers(modules: Iterable[torch.nn.Module]) -> list[tuple[Floats, Floats]]:
    return [
        (layer.weight.detach().double().numpy().T, layer.bias.detach().double().numpy())
        for layer in modules
        if isinstance(layer, torch.nn.Linear)
    ]


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small run fastest on one thread, and a seed then gives one result."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def learn(
    model: BaseAlgorithm, task: Task, steps: Callable[[], int], policy: Callable[[], NetworkPolicy]
) -> NetworkPolicy:
    """Train until ``steps()`` reaches the budget, reporting ``policy()`` on the way."""

    class Budget(BaseCallback):
        reported = 0

        def _on_step(self) -> bool:
            if steps() - self.reported >= task.steps / 100:
                self.reported = steps()
                task.report(steps(), policy())
            return steps() < task.steps

    # The default logger would leave a folder in the temporary directory.
    model.set_logger(Logger(None, []))
    # Nothing ends here, so there are no episode statistics to collect from each env at each step.
    model._update_info_buffer = lambda *_: None  # type: ignore[method-assign]
    model.learn(task.steps, callback=Budget(), log_interval=None)  # type: ignore[arg-type]
    return policy()
