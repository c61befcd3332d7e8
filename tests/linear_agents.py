"""Linear Stable-Baselines3 models, and the envs that the tests of the adapters train them in."""

from contextlib import closing
from dataclasses import dataclass

import gymnasium as gym
import pytest
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import vec_env
from stable_baselines3.common.vec_env import DummyVecEnv

from aoi_gym import Model, System, evaluate
from aoi_gym.exact.problems import view_of

SYSTEM = System(0.4, 0.4, 1, 12)


@dataclass(frozen=True)
class Tank(Model):
    """Its observations are neither whole nor positive."""

    actions = ("wait", "drain", "fill")

    def start(self):
        return 0

    def allowed(self, level):
        return True, level > -3, level < 3

    def observe(self, level):
        return (level * 0.7,)

    def step(self, level, action, chance):
        level += (0, -1, 1)[action] + chance.flip(0.3)
        return min(level, 3), abs(level) + 0.1 * (action > 0)


def make(problem=SYSTEM):
    view = view_of(problem)
    return gym.make(view.env_id, **{view.env_keyword: problem})


def env_maker(*layers, problem=SYSTEM):
    def build():
        env = make(problem)
        for layer in layers:
            env = layer(env)
        return env

    return build


def dummy(*layers, problem=SYSTEM):
    return DummyVecEnv([env_maker(*layers, problem=problem)])


def in_worker(*layers, problem=SYSTEM):
    maker = env_maker(*layers, problem=problem)
    return closing(vec_env.SubprocVecEnv([maker], start_method="fork"))


def trained(envs, algorithm=PPO):
    """A linear model, after 128 steps."""
    if algorithm is RecurrentPPO:
        policy = "MlpLstmPolicy"
    elif isinstance(envs.observation_space, gym.spaces.Dict):
        policy = "MultiInputPolicy"
    else:
        policy = "MlpPolicy"
    settings = {"buffer_size": 200} if algorithm is DQN else {"n_steps": 64, "n_epochs": 1}
    return algorithm(policy, envs, seed=0, policy_kwargs={"net_arch": []}, **settings).learn(128)


def sending_from(model, level):
    """Make a linear model send once the first entry that it sees is above the level."""
    layer = model.q_net.q_net[0] if isinstance(model, DQN) else model.policy.action_net
    with torch.no_grad():
        layer.weight.zero_()
        layer.bias.zero_()
        layer.weight[1, 0] = 1
        layer.bias[1] = -float(level)
    return model


def threshold_cost(age, system=SYSTEM):
    return pytest.approx(evaluate(system, lambda rows: rows[:, 0] >= age).average_cost)


class Bonus(gym.RewardWrapper):
    def reward(self, reward):
        return reward + 5
