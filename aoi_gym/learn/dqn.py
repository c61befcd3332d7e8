"""Stable-Baselines3's DQN, with masks in exploration, in the greedy action and in the target."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from aoi_gym.envs.choices import random_actions
from aoi_gym.learn.neural import CentredVecEnv, one_thread, spend_budget
from aoi_gym.learn.task import Task
from aoi_gym.mdp.fallback import Fallback

LEARNING_RATE = 1e-2
EXPLORATION = 0.2
# For a budget of 10^6: about this many steps of all the copies, each with one gradient step.
ROUNDS = 1200
# DQN's Huber loss tracks a median once errors pass 1, and costs here are skewed. Small rewards
# keep it on its quadratic part, which tracks the mean.
REWARD_SIZE = 0.01
# Actions differ by far less than states do, so their advantages move more slowly.
ADVANTAGE_SIZE = 0.2
SETTINGS: dict[str, Any] = {
    "gamma": 0.998,
    "train_freq": 1,
    "batch_size": 512,
    "tau": 0.2,
    "replay_buffer_kwargs": {"handle_timeout_termination": False},
    "policy_kwargs": {
        "net_arch": [32, 32],
        "activation_fn": torch.nn.Tanh,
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
        generator = self.action_space.np_random
        explores = generator.random(len(values)) < self.exploration_rate
        explored = random_actions(np.isfinite(values), generator)
        actions = np.where(explores, explored, values.argmax(axis=1))
        return actions, actions


@one_thread()
def train(task: Task) -> Fallback:
    rounds = int(ROUNDS * min(task.steps / 1e6, 1) ** 0.2)
    envs = CentredVecEnv(task, rounds, reward_size=REWARD_SIZE, show_masks=True)
    model = MaskedDQN(
        MaskedPolicy,
        envs,
        learning_rate=lambda _: LEARNING_RATE * envs.remaining,
        buffer_size=min(task.steps, 2_000_000),
        learning_starts=8 * envs.num_envs,
        target_update_interval=envs.num_envs,
        seed=task.seed,
        device="cpu",
        **SETTINGS,
    )
    model.exploration_schedule = lambda _: max(EXPLORATION, 1 - 10 * (1 - envs.remaining))
    return spend_budget(model, task, lambda: envs.export(model.q_net.q_net))
