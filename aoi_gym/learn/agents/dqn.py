"""Stable-Baselines3's DQN, with masks in exploration, in the greedy action and in the target."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from aoi_gym.arrays import Floats, Ints
from aoi_gym.envs.choices import random_actions
from aoi_gym.learn.agents import last_layer
from aoi_gym.learn.agents.neural import CentredVecEnv, budget_scale, one_thread, spend_budget
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.task import Task, refuse_members

# It falls to 0 with the budget that is left.
LEARNING_RATE = 1e-2
# The probability of a random action.
EXPLORATION = 0.25
# Over this share of the budget, that probability falls from 1.
WARM_UP = 0.4
# A copy's random action is its last one again with this probability, so that long waits occur.
REPEAT = 0.85
# For a budget of 10^6: about this many steps of all the copies, each with one gradient step.
ROUNDS = 1000
BATCH_SIZE = 1024
# The first rounds only fill the replay buffer.
ROUNDS_BEFORE_LEARNING = 8
MAX_BUFFER_SIZE = 4_000_000
# DQN's Huber loss tracks a median once errors pass 1, and a rare cost may be 1000 times the usual.
# Small rewards keep it on its quadratic part, which tracks the mean.
REWARD_SIZE = 0.001
# This share of the mean action value is taken off each step's reward.
VALUE_FEEDBACK = 0.05
# How often the last layer is solved for at the end, each time for the policy of the time before.
SOLVES = 2
# With more actions, that system of equations would take longer than the training.
MOST_ACTIONS_TO_SOLVE = 32
SETTINGS: dict[str, Any] = {
    "gamma": 0.998,
    "train_freq": 1,
    "tau": 0.2,
    # Before this step, DQN would act at random and ignore the masks.
    "learning_starts": 0,
    "policy_kwargs": {
        "net_arch": [64, 64],
        "activation_fn": torch.nn.ReLU,
        # The gradients are as small as the square of REWARD_SIZE.
        "optimizer_kwargs": {"fused": True, "eps": 1e-14},
    },
}


@one_thread()
def train(task: Task) -> Fallback:
    """The agent ``dqn``."""
    refuse_members("dqn", task)
    scale = budget_scale(task)
    rounds = int(ROUNDS * scale**0.25)
    envs = CentredVecEnv(task, rounds, reward_size=REWARD_SIZE, show_masks=True, limit_costs=True)
    batch_size = int(BATCH_SIZE * scale**0.3)
    model = MaskedDQN(envs, batch_size, min(task.steps, MAX_BUFFER_SIZE), task.seed)
    policy = spend_budget(model, task, model.export_policy)
    if task.limits:
        # No budget is left to try another policy against the limits.
        return policy
    model.solve_last_layer()
    return model.export_policy()


class MaskedDQN(DQN):
    """Explores among the allowed actions, in each copy of the env on its own."""

    q_net: "MaskedQNetwork"
    replay_buffer: "RecentringBuffer"

    def __init__(self, envs: CentredVecEnv, batch_size: int, buffer_size: int, seed: int) -> None:
        super().__init__(
            MaskedDQNPolicy,
            envs,
            learning_rate=lambda _: LEARNING_RATE * envs.remaining,
            batch_size=batch_size,
            buffer_size=buffer_size,
            replay_buffer_class=RecentringBuffer,
            replay_buffer_kwargs={"envs": envs, "seed": seed, "handle_timeout_termination": False},
            target_update_interval=envs.num_envs,
            seed=seed,
            device="cpu",
            **SETTINGS,
        )
        if envs.discount < 1:
            # The buffer gives each step's own discount.
            self.gamma = 1.0
        self.envs = envs
        self.exploration_schedule = lambda _: float(
            np.interp(1 - envs.remaining, [0, WARM_UP], [1, EXPLORATION])
        )
        self.random_actions = random_actions(envs.action_masks(), self.action_space.np_random)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, Any]:
        """An action for each copy. DQN calls this to collect its steps."""
        with torch.no_grad():
            q_values = self.q_net(torch.as_tensor(observation)).numpy()
        greedy = q_values.argmax(axis=1)
        if deterministic:
            return greedy, state
        self.replay_buffer.follow(float(q_values.max(axis=1).mean()))

        masks = np.isfinite(q_values)
        generator = self.action_space.np_random
        repeats = generator.random(len(masks)) < REPEAT
        repeats &= masks[np.arange(len(masks)), self.random_actions]
        fresh = random_actions(masks, generator)
        self.random_actions = np.where(repeats, self.random_actions, fresh)
        explores = generator.random(len(masks)) < self.exploration_rate
        return np.where(explores, self.random_actions, greedy), state

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        if self.num_timesteps > ROUNDS_BEFORE_LEARNING * self.n_envs:
            super().train(gradient_steps, batch_size)

    @torch.no_grad()
    def solve_last_layer(self) -> None:
        """Replace the advantages' weights by those that fit all stored steps best."""
        head: Any = self.q_net.q_net[-1]
        if not self.replay_buffer.size() or head.out_features > MOST_ACTIONS_TO_SOLVE:
            return
        advantages = _weights_and_biases(head)
        trained = _weights_and_biases(self.q_net.value_head) + advantages - advantages.mean(axis=0)
        solved = trained
        for _ in range(SOLVES):
            batches = self.replay_buffer.all_steps(self.q_net)
            solved = last_layer.solve_last_layer(batches, trained, solved, self.gamma)
        head.weight[:] = torch.as_tensor(solved[:, :-1])
        head.bias[:] = torch.as_tensor(solved[:, -1])

    def export_policy(self) -> Fallback:
        """The advantages alone decide which action is greedy."""
        return self.envs.export(self.q_net.q_net)


def _weights_and_biases(layer: torch.nn.Linear) -> Floats:
    return torch.column_stack([layer.weight, layer.bias]).numpy()


class MaskedQNetwork(QNetwork):
    """A dueling network that gives a masked action the value −∞.

    An observation is the features, and then the mask. DQN uses this class for its greedy action
    and for its target, so both obey the mask. The inherited ``q_net`` gives the advantages, and a
    second head on its last hidden layer gives the state's value.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.value_head = torch.nn.Linear(self.net_arch[-1], 1)
        # With small biases, every unit would bend near the mean observation, and none in the tails.
        first_layer: Any = self.q_net[0]
        torch.nn.init.uniform_(first_layer.bias, -1, 1)

    def last_hidden_layer(self, obs: torch.Tensor) -> torch.Tensor:
        hidden = obs[:, : self.features_dim]
        *hidden_layers, _ = self.q_net
        for layer in hidden_layers:
            hidden = layer(hidden)
        return hidden

    def forward(self, obs: Any) -> torch.Tensor:
        hidden = self.last_hidden_layer(obs)
        advantages = self.q_net[-1](hidden)
        q_values = self.value_head(hidden) + advantages - advantages.mean(dim=1, keepdim=True)
        return (REWARD_SIZE * q_values).masked_fill(obs[:, self.features_dim :] == 0, -torch.inf)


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
    longer it lasted. Even the latest play is poorer than the greedy policy, as it explores. So
    the centre also rises with the mean action value, as in relative value iteration, and comes to
    rest at the greedy policy's mean reward. Under limits, a step is charged the present multipliers
    in the same way.
    """

    def __init__(self, *args: Any, envs: CentredVecEnv, seed: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.envs = envs
        self.slots = np.zeros_like(self.rewards)
        self.discounts = np.ones_like(self.rewards)
        self.usage = np.zeros((*self.rewards.shape, envs.choices.usage.shape[1]), np.float32)
        self.generator = np.random.default_rng([seed, 3])
        self.feedback = 0.0

    def follow(self, mean_value: float) -> None:
        """Take note of the copies' mean action value, smoothed over a few rounds."""
        per_slot = mean_value / max(float(self.envs.last_slots.mean()), 1)
        self.feedback += 0.2 * (VALUE_FEEDBACK * per_slot - self.feedback)

    def add(self, obs: Any, next_obs: Any, action: Any, reward: Any, done: Any, infos: Any) -> None:
        self.slots[self.pos] = self.envs.last_slots
        self.discounts[self.pos] = self.envs.last_discounts
        self.usage[self.pos] = self.envs.choices.usage
        plain_reward = reward + self.envs.centre * self.envs.last_slots
        plain_reward += self.envs.choices.usage @ self.envs._charges
        super().add(obs, next_obs, action, plain_reward, done, infos)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        flat_indices = self.generator.integers(self.size() * self.n_envs, size=batch_size)
        # The buffer's arrays are indexed by step, and then by copy.
        indices = np.divmod(flat_indices, self.n_envs)
        return ReplayBufferSamples(
            observations=self.to_torch(self.observations[indices]),
            actions=self.to_torch(self.actions[indices]),
            next_observations=self.to_torch(self.next_observations[indices]),
            # DQN counts the next value by 1 − done.
            dones=self.to_torch(1 - self.discounts[indices][:, None]),
            rewards=self.to_torch(self._centred_rewards(indices)[:, None]),
        )

    def all_steps(self, network: MaskedQNetwork) -> Iterator[last_layer.Steps]:
        """The stored steps in batches, as the network's last layer sees them."""

        def units(observations: Floats) -> Floats:
            hidden = network.last_hidden_layer(torch.as_tensor(observations)).numpy()
            return np.hstack([hidden, np.ones_like(hidden[:, :1])])

        step_count = self.size() * self.n_envs
        for flat_indices in np.array_split(np.arange(step_count), step_count // 10_000 + 1):
            indices = np.divmod(flat_indices, self.n_envs)
            next_observations = self.next_observations[indices]
            yield last_layer.Steps(
                before=units(self.observations[indices]),
                actions=self.actions[indices].ravel(),
                rewards=self._centred_rewards(indices) / REWARD_SIZE,
                slots=self.slots[indices],
                after=self.discounts[indices][:, None] * units(next_observations),
                next_masks=next_observations[:, network.features_dim :] > 0,
            )

    def _centred_rewards(self, indices: tuple[Ints, Ints]) -> Floats:
        centre = np.float32(self.envs.centre + self.feedback)
        charges = self.usage[indices] @ self.envs._charges.astype(np.float32)
        return self.rewards[indices] - centre * self.slots[indices] - charges
