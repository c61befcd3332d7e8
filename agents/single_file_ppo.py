"""A masked PPO in one file, in CleanRL's manner: torch, a vector env, and nothing hidden."""

import argparse

import gymnasium as gym
import torch
from torch import nn

import aoi_gym

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=2_000_000, help="env steps")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(arguments.seed)

COPIES, HORIZON, EPOCHS, MINIBATCHES = 256, 64, 3, 8
DISCOUNT, TRACE, CLIP, ENTROPY, LEARNING_RATE = 0.9, 0.5, 0.2, 0.02, 5e-3

system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)
# The task has no end, so without truncation there is no reset to handle.
envs = gym.make_vec("AoI/TwoPacket-v0", COPIES, system=system, max_episode_steps=None, strict=True)


class Network(nn.Sequential):
    def __init__(self, outputs: int) -> None:
        width = envs.single_observation_space.shape[0]
        hidden = nn.Linear(width, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()
        super().__init__(*hidden, nn.Linear(32, outputs))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return super().forward(observations.log1p() * 2 - 1)


actor, critic = Network(envs.single_action_space.n), Network(1)
weights = [*actor.parameters(), *critic.parameters()]
optimiser = torch.optim.Adam(weights)


def choices(observations: torch.Tensor, masks: torch.Tensor) -> torch.distributions.Categorical:
    logits = actor(observations).masked_fill(~masks, -1e9)
    return torch.distributions.Categorical(logits=logits, validate_args=False)


observations, info = envs.reset(seed=arguments.seed * COPIES)
slots = arguments.steps // COPIES
for played in range(0, slots, HORIZON):
    optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - played / slots)
    rollout = []
    with torch.no_grad():
        for _ in range(min(HORIZON, slots - played)):
            seen, masks = torch.tensor(observations), torch.tensor(info["action_mask"]).bool()
            offered = choices(seen, masks)
            actions = offered.sample()
            observations, rewards, _, _, info = envs.step(actions.numpy())
            rollout.append((seen, masks, actions, offered.log_prob(actions), torch.tensor(rewards)))
        seen, masks, actions, log_chances, rewards = map(torch.stack, zip(*rollout, strict=True))

        # Centred and scaled rewards keep the values near 0.
        rewards = (rewards - rewards.mean()).float() / 10
        values = critic(torch.cat([seen, torch.tensor(observations)[None]]))[..., 0]
        advantages = rewards + DISCOUNT * values[1:] - values[:-1]
        for slot in reversed(range(len(advantages) - 1)):
            advantages[slot] += DISCOUNT * TRACE * advantages[slot + 1]
        targets = advantages + values[:-1]
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)

    data = [each.flatten(0, 1) for each in (seen, masks, actions, log_chances, advantages, targets)]
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(data[0])).chunk(MINIBATCHES):
            seen, masks, actions, log_chances, advantages, targets = (each[rows] for each in data)
            offered = choices(seen, masks)
            ratios = (offered.log_prob(actions) - log_chances).exp()
            gains = torch.min(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
            errors = critic(seen)[:, 0] - targets
            optimiser.zero_grad()
            (errors**2 / 2 - gains - ENTROPY * offered.entropy()).mean().backward()
            nn.utils.clip_grad_norm_(weights, 0.5)
            optimiser.step()

result = aoi_gym.evaluate(system, actor)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
