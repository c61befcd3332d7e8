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

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_500_000, help="env steps")
parser.add_argument("--seed", type=int, default=0)
arguments = parser.parse_args()
torch.set_num_threads(1)
torch.manual_seed(arguments.seed)

COPIES, HORIZON, EPOCHS, MINIBATCHES = 512, 32, 3, 8
system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2, age_cap=50)


class WithMasks(gym.vector.VectorObservationWrapper):
    """TorchRL reads the mask from the observation. A strict env would raise if it did not."""

    def __init__(self, envs: gym.vector.VectorEnv) -> None:
        super().__init__(envs)
        mask = gym.spaces.Box(0, 1, (envs.single_action_space.n,), bool)
        one = gym.spaces.Dict(observation=envs.single_observation_space, mask=mask)
        self.single_observation_space, self.autoreset_mode = one, envs.autoreset_mode
        self.observation_space = gym.vector.utils.batch_space(one, envs.num_envs)

    def observations(self, observations):
        return {"observation": observations, "mask": self.unwrapped.action_masks()}


class Network(MLP):
    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return super().forward(observations.log1p())


# The task has no end, so without truncation there is no reset to handle.
settings = {"max_episode_steps": None, "autoreset_mode": "Disabled", "strict": True}
batched = gym.make_vec("AoI/TwoPacket-v0", COPIES, system=system, **settings)
envs = GymWrapper(WithMasks(batched), categorical_action_encoding=True)
envs.set_seed(arguments.seed * COPIES)

network = Network(7, 2, num_cells=[32, 32])
actor = ProbabilisticActor(
    TensorDictModule(network, ["observation"], ["logits"]),
    in_keys=["logits", "mask"],
    distribution_class=MaskedCategorical,
    return_log_prob=True,
)
critic = ValueOperator(Network(7, 1, num_cells=[32, 32]))
advantage = GAE(gamma=0.95, lmbda=0.7, value_network=critic, average_gae=True)
losses = ClipPPOLoss(actor, critic, entropy_coeff=0.003)
optimiser = torch.optim.Adam(losses.parameters())

size = COPIES * max(min(HORIZON, arguments.steps // COPIES), 1)
rounds = max(arguments.steps // size, 1)
settings = {"frames_per_batch": size, "total_frames": rounds * size}
collector = Collector(envs, actor, auto_register_policy_transforms=False, **settings)
for played, batch in enumerate(collector):
    optimiser.param_groups[0]["lr"] = 3e-3 * (1 - played / rounds)
    # Centred and scaled rewards keep the values near 0.
    rewards = batch["next", "reward"]
    batch["next", "reward"] = (rewards - rewards.mean()) / 10
    with torch.no_grad():
        batch = advantage(batch).reshape(-1)
    for _ in range(EPOCHS):
        for rows in torch.randperm(size).chunk(MINIBATCHES):
            parts = losses(batch[rows])
            optimiser.zero_grad()
            (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
            nn.utils.clip_grad_norm_(losses.parameters(), 0.5)
            optimiser.step()
collector.shutdown()

result = aoi_gym.evaluate(system, network)
print(f"average age {result.average_age:.4f}, score {result.score:.3f}")
