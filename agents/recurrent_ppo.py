"""Train sb3-contrib's RecurrentPPO on local information. A policy with memory is simulated."""

import argparse

import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.vec_env import VecNormalize

import aoi_gym
from aoi_gym.envs.sb3 import BatchedVecEnv

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=500_000, help="env steps")
arguments = parser.parse_args()
torch.set_num_threads(1)

system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50, information="local")
discount = 0.95
# RecurrentPPO takes no masks. A masked send just idles.
envs = VecNormalize(BatchedVecEnv(system, num_envs=128), norm_obs=False, gamma=discount)
model = RecurrentPPO(
    "MlpLstmPolicy",
    envs,
    n_steps=32,
    batch_size=1024,
    n_epochs=3,
    gamma=discount,
    gae_lambda=0.7,
    learning_rate=lambda remaining: 3e-3 * remaining,
    policy_kwargs={"net_arch": [32], "lstm_hidden_size": 32},
    seed=0,
)
model.learn(arguments.steps)

result = aoi_gym.evaluate(system, model, method="simulate", steps=arguments.steps)
print(f"average age {result.average_age:.4f} ± {result.standard_error:.4f} (simulated)")
print(f"local optimum {result.optimum:.4f}, score {result.score:.3f}")
