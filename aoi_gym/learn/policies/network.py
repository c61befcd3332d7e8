"""A trained network as NumPy arrays, so that it loads without torch and without pickle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Bools, Floats
from aoi_gym.mdp.checked_policy import as_batch

ACTIVATIONS: dict[str, Callable[[Floats], Floats]] = {
    "tanh": np.tanh,
    "relu": lambda signal: np.maximum(signal, 0),
}


def signed_log(values: Floats) -> Floats:
    """log(1 + x), mirrored for negative x."""
    return np.copysign(np.log1p(np.abs(values)), values)


def expand(observations: Floats) -> Floats:
    """Each entry and its logarithm: values are near linear in age, and thresholds are low."""
    return np.hstack([observations, signed_log(observations)])


@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """Takes the allowed action that a network of ``expand(observation)`` rates highest.

    Attributes:
        layers: The weights, shape (in, out), and biases of each layer. The last rates each action.
        activation: A key of ``ACTIVATIONS``.
        unfamiliar_age: Action 1 is taken once column 0 reaches this, as in files of version 1.
    """

    layers: tuple[tuple[Floats, Floats], ...]
    activation: str
    unfamiliar_age: float = np.inf

    def __call__(self, observations: Floats, action_masks: Bools | None = None) -> Floats:
        batch = as_batch(observations, len(self.layers[0][0]) // 2).astype(np.float64)
        signal = expand(batch)
        for weights, biases in self.layers[:-1]:
            signal = ACTIVATIONS[self.activation](signal @ weights + biases)
        ratings = signal @ self.layers[-1][0] + self.layers[-1][1]
        ratings[batch[:, 0] >= self.unfamiliar_age, 1] = np.inf
        return best_allowed(ratings, action_masks)


def best_allowed(ratings: Floats, masks: Bools | None) -> Floats:
    """The allowed action that each row rates highest. A tie goes to the later one, such as send."""
    if masks is not None:
        ratings = np.where(masks, ratings, -np.inf)
    return ratings.shape[1] - 1.0 - ratings[:, ::-1].argmax(axis=1)
