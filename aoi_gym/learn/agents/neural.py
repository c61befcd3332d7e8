"""What the neural agents share: a task as a scaled ``VecEnv``, and their export from torch."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from aoi_gym.arrays import Bools, Floats
from aoi_gym.envs.choices import RewardCentre, survey
from aoi_gym.envs.sb3 import MaskedVecEnv, VecStep
from aoi_gym.errors import InputError, check_whole
from aoi_gym.learn.agents.cost_limit import CostLimit
from aoi_gym.learn.agents.experience import ExperienceSample
from aoi_gym.learn.agents.multipliers import Multipliers
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.network import ACTIVATIONS, NetworkPolicy, features_of
from aoi_gym.learn.task import Task

_Policy = TypeVar("_Policy")

_REPORTS = 20
# At most this many of the survey's observations count towards the familiar ranges.
_SURVEY_SAMPLE = 1000


class CentredVecEnv(MaskedVecEnv):
    """A task's ``ChoiceEnv`` for Stable-Baselines3, with standardised features and centred rewards.

    A step lasts from one choice to the next, which may be many slots. Its observation is each of
    the problem's columns and its logarithm, standardised. Its reward is what those slots earned,
    less the running mean reward for as many slots. No episode ever ends.

    With a discount, the slots within a step are discounted, and the learner must count the next
    value by ``last_discounts``. Under limits, a reward is also charged a Lagrange multiplier for
    each unit used, which ``spend_budget`` learns.

    All scales come from a ``survey``, which takes at most 3% of the budget.

    Args:
        task: The env may play all that is left of its budget.
        rounds: There are as many copies as make the budget last about this many steps.
        reward_size: Rewards are scaled to about this standard deviation.
        show_masks: Whether the mask follows the features, for a learner that takes no masks.
            ``export`` still needs a network that is given the features alone.
        limit_costs: Whether to limit the cost in a run of steps that each cost far more than random
            play does. The scales then leave out the costliest 2% of the survey's steps.

    Attributes:
        choices: The ``ChoiceEnv`` inside.
        last_slots: How many slots each copy's last step took, shape (num_envs,). With a discount,
            they are discounted as the rewards are.
        last_discounts: The task's discount to the power of each last step's slots.
        discount: The task's.

    Raises:
        InputError: If ``rounds`` is not a whole number of at least 1.

    Example:
        >>> import numpy as np
        >>> import aoi_gym
        >>> from aoi_gym.neural import CentredVecEnv
        >>> task = aoi_gym.Task(aoi_gym.System(0.4, 0.4, age_cap=50), steps=10_000, seed=0)
        >>> envs = CentredVecEnv(task, rounds=100)
        >>> features, rewards, dones, infos = envs.step(np.ones(envs.num_envs, int))
        >>> 0.9 < envs.remaining < 1
        True
    """

    def __init__(
        self,
        task: Task,
        rounds: int,
        *,
        reward_size: float = 1.0,
        show_masks: bool = False,
        limit_costs: bool = False,
    ) -> None:
        rounds = check_whole("rounds", rounds, 1)
        scales = survey(task)
        self.choices = task.make_choices(scales.copies(task.steps, rounds))
        num_envs = self.choices.num_envs
        self._hold = scales.hold
        self._show_masks = show_masks

        self._cost_limit = CostLimit(scales, num_envs) if limit_costs else None
        reward_scales = self._cost_limit or scales
        self._reward_centre = RewardCentre(reward_scales.mean_reward)
        self._reward_scale = reward_size / reward_scales.reward_spread
        features = features_of(scales.observations.astype(float))
        feature_std = features.std(axis=0)
        self._feature_mean = features.mean(axis=0)
        self._feature_std = np.where(feature_std > 1e-9, feature_std, 1)

        stride = len(scales.observations) // _SURVEY_SAMPLE + 1
        self._experience = ExperienceSample(self.choices, scales.observations[::stride])
        self.last_slots: Any = np.zeros(num_envs, int)
        self.last_discounts: Floats = np.ones(num_envs)
        self.discount = task.discount
        self._multipliers = Multipliers(task, scales)
        self._infos: list[dict[str, Any]] = [{} for _ in range(num_envs)]

        observation_space = spaces.Box(-np.inf, np.inf, self._features().shape[1:], np.float32)
        action_space = spaces.Discrete(self.choices.masks.shape[1])
        super().__init__(num_envs, observation_space, action_space)

    @property
    def remaining(self) -> float:
        """The share of the budget that is left, for schedules."""
        return self.choices.remaining

    @property
    def centre(self) -> float:
        """What the last step's rewards had taken off for each of their ``last_slots``."""
        return self._reward_scale * self._reward_centre.mean_reward

    @property
    def _charges(self) -> Floats:
        """What a reward has taken off for each unit of ``choices.usage``."""
        return self._reward_scale * self._multipliers.values

    def action_masks(self) -> Bools:
        """Which actions are allowed.

        Returns:
            Booleans, shape (num_envs, actions).
        """
        return self.choices.masks

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """The masks as one block: MaskablePPO reshapes them, and is slow to stack many rows."""
        if method_name == "action_masks" and not kwargs:
            return [self.action_masks()]
        return super().env_method(method_name, *args, **kwargs)

    def reset(self) -> Floats:
        """The current features. Play goes on, since nothing here ends."""
        return self._features()

    def step_wait(self) -> VecStep:
        """Play each copy to its next choice. Returns features, rewards, dones and infos."""
        step = self.choices.step(self.actions, self._hold)
        slots = self.last_slots = self.choices.durations
        self.last_discounts = self.discount**step.slots
        self._experience.record(self.actions)
        rewards = self._cost_limit(step.rewards, slots) if self._cost_limit else step.rewards
        rewards = rewards - self.choices.usage @ self._multipliers.values
        rewards = self._reward_scale * self._reward_centre(rewards, slots)
        dones = np.zeros(self.num_envs, bool)
        return self._features(), rewards.astype(np.float32), dones, self._infos

    def export(self, modules: Iterable[torch.nn.Module]) -> Fallback:
        """Turn a network that was trained on this env into a policy that can be saved.

        Args:
            modules: Its layers in order, such as a ``torch.nn.Sequential``. They are ``Linear``,
                with ``ReLU`` or ``Tanh`` between them. They take the features without the masks,
                and have an output for each action.

        Returns:
            A policy on the problem's own observations, which needs no torch. It takes the allowed
            action with the highest output, and has the fallback for unfamiliar observations.

        Raises:
            InputError: If there is another kind of layer, or the first has the wrong width.
        """
        network = read_network(modules)
        # The first layer takes over the standardisation: ((x − mean) / std)·W + b = x·W' + b'.
        weights, biases = network.layers[0]
        if len(weights) != len(self._feature_std):
            raise InputError(
                f"The network takes {len(weights)} inputs: give one that takes the "
                f"{len(self._feature_std)} features alone, without the masks."
            )
        weights = weights / self._feature_std[:, None]
        biases = biases - self._feature_mean @ weights
        layers = (weights, biases), *network.layers[1:]
        return self._experience.with_fallback(NetworkPolicy(layers, network.activation))

    def _features(self) -> Floats:
        features = features_of(self.choices.observations)
        features = (features - self._feature_mean) / self._feature_std
        if self._show_masks:
            features = np.hstack([features, self.choices.masks])
        return features.astype(np.float32)


def read_network(modules: Iterable[torch.nn.Module]) -> NetworkPolicy:
    """Copy linear layers, and the one kind of activation between them, into NumPy arrays."""
    layers = []
    activations = set()
    for module in modules:
        if isinstance(module, torch.nn.Linear):
            weights = module.weight.detach().double().numpy().T
            biases = module.bias.detach().double().numpy()
            layers.append((weights, biases))
        # A subclass of Linear may compute anything, so it is refused by its name.
        if type(module) is not torch.nn.Linear:
            activations.add(type(module).__name__.lower())
    if len(activations) != 1 or not activations <= ACTIVATIONS.keys():
        raise InputError(
            f"The layers between the linear ones are {sorted(activations)}: "
            "use ReLU alone, or Tanh."
        )
    return NetworkPolicy(tuple(layers), activations.pop())


def actor_layers(model: Any) -> list[torch.nn.Module]:
    """The layers of a PPO model that lead from its features to its actions' logits."""
    return [*model.policy.mlp_extractor.policy_net, model.policy.action_net]


def budget_scale(task: Task) -> float:
    """The budget in millions of steps, up to 10. The agents' sizes are given for 1."""
    return min(task.steps / 1e6, 10)


@contextmanager
def one_thread() -> Iterator[None]:
    """Networks this small run fastest on one thread, and a seed then gives one result."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def spend_budget(model: BaseAlgorithm, task: Task, policy: Callable[[], _Policy]) -> _Policy:
    """Train a Stable-Baselines3 model until a task's budget is used.

    Args:
        model: It must train on an env that the task made, since only those count as steps.
        task: The task that the agent was given.
        policy: Makes a policy of the model as it now is. After each twentieth of the budget, its
            result goes to ``task.report``.

    Returns:
        What ``policy()`` gives at the end. With a ``CentredVecEnv`` under limits, it is the one of
        its late results that came nearest to the limits, in the trials that move the multipliers.

    Example:
        >>> import aoi_gym
        >>> from sb3_contrib import MaskablePPO
        >>> from aoi_gym.neural import CentredVecEnv, spend_budget
        >>> task = aoi_gym.Task(aoi_gym.System(0.4, 0.4, age_cap=50), steps=2000, seed=0)
        >>> envs = CentredVecEnv(task, rounds=20)
        >>> model = MaskablePPO("MlpPolicy", envs, n_steps=8, batch_size=8 * envs.num_envs)
        >>> layers = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
        >>> policy = spend_budget(model, task, lambda: envs.export(layers))
        >>> task.steps_used
        2000
    """
    # The default logger would leave a folder in the temporary directory.
    model.set_logger(Logger(None, []))
    # The model counts steps and the budget counts slots, so the callback decides when to stop.
    callback = _BudgetCallback(task, policy)
    model.learn(2**62, callback=callback, log_interval=None)  # type: ignore[arg-type]
    envs = callback.training_env.unwrapped
    return envs._multipliers.best(policy()) if isinstance(envs, CentredVecEnv) else policy()


class _BudgetCallback(BaseCallback):
    """Reports the policy now and then, and stops the training when the budget is used."""

    def __init__(self, task: Task, make_policy: Callable[[], Any]) -> None:
        super().__init__()
        self.task = task
        self.make_policy = make_policy
        self.reports_made = 0

    def _on_step(self) -> bool:
        envs = self.training_env.unwrapped
        if isinstance(envs, CentredVecEnv):
            envs._multipliers.update(self.make_policy)
        steps_used = self.task.steps_used
        reports_due = steps_used * _REPORTS // self.task.steps
        if reports_due > self.reports_made:
            self.reports_made = reports_due
            self.task.report(steps_used, self.make_policy())
        # A ChoiceEnv cuts its last steps short. In any other env, each copy plays one more slot.
        least_slots = 1 if isinstance(envs, CentredVecEnv) else envs.num_envs
        return steps_used + least_slots <= self.task.steps
