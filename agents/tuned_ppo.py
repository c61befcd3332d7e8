"""The built-in PPO's recipe, written with public names only: copy it and change it.

To stay short it keeps the library's critic, where the built-in agent solves one by least squares.

Run this file, or put it in a benchmark with: aoi-gym bench --agent agents/tuned_ppo.py:train
docs/agents.md shows what each part is worth.
"""

import argparse
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution

import aoi_gym
from aoi_gym.neural import CentredVecEnv, spend_budget

ROLLOUT_STEPS = 8
MINIBATCHES = 4


class BarrierCategorical(MaskableCategoricalDistribution):
    """Its "entropy" is a log barrier, which keeps every allowed action in play."""

    def entropy(self) -> torch.Tensor:
        allowed = self.distribution.masks
        return (self.distribution.logits * allowed).sum(dim=1) / allowed.sum(dim=1)


class AverageCostPPO(MaskablePPO):
    """Spreads about ``gradient_steps`` evenly over the budget of ``envs``."""

    def __init__(self, envs: CentredVecEnv, gradient_steps: float, seed: int) -> None:
        super().__init__(
            "MlpPolicy",
            envs,
            learning_rate=lambda _: 5e-3 * max(envs.remaining, 0.3),
            n_steps=ROLLOUT_STEPS,
            batch_size=envs.num_envs * ROLLOUT_STEPS // MINIBATCHES,
            gamma=0.999,
            gae_lambda=0.35,
            policy_kwargs={"net_arch": [32, 32], "activation_fn": torch.nn.ReLU},
            seed=seed,
            device="cpu",
        )
        self.envs = envs
        self.gradient_steps = gradient_steps
        self.remaining_at_last_update = 1.0

        policy: Any = self.policy
        self.action_count = policy.action_net.out_features
        policy.action_dist = BarrierCategorical(self.action_count)
        # With biases of 0, every unit would bend at the mean observation, and none in the tails.
        for network in policy.mlp_extractor.policy_net, policy.mlp_extractor.value_net:
            torch.nn.init.uniform_(network[0].bias, -1, 1)

        self.actor = torch.nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)
        self.averaged_actor = torch.optim.swa_utils.AveragedModel(self.actor)

    def train(self) -> None:
        """Update the networks from the latest rollout."""
        self.follow_schedules()
        self.rescale_advantages()
        super().train()
        if self.envs.remaining < 0.5:
            self.averaged_actor.update_parameters(self.actor)

    def follow_schedules(self) -> None:
        """Set the epochs and the weight of the barrier by the share of the budget that is left."""
        remaining = self.envs.remaining
        spent_on_rollout = self.remaining_at_last_update - remaining
        self.remaining_at_last_update = remaining

        epochs = round(self.gradient_steps * spent_on_rollout / MINIBATCHES)
        self.n_epochs = int(np.clip(epochs, 1, 10))
        self.ent_coef = max(0.05 * remaining**2, 0.01)

    def rescale_advantages(self) -> None:
        """Scale each action's advantages by their own spread, as a wait has less noise."""
        advantages = self.rollout_buffer.advantages
        actions = self.rollout_buffer.actions[..., 0]
        overall_spread = advantages.std() + 1e-6
        for action in range(self.action_count):
            taken = actions == action
            if taken.sum() > 10:
                relative_spread = advantages[taken].std() / overall_spread + 1e-3
                advantages[taken] /= relative_spread**0.8

    def export_policy(self) -> Any:
        """The mean of the weights over the second half of training, which has less noise."""
        actor: Any = self.averaged_actor.module if self.averaged_actor.n_averaged else self.actor
        return self.envs.export(actor)


def train(task: aoi_gym.Task) -> Any:
    if task.discount < 1 or task.horizon or task.limits or task.ends:
        raise aoi_gym.NotApplicableError("This recipe learns the average cost, with no limits.")
    torch.set_num_threads(1)
    rounds = 800 * min(task.steps / 1e6, 10) ** 0.3
    envs = CentredVecEnv(task, int(rounds) + 1, limit_costs=True, explore=True)
    model = AverageCostPPO(envs, gradient_steps=rounds, seed=task.seed)
    return spend_budget(model, task, model.export_policy)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000, help="env steps")
    arguments = parser.parse_args()
    system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)
    result = aoi_gym.train(system, train, steps=arguments.steps).result
    print(f"average age {result.average_age:.4f}, score {result.score:.3f}, {result.thresholds}")
