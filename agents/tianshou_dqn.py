"""Train Tianshou's DQN with masks, and score it exactly. Needs the extra ``examples``."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm.modelfree.dqn import DQN, DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory, LRSchedulerFactoryLinear
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from torch import nn

import aoi_gym
from aoi_gym.envs import DictObservation

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=64_000, help="env steps")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(arguments.seed)
np.random.seed(arguments.seed)  # noqa: NPY002 (Tianshou explores with NumPy's global generator)

COPIES, ROUND = 32, 128
system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)


def make_env() -> gym.Env:
    """Tianshou reads the mask from the observation. A strict env would raise if it did not."""
    env = DictObservation(gym.make("AoI/TwoPacket-v0", system=system, strict=True), "tianshou")
    # Centred and scaled rewards keep the values near 0.
    return gym.wrappers.TransformReward(env, lambda reward: (reward + 5) / 10)


class Values(nn.Module):
    """Tianshou calls a network with a hidden state, and wants one back."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(7, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2)
        )

    def forward(self, observations: np.ndarray, state: None = None, info: None = None) -> tuple:
        value, gain = self.layers(torch.as_tensor(observations).log1p() * 2 - 1).unbind(1)
        # The actions' values differ little, so their difference is an output of its own.
        return torch.stack([value, value + gain / 10], 1), state


envs, network = DummyVectorEnv([make_env] * COPIES), Values()
policy = DiscreteQLearningPolicy(model=network, action_space=envs.action_space[0], eps_training=0.5)
schedule = LRSchedulerFactoryLinear(1, arguments.steps, ROUND)
algorithm = DQN(
    policy=policy,
    optim=AdamOptimizerFactory(lr=1e-2).with_lr_scheduler_factory(schedule),
    gamma=0.85,
    target_update_freq=10,
)
buffer = VectorReplayBuffer(arguments.steps, COPIES)
collector = Collector(algorithm, envs, buffer, exploration_noise=True)
envs.seed(arguments.seed * COPIES)
algorithm.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=arguments.steps,
        collection_step_num_env_steps=ROUND,
        update_step_num_gradient_steps_per_sample=1 / ROUND,
        batch_size=512,
        verbose=False,
        show_progress=False,
    )
)


def greedy(observations: np.ndarray, action_masks: np.ndarray) -> np.ndarray:
    return policy(Batch(obs={"obs": observations, "mask": action_masks}, info={})).act


result = aoi_gym.evaluate(system, greedy)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
