"""Stable-Baselines3's DQN, with masks, an explorer, and a last layer that is solved for.

Gradient steps shape the hidden layer. Now and then the last layer is solved for, and the result
becomes the target network, which also chooses the actions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from aoi_gym.arrays import Floats
from aoi_gym.envs.choices import random_actions
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.learn.agents.last_layer import ValueIteration
from aoi_gym.learn.agents.neural import budget_scale, one_thread, spend_budget
from aoi_gym.learn.agents.q_network import REWARD_SIZE, MaskedDQNPolicy, MaskedQNetwork, ValueLayers
from aoi_gym.learn.agents.recorded_env import LabelTable, RecordedVecEnv
from aoi_gym.learn.agents.steps import Totals
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.task import Task, refuse_members

# It falls to 0 with the budget that is left.
LEARNING_RATE = 1e-2
# The probability of a random action.
EXPLORATION = 0.1
# Over this share of the budget, that probability falls from 1.
WARM_UP = 0.3
# For a budget of 10^6: about this many steps of all the copies. Every second has a gradient step.
ROUNDS = 1000
BATCH_SIZE = 512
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

    q_net: MaskedQNetwork
    q_net_target: MaskedQNetwork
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
        self.counts = envs.new_counts()
        self.mean_reward = envs.centre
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
