"""The built-in PPO's recipe, written with public names only: copy it and change it.

Run this file, or put it in a benchmark with: aoi-gym bench --agent agents/tuned_ppo.py:train
"""

import argparse
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution

import aoi_gym
from aoi_gym.neural import CentredVecEnv, spend_budget


class Leaning(MaskableCategoricalDistribution):
    """The entropy bonus pulls the last action's logit towards ``lean``, and not towards 0."""

    lean = 0.0

    def entropy(self) -> torch.Tensor:
        return super().entropy() + self.lean * self.distribution.probs[:, -1]


class Tuned(MaskablePPO):
    def __init__(self, envs: CentredVecEnv, updates: float, seed: int) -> None:
        super().__init__(
            "MlpPolicy",
            envs,
            learning_rate=lambda _: 5e-3 * max(envs.remaining, 0.3),
            n_steps=8,
            batch_size=2 * envs.num_envs,
            gamma=0.999,
            gae_lambda=0.35,
            policy_kwargs={"net_arch": [32, 32], "activation_fn": torch.nn.ReLU},
            seed=seed,
            device="cpu",
        )
        self.envs, self.updates, self.remaining = envs, updates, 1.0
        policy: Any = self.policy
        policy.action_dist = self.law = Leaning(policy.action_net.out_features)
        # Of two actions, the first policy seldom takes the second.
        self.first_lean = -2.0 if self.law.action_dim == 2 else 0.0
        torch.nn.init.constant_(policy.action_net.bias[-1:], self.first_lean)
        for layers in policy.mlp_extractor.policy_net, policy.mlp_extractor.value_net:
            torch.nn.init.uniform_(layers[0].bias, -1, 1)
        self.actor = torch.nn.Sequential(*policy.mlp_extractor.policy_net, policy.action_net)
        self.mean = torch.optim.swa_utils.AveragedModel(self.actor)

    def train(self) -> None:
        """Set the schedules by the slots left, scale each action's advantages, and update."""
        spent, self.remaining = self.remaining - self.envs.remaining, self.envs.remaining
        self.n_epochs = int(np.clip(round(self.updates * spent / 4), 1, 10))
        self.ent_coef = max(0.25 * self.remaining**2, 0.06)
        self.law.lean = self.first_lean * float(np.interp(self.remaining, [0.55, 0.8], [0, 1]))
        advantages, actions = self.rollout_buffer.advantages, self.rollout_buffer.actions[..., 0]
        overall = advantages.std() + 1e-6
        for action in range(self.law.action_dim):
            if (taken := actions == action).sum() > 10:
                advantages[taken] /= (advantages[taken].std() / overall + 1e-3) ** 0.8
        super().train()
        if self.remaining < 0.5:
            self.mean.update_parameters(self.actor)

    def result(self) -> Any:
        """The mean of the weights over the second half, which averages out its luck."""
        return self.envs.export(self.mean.module if self.mean.n_averaged else self.actor)


def train(task: Any) -> Any:
    torch.set_num_threads(1)
    rounds = 800 * min(task.steps / 1e6, 10) ** 0.3
    envs = CentredVecEnv(task, int(rounds) + 1)
    model = Tuned(envs, updates=rounds, seed=task.seed)
    return spend_budget(model, task, model.result)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000, help="env steps")
    system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)
    result = aoi_gym.train(system, train, steps=parser.parse_args().steps).result
    print(f"average age {result.average_age:.4f}, score {result.score:.3f}, {result.thresholds}")
