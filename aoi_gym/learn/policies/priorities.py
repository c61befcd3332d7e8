"""Learned policies for a fleet with several channels, whose action is a number for each member."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.policies.network import NetworkPolicy, Scaling, features_of
from aoi_gym.learn.policies.shared_network import SharedNetworkPolicy
from aoi_gym.mdp.checked_policy import as_batch


class PriorityPolicy(LearnedPolicy):
    """Returns the members' priorities. It needs no masks, as the fleet passes over busy members."""

    network: NetworkPolicy | SharedNetworkPolicy

    @property
    def column_count(self) -> int:
        """The length of an observation."""
        return self.network.column_count

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        action_masks: Any = None,
    ) -> tuple[Any, None]:
        """The priorities at one observation or a batch, and None, as in Stable-Baselines3."""
        observations = np.asarray(observation, np.float32)
        priorities = self(np.atleast_2d(observations))
        return priorities.reshape(*observations.shape[:-1], self.action_count), None


@dataclass(frozen=True, eq=False)
class NetworkPriorities(PriorityPolicy):
    """A network's outputs, clipped to the action space as Stable-Baselines3 clips them."""

    network: NetworkPolicy

    @property
    def action_count(self) -> int:
        return self.network.action_count

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        return self.network.outputs(as_batch(observations, self.column_count)).clip(-1, 1)


@dataclass(frozen=True, eq=False)
class SharedPriorities(PriorityPolicy):
    """One network rates each member, from its own features and from their mean over the fleet.

    Attributes:
        network: Its outputs are the weights of ``summary_terms``, whose sum is the priority.
        scaling: Of the features' mean.
    """

    network: SharedNetworkPolicy
    scaling: Scaling

    @property
    def action_count(self) -> int:
        return self.network.action_count - 1

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        batch = as_batch(observations, self.column_count).astype(np.float32)
        count, members = len(batch), self.action_count
        features = features_of(batch.reshape(count * members, self.column_count // members))
        outputs = self.network.outputs(features, np.tile(np.arange(members), count))
        means = features.reshape(count, members, features.shape[1]).mean(axis=1)
        terms = summary_terms(self.scaling(means))
        return np.einsum("imk,ik->im", outputs.reshape(count, members, outputs.shape[1]), terms)


def summary_terms(scaled_means: Floats) -> Floats:
    """A 1, and then each mean, squashed so that an unfamiliar fleet cannot outweigh the member."""
    return np.pad(np.tanh(scaled_means / 2), [(0, 0), (1, 0)], constant_values=1)
