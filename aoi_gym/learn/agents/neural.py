"""What the neural agents share: a task as a scaled ``VecEnv``, and the way out of torch."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.envs.choices import RewardCentre, survey
from aoi_gym.envs.sb3 import MaskedVecEnv, VecStep
from aoi_gym.errors import InputError, check_whole
from aoi_gym.learn.agents.experience import ExperienceSample
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.network import ACTIVATIONS, NetworkPolicy, features_of
from aoi_gym.learn.task import Task

_Policy = TypeVar("_Policy")

_REPORTS = 20


class CentredVecEnv(MaskedVecEnv):
    """A task's ``ChoiceEnv`` for Stable-Baselines3, with standardised features and centred rewards.

    All scales come from a ``survey``, which takes at most 3% of the budget.

    Args:
        task: The env may play all that is left of its budget.
        rounds: There are as many copies as make the budget last about this many steps.
        reward_size: Rewards are scaled to about this standard deviation.
        show_masks: Whether the mask follows the features, for a learner that takes no masks.
    """

    def __init__(
        self, task: Task, rounds: int, *, reward_size: float = 1.0, show_masks: bool = False
    ) -> None:
        found = survey(task)
        self.choices = task.make_choices(found.copies(task.steps, check_whole("rounds", rounds, 1)))
        self._hold, self._show_masks = found.hold, show_masks
        self._centre = RewardCentre(found.mean_reward)
        self._reward_scale = reward_size / found.reward_spread
        features = features_of(found.observations.astype(float))
        spread = features.std(axis=0)
        self._mean, self._spread = features.mean(axis=0), np.where(spread > 1e-9, spread, 1)
        surveyed = found.observations[:: len(found.observations) // 1000 + 1]
        self._experience = ExperienceSample(self.choices, surveyed)
        self.last_slots: Ints = np.zeros(self.choices.num_envs, int)
        self._infos: list[dict[str, Any]] = [{} for _ in range(self.choices.num_envs)]
        space = spaces.Box(-np.inf, np.inf, self.reset().shape[1:], np.float32)
        actions = spaces.Discrete(self.choices.masks.shape[1])
        super().__init__(self.choices.num_envs, space, actions)

    @property
    def remaining(self) -> float:
        """The share of the budget that is left, for schedules."""
        return self.choices.remaining

    @property
    def centre(self) -> float:
        """What the last step's rewards had taken off for each of their ``last_slots``."""
        return self._reward_scale * self._centre.mean_reward

    def action_masks(self) -> Bools:
        return self.choices.masks

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """The masks as one block: MaskablePPO reshapes them, and is slow to stack many rows."""
        if method_name == "action_masks" and not kwargs:
            return [self.action_masks()]
        return super().env_method(method_name, *args, **kwargs)

    def reset(self) -> Floats:
        """The current features. Play goes on, since nothing here ends."""
        features = (features_of(self.choices.observations) - self._mean) / self._spread
        if self._show_masks:
            features = np.hstack([features, self.choices.masks])
        return features.astype(np.float32)

    def step_wait(self) -> VecStep:
        _, rewards, _, slots = self.choices.step(self.actions, self._hold)
        self.last_slots = slots
        self._experience.record(self.actions)
        rewards = (self._reward_scale * self._centre(rewards, slots)).astype(np.float32)
        return self.reset(), rewards, np.zeros(self.num_envs, bool), self._infos

    def export(self, modules: Iterable[torch.nn.Module]) -> Fallback:
        """Layers that rate each action from these features, as a policy on plain observations."""
        (weights, biases), *rest = (network := read_network(modules)).layers
        scaled = weights / self._spread[:, None]
        network = NetworkPolicy(((scaled, biases - self._mean @ scaled), *rest), network.activation)
        return self._experience.with_fallback(network)


def read_network(modules: Iterable[torch.nn.Module]) -> NetworkPolicy:
    modules = list(modules)
    layers = tuple(
        (layer.weight.detach().double().numpy().T, layer.bias.detach().double().numpy())
        for layer in modules
        if isinstance(layer, torch.nn.Linear)
    )
    between = {type(each).__name__.lower() for each in modules} - {"linear"}
    if len(between) != 1 or not between <= ACTIVATIONS.keys():
        raise InputError(
            f"The layers between the linear ones are {sorted(between)}: use ReLU alone, or Tanh."
        )
    return NetworkPolicy(layers, between.pop())


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small run fastest on one thread, and a seed then gives one result."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def spend_budget(model: BaseAlgorithm, task: Task, policy: Callable[[], _Policy]) -> _Policy:
    """Train until the budget is used, report ``policy()`` on the way, and return the last."""

    class Budget(BaseCallback):
        reported = 0

        def _on_step(self) -> bool:
            used = task.steps_used
            if used * _REPORTS // task.steps > self.reported:
                self.reported = used * _REPORTS // task.steps
                task.report(used, policy())
            return used < task.steps

    # The default logger would leave a folder in the temporary directory.
    model.set_logger(Logger(None, []))
    model.learn(2**62, callback=Budget(), log_interval=None)  # type: ignore[arg-type]
    return policy()
