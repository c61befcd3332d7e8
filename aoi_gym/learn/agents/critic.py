"""Critics that are solved for, where PPO's own is fitted by gradient steps.

A step from s to s' takes τ slots and earns r. Its temporal-difference (TD) error is

    δ = r − ρ·τ + γ·V(s') − V(s),

where ρ is the mean reward per slot. V is a weighted sum of fixed basis functions. The weights and
ρ are those at which δ has mean 0 and is uncorrelated with each basis function at s. That is
least-squares temporal difference learning (LSTD), and it takes one linear system.

With a discount, γ differs from step to step, and ρ stands for the constant part of V.
"""

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Floats, padded
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.learn.agents.steps import Steps, Totals
from aoi_gym.mdp.lookup import as_keys
from aoi_gym.mdp.row_index import RowIndex

# The basis is the features themselves, and this many ReLU units with random weights.
RANDOM_UNITS = 128
# The ridge penalty is worth this many steps, and this share of the steps that are kept.
RIDGE_STEPS = 10
RIDGE_SHARE = 1e-5
# A table is swept this often after each rollout.
SWEEPS = 30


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

    def learn(self, steps: Steps, weights: Floats, keep: float) -> Floats:
        """Add a rollout, solve again, and return each step's δ.

        Args:
            steps: With features as their observations.
            weights: What each step counts.
            keep: The weight that is left to earlier rollouts, whose policies were different.
        """
        # The basis is computed once for each distinct observation, which saves most of the time.
        index = RowIndex(steps.observations.shape[1], 2 * len(weights))
        rows = index.add(as_keys(steps.observations))
        next_rows = index.add(as_keys(steps.next_observations))

        def by_row(amounts: Floats | float) -> Floats:
            return np.bincount(rows, weights * amounts, index.count).astype(np.float32)

        visits = by_row(1)
        basis = self._basis(index.rows.view(np.float32), visits)
        discounts = (weights * steps.discounts).astype(np.float32)
        moves = sparse.csr_array((discounts, (rows, next_rows)), (index.count, index.count))
        # A row's sum of δ is r − slopes · unknowns. ρ takes the place of the basis's constant.
        slopes = visits[:, None] * basis - moves @ basis
        slopes[:, -1] = by_row(steps.slots)

        self._matrix = keep * self._matrix + basis.T @ slopes
        self._vector = keep * self._vector + by_row(steps.rewards) @ basis
        self._steps = keep * self._steps + weights.sum()
        ridge = np.full(len(self._vector), RIDGE_STEPS + RIDGE_SHARE * self._steps)
        ridge[-1] = 1e-9
        unknowns = np.linalg.solve(self._matrix + np.diag(ridge), self._vector)
        values = basis[:, :-1] @ unknowns[:-1].astype(np.float32)
        return _errors(steps, unknowns[-1], values[rows], values[next_rows])

    def _basis(self, features: Floats, visits: Floats) -> Floats:
        """The basis functions, less their mean in the first rollout, and then a constant."""
        units = np.maximum(features @ self._unit_weights + self._unit_biases, 0)
        basis = np.hstack([features, units, np.ones_like(features[:, :1])])
        if self._basis_mean is None:
            self._basis_mean = np.append(visits @ basis[:, :-1] / visits.sum(), np.float32(0))
        basis -= self._basis_mean
        return basis


class TableCritic:
    """The same for labels, each of which has its own value. Its equations are solved by sweeps.

    Args:
        counts: Empty ones, for the steps.
        ends: Whether the problem ends, so that ρ stays 0.
    """

    def __init__(self, counts: StepCounts, *, ends: bool) -> None:
        self._counts = counts
        self._ends = ends
        self._values = np.zeros(0)
        self._mean_reward = 0.0

    def learn(self, steps: Steps, weights: Floats, keep: float) -> Floats:
        """As ``LeastSquaresCritic.learn``."""
        counts = self._counts
        counts.totals *= keep
        steps.count_in(counts, weights)
        tries, rewards, slots, discounts, _ = Totals.of(counts)
        values = self._values = padded(self._values, len(counts.masks))
        # With one step more, a row that has had next to none keeps its value.
        visits = np.bincount(counts.rows, tries, len(values)) + 1
        for _ in range(SWEEPS):
            targets = rewards - self._mean_reward * slots + discounts * values[counts.next_rows]
            errors = np.bincount(counts.rows, targets - tries * values[counts.rows], len(values))
            # Only part of each change is made, so that a periodic problem settles too.
            values += 0.9 * errors / visits
            if not self._ends:
                self._mean_reward += 0.5 * errors.sum() / slots.sum()
        rows, next_rows = map(counts.rows_of, (steps.observations, steps.next_observations))
        return _errors(steps, self._mean_reward, values[rows], values[next_rows])


def _errors(steps: Steps, mean_reward: float, values: Floats, next_values: Floats) -> Floats:
    return steps.rewards - mean_reward * steps.slots + steps.discounts * next_values - values
