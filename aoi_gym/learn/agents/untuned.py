"""sb3-contrib's MaskablePPO with none of our parts, as a yardstick for the tuned agents.

The settings here are fixed. Tuning them would leave nothing to measure the tuning against.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from aoi_gym.learn.agents.neural import actor_layers, one_thread, read_network, spend_budget
from aoi_gym.learn.policies.network import NetworkPolicy, Scaling
from aoi_gym.learn.task import Task


@one_thread()
def train_plain(task: Task) -> NetworkPolicy:
    """The agent ``plain``: PPO as a user would first set it up, on many normalised envs."""
    gamma = task.discount if task.discount < 1 else 0.98
    envs = VecNormalize(task.make_sb3(256), gamma=gamma)
    model = MaskablePPO(
        "MlpPolicy",
        envs,
        n_steps=32,
        batch_size=2048,
        n_epochs=4,
        learning_rate=lambda _: 0.003 * (1 - task.steps_used / task.steps),
        gamma=gamma,
        gae_lambda=0.8,
        ent_coef=0.01,
        policy_kwargs={"net_arch": [32, 32]},
        seed=task.seed,
        device="cpu",
    )

    def export_policy() -> NetworkPolicy:
        statistics: Any = envs.obs_rms
        std = np.sqrt(statistics.var + envs.epsilon)
        # The logarithms get no weight, so any scale will do for them.
        scaling = Scaling(np.tile(statistics.mean, 2), np.tile(std, 2))
        return replace(_actor(model), scaling=scaling)

    if task.steps < envs.num_envs:
        return export_policy()
    return spend_budget(model, task, export_policy)


@one_thread()
def train_stock(task: Task) -> NetworkPolicy:
    """The agent ``stock``: MaskablePPO as it comes, on one env from ``gym.make``."""
    discount: Any = {"gamma": task.discount} if task.discount < 1 else {}
    model = MaskablePPO("MlpPolicy", task.make_env(), seed=task.seed, device="cpu", **discount)
    return spend_budget(model, task, lambda: _actor(model))


def _actor(model: MaskablePPO) -> NetworkPolicy:
    network = read_network(actor_layers(model))
    weights, biases = network.layers[0]
    # A NetworkPolicy is also given the logarithms of the observation, which get no weight.
    weights = np.vstack([weights, np.zeros_like(weights)])
    return NetworkPolicy(((weights, biases), *network.layers[1:]), network.activation)
