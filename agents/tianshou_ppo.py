"""Train Tianshou's PPO with masks, and score it exactly. Needs the extra ``examples``."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm.modelfree.ppo import PPO
from tianshou.algorithm.modelfree.reinforce import DiscreteActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory, LRSchedulerFactoryLinear
from tianshou.data import Batch, Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from torch import nn

import aoi_gym
from aoi_gym.envs import DictObservation

NUM_ENVS = 128
ROLLOUT_STEPS = 4096

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_000_000, help="env steps")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(arguments.seed)
np.random.seed(arguments.seed)  # noqa: NPY002 (Tianshou shuffles with NumPy's global generator)

system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)


def make_env() -> gym.Env:
    # The task has no end, so it needs no truncation. A strict env raises if a mask is ignored.
    env = gym.make("AoI/TwoPacket-v0", system=system, max_episode_steps=-1, strict=True)
    # Tianshou's networks see only the observation, so the mask goes there.
    env = DictObservation(env, "tianshou")
    # Centred and scaled rewards keep the values near 0.
    return gym.wrappers.TransformReward(env, lambda reward: (reward + 5) / 10)


class Network(nn.Module):
    """From a batch of dict observations to a value, or to one logit for each action."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(7, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, outputs)
        )

    def forward(self, observations: Batch) -> torch.Tensor:
        # The logarithm spreads out the low ages, where the thresholds are.
        features = torch.as_tensor(observations.obs).log1p() * 2 - 1
        return self.layers(features)


class MaskedActor(Network):
    """Tianshou calls an actor with a hidden state, and wants one back."""

    def forward(self, observations: Batch, state: None = None, info: None = None) -> tuple:
        allowed = torch.as_tensor(observations.mask).bool()
        logits = super().forward(observations).masked_fill(~allowed, -1e9)
        return logits, state


envs = DummyVectorEnv([make_env] * NUM_ENVS)
envs.seed(arguments.seed * NUM_ENVS)
policy = DiscreteActorPolicy(
    actor=MaskedActor(outputs=2), action_space=envs.action_space[0], deterministic_eval=True
)
schedule = LRSchedulerFactoryLinear(
    max_epochs=1, epoch_num_steps=arguments.steps, collection_step_num_env_steps=ROLLOUT_STEPS
)
algorithm = PPO(
    policy=policy,
    critic=Network(outputs=1),
    optim=AdamOptimizerFactory(lr=5e-3).with_lr_scheduler_factory(schedule),
    gamma=0.95,
    gae_lambda=0.5,
    ent_coef=0.02,
    max_grad_norm=0.5,
    max_batchsize=ROLLOUT_STEPS,
)
collector = Collector(algorithm, envs, VectorReplayBuffer(ROLLOUT_STEPS, NUM_ENVS))
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=arguments.steps,
        collection_step_num_env_steps=ROLLOUT_STEPS,
        update_step_num_repetitions=2,
        batch_size=1024,
        verbose=False,
        show_progress=False,
    )
)


def greedy_policy(observations: np.ndarray, action_masks: np.ndarray) -> np.ndarray:
    return policy(Batch(obs={"obs": observations, "mask": action_masks}, info={})).act


result = aoi_gym.evaluate(system, greedy_policy)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
