"""Train PPO with rl-zoo3's own command, and score what it saved exactly."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import aoi_gym
from aoi_gym.envs.sb3 import BatchedVecEnv

ENV = "AoI/TwoPacket-v0"
HYPERPARAMETERS = f"""
{ENV}:
  policy: MlpPolicy
  normalize: true
  n_timesteps: 2000000
  n_envs: 64
  n_steps: 256
  batch_size: 2048
  n_epochs: 3
  gamma: 0.95
  gae_lambda: 0.7
  learning_rate: lin_0.003
  ent_coef: 0.003
  policy_kwargs: "dict(net_arch=[32, 32])"
"""

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2_000_000, help="env steps")
arguments = parser.parse_args()

# These are the env's defaults.
system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)
with tempfile.TemporaryDirectory() as folder:
    Path(folder, "ppo.yml").write_text(HYPERPARAMETERS)
    flags = f"--algo ppo --env {ENV} --gym-packages aoi_gym --conf-file ppo.yml --seed 0"
    flags += f" -n {arguments.steps} --eval-freq -1 --num-threads 1 --verbose 0"
    subprocess.run([sys.executable, "-m", "rl_zoo3.train", *flags.split()], cwd=folder, check=True)

    # The model's file does not hold the normaliser's statistics, so load both.
    (statistics,) = Path(folder).rglob("vecnormalize.pkl")
    envs = VecNormalize.load(str(statistics), BatchedVecEnv(system))
    model = PPO.load(next(Path(folder).rglob("*.zip")), env=envs)

result = aoi_gym.evaluate(system, model)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
