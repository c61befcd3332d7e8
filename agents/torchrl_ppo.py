"""Train TorchRL's PPO with masks, and score it exactly. Needs the extra ``examples``."""

import argparse

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, MaskedCategorical, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import aoi_gym

NUM_ENVS = 512
ROLLOUT_SLOTS = 32
EPOCHS = 3
MINIBATCHES = 8
LEARNING_RATE = 3e-3

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_500_000, help="env steps")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(arguments.seed)

system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)


class WithMasks(gym.vector.VectorObservationWrapper):
    """TorchRL reads the mask from the observation. A strict env would raise if it did not."""

    def __init__(self, envs: gym.vector.VectorEnv) -> None:
        super().__init__(envs)
        mask_space = gym.spaces.Box(0, 1, (envs.single_action_space.n,), bool)
        space = gym.spaces.Dict(observation=envs.single_observation_space, mask=mask_space)
        self.single_observation_space = space
        self.observation_space = gym.vector.utils.batch_space(space, envs.num_envs)
        self.autoreset_mode = envs.autoreset_mode

    def observations(self, observations):
        return {"observation": observations, "mask": self.unwrapped.action_masks()}


class Network(MLP):
    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        # The logarithm spreads out the low ages, where the thresholds are.
        return super().forward(observations.log1p())


# The task has no end, so without truncation there is no reset to handle.
gym_envs = gym.make_vec(
    "AoI/TwoPacket-v0",
    NUM_ENVS,
    system=system,
    max_episode_steps=None,
    autoreset_mode="Disabled",
    strict=True,
)
envs = GymWrapper(WithMasks(gym_envs), categorical_action_encoding=True)
envs.set_seed(arguments.seed * NUM_ENVS)

network = Network(in_features=7, out_features=2, num_cells=[32, 32])
actor = ProbabilisticActor(
    TensorDictModule(network, in_keys=["observation"], out_keys=["logits"]),
    in_keys=["logits", "mask"],
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = ValueOperator(Network(in_features=7, out_features=1, num_cells=[32, 32]))
add_advantages = GAE(gamma=0.95, lmbda=0.7, value_network=critic, average_gae=True)
ppo_loss = ClipPPOLoss(actor, critic, entropy_coeff=0.003)
optimiser = torch.optim.Adam(ppo_loss.parameters())

# A small budget gets one short rollout.
slots_per_env = max(arguments.steps // NUM_ENVS, 1)
batch_size = NUM_ENVS * min(ROLLOUT_SLOTS, slots_per_env)
num_batches = max(arguments.steps // batch_size, 1)
collector = Collector(
    envs,
    actor,
    frames_per_batch=batch_size,
    total_frames=num_batches * batch_size,
    auto_register_policy_transforms=False,
)
for batches_done, batch in enumerate(collector):
    optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - batches_done / num_batches)
    # Centred and scaled rewards keep the values near 0.
    rewards = batch["next", "reward"]
    batch["next", "reward"] = (rewards - rewards.mean()) / 10
    with torch.no_grad():
        batch = add_advantages(batch).reshape(-1)
    for _ in range(EPOCHS):
        for rows in torch.randperm(batch_size).chunk(MINIBATCHES):
            terms = ppo_loss(batch[rows])
            loss = terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]
            optimiser.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(ppo_loss.parameters(), 0.5)
            optimiser.step()
collector.shutdown()

result = aoi_gym.evaluate(system, network)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
