"""Stable-Baselines3's DQN, with masks in exploration, in the greedy action and in the target."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from aoi_gym.envs.choices import random_actions
from aoi_gym.learn.agents.neural import CentredVecEnv, one_thread, spend_budget
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.task import Task

LEARNING_RATE = 1e-2
# The chance of a random action.
EXPLORATION = 0.25
# Over this share of the budget, the chance of the greedy action rises from 0. Of two actions, the
# first fills its place: an agent that sent half the time would never see a long wait pay off.
WARM_UP = 0.47
# For a budget of 10^6: about this many steps of all the copies, each with one gradient step.
ROUNDS = 1000
# DQN's Huber loss tracks a median once errors pass 1, and costs here are skewed. Small rewards
# keep it on its quadratic part, which tracks the mean.
REWARD_SIZE = 0.01
# Actions differ by far less than states do, so their advantages move more slowly.
ADVANTAGE_SIZE = 0.2
SETTINGS: dict[str, Any] = {
    "gamma": 0.998,
    "train_freq": 1,
    "tau": 0.2,
    "policy_kwargs": {
        "net_arch": [32, 32],
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"fused": True},
    },
}


class MaskedQNetwork(QNetwork):
    """Gives a masked action the value −∞. An observation is the features, and then the mask.

    DQN uses this class for its greedy action and for its target, so both obey the mask. The
    outputs underneath are a common value and the actions' advantages.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.value = torch.nn.Linear(self.net_arch[-1], 1)
        torch.nn.init.uniform_(self.q_net[0].bias, -0.3, 0.3)  # type: ignore[arg-type]

    def forward(self, obs: Any) -> torch.Tensor:
        *body, head = self.q_net
        hidden, masks = obs[:, : self.features_dim], obs[:, self.features_dim :]
        for layer in body:
            hidden = layer(hidden)
        advantages = ADVANTAGE_SIZE * head(hidden)
        values = self.value(hidden) + advantages - advantages.mean(dim=1, keepdim=True)
        return (REWARD_SIZE * values).masked_fill(masks == 0, -torch.inf)


class MaskedPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        spaces: Any = self.observation_space, self.action_space
        features = spaces[0].shape[0] - int(spaces[1].n)
        extractor = self.make_features_extractor()
        return MaskedQNetwork(**self.net_args, features_extractor=extractor, features_dim=features)


class MaskedDQN(DQN):
    """Explores among the allowed actions, in each env on its own."""

    def _sample_action(self, *args: Any, **kwargs: Any) -> tuple[np.ndarray, np.ndarray]:
        with torch.no_grad():
            values = self.q_net(torch.as_tensor(self._last_obs)).numpy()
        generator, masks = self.action_space.np_random, np.isfinite(values)
        draws, explored = generator.random(len(values)), random_actions(masks, generator)
        if masks.shape[1] == 2:
            explored = np.where(draws < EXPLORATION, explored, masks.argmax(axis=1))
        actions = np.where(draws < self.exploration_rate, explored, values.argmax(axis=1))
        return actions, actions


class RecentringBuffer(ReplayBuffer):
    """Centres each reward as it is drawn. By the poor mean of early play, long steps look good."""

    def __init__(self, *args: Any, envs: CentredVecEnv, seed: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.envs, self.slots = envs, np.zeros_like(self.rewards)
        self.generator = np.random.default_rng([seed, 3])

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        self.slots[self.pos] = slots = self.envs.last_slots
        super().add(obs, next_obs, action, reward + self.envs.centre * slots, done, infos)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        at = np.divmod(
            self.generator.integers(self.size() * self.n_envs, size=batch_size), self.n_envs
        )
        rewards = self.rewards[at] - np.float32(self.envs.centre) * self.slots[at]
        steps = self.observations[at], self.actions[at], self.next_observations[at]
        drawn = *steps, self.dones[at][:, None], rewards[:, None]
        return ReplayBufferSamples(*map(self.to_torch, drawn))


@one_thread()
def train(task: Task) -> Fallback:
    size = min(task.steps / 1e6, 10)
    envs = CentredVecEnv(task, int(ROUNDS * size**0.25), reward_size=REWARD_SIZE, show_masks=True)
    model = MaskedDQN(
        MaskedPolicy,
        envs,
        learning_rate=lambda _: LEARNING_RATE * envs.remaining,
        batch_size=int(1024 * size**0.3),
        buffer_size=min(task.steps, 4_000_000),
        replay_buffer_class=RecentringBuffer,
        replay_buffer_kwargs={"envs": envs, "seed": task.seed, "handle_timeout_termination": False},
        learning_starts=8 * envs.num_envs,
        target_update_interval=envs.num_envs,
        seed=task.seed,
        device="cpu",
        **SETTINGS,
    )
    model.exploration_schedule = lambda _: float(
        np.interp(1 - envs.remaining, [0, WARM_UP], [1, EXPLORATION])
    )
    return spend_budget(model, task, lambda: envs.export(model.q_net.q_net))
