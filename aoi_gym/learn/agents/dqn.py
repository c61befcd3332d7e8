"""Stable-Baselines3's DQN, with masks in exploration, in the greedy action and in the target."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from aoi_gym.envs.choices import random_actions
from aoi_gym.learn.agents.neural import CentredVecEnv, budget_scale, one_thread, spend_budget
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.task import Task

# It falls to 0 with the budget that is left.
LEARNING_RATE = 1e-2
# The probability of a random action.
EXPLORATION = 0.25
# Over this share of the budget, the probability of the greedy action rises from 0. Of two actions,
# the first fills its place: an agent that sent half the time would never see a long wait pay off.
WARM_UP = 0.47
# For a budget of 10^6: about this many steps of all the copies, each with one gradient step.
ROUNDS = 1000
BATCH_SIZE = 1024
# The first rounds only fill the replay buffer.
ROUNDS_BEFORE_LEARNING = 8
MAX_BUFFER_SIZE = 4_000_000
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


@one_thread()
def train(task: Task) -> Fallback:
    """The agent ``dqn``."""
    scale = budget_scale(task)
    envs = CentredVecEnv(task, int(ROUNDS * scale**0.25), reward_size=REWARD_SIZE, show_masks=True)
    model = MaskedDQN(
        MaskedDQNPolicy,
        envs,
        learning_rate=lambda _: LEARNING_RATE * envs.remaining,
        batch_size=int(BATCH_SIZE * scale**0.3),
        buffer_size=min(task.steps, MAX_BUFFER_SIZE),
        replay_buffer_class=RecentringBuffer,
        replay_buffer_kwargs={"envs": envs, "seed": task.seed, "handle_timeout_termination": False},
        # Before this step, DQN would act at random and ignore the masks.
        learning_starts=0,
        target_update_interval=envs.num_envs,
        seed=task.seed,
        device="cpu",
        **SETTINGS,
    )

    def exploration_rate(_progress: float) -> float:
        return float(np.interp(1 - envs.remaining, [0, WARM_UP], [1, EXPLORATION]))

    model.exploration_schedule = exploration_rate
    # The advantages alone decide which action is greedy.
    return spend_budget(model, task, lambda: envs.export(model.q_net.q_net))


class MaskedDQN(DQN):
    """Explores among the allowed actions, in each env on its own."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, Any]:
        """An action for each of a batch of observations. DQN calls this to collect its steps."""
        with torch.no_grad():
            q_values = self.q_net(torch.as_tensor(observation)).numpy()
        greedy = q_values.argmax(axis=1)
        if deterministic:
            return greedy, state

        masks = np.isfinite(q_values)
        generator = self.action_space.np_random
        draws = generator.random(len(masks))
        exploratory = random_actions(masks, generator)
        if masks.shape[1] == 2:
            first_allowed = masks.argmax(axis=1)
            exploratory = np.where(draws < EXPLORATION, exploratory, first_allowed)
        return np.where(draws < self.exploration_rate, exploratory, greedy), state

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        if self.num_timesteps > ROUNDS_BEFORE_LEARNING * self.n_envs:
            super().train(gradient_steps, batch_size)


class MaskedQNetwork(QNetwork):
    """A dueling network that gives a masked action the value −∞.

    An observation is the features, and then the mask. DQN uses this class for its greedy action
    and for its target, so both obey the mask. The inherited ``q_net`` gives the advantages, and a
    second head on its last hidden layer gives the state's value.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.value_head = torch.nn.Linear(self.net_arch[-1], 1)
        first_layer: Any = self.q_net[0]
        torch.nn.init.uniform_(first_layer.bias, -0.3, 0.3)

    def forward(self, obs: Any) -> torch.Tensor:
        hidden = obs[:, : self.features_dim]
        masks = obs[:, self.features_dim :]
        *hidden_layers, advantage_head = self.q_net
        for layer in hidden_layers:
            hidden = layer(hidden)
        advantages = ADVANTAGE_SIZE * advantage_head(hidden)
        q_values = self.value_head(hidden) + advantages - advantages.mean(dim=1, keepdim=True)
        return (REWARD_SIZE * q_values).masked_fill(masks == 0, -torch.inf)


class MaskedDQNPolicy(DQNPolicy):
    """DQN's policy, with a ``MaskedQNetwork``."""

    def make_q_net(self) -> QNetwork:
        observation_space: Any = self.observation_space
        action_space: Any = self.action_space
        return MaskedQNetwork(
            **self.net_args,
            features_extractor=self.make_features_extractor(),
            features_dim=observation_space.shape[0] - int(action_space.n),
        )


class RecentringBuffer(ReplayBuffer):
    """A replay buffer that centres each reward when it is sampled, and not when it was earned.

    The mean reward of early play is poor. Centred by that, an old step would look better the
    longer it lasted.
    """

    def __init__(self, *args: Any, envs: CentredVecEnv, seed: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.envs = envs
        self.slots = np.zeros_like(self.rewards)
        self.generator = np.random.default_rng([seed, 3])

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        self.slots[self.pos] = self.envs.last_slots
        uncentred_reward = reward + self.envs.centre * self.envs.last_slots
        super().add(obs, next_obs, action, uncentred_reward, done, infos)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        flat_indices = self.generator.integers(self.size() * self.n_envs, size=batch_size)
        # The buffer's arrays are indexed by step, and then by copy.
        indices = np.divmod(flat_indices, self.n_envs)
        rewards = self.rewards[indices] - np.float32(self.envs.centre) * self.slots[indices]
        return ReplayBufferSamples(
            observations=self.to_torch(self.observations[indices]),
            actions=self.to_torch(self.actions[indices]),
            next_observations=self.to_torch(self.next_observations[indices]),
            dones=self.to_torch(self.dones[indices][:, None]),
            rewards=self.to_torch(rewards[:, None]),
        )
