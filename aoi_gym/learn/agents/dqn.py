"""Stable-Baselines3's DQN, with masks, an explorer, and a last layer that is solved for.

Gradient steps shape the hidden layer. Now and then the last layer is solved for, and the result
becomes the target network, which also chooses the actions.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from aoi_gym.arrays import Floats
from aoi_gym.envs.choices import random_actions
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.learn.agents.last_layer import ValueIteration
from aoi_gym.learn.agents.neural import budget_scale, one_thread, spend_budget
from aoi_gym.learn.agents.recorded_env import LabelTable, RecordedVecEnv
from aoi_gym.learn.agents.steps import Totals
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.task import Task, refuse_members

# It falls to 0 with the budget that is left.
LEARNING_RATE = 1e-2
# In a deeper network, most units of the last hidden layer die, and leave little to solve with.
HIDDEN_UNITS = 128
# The probability of a random action.
EXPLORATION = 0.1
# Over this share of the budget, that probability falls from 1.
WARM_UP = 0.3
# For a budget of 10^6: about this many steps of all the copies. Every second has a gradient step.
ROUNDS = 1000
BATCH_SIZE = 512
# DQN's Huber loss tracks a median once errors pass 1, and a rare cost may be 1000 times the usual.
# Small rewards keep it on its quadratic part, which tracks the mean.
REWARD_SIZE = 0.001
# The last layer is solved for so often, with so many sweeps, and then once more at the end.
SOLVES = 20
SWEEPS = 40
LAST_SWEEPS = 100
# Past this many distinct observations, only the steps from a quarter as many are kept.
MOST_ROWS = 200_000


@one_thread()
def train(task: Task) -> LearnedPolicy:
    """The agent ``dqn``."""
    refuse_members("dqn", task)
    scale = budget_scale(task)
    envs = RecordedVecEnv(task, int(ROUNDS * scale**0.25), show_masks=True)
    model = MaskedDQN(envs, int(BATCH_SIZE * scale**0.3), task.seed)

    def solved_policy(sweeps: int = SWEEPS) -> LearnedPolicy:
        model.solve(sweeps)
        return model.export_policy()

    if task.limits:
        # Each trial needs a policy for the present multipliers, and one of those is the result.
        return spend_budget(model, task, solved_policy)
    spend_budget(model, task, model.export_policy)
    return solved_policy(LAST_SWEEPS)


class MaskedDQN(DQN):
    """Takes only allowed actions, and learns from counts of the steps."""

    q_net: "MaskedQNetwork"
    q_net_target: "MaskedQNetwork"
    replay_buffer: "CountsBuffer"

    def __init__(self, envs: RecordedVecEnv, batch_size: int, seed: int) -> None:
        task, action_count = envs.task, envs.action_masks().shape[1]
        make_layers: Callable[[], torch.nn.Module] = partial(LabelTable, task.labels, action_count)
        if not task.labels:
            make_layers = partial(ValueLayers, len(task.columns), action_count)
        super().__init__(
            MaskedDQNPolicy,
            envs,
            learning_rate=lambda _: LEARNING_RATE * envs.remaining,
            batch_size=batch_size,
            train_freq=2,
            buffer_size=1,
            replay_buffer_class=CountsBuffer,
            # The buffer gives each step's own discount.
            gamma=1,
            # Only `solve` updates the target network.
            target_update_interval=2**62,
            # Before this step, DQN would act at random and ignore the masks.
            learning_starts=0,
            policy_kwargs={
                "make_layers": make_layers,
                "net_arch": [],
                # The gradients are as small as the square of REWARD_SIZE.
                "optimizer_kwargs": {"fused": True, "eps": 1e-14},
            },
            seed=seed,
            device="cpu",
        )
        self.envs = envs
        self.counts = envs.training.new_counts()
        self.mean_reward = envs.training.mean_reward / envs.training.reward_spread
        self.solves_due = 0
        self.generator = np.random.default_rng([seed, 3])
        self.exploration_schedule = lambda _: float(
            np.interp(1 - envs.remaining, [0, WARM_UP], [1, EXPLORATION])
        )

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, Any]:
        """An action for each copy. DQN calls this to collect its steps."""
        with torch.no_grad():
            q_values = self.q_net_target(torch.as_tensor(observation)).numpy()
        greedy = q_values.argmax(axis=1)
        if deterministic:
            return greedy, state
        at_random = self.generator.random(len(greedy)) < self.exploration_rate
        drawn = random_actions(np.isfinite(q_values), self.generator)
        return np.where(at_random, drawn, greedy), state

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        solves_due = int(SOLVES * (1 - self.envs.remaining)) + 1
        if solves_due > self.solves_due:
            self.solves_due = solves_due
            self.solve(SWEEPS)
        super().train(gradient_steps, batch_size)

    @torch.no_grad()
    def solve(self, sweeps: int) -> None:
        """Count the new steps, and solve for the last layer."""
        envs = self.envs
        if envs.recorded:
            steps = envs.take_steps()
            steps.count_in(self.counts, steps.weights)
        if len(self.counts.masks) > MOST_ROWS:
            self.counts = self.counts.commonest(MOST_ROWS // 4)
        counts = self.counts
        if not counts.rows.size:
            return

        features = envs.features(counts.observations, counts.masks)
        totals = Totals.of(counts)
        rewards = envs.scaled(totals.rewards, totals.usage.T)
        iteration = ValueIteration(counts, rewards, self.mean_reward, ends=envs.task.ends)
        layers: Any = self.q_net.q_net
        if isinstance(layers, LabelTable):
            table, labels = layers.weight.numpy(), features[:, 0].astype(int)
            table[labels] = iteration.solve_table(table[labels].T.astype(float), sweeps).T
        else:
            layers.solve(iteration, features[:, : -counts.masks.shape[1]], sweeps)
        self.mean_reward = iteration.mean_reward
        self.q_net_target.load_state_dict(self.q_net.state_dict())
        centred = rewards - self.mean_reward * totals.slots
        self.replay_buffer.fill(counts, features, REWARD_SIZE * centred, iteration.weights)

    def export_policy(self) -> LearnedPolicy:
        layers: Any = self.q_net_target.q_net
        return self.envs.export([layers] if isinstance(layers, LabelTable) else layers.in_series())

    def _store_transition(
        self, replay_buffer: Any, buffer_action: Any, new_obs: Any, *args: Any
    ) -> None:
        """The env keeps the steps."""
        self._last_obs = new_obs

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """The library is shown no episode's end, and its search for one is slow."""


class ValueLayers(torch.nn.Module):
    """One hidden layer. The last layer is also given the observation's own columns.

    Args:
        column_count: The length of an observation. The features are twice as long.
        action_count: How many actions there are.
    """

    def __init__(self, column_count: int, action_count: int) -> None:
        super().__init__()
        self.column_count = column_count
        self.hidden = torch.nn.Linear(2 * column_count, HIDDEN_UNITS)
        # With small biases, every unit would bend near the mean observation, and none in the tails.
        torch.nn.init.uniform_(self.hidden.bias, -1, 1)
        self.last = torch.nn.Linear(column_count + HIDDEN_UNITS, action_count)

    def units(self, features: torch.Tensor) -> torch.Tensor:
        return torch.hstack([features[:, : self.column_count], self.hidden(features).relu()])

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.last(self.units(features))

    def solve(self, iteration: ValueIteration, features: Floats, sweeps: int) -> None:
        """Replace the last layer's weights. Its biases are those of a further unit, always 1."""
        units = np.column_stack([self.units(torch.as_tensor(features)), np.ones(len(features))])
        trained = np.column_stack([self.last.weight, self.last.bias]).astype(float)
        is_hidden = np.repeat([0.0, 1.0, 0.0], [self.column_count, HIDDEN_UNITS, 1])
        solved = torch.as_tensor(iteration.solve_layer(units, trained, is_hidden, sweeps))
        self.last.weight[:], self.last.bias[:] = solved[:, :-1], solved[:, -1]

    @torch.no_grad()
    def in_series(self) -> list[torch.nn.Module]:
        """The same function as plain layers. A column x passes as ReLU(x) − ReLU(−x)."""
        columns = torch.eye(self.column_count, 2 * self.column_count)
        # New layers would draw their first weights, and so change the rest of the training.
        first, last = deepcopy(self.hidden), deepcopy(self.last)
        first.weight.data = torch.vstack([-columns, columns, self.hidden.weight])
        first.bias.data = torch.cat([torch.zeros(2 * self.column_count), self.hidden.bias])
        last.weight.data = torch.hstack([-self.last.weight[:, : len(columns)], self.last.weight])
        return [first, torch.nn.ReLU(), last]


class MaskedQNetwork(QNetwork):
    """Gives a masked action the value −∞. An observation is the features, and then the mask.

    DQN uses this class for its greedy action and for its target, so both obey the mask.
    """

    def forward(self, obs: Any) -> torch.Tensor:
        action_count = int(self.action_space.n)
        q_values = REWARD_SIZE * self.q_net(obs[:, :-action_count])
        # A terminal state allows nothing. Its value counts 0 times, so it must stay finite.
        masks = obs[:, -action_count:]
        return q_values.masked_fill(masks < masks.amax(dim=1, keepdim=True), -torch.inf)


class MaskedDQNPolicy(DQNPolicy):
    """DQN's policy, with a ``MaskedQNetwork`` around the layers that ``make_layers`` returns."""

    def __init__(self, *args: Any, make_layers: Callable[[], Any], **kwargs: Any) -> None:
        self.make_layers = make_layers
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        network = MaskedQNetwork(**self._update_features_extractor(self.net_args))
        network.q_net = self.make_layers()
        return network


class CountsBuffer(ReplayBuffer):
    """Draws the counted transitions by their weights, each with its mean reward and discount."""

    def fill(self, counts: StepCounts, features: Floats, rewards: Floats, weights: Floats) -> None:
        """``features`` has a row for each observation, and ``rewards`` each transition's total."""
        self.counts, self.features = counts, features
        totals = Totals.of(counts)
        self.rewards = (rewards / totals.steps).astype(np.float32)
        # DQN counts the next value by 1 − done.
        self.dones = (1 - totals.discounts / totals.steps).astype(np.float32)
        self.cutoffs = weights[:-1].cumsum() / weights.sum()

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        # Evenly spaced draws have less noise than independent ones.
        draws = (np.arange(batch_size) + torch.rand(()).item()) / batch_size
        drawn, counts = self.cutoffs.searchsorted(draws), self.counts
        return ReplayBufferSamples(
            observations=torch.from_numpy(self.features[counts.rows[drawn]]),
            actions=torch.from_numpy(counts.actions[drawn, None]),
            next_observations=torch.from_numpy(self.features[counts.next_rows[drawn]]),
            dones=torch.from_numpy(self.dones[drawn, None]),
            rewards=torch.from_numpy(self.rewards[drawn, None]),
        )
