"""A trained network as NumPy arrays, so that it loads without torch and without pickle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.learn.policies.base import LearnedPolicy, best_allowed
from aoi_gym.mdp.checked_policy import as_batch

ACTIVATIONS: dict[str, Callable[[Floats], Floats]] = {
    "tanh": np.tanh,
    "relu": lambda inputs: np.maximum(inputs, 0),
}
# As in Stable-Baselines3's VecNormalize.
_MOST_DEVIATIONS = 10


def signed_log(values: Floats) -> Floats:
    """log(1 + x), mirrored for negative x."""
    return np.copysign(np.log1p(np.abs(values)), values)


def features_of(observations: Floats) -> Floats:
    """Each entry and then each entry's logarithm, shape (n, 2d).

    A state's value is nearly linear in the age, while thresholds lie at low ages, which the
    logarithm spreads out.
    """
    return np.hstack([observations, signed_log(observations)])


@dataclass(frozen=True, eq=False)
class Scaling:
    """Standardises features, and clips those that lie over 10 deviations from their mean.

    Attributes:
        mean: Of each feature.
        std: Its standard deviation.
    """

    mean: Floats
    std: Floats

    def __call__(self, features: Floats) -> Floats:
        return np.clip((features - self.mean) / self.std, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)


@dataclass(frozen=True, eq=False)
class NetworkPolicy(LearnedPolicy):
    """Takes the allowed action with the highest output of a network of ``features_of``.

    Attributes:
        layers: The weights, shape (in, out), and biases of each layer. The last layer has an
            output for each action.
        activation: A key of ``ACTIVATIONS``.
        unfamiliar_age: Action 1 is taken once column 0 reaches this, as in files of version 1.
        scaling: What is done to the features before the first layer, if anything.
    """

    layers: tuple[tuple[Floats, Floats], ...]
    activation: str
    unfamiliar_age: float = np.inf
    scaling: Scaling | None = None

    @property
    def action_count(self) -> int:
        last_weights, _ = self.layers[-1]
        return last_weights.shape[1]

    @property
    def column_count(self) -> int:
        """The length of an observation."""
        first_weights, _ = self.layers[0]
        return len(first_weights) // 2

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        batch = as_batch(observations, self.column_count)
        outputs = self.outputs(batch)
        outputs[batch[:, 0] >= np.float64(self.unfamiliar_age), 1] = np.inf
        return best_allowed(outputs, action_masks)

    def outputs(self, batch: Floats) -> Floats:
        """Of the last layer, shape (n, outputs)."""
        features = features_of(batch.astype(np.float64))
        if self.scaling:
            features = self.scaling(features)
        return self._outputs(features @ self.layers[0][0])

    def outputs_for_labels(self) -> Floats:
        """The outputs of these layers for each one-hot input, shape (inputs, actions)."""
        return self._outputs(self.layers[0][0])

    def _outputs(self, weighted_inputs: Floats) -> Floats:
        outputs = weighted_inputs + self.layers[0][1]
        for weights, biases in self.layers[1:]:
            outputs = ACTIVATIONS[self.activation](outputs) @ weights + biases
        return outputs
