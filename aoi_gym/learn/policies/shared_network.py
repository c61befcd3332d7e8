"""One network that rates each member of a fleet, as NumPy arrays."""

from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.learn.policies.network import features_of
from aoi_gym.mdp.checked_policy import as_batch


@dataclass(frozen=True, eq=False)
class SharedNetworkPolicy(LearnedPolicy):
    """Asks the allowed member with the highest output.

    The outputs are logits, and that of idling is 0. The policy idles only if that is likelier than
    asking any member at all: among many members, each one alone may well be less likely.

    The network is given ``features_of`` one member's part of the observation. What tells the
    members apart is the bias of each layer, of which each member has its own.

    Attributes:
        layers: Each layer's weights, shape (in, out), and biases, shape (members, out). There is a
            ReLU between two layers, and the last has one output.
    """

    layers: tuple[tuple[Floats, Floats], ...]

    @property
    def action_count(self) -> int:
        _, biases = self.layers[0]
        return 1 + len(biases)

    @property
    def column_count(self) -> int:
        """The length of an observation."""
        weights, biases = self.layers[0]
        return len(biases) * len(weights) // 2

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        batch = as_batch(observations, self.column_count).astype(np.float32)
        masks = np.ones((len(batch), self.action_count), bool)
        masks &= True if action_masks is None else np.asarray(action_masks, bool)
        rows, members = np.nonzero(masks[:, 1:])
        features = features_of(batch.reshape(len(batch), self.action_count - 1, -1)[rows, members])
        logits = np.full((len(batch), self.action_count - 1), -np.inf, np.float32)
        logits[rows, members] = self.outputs(features, members)[:, 0]
        asks = np.exp(logits.clip(max=1)).sum(axis=1) >= 1
        return asks * (1.0 + logits.argmax(axis=1))

    def outputs(self, features: Floats, members: Ints) -> Floats:
        """Of the last layer, for some members and a row of features for each."""
        hidden = features
        for depth, (weights, biases) in enumerate(self.layers):
            hidden = (np.maximum(hidden, 0) if depth else hidden) @ weights + biases[members]
        return hidden
