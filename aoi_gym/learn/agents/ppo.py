"""sb3-contrib's MaskablePPO, tuned for average cost."""

from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from torch.optim.swa_utils import AveragedModel

from aoi_gym.learn.agents.neural import (
    CentredVecEnv,
    actor_layers,
    budget_scale,
    one_thread,
    spend_budget,
)
from aoi_gym.learn.policies.fallback import Fallback
from aoi_gym.learn.task import Task

# The learning rate falls with the budget that is left, down to this share of its first value.
LEARNING_RATE = 5e-3
LEAST_LEARNING_RATE_SHARE = 0.3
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
ROUNDS = 800
GRADIENT_STEPS = 800
MINIBATCHES = 4
MOST_EPOCHS = 10
# The entropy coefficient falls from one to the other. Without the bonus, the agent soon stops
# trying a second request, since at low ages that is a mistake, and never finds where it pays.
ENTROPY = 0.25
LEAST_ENTROPY = 0.06
# Of two actions, the initial policy seldom takes the second, which has this logit. A policy that
# sent half the time would never see a long wait pay off.
INITIAL_LOGIT = -2.0
# The entropy bonus is relative to a prior. That is the initial policy until the higher of these
# shares of the budget is left, and the uniform policy from the lower on. A prior that favoured
# waiting to the end would leave every threshold too high.
PRIOR_FADE = 0.55, 0.8
# Each action's advantages are divided by this power of their spread. A short wait is far less noisy
# than a send, and should count for more. At 1, the errors of the value network count too much.
SPREAD_POWER = 0.8
# The result is the mean of the weights over this last share of the budget. The latest weights
# follow the noise of the latest steps, which is larger than the gain from a right threshold.
AVERAGED_SHARE = 0.5


@one_thread()
def train(task: Task) -> Fallback:
    """The agent ``ppo``."""
    growth = budget_scale(task) ** 0.3
    envs = CentredVecEnv(task, int(ROUNDS * growth) + 1)
    model = TunedPPO(envs, GRADIENT_STEPS * growth, task.seed)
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
            PriorPolicy,
            envs,
            learning_rate=lambda _: LEARNING_RATE * max(envs.remaining, LEAST_LEARNING_RATE_SHARE),
            batch_size=envs.num_envs * SETTINGS["n_steps"] // MINIBATCHES,
            seed=seed,
            device="cpu",
            **SETTINGS,
        )
        self.actor = torch.nn.Sequential(*actor_layers(self))
        self.averaged_actor = AveragedModel(self.actor)

    def train(self) -> None:
        """Update the networks from the latest rollout."""
        self._follow_schedules()
        self._rescale_advantages()
        super().train()
        if self.envs.remaining < AVERAGED_SHARE:
            self.averaged_actor.update_parameters(self.actor)

    def export_policy(self) -> Fallback:
        """The greedy policy of the averaged weights, or of the latest before averaging begins."""
        actor: Any = self.averaged_actor.module if self.averaged_actor.n_averaged else self.actor
        return self.envs.export(actor)

    def _follow_schedules(self) -> None:
        remaining = self.envs.remaining
        spent_on_rollout = self.remaining_at_last_update - remaining
        self.remaining_at_last_update = remaining

        epochs = round(self.gradient_steps * spent_on_rollout / MINIBATCHES)
        self.n_epochs = int(np.clip(epochs, 1, MOST_EPOCHS))
        self.ent_coef = max(ENTROPY * remaining**2, LEAST_ENTROPY)

        prior_weight = float(np.interp(remaining, PRIOR_FADE, [0, 1]))
        policy: Any = self.policy
        policy.action_dist.prior_logits = policy.initial_logits * prior_weight

    def _rescale_advantages(self) -> None:
        advantages = self.rollout_buffer.advantages
        actions = self.rollout_buffer.actions[..., 0]
        overall_spread = advantages.std() + 1e-6
        action_counts = np.bincount(actions.astype(int).ravel())
        # Fewer samples would say too little about an action's spread.
        for action in np.flatnonzero(action_counts > 10):
            taken = actions == action
            relative_spread = advantages[taken].std() / overall_spread + 1e-3
            advantages[taken] /= relative_spread**SPREAD_POWER


class PriorPolicy(MaskableActorCriticPolicy):
    """An actor and a critic. The actor starts at the prior that its entropy bonus favours."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        biases: Any = self.action_net.bias
        if len(biases) == 2:
            torch.nn.init.constant_(biases[1:], INITIAL_LOGIT)
        self.initial_logits = biases.detach().clone()
        self.action_dist = CategoricalWithPrior(self.initial_logits)
        # With biases of 0, every unit would bend at the mean observation, and none in the tails.
        for network in self.mlp_extractor.policy_net, self.mlp_extractor.value_net:
            first_layer: Any = network[0]
            torch.nn.init.uniform_(first_layer.bias, -1, 1)


class CategoricalWithPrior(MaskableCategoricalDistribution):
    """The masked categorical distribution, with its entropy taken relative to a prior.

    ``entropy`` is minus the KL divergence from the prior, up to a constant. So PPO's entropy bonus
    favours the prior, where it would favour the uniform distribution.

    The other methods act as the library's do. They leave out torch's checks of their arguments,
    which would take most of the time.
    """

    def __init__(self, prior_logits: torch.Tensor) -> None:
        super().__init__(len(prior_logits))
        self.prior_logits = prior_logits

    def proba_distribution(self, action_logits: torch.Tensor) -> "CategoricalWithPrior":
        self.logits = action_logits
        return self

    def apply_masking(self, masks: Any) -> None:
        allowed = torch.as_tensor(masks, dtype=torch.bool).reshape(self.logits.shape)
        self.logits = torch.where(allowed, self.logits, -1e8)

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        return self._log_probabilities().gather(0, actions[None])[0]

    def entropy(self) -> torch.Tensor:
        log_probabilities = self._log_probabilities()
        probabilities = log_probabilities.exp()
        return (probabilities * (self.prior_logits[:, None] - log_probabilities)).sum(dim=0)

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
