"""A masked PPO in one file, in CleanRL's manner: torch, a vector env, and nothing hidden."""

import argparse
from typing import NamedTuple

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

import aoi_gym

NUM_ENVS = 256
ROLLOUT_SLOTS = 64
EPOCHS = 3
MINIBATCHES = 8
DISCOUNT = 0.9
GAE_LAMBDA = 0.5
CLIP_RANGE = 0.2
ENTROPY_WEIGHT = 0.02
LEARNING_RATE = 5e-3

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2_000_000, help="env steps")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(arguments.seed)

system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)
# The task has no end, so without truncation there is no reset to handle.
envs = gym.make_vec(
    "AoI/TwoPacket-v0", NUM_ENVS, system=system, max_episode_steps=None, strict=True
)


class Network(nn.Sequential):
    def __init__(self, outputs: int) -> None:
        inputs = envs.single_observation_space.shape[0]
        super().__init__(
            nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, outputs)
        )

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        # The logarithm spreads out the low ages, where the thresholds are.
        return super().forward(observations.log1p() * 2 - 1)


class Steps(NamedTuple):
    """One slot of every env, or many slots stacked."""

    observations: torch.Tensor
    masks: torch.Tensor
    actions: torch.Tensor
    log_probabilities: torch.Tensor
    rewards: torch.Tensor


actor = Network(outputs=envs.single_action_space.n)
critic = Network(outputs=1)
weights = [*actor.parameters(), *critic.parameters()]
optimiser = torch.optim.Adam(weights)


def action_distribution(observations: torch.Tensor, masks: torch.Tensor) -> Categorical:
    logits = actor(observations).masked_fill(~masks, -1e9)
    return Categorical(logits=logits, validate_args=False)


@torch.no_grad()
def collect(observations: torch.Tensor, slots: int) -> tuple[Steps, torch.Tensor]:
    """Play on from these observations. Returns the rollout, and the observations after it."""
    steps = []
    for _ in range(slots):
        masks = torch.tensor(envs.action_masks())
        distribution = action_distribution(observations, masks)
        actions = distribution.sample()
        log_probabilities = distribution.log_prob(actions)
        next_observations, rewards, _, _, _ = envs.step(actions.numpy())
        steps.append(Steps(observations, masks, actions, log_probabilities, torch.tensor(rewards)))
        observations = torch.tensor(next_observations)
    rollout = Steps(*(torch.stack(column) for column in zip(*steps, strict=True)))
    return rollout, observations


@torch.no_grad()
def estimate(rollout: Steps, last_observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The standardised advantages, by generalised advantage estimation, and the value targets."""
    # Centred and scaled rewards keep the values near 0.
    rewards = (rollout.rewards - rollout.rewards.mean()).float() / 10
    values = critic(torch.cat([rollout.observations, last_observations[None]])).squeeze(-1)
    advantages = rewards + DISCOUNT * values[1:] - values[:-1]
    for slot in reversed(range(len(advantages) - 1)):
        advantages[slot] += DISCOUNT * GAE_LAMBDA * advantages[slot + 1]
    targets = advantages + values[:-1]
    return (advantages - advantages.mean()) / (advantages.std() + 1e-8), targets


def update(minibatch: Steps, advantages: torch.Tensor, targets: torch.Tensor) -> None:
    """One gradient step on the clipped objective, the value error and the entropy."""
    distribution = action_distribution(minibatch.observations, minibatch.masks)
    ratios = (distribution.log_prob(minibatch.actions) - minibatch.log_probabilities).exp()
    objective = torch.min(
        ratios * advantages, ratios.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE) * advantages
    )
    value_errors = critic(minibatch.observations).squeeze(-1) - targets
    loss = value_errors**2 / 2 - objective - ENTROPY_WEIGHT * distribution.entropy()
    optimiser.zero_grad()
    loss.mean().backward()
    nn.utils.clip_grad_norm_(weights, 0.5)
    optimiser.step()


first_observations, _ = envs.reset(seed=arguments.seed * NUM_ENVS)
observations = torch.tensor(first_observations)
total_slots = arguments.steps // NUM_ENVS
for slots_played in range(0, total_slots, ROLLOUT_SLOTS):
    optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - slots_played / total_slots)
    rollout, observations = collect(observations, min(ROLLOUT_SLOTS, total_slots - slots_played))
    advantages, targets = estimate(rollout, observations)

    # From here on there is one row for each slot of each env.
    rollout = Steps(*(column.flatten(0, 1) for column in rollout))
    advantages = advantages.flatten()
    targets = targets.flatten()
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(targets)).chunk(MINIBATCHES):
            minibatch = Steps(*(column[rows] for column in rollout))
            update(minibatch, advantages[rows], targets[rows])

result = aoi_gym.evaluate(system, actor)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
