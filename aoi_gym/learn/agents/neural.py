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
from aoi_gym.envs.common import checked_actions
from aoi_gym.envs.sb3 import MaskedVecEnv, VecStep
from aoi_gym.envs.scales import RewardCentre
from aoi_gym.errors import InputError, check_whole
from aoi_gym.learn.agents.steps import Steps
from aoi_gym.learn.agents.training_env import TrainingEnv
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.labels import LabelPolicy
from aoi_gym.learn.policies.network import ACTIVATIONS, NetworkPolicy, features_of
from aoi_gym.learn.task import Task

_Policy = TypeVar("_Policy")

_REPORTS = 20
_SURVEY_SHARE = 0.03


class CentredVecEnv(MaskedVecEnv):
    """A task's ``ChoiceEnv`` for Stable-Baselines3, with standardised features and centred rewards.

    A step lasts from one choice to the next, which may be many slots. Its observation is each of
    the problem's columns and its logarithm, standardised. Its reward is what those slots earned,
    less the running mean reward for as many slots. An imported problem's observation is the state's
    number, in a ``Discrete`` space.

    In a problem that ends, rewards are not centred, and a copy is done when its episode is.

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
        explore: Whether a quarter of the copies follow an ``aoi_gym.envs.Explorer``, unseen by the
            learner. Now and then one takes the place of a learner's copy, which is then truncated.
            So any algorithm gets to start from states that it would not reach by itself.

    Attributes:
        choices: The ``ChoiceEnv`` inside. With ``explore`` it has more copies than ``num_envs``.
        last_slots: How many slots each copy's last step took, shape (num_envs,). With a discount,
            they are discounted as the rewards are.
        last_discounts: The task's discount to the power of each last step's slots, or 0 after a
            termination. Episodes with no discount get 1 − 1/n, where n is the time limit, or 500.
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
        explore: bool = False,
    ) -> None:
        rounds = check_whole("rounds", rounds, 1)
        env = TrainingEnv(task, rounds, _SURVEY_SHARE, limit_costs=limit_costs, explore=explore)
        self._env = env
        self.choices = env.choices
        # The copies that the learner sees.
        self._shown = np.flatnonzero(~env.exploring)
        num_envs = len(self._shown)
        self._show_masks = show_masks
        self._labels = task.labels

        self._reward_centre = (
            RewardCentre(0, rate=0) if task.ends else RewardCentre(env.mean_reward)
        )
        self._reward_scale = reward_size / env.reward_spread
        self.last_slots: Any = np.zeros(num_envs, int)
        self.last_discounts: Floats = np.ones(num_envs)
        self.discount = task.discount
        self._infos: list[dict[str, Any]] = [{} for _ in range(num_envs)]

        if not task.labels:
            features = features_of(env.scales.observations.astype(float))
            feature_std = features.std(axis=0)
            self._feature_mean = features.mean(axis=0)
            self._feature_std = np.where(feature_std > 1e-9, feature_std, 1)
        action_count = self.choices.masks.shape[1]
        super().__init__(num_envs, self._space(action_count), spaces.Discrete(action_count))

    @property
    def remaining(self) -> float:
        """The share of the budget that is left, for schedules."""
        return self.choices.remaining

    @property
    def centre(self) -> float:
        """What the last step's rewards had taken off for each of their ``last_slots``."""
        return self._reward_scale * self._reward_centre.mean_reward

    def action_masks(self) -> Bools:
        """Which actions are allowed.

        Returns:
            Booleans, shape (num_envs, actions).
        """
        return self.choices.masks.take(self._shown, axis=0)

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """The masks as one block: MaskablePPO reshapes them, and is slow to stack many rows."""
        if method_name == "action_masks" and not kwargs:
            return [self.action_masks()]
        return super().env_method(method_name, *args, **kwargs)

    def reset(self) -> Floats:
        """The current features. Play goes on, since each copy starts its own episodes."""
        observations = self.choices.observations.take(self._shown, axis=0)
        return self._features(observations, self.action_masks())

    def step_wait(self) -> VecStep:
        """Play each copy to its next choice. Returns features, rewards, dones and infos."""
        played = self._shown
        steps = self._play().at(played)
        self.last_slots, self.last_discounts = steps.slots, steps.discounts
        rewards = steps.rewards - steps.usage @ self._env.multipliers.values
        rewards = self._reward_scale * self._reward_centre(rewards, steps.slots)

        terminated = self.choices.terminated[played]
        dones = terminated | self.choices.truncated[played] | (self._shown != played)
        infos = self._infos.copy()
        finals = self._features(steps.next_observations[dones], steps.next_masks[dones])
        for copy, final in zip(np.flatnonzero(dones).tolist(), finals, strict=True):
            is_truncated = not terminated[copy]
            infos[copy] = {"terminal_observation": final, "TimeLimit.truncated": is_truncated}
        return self.reset(), rewards.astype(np.float32), dones, infos

    def export(self, modules: Iterable[torch.nn.Module]) -> Fallback | LabelPolicy:
        """Turn a network that was trained on this env into a policy that can be saved.

        Args:
            modules: Its layers in order, such as a ``torch.nn.Sequential``. They are ``Linear``,
                with ``ReLU`` or ``Tanh`` between them. They take the features without the masks,
                and have an output for each action.

        Returns:
            A policy on the problem's own observations, which needs no torch. It takes the allowed
            action with the highest output, and has the fallback for unfamiliar observations. For an
            imported problem it has none, and the first layer must take the state as one-hot.

        Raises:
            InputError: If there is another kind of layer, or the first has the wrong width.
        """
        network = read_network(modules)
        weights, biases = network.layers[0]
        feature_count = self._labels or len(self._feature_std)
        if len(weights) != feature_count:
            raise InputError(
                f"The network takes {len(weights)} inputs: give one that takes the "
                f"{feature_count} features alone, without the masks."
            )
        if self._labels:
            return LabelPolicy(network.outputs_for_labels())
        # The first layer takes over the standardisation: ((x − mean) / std)·W + b = x·W' + b'.
        weights = weights / self._feature_std[:, None]
        biases = biases - self._feature_mean @ weights
        layers = (weights, biases), *network.layers[1:]
        return self._env.experience.with_fallback(NetworkPolicy(layers, network.activation))

    def _play(self) -> Steps:
        """Step all the copies, and show others in the place of those that now go exploring."""
        actions = np.zeros(self.choices.num_envs, int)
        actions[self._shown] = checked_actions(self.choices._view, self.actions, self.num_envs)
        steps = self._env.step(actions)
        exploring = self._env.exploring
        if exploring.any():
            shown = self._shown.copy()
            shown[exploring[shown]] = np.flatnonzero(steps.explored & ~exploring)
            self._shown = shown
        elif steps.explored.any():
            self.choices._is_active = ~steps.explored
        return steps

    def _features(self, observations: Floats, masks: Bools) -> Floats:
        if self._labels:
            return np.column_stack([observations, masks]) if self._show_masks else observations
        features = (features_of(observations) - self._feature_mean) / self._feature_std
        if self._show_masks:
            features = np.hstack([features, masks])
        return features.astype(np.float32)

    def _space(self, action_count: int) -> spaces.Space[Any]:
        if not self._labels:
            return spaces.Box(-np.inf, np.inf, self.reset().shape[1:], np.float32)
        if self._show_masks:
            return spaces.MultiDiscrete([self._labels, *[2] * action_count])
        return spaces.Discrete(self._labels)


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
    return envs._env.multipliers.best(policy()) if isinstance(envs, CentredVecEnv) else policy()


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
            envs._env.multipliers.update(self.make_policy)
        steps_used = self.task.steps_used
        reports_due = steps_used * _REPORTS // self.task.steps
        if reports_due > self.reports_made:
            self.reports_made = reports_due
            self.task.report(steps_used, self.make_policy())
        # A ChoiceEnv cuts its last steps short. In any other env, each copy plays one more slot.
        least_slots = 1 if isinstance(envs, CentredVecEnv) else envs.num_envs
        return steps_used + least_slots <= self.task.steps
