"""sb3-contrib's MaskablePPO: tuned for average cost, and with its stock settings."""

from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch.optim.swa_utils import AveragedModel

from aoi_gym.learn.agents.neural import CentredVecEnv, one_thread, read_network, spend_budget
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.network import NetworkPolicy
from aoi_gym.learn.task import Task

# It falls with the budget that is left, down to this share of itself.
LEARNING_RATE, LEAST_RATE = 5e-3, 0.3
SETTINGS: dict[str, Any] = {
    "n_steps": 8,
    "gamma": 0.999,
    "gae_lambda": 0.35,
    "policy_kwargs": {
        "net_arch": [32, 32],
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    },
}
# For a budget of 10^6: about this many steps of all the copies, and this many gradient steps.
ROUNDS, UPDATES, MINIBATCHES = 800, 800, 4
# The pull towards the first policy falls from one to the other. Without it the agent soon stops
# trying a second request, since at low ages that is a mistake, and never finds where it pays.
ENTROPY, LEAST_ENTROPY = 0.25, 0.06
# Of two actions, the first policy seldom takes the second. One that sent half the time would never
# see a long wait pay off.
FIRST_LOGIT = -2.0
# With these shares of the budget left, the pull has none of that lean, and all of it.
LEAN = 0.55, 0.8
# Each action's advantages are divided by this power of their spread. A short wait is far less noisy
# than a send, and should count for more. At 1, the errors of the value network count too much.
OWN_SCALE = 0.8
# The result is the mean of the weights over this last share of the budget. The latest ones follow
# the luck of the latest steps, which is larger than the gain from a right threshold.
AVERAGED = 0.5


class QuickCategorical(MaskableCategoricalDistribution):
    """The masked categorical law, without torch's checks of its arguments, which take most time.

    Its entropy is relative to the logits ``prior``, up to a constant, and pulls towards them.
    """

    def __init__(self, prior: torch.Tensor) -> None:
        super().__init__(len(prior))
        self.prior = prior

    def proba_distribution(self, action_logits: torch.Tensor) -> "QuickCategorical":
        self.logits = action_logits
        return self

    def apply_masking(self, masks: Any) -> None:
        allowed = torch.as_tensor(masks, dtype=torch.bool).reshape(self.logits.shape)
        self.logits = torch.where(allowed, self.logits, -1e8)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._logs().gather(0, actions[None])[0]

    def entropy(self) -> torch.Tensor:
        logs = self._logs()
        return (logs.exp() * (self.prior[:, None] - logs)).sum(dim=0)

    def sample(self) -> torch.Tensor:
        gumbel = -torch.rand_like(self.logits).clamp(min=1e-30).log().neg().log()
        return (self.logits + gumbel).argmax(dim=1)

    def mode(self) -> torch.Tensor:
        return self.logits.argmax(dim=1)

    def _logs(self) -> torch.Tensor:
        # Torch is several times quicker along the first axis than along a short last one.
        return self.logits.T.log_softmax(dim=0)


class PatientPolicy(MaskableActorCriticPolicy):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        biases: Any = self.action_net.bias
        if len(biases) == 2:
            torch.nn.init.constant_(biases[1:], FIRST_LOGIT)
        self.first_logits = biases.detach().clone()
        self.action_dist = QuickCategorical(self.first_logits)
        # With biases of 0, every unit would bend at the mean observation, and none in the tails.
        for layers in self.mlp_extractor.policy_net, self.mlp_extractor.value_net:
            torch.nn.init.uniform_(next(iter(layers)).bias, -1, 1)  # type: ignore[arg-type]


class PacedPPO(MaskablePPO):
    """Spreads ``updates`` gradient steps evenly over the slots of a ``CentredVecEnv``."""

    def __init__(self, envs: CentredVecEnv, updates: float, seed: int) -> None:
        self.envs, self.updates, self.remaining = envs, updates, 1.0
        super().__init__(
            PatientPolicy,
            envs,
            learning_rate=lambda _: LEARNING_RATE * max(envs.remaining, LEAST_RATE),
            batch_size=envs.num_envs * SETTINGS["n_steps"] // MINIBATCHES,
            seed=seed,
            device="cpu",
            **SETTINGS,
        )
        self.actor = torch.nn.Sequential(*_actor(self))
        self.mean = AveragedModel(self.actor)

    def train(self) -> None:
        spent, self.remaining = self.remaining - self.envs.remaining, self.envs.remaining
        self.n_epochs = int(np.clip(round(self.updates * spent / MINIBATCHES), 1, 10))
        self.ent_coef = max(ENTROPY * self.remaining**2, LEAST_ENTROPY)
        # A pull that leaned towards waiting until the end would leave every threshold too high.
        policy: Any = self.policy
        policy.action_dist.prior = policy.first_logits * float(
            np.interp(self.remaining, LEAN, [0, 1])
        )
        advantages, actions = self.rollout_buffer.advantages, self.rollout_buffer.actions[..., 0]
        overall = advantages.std() + 1e-6
        for action in np.flatnonzero(np.bincount(actions.astype(int).ravel()) > 10):
            taken = actions == action
            advantages[taken] /= (advantages[taken].std() / overall + 1e-3) ** OWN_SCALE
        super().train()
        if self.remaining < AVERAGED:
            self.mean.update_parameters(self.actor)

    def result(self) -> Fallback:
        layers: Any = self.mean.module if self.mean.n_averaged else self.actor
        return self.envs.export(layers)


@one_thread()
def train(task: Task) -> Fallback:
    size = min(task.steps / 1e6, 10)
    envs = CentredVecEnv(task, int(ROUNDS * size**0.3) + 1)
    model = PacedPPO(envs, UPDATES * size**0.3, task.seed)
    return spend_budget(model, task, model.result)


@one_thread()
def train_stock(task: Task) -> NetworkPolicy:
    """MaskablePPO as it comes, on one env from ``gym.make``."""
    model = MaskablePPO("MlpPolicy", task.make_env(), seed=task.seed, device="cpu")

    def policy() -> NetworkPolicy:
        (weights, biases), *rest = read_network(_actor(model)).layers
        # This network has no use for the logarithms that a NetworkPolicy is also given.
        return NetworkPolicy(((np.vstack([weights, 0 * weights]), biases), *rest), "tanh")

    return spend_budget(model, task, policy)


def _actor(model: MaskablePPO) -> list[Any]:
    return [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
