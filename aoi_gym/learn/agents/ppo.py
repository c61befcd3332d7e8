"""sb3-contrib's MaskablePPO, with a critic that is solved for, and an explorer."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer, MaskableRolloutBufferSamples
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from torch.optim.swa_utils import AveragedModel

from aoi_gym.arrays import Floats, Ints
from aoi_gym.learn.agents import shared_ppo
from aoi_gym.learn.agents.critic import LeastSquaresCritic, TableCritic
from aoi_gym.learn.agents.neural import actor_layers, budget_scale, one_thread, spend_budget
from aoi_gym.learn.agents.recorded_env import LabelTable, RecordedVecEnv
from aoi_gym.learn.agents.steps import Steps
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.task import Task

# The learning rate falls with the budget that is left, down to this share of its first value.
LEARNING_RATE = 2e-2
LEAST_LEARNING_RATE_SHARE = 0.3
# A table's logit has one weight, where a network's has many that each move. So it takes this one.
TABLE_LEARNING_RATE = 5e-2
HIDDEN_LAYERS = [96]
ROLLOUT_STEPS = 8
# γ for the average cost.
DISCOUNT = 0.999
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
# The critic values the actor with its logits times this, which is nearly the greedy policy that
# will be the result. The actor's own random actions would shift the best thresholds.
SHARPNESS = 3
# The weight of the log barrier falls from one to the other.
BARRIER = 0.06
LEAST_BARRIER = 0.015
# The advantages of the explorer's steps count this much.
EXPLORER_ADVANTAGE = 0.3
# A bad one counts for nothing once the actor gives its action less than this probability. It would
# push that logit down without end, and those of the neighbouring observations with it.
SHUNNED = 0.03
# Each action's advantages are divided by this power of their spread.
SPREAD_POWER = 0.4
# The result is the mean of the weights over this last share of the budget, which has less noise.
AVERAGED_SHARE = 0.5


@one_thread()
def train(task: Task) -> LearnedPolicy:
    """The agent ``ppo``."""
    if task.members > 1:
        return shared_ppo.train(task)
    growth = budget_scale(task) ** GROWTH
    envs = RecordedVecEnv(task, int(ROUNDS * growth) + 1)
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

    rollout_buffer: "Rollout"

    def __init__(self, envs: RecordedVecEnv, gradient_steps: float, seed: int) -> None:
        self.envs = envs
        self.gradient_steps = gradient_steps
        self.remaining_at_last_update = 1.0
        labels, action_count = envs.task.labels, envs.action_masks().shape[1]
        rate = TABLE_LEARNING_RATE if labels else LEARNING_RATE
        super().__init__(
            "MlpPolicy",
            envs,
            learning_rate=lambda _: rate * max(envs.remaining, LEAST_LEARNING_RATE_SHARE),
            n_steps=ROLLOUT_STEPS,
            # The library's value network is not used.
            vf_coef=0,
            rollout_buffer_class=Rollout,
            policy_kwargs={
                "net_arch": {"pi": [] if labels else HIDDEN_LAYERS, "vf": []},
                "activation_fn": torch.nn.ReLU,
            },
            seed=seed,
            device="cpu",
        )
        policy: Any = self.policy
        self.critic: LeastSquaresCritic | TableCritic
        if labels:
            policy.action_net = LabelTable(labels, action_count)
            self.critic = TableCritic(envs.new_counts(), ends=envs.task.ends)
        else:
            # With biases of 0, each unit would bend at the mean observation, and none in the tails.
            torch.nn.init.uniform_(policy.mlp_extractor.policy_net[0].bias, -1, 1)
            self.critic = LeastSquaresCritic(envs.reset().shape[1], seed)
        self.actor = torch.nn.Sequential(*actor_layers(self))
        self.averaged_actor = AveragedModel(self.actor)
        policy.optimizer = torch.optim.Adam(self.actor.parameters(), eps=1e-5, fused=True)
        policy.action_dist = BarrierCategorical(action_count)

    def train(self) -> None:
        """Update the critic and the actor from the latest rollout."""
        remaining = self.envs.remaining
        spent_on_rollout = self.remaining_at_last_update - remaining
        self.remaining_at_last_update = remaining
        steps = self._steps_for_critic()
        log_probabilities, sharpened = self._log_probabilities(steps, [1, SHARPNESS])
        # Importance weights. The explorer's choice has the probability 1.
        weights = steps.weights * np.exp(sharpened - np.where(steps.explored, 0, log_probabilities))
        keep = math.exp(-spent_on_rollout / (CRITIC_MEMORY * (1 - remaining)))
        # A TD error estimates the action's advantage, whoever chose the action.
        errors = self.critic.learn(steps, weights, keep)
        if remaining > 1 - WARM_UP:
            return

        is_shunned = (errors < 0) & (log_probabilities < math.log(SHUNNED))
        advantages = errors * np.where(steps.explored, EXPLORER_ADVANTAGE * ~is_shunned, 1)
        advantages = _scaled_by_action(advantages, steps.actions)
        self.rollout_buffer.fill(steps, log_probabilities, advantages)
        epochs = round(self.gradient_steps * spent_on_rollout / MINIBATCHES)
        self.n_epochs = int(np.clip(epochs, 1, MOST_EPOCHS))
        self.ent_coef = max(BARRIER * remaining**2, LEAST_BARRIER)
        super().train()
        if remaining < AVERAGED_SHARE:
            self.averaged_actor.update_parameters(self.actor)

    def export_policy(self) -> LearnedPolicy:
        """The greedy policy of the averaged weights, or of the latest before averaging begins."""
        actor: Any = self.averaged_actor.module if self.averaged_actor.n_averaged else self.actor
        return self.envs.export(actor)

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """The library is shown no episode's end, and its search for one is slow."""

    def _steps_for_critic(self) -> Steps:
        envs, task = self.envs, self.envs.task
        steps = envs.take_steps()
        is_average = task.discount == 1 and not task.ends
        return steps._replace(
            observations=envs.features(steps.observations, steps.masks),
            next_observations=envs.features(steps.next_observations, steps.next_masks),
            rewards=envs.scaled(steps.rewards, steps.usage),
            discounts=steps.discounts * (DISCOUNT if is_average else 1),
            # With these, ρ is the constant part of V, which a terminal state does not have.
            slots=1 - steps.discounts if task.ends else steps.slots,
        )

    @torch.no_grad()
    def _log_probabilities(self, steps: Steps, factors: list[float]) -> list[Floats]:
        """Of the steps' actions, with the actor's logits times each factor."""
        logits = self.actor(torch.from_numpy(steps.observations))
        by_factor = []
        for factor in factors:
            distribution = BarrierCategorical(logits.shape[1]).proba_distribution(factor * logits)
            distribution.apply_masking(steps.masks)
            by_factor.append(distribution.log_prob(torch.from_numpy(steps.actions)).numpy())
        return by_factor


def _scaled_by_action(advantages: Floats, actions: Ints) -> Floats:
    """Scale each action's advantages by their own spread, as a wait has less noise."""
    overall_spread = advantages.std() + 1e-6
    divisors = np.ones(actions.max() + 1)
    # Fewer samples would say too little about an action's spread.
    for action in np.flatnonzero(np.bincount(actions) > 10):
        relative_spread = advantages[actions == action].std() / overall_spread + 1e-3
        divisors[action] = relative_spread**SPREAD_POWER
    return advantages / divisors[actions]


class Rollout(MaskableRolloutBuffer):
    """Gives the library's update the steps that it is filled with, and keeps no others."""

    def add(self, *args: Any, **kwargs: Any) -> None:
        pass

    def compute_returns_and_advantage(self, last_values: Any, dones: Any) -> None:
        pass

    def fill(self, steps: Steps, log_probabilities: Floats, advantages: Floats) -> None:
        unused = np.zeros_like(log_probabilities)
        samples = {
            "observations": steps.observations,
            "actions": steps.actions,
            "action_masks": steps.masks,
            "old_log_prob": log_probabilities,
            "advantages": advantages.astype(np.float32),
            "old_values": unused,
            "returns": unused,
        }
        self.samples = {name: torch.from_numpy(values) for name, values in samples.items()}

    def get(self, batch_size: Any = None) -> Generator[MaskableRolloutBufferSamples, None, None]:  # type: ignore[override]
        count = len(self.samples["actions"])
        # The library standardises a minibatch's advantages, which takes two steps or more.
        for batch in torch.randperm(count).tensor_split(max(min(MINIBATCHES, count // 2), 1)):
            fields = {name: each.index_select(0, batch) for name, each in self.samples.items()}
            yield MaskableRolloutBufferSamples(**fields)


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
