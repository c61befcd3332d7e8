"""Stable-Baselines3's DQN, with masks in exploration, in the greedy action and in the target."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from aoi_gym.learn.neural import ChoiceVecEnv, learn, one_thread
from aoi_gym.learn.task import Task
from aoi_gym.mdp.network import NetworkPolicy

LEARNING_RATE = 3e-3
DISCOUNT = 0.998
EXPLORATION = 0.15
# DQN's Huber loss tracks a median once errors pass 1, and costs here are skewed. Small rewards
# keep it on its quadratic part, which tracks the mean.
REWARD_SIZE = 0.01
SETTINGS: dict[str, Any] = {
    "train_freq": 2,
    "gradient_steps": 1,
    "tau": 0.1,
    "policy_kwargs": {"net_arch": [32, 32], "activation_fn": torch.nn.ReLU},
}


class MaskedQNetwork(QNetwork):
    """Gives a masked send the value −∞. The observation's last entry is 1 if sending is allowed.

    DQN uses this class for its greedy action and for its target, so both obey the mask. The two
    outputs underneath are a value and an advantage, since the actions' values differ so little.
    """

    def forward(self, obs: Any) -> torch.Tensor:
        value, advantage = (REWARD_SIZE * super().forward(obs)).unbind(dim=1)
        send = (value + advantage).masked_fill(obs[:, -1] == 0, -torch.inf)
        return torch.stack([value - advantage, send], dim=1)


class MaskedPolicy(DQNPolicy):
    def make_q_net(self) -> QNetwork:
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        return MaskedQNetwork(**arguments).to(self.device)


class MaskedDQN(DQN):
    """Explores among the allowed actions, in each env on its own."""

    def _sample_action(self, *args: Any, **kwargs: Any) -> tuple[np.ndarray, np.ndarray]:
        observations: Any = self._last_obs
        with torch.no_grad():
            idle, send = self.q_net(torch.as_tensor(observations)).numpy().T
        greedy = send > idle
        draws = self.action_space.np_random.random(len(greedy))
        explored = (draws < self.exploration_rate / 2) & (observations[:, -1] != 0)
        actions = np.where(draws < self.exploration_rate, explored, greedy).astype(int)
        return actions, actions


@one_thread()
def train(task: Task) -> NetworkPolicy:
    envs = ChoiceVecEnv(task, REWARD_SIZE)
    model = MaskedDQN(
        MaskedPolicy,
        envs,
        learning_rate=lambda _: LEARNING_RATE * envs.remaining,
        buffer_size=256 * envs.num_envs,
        learning_starts=8 * envs.num_envs,
        batch_size=2 * envs.num_envs,
        target_update_interval=envs.num_envs,
        gamma=DISCOUNT,
        seed=task.seed,
        device="cpu",
        replay_buffer_kwargs={"handle_timeout_termination": False},
        **SETTINGS,
    )
    model.exploration_schedule = lambda _: max(EXPLORATION, 1 - 10 * (1 - envs.remaining))

    def policy() -> NetworkPolicy:
        network = envs.export(model.q_net.q_net)
        weights, biases = network.layers[-1]
        # From (value, advantage) to the values of (idle, send), less their common part.
        last = np.outer(weights[:, 1], [-1, 1]), biases[1] * np.array([-1, 1])
        return replace(network, layers=(*network.layers[:-1], last))

    return learn(model, task, lambda: envs.experience.steps, policy)
