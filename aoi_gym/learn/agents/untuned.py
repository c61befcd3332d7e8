"""sb3-contrib's MaskablePPO with none of our parts, as a yardstick for the tuned agents.

The settings here are fixed. Tuning them would leave nothing to measure the tuning against.

A fleet with several channels has numbers for actions, so there it is Stable-Baselines3's PPO.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from aoi_gym.errors import NotApplicableError
from aoi_gym.learn.agents.neural import actor_layers, one_thread, read_network, spend_budget
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.policies.labels import LabelPolicy
from aoi_gym.learn.policies.network import Scaling
from aoi_gym.learn.policies.priorities import NetworkPriorities
from aoi_gym.learn.task import Task

# A minibatch of one-hot vectors then takes half a gigabyte.
_MOST_LABELS = 20_000


@one_thread()
def train_plain(task: Task) -> LearnedPolicy:
    """The agent ``plain``: PPO as a user would first set it up, on many normalised envs."""
    _check_labels("plain", task)
    gamma = task.discount if task.discount < 1 else 0.98
    envs = VecNormalize(task.make_sb3(256), norm_obs=not task.labels, gamma=gamma)
    model = _algorithm(task)(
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

    def export_policy() -> LearnedPolicy:
        if task.labels:
            return _label_actor(model)
        statistics: Any = envs.obs_rms
        std = np.sqrt(statistics.var + envs.epsilon)
        # The logarithms get no weight, so any scale will do for them.
        scaling = Scaling(np.tile(statistics.mean, 2), np.tile(std, 2))
        return _actor(model, scaling)

    if task.steps < envs.num_envs:
        return export_policy()
    return spend_budget(model, task, export_policy)


@one_thread()
def train_stock(task: Task) -> LearnedPolicy:
    """The agent ``stock``: MaskablePPO as it comes, on one env from ``gym.make``."""
    _check_labels("stock", task)
    discount: Any = {"gamma": task.discount} if task.discount < 1 else {}
    model = _algorithm(task)("MlpPolicy", task.make_env(), seed=task.seed, device="cpu", **discount)
    return spend_budget(model, task, lambda: (_label_actor if task.labels else _actor)(model))


def _algorithm(task: Task) -> Any:
    return PPO if task.channels > 1 else MaskablePPO


def _check_labels(agent: str, task: Task) -> None:
    if task.labels > _MOST_LABELS:
        raise NotApplicableError(
            f"{agent} takes a state as a one-hot vector, and {task.labels:,} states are more than "
            f"its {_MOST_LABELS:,}: use ppo, dqn or tabular."
        )


def _label_actor(model: MaskablePPO) -> LabelPolicy:
    """The library gives its network a label as a one-hot vector."""
    return LabelPolicy(read_network(actor_layers(model)).outputs_for_labels())


def _actor(model: MaskablePPO | PPO, scaling: Scaling | None = None) -> LearnedPolicy:
    network = read_network(actor_layers(model))
    weights, biases = network.layers[0]
    # A NetworkPolicy is also given the logarithms of the observation, which get no weight.
    weights = np.vstack([weights, np.zeros_like(weights)])
    network = replace(network, layers=((weights, biases), *network.layers[1:]), scaling=scaling)
    return NetworkPriorities(network) if isinstance(model, PPO) else network
