"""sb3-contrib's MaskablePPO: tuned for average cost, and with its stock settings."""

from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from torch.nn.functional import logsigmoid

from aoi_gym.learn.neural import ChoiceVecEnv, learn, linear_layers, one_thread
from aoi_gym.learn.task import Task
from aoi_gym.mdp.network import NetworkPolicy

LEARNING_RATE = 3e-3
DISCOUNT = 0.999
SETTINGS: dict[str, Any] = {
    "n_steps": 32,
    "n_epochs": 1,
    "gae_lambda": 0.5,
    "policy_kwargs": {"net_arch": [32, 32], "activation_fn": torch.nn.ReLU},
}
MINIBATCHES = 8
# The entropy bonus starts here and falls to 0. Without it the agent soon stops trying a second
# request at all, since at low ages that is a mistake, and never finds the ages where it pays.
ENTROPY = 0.05
# The first policy seldom sends. One that sent half the time would never see a long wait pay off.
FIRST_LOGIT = -3.0


class _SendOrIdle(MaskableCategoricalDistribution):
    """The masked categorical law for two actions, from one logit. It halves the time of a run."""

    def proba_distribution(self, action_logits: torch.Tensor) -> "_SendOrIdle":
        self.logit = action_logits[:, 1] - action_logits[:, 0]
        return self

    def apply_masking(self, masks: Any) -> None:
        self.logit = self.logit.masked_fill(torch.as_tensor(masks).reshape(-1, 2)[:, 1] == 0, -1e4)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return logsigmoid((2 * actions - 1) * self.logit)

    def entropy(self) -> torch.Tensor:
        return -logsigmoid(-self.logit) - self.logit * self.logit.sigmoid()

    def sample(self) -> torch.Tensor:
        return (torch.rand_like(self.logit) < self.logit.sigmoid()).long()

    def mode(self) -> torch.Tensor:
        return (self.logit >= 0).long()


@one_thread()
def train(task: Task) -> NetworkPolicy:
    envs = ChoiceVecEnv(task)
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
    model.policy.action_dist = _SendOrIdle(2)
    torch.nn.init.constant_(_actor(model)[-1].bias[1:], FIRST_LOGIT)

    def steps() -> int:
        model.ent_coef = ENTROPY * envs.remaining**2
        return envs.experience.steps

    return learn(model, task, steps, lambda: envs.export(_actor(model)))


@one_thread()
def train_stock(task: Task) -> NetworkPolicy:
    """MaskablePPO as it comes, on one env from ``gym.make``."""
    model = MaskablePPO("MlpPolicy", task.make_env(), seed=task.seed, device="cpu")

    def policy() -> NetworkPolicy:
        (weights, biases), *rest = linear_layers(_actor(model))
        # This network has no use for the logarithms that a NetworkPolicy is also given.
        return NetworkPolicy(((np.vstack([weights, 0 * weights]), biases), *rest), "tanh")

    return learn(model, task, lambda: model.num_timesteps, policy)


def _actor(model: MaskablePPO) -> list[Any]:
    return [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
