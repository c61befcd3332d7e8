"""sb3-contrib's MaskablePPO, tuned for average cost."""

import math
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from torch.optim.swa_utils import AveragedModel

from aoi_gym.learn.agents import shared_ppo
from aoi_gym.learn.agents.critic import DISCOUNT, LeastSquaresCritic
from aoi_gym.learn.agents.neural import (
    CentredVecEnv,
    actor_layers,
    budget_scale,
    one_thread,
    spend_budget,
)
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.policies.shared_network import SharedNetworkPolicy
from aoi_gym.learn.task import Task

# The learning rate falls with the budget that is left, down to this share of its first value.
LEARNING_RATE = 5e-3
LEAST_LEARNING_RATE_SHARE = 0.3
SETTINGS: dict[str, Any] = {
    "n_steps": 8,
    "gae_lambda": 0.25,
    # The library's value network is not used.
    "vf_coef": 0,
    "policy_kwargs": {
        "net_arch": {"pi": [32, 32], "vf": []},
        "activation_fn": torch.nn.ReLU,
        "optimizer_kwargs": {"eps": 1e-5, "fused": True},
    },
}
# For a budget of 10^6: about this many steps of all the copies, and this many gradient steps.
ROUNDS = 800
GRADIENT_STEPS = 800
# Both grow as this power of the budget.
GROWTH = 0.3
MINIBATCHES = 4
MOST_EPOCHS = 10
# Over this first share of the budget only the critic learns, from random play.
WARM_UP = 0.06
# The critic forgets a rollout over about this share of the budget that has been spent.
CRITIC_MEMORY = 0.2
# The weight of the log barrier falls from one to the other.
BARRIER = 0.05
LEAST_BARRIER = 0.01
# Each action's advantages are divided by this power of their spread.
SPREAD_POWER = 0.8
# The result is the mean of the weights over this last share of the budget, which has less noise.
AVERAGED_SHARE = 0.5


@one_thread()
def train(task: Task) -> Fallback | SharedNetworkPolicy:
    """The agent ``ppo``."""
    if task.members > 1:
        return shared_ppo.train(task)
    growth = budget_scale(task) ** GROWTH
    envs = CentredVecEnv(task, int(ROUNDS * growth) + 1, limit_costs=True)
    model = TunedPPO(envs, GRADIENT_STEPS * growth, task.seed)
    if task.limits:
        # A mean of the weights would not follow the multipliers.
        return spend_budget(model, task, lambda: envs.export(model.actor))
    return spend_budget(model, task, model.export_policy)


class TunedPPO(MaskablePPO):
    """MaskablePPO whose schedules follow the slots that are left, and not the steps.

    Args:
        envs: What it trains on.
        gradient_steps: About this many are spread evenly over the budget.
        seed: For the network and its actions.
    """

    def __init__(self, envs: CentredVecEnv, gradient_steps: float, seed: int) -> None:
        self.envs = envs
        self.gradient_steps = gradient_steps
        self.remaining_at_last_update = 1.0
        super().__init__(
            "MlpPolicy",
            envs,
            learning_rate=lambda _: LEARNING_RATE * max(envs.remaining, LEAST_LEARNING_RATE_SHARE),
            batch_size=envs.num_envs * SETTINGS["n_steps"] // MINIBATCHES,
            rollout_buffer_class=LeastSquaresBuffer,
            rollout_buffer_kwargs={"envs": envs, "seed": seed},
            seed=seed,
            device="cpu",
            **SETTINGS,
        )
        self.actor = torch.nn.Sequential(*actor_layers(self))
        self.policy.action_dist = BarrierCategorical(envs.action_masks().shape[1])
        # With biases of 0, every unit would bend at the mean observation, and none in the tails.
        first_layer: Any = self.actor[0]
        torch.nn.init.uniform_(first_layer.bias, -1, 1)
        self.averaged_actor = AveragedModel(self.actor)

    def train(self) -> None:
        """Update the actor from the latest rollout."""
        remaining = self.envs.remaining
        spent_on_rollout = self.remaining_at_last_update - remaining
        self.remaining_at_last_update = remaining
        if remaining > 1 - WARM_UP:
            return

        epochs = round(self.gradient_steps * spent_on_rollout / MINIBATCHES)
        self.n_epochs = int(np.clip(epochs, 1, MOST_EPOCHS))
        self.ent_coef = max(BARRIER * remaining**2, LEAST_BARRIER)
        self._rescale_advantages()
        super().train()
        if remaining < AVERAGED_SHARE:
            self.averaged_actor.update_parameters(self.actor)

    def export_policy(self) -> Fallback:
        """The greedy policy of the averaged weights, or of the latest before averaging begins."""
        actor: Any = self.averaged_actor.module if self.averaged_actor.n_averaged else self.actor
        return self.envs.export(actor)

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """No episode ends, and the library's search for one that did is slow."""

    def _rescale_advantages(self) -> None:
        """Scale each action's advantages by their own spread, as a wait has less noise."""
        advantages = self.rollout_buffer.advantages
        actions = self.rollout_buffer.actions[..., 0]
        overall_spread = advantages.std() + 1e-6
        action_counts = np.bincount(actions.astype(int).ravel())
        # Fewer samples would say too little about an action's spread.
        for action in np.flatnonzero(action_counts > 10):
            taken = actions == action
            relative_spread = advantages[taken].std() / overall_spread + 1e-3
            advantages[taken] /= relative_spread**SPREAD_POWER


class LeastSquaresBuffer(MaskableRolloutBuffer):
    """A rollout buffer whose advantages come from a ``LeastSquaresCritic``."""

    def __init__(self, *args: Any, envs: CentredVecEnv, seed: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.envs = envs
        self.critic = LeastSquaresCritic(self.observations.shape[-1], seed)
        self.slots = np.zeros(self.rewards.shape)
        self.discounts = np.ones(self.rewards.shape)
        self.spent = 0.0

    def add(self, *args: Any, **kwargs: Any) -> None:
        obs, action, reward, *rest = args
        self.slots[self.pos] = self.envs.last_slots
        self.discounts[self.pos] = self.envs.last_discounts
        uncentred_reward = reward + self.envs.centre * self.envs.last_slots
        super().add(obs, action, uncentred_reward, *rest, **kwargs)

    def compute_returns_and_advantage(self, last_values: Any, dones: Any) -> None:
        """By generalised advantage estimation, from the critic's TD errors."""
        spent = 1 - self.envs.remaining
        keep = math.exp((self.spent - spent) / (CRITIC_MEMORY * spent))
        self.spent = spent
        features = np.concatenate([self.observations, [self.envs.reset()]])

        discounts = self.discounts * (DISCOUNT if self.envs.discount == 1 else 1)
        self.advantages[:] = self.critic.learn(features, self.rewards, self.slots, discounts, keep)
        traces = (self.gae_lambda * self.discounts).astype(np.float32)
        for step in reversed(range(self.buffer_size - 1)):
            self.advantages[step] += traces[step] * self.advantages[step + 1]


class BarrierCategorical(MaskableCategoricalDistribution):
    """The masked categorical distribution, with a log barrier in the place of its entropy.

    ``entropy`` is the mean log probability of the allowed actions. The pull of the true entropy
    vanishes with an action's probability, so an action that was once bad is never tried again.
    This pull does not.

    The other methods act as the library's do. They leave out torch's checks of their arguments,
    which would take most of the time.
    """

    def proba_distribution(self, action_logits: torch.Tensor) -> "BarrierCategorical":
        self.logits = action_logits
        return self

    def apply_masking(self, masks: Any) -> None:
        self.allowed = torch.as_tensor(masks, dtype=torch.bool).reshape(self.logits.shape)
        self.logits = torch.where(self.allowed, self.logits, -1e8)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_probabilities().gather(0, actions[None])[0]

    def entropy(self) -> torch.Tensor:
        allowed = self.allowed.T
        return (self._log_probabilities() * allowed).sum(dim=0) / allowed.sum(dim=0)

    def sample(self) -> torch.Tensor:
        """By the Gumbel-max method."""
        uniform = torch.rand_like(self.logits).clamp(min=1e-30)
        gumbel_noise = -torch.log(-torch.log(uniform))
        return (self.logits + gumbel_noise).argmax(dim=1)

    def mode(self) -> torch.Tensor:
        return self.logits.argmax(dim=1)

    def _log_probabilities(self) -> torch.Tensor:
        """Shape (actions, n): torch is several times quicker along a first axis this short."""
        return self.logits.T.log_softmax(dim=0)
