"""sb3-contrib's MaskablePPO: tuned for average cost, and with its stock settings."""

from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO

from aoi_gym.learn.network import NetworkPolicy
from aoi_gym.learn.neural import ChoiceVecEnv, learn, linear_layers, one_thread
from aoi_gym.learn.task import Task

LEARNING_RATE = 3e-3
DISCOUNT = 0.999
SETTINGS: dict[str, Any] = {
    "n_steps": 32,
    "n_epochs": 2,
    "gae_lambda": 0.5,
    "ent_coef": 0.003,
    "policy_kwargs": {"net_arch": [32, 32]},
}
MINIBATCHES = 8


@one_thread()
def train(task: Task) -> NetworkPolicy:
    # A small budget gets fewer envs, so that it still has about 200 updates.
    envs = ChoiceVecEnv(task, int(np.clip(task.steps // 16_000, 8, 2048)))
    model = MaskablePPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda _: LEARNING_RATE * envs.remaining,
        gamma=DISCOUNT,
        batch_size=envs.num_envs * SETTINGS["n_steps"] // MINIBATCHES,
        seed=task.seed,
        device="cpu",
        **SETTINGS,
    )
    return learn(model, task, lambda: envs.experience.steps, lambda: envs.export(_actor(model)))


@one_thread()
def train_stock(task: Task) -> NetworkPolicy:
    """MaskablePPO as it comes, on one env from ``gym.make``."""
    model = MaskablePPO("MlpPolicy", task.make_env(), seed=task.seed, device="cpu")

    def policy() -> NetworkPolicy:
        (weights, biases), *rest = linear_layers(_actor(model))
        # This network has no use for the logarithms that a NetworkPolicy is also given.
        return NetworkPolicy(((np.vstack([weights, 0 * weights]), biases), *rest))

    return learn(model, task, lambda: model.num_timesteps, policy)


def _actor(model: MaskablePPO) -> list[Any]:
    return [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
