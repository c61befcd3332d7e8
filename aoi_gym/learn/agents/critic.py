"""A critic that is solved by least squares, where PPO's own is fitted by gradient steps.

A step from s to s' takes τ slots and earns r. Its temporal-difference error is

    δ = r − ρ·τ + γ·V(s') − V(s),

where ρ is the mean reward per slot. V is a weighted sum of fixed basis functions. The weights and
ρ are those at which δ has mean 0 and is uncorrelated with each basis function at s. That is
least-squares temporal difference learning (LSTD), and it takes one linear system.

With a task's discount, γ differs from step to step, and ρ stands for the constant part of V.
"""

import numpy as np

from aoi_gym.arrays import Floats

# γ for the average cost.
DISCOUNT = 0.999
# The basis is the features themselves, and this many ReLU units with random weights.
RANDOM_UNITS = 128
# The ridge penalty is worth this many steps, and this share of the steps that are kept.
RIDGE_STEPS = 10
RIDGE_SHARE = 1e-5


class LeastSquaresCritic:
    """Learns each state's relative value from rollouts, and gives their TD errors.

    Args:
        feature_count: The length of a state's features, which should be standardised.
        seed: For the random basis functions.
    """

    def __init__(self, feature_count: int, seed: int) -> None:
        generator = np.random.default_rng([seed, 4])
        weights = generator.normal(size=(feature_count, RANDOM_UNITS))
        self._unit_weights = (weights / np.linalg.norm(weights, axis=0)).astype(np.float32)
        self._unit_biases = generator.normal(size=RANDOM_UNITS).astype(np.float32)
        self._basis_mean: Floats | None = None

        # The equations, summed over steps. The last unknown is ρ.
        unknowns = feature_count + RANDOM_UNITS + 1
        self._matrix = np.zeros((unknowns, unknowns))
        self._vector = np.zeros(unknowns)
        self._steps = 0.0

    def learn(
        self, features: Floats, rewards: Floats, slots: Floats, discounts: Floats, keep: float
    ) -> Floats:
        """Add a rollout of T steps of n copies, solve again, and return its TD errors.

        Args:
            features: Before each step and after the last, shape (T + 1, n, feature_count).
            rewards: Of each step, not centred, shape (T, n).
            slots: Each step's length, shape (T, n).
            discounts: Each step's γ, shape (T, n).
            keep: The weight that is left to earlier rollouts, whose policies were different.

        Returns:
            Each step's δ, shape (T, n).
        """
        basis = self._basis(features)
        before = basis[:-1].reshape(rewards.size, -1)
        after = basis[1:].reshape(rewards.size, -1)
        # δ = r − slopes · unknowns. The basis ends in a constant, whose place ρ takes.
        slopes = -discounts.reshape(-1, 1).astype(np.float32) * after
        slopes += before
        slopes[:, -1] = slots.ravel()

        self._matrix = keep * self._matrix + before.T @ slopes
        self._vector = keep * self._vector + before.T @ rewards.ravel().astype(np.float32)
        self._steps = keep * self._steps + rewards.size
        ridge = np.full(len(self._vector), RIDGE_STEPS + RIDGE_SHARE * self._steps)
        ridge[-1] = 1e-9
        unknowns = np.linalg.solve(self._matrix + np.diag(ridge), self._vector)
        return rewards - (slopes @ unknowns.astype(np.float32)).reshape(rewards.shape)

    def _basis(self, features: Floats) -> Floats:
        """The basis functions, less their mean in the first rollout, and then a constant."""
        # These arrays are large, so working in place saves much time.
        units = features @ self._unit_weights
        units += self._unit_biases
        np.maximum(units, 0, out=units)
        basis = np.concatenate([features, units, np.ones_like(features[..., :1])], axis=-1)
        if self._basis_mean is None:
            self._basis_mean = basis.mean(axis=(0, 1))
            self._basis_mean[-1] = 0
        basis -= self._basis_mean
        return basis
