"""A trained network as NumPy arrays, so that it loads without torch and without pickle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.mdp.calling import as_batch

ACTIVATIONS: dict[str, Callable[[Floats], Floats]] = {
    "tanh": np.tanh,
    "relu": lambda signal: np.maximum(signal, 0),
}


def expand(observations: Floats) -> Floats:
    """Each entry and its logarithm: values are near linear in age, and thresholds are low."""
    return np.hstack([observations, np.log1p(observations)])


@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """Sends where a network of ``expand(observation)`` rates sending at least as high.

    Attributes:
        layers: The weights, shape (in, out), and the biases of each layer. The last has 2 outputs.
        activation: A key of ``ACTIVATIONS``.
        unfamiliar_age: The policy sends from this age on, where training gave too few examples.
    """

    layers: tuple[tuple[Floats, Floats], ...]
    activation: str
    unfamiliar_age: float = np.inf

    def __call__(self, observations: Floats) -> Floats:
        batch = as_batch(observations, len(self.layers[0][0]) // 2).astype(np.float64)
        signal = expand(batch)
        for weights, biases in self.layers[:-1]:
            signal = ACTIVATIONS[self.activation](signal @ weights + biases)
        idle, send = (signal @ self.layers[-1][0] + self.layers[-1][1]).T
        return ((send >= idle) | (batch[:, 0] >= self.unfamiliar_age)).astype(float)
