"""The Q-network of ``dqn``: its layers, and the masks around them."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from aoi_gym.arrays import Floats
from aoi_gym.learn.agents.last_layer import ValueIteration

# In a deeper network, most units of the last hidden layer die, and leave little to solve with.
HIDDEN_UNITS = 128
# DQN's Huber loss tracks a median once errors pass 1, and a rare cost may be 1000 times the usual.
# Small rewards keep it on its quadratic part, which tracks the mean.
REWARD_SIZE = 0.001


class ValueLayers(torch.nn.Module):
    """One hidden layer. The last layer is also given the observation's own columns.

    Args:
        column_count: The length of an observation. The features are twice as long.
        action_count: How many actions there are.
    """

    def __init__(self, column_count: int, action_count: int) -> None:
        super().__init__()
        self.column_count = column_count
        self.hidden = torch.nn.Linear(2 * column_count, HIDDEN_UNITS)
        # With small biases, every unit would bend near the mean observation, and none in the tails.
        torch.nn.init.uniform_(self.hidden.bias, -1, 1)
        self.last = torch.nn.Linear(column_count + HIDDEN_UNITS, action_count)

    def units(self, features: torch.Tensor) -> torch.Tensor:
        return torch.hstack([features[:, : self.column_count], self.hidden(features).relu()])

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.last(self.units(features))

    def solve(self, iteration: ValueIteration, features: Floats, sweeps: int) -> None:
        """Replace the last layer's weights. Its biases are those of a further unit, always 1."""
        units = np.column_stack([self.units(torch.as_tensor(features)), np.ones(len(features))])
        trained = np.column_stack([self.last.weight, self.last.bias]).astype(float)
        is_hidden = np.repeat([0.0, 1.0, 0.0], [self.column_count, HIDDEN_UNITS, 1])
        solved = torch.as_tensor(iteration.solve_layer(units, trained, is_hidden, sweeps))
        self.last.weight[:], self.last.bias[:] = solved[:, :-1], solved[:, -1]

    @torch.no_grad()
    def in_series(self) -> list[torch.nn.Module]:
        """The same function as plain layers. A column x passes as ReLU(x) − ReLU(−x)."""
        columns = torch.eye(self.column_count, 2 * self.column_count)
        # New layers would draw their first weights, and so change the rest of the training.
        first, last = deepcopy(self.hidden), deepcopy(self.last)
        first.weight.data = torch.vstack([-columns, columns, self.hidden.weight])
        first.bias.data = torch.cat([torch.zeros(2 * self.column_count), self.hidden.bias])
        last.weight.data = torch.hstack([-self.last.weight[:, : len(columns)], self.last.weight])
        return [first, torch.nn.ReLU(), last]


class MaskedQNetwork(QNetwork):
    """Gives a masked action the value −∞. An observation is the features, and then the mask.

    DQN uses this class for its greedy action and for its target, so both obey the mask.
    """

    def forward(self, obs: Any) -> torch.Tensor:
        action_count = int(self.action_space.n)
        q_values = REWARD_SIZE * self.q_net(obs[:, :-action_count])
        # A terminal state allows nothing. Its value counts 0 times, so it must stay finite.
        masks = obs[:, -action_count:]
        return q_values.masked_fill(masks < masks.amax(dim=1, keepdim=True), -torch.inf)


class MaskedDQNPolicy(DQNPolicy):
    """DQN's policy, with a ``MaskedQNetwork`` around the layers that ``make_layers`` returns."""

    def __init__(self, *args: Any, make_layers: Callable[[], Any], **kwargs: Any) -> None:
        self.make_layers = make_layers
        super().__init__(*args, **kwargs)

    def make_q_net(self) -> QNetwork:
        network = MaskedQNetwork(**self._update_features_extractor(self.net_args))
        network.q_net = self.make_layers()
        return network
