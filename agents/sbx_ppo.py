"""Train the PPO of SBX, which is Stable-Baselines3 in JAX, and score it exactly.

SBX takes no masks, and needs none here: a send that is masked idles.
"""

import argparse

from sbx import PPO
from stable_baselines3.common.vec_env import VecNormalize

import aoi_gym
from aoi_gym.envs.sb3 import BatchedVecEnv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3_000_000, help="env steps")
arguments = parser.parse_args()

system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)
discount = 0.95
envs = VecNormalize(BatchedVecEnv(system, num_envs=256), gamma=discount)
model = PPO(
    "MlpPolicy",
    envs,
    n_steps=64,
    batch_size=2048,
    n_epochs=3,
    gamma=discount,
    gae_lambda=0.7,
    learning_rate=lambda remaining: 3e-3 * remaining,
    ent_coef=0.01,
    policy_kwargs={"net_arch": [32, 32]},
    seed=0,
)
model.learn(arguments.steps)

result = aoi_gym.evaluate(system, model)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
