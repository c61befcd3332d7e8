"""Solves for a Q-network's last layer, by fitted value iteration on the counts of all steps.

A gradient step moves news of a reward back by one step at most, and training has only some hundreds
of them. But with the hidden layer fixed, Q is linear in its units, and a sweep

    Q(s, a) = the least-squares fit to the mean of r − ρ·τ + γ·max Q(s', ·)

is so quick that thousands can be done. Here τ is a step's length in slots, and ρ, the mean reward
per slot, moves until Q stands still. The idea of solving for the last layer is from Levine, Zahavy,
Mankowitz, Tamar and Mannor, "Shallow Updates for Deep Reinforcement Learning" (2017).
"""

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.learn.agents.steps import Totals

# A penalty, worth this many steps, holds the weights near those that training gave.
TRAINED_STEPS = 20
# A second one holds the hidden units' weights near 0. The data choose its strength among these.
SMOOTHINGS = np.geomspace(1e-9, 1e3, 25)
# A step's weight is divided by this power of its target's variance.
NOISE_POWER = 0.5
# No state is worth more than the best target of the actions that were tried this often.
OFTEN = 10


class ValueIteration:
    """The sweeps, on the steps as they are now counted. Action values have shape (actions, rows).

    Args:
        counts: As ``Steps.count_in`` fills them.
        rewards: Each transition's total, scaled and less any charges.
        mean_reward: Where ρ starts.
        ends: Whether the problem ends, so that ρ stays where it is.
    """

    def __init__(
        self, counts: StepCounts, rewards: Floats, mean_reward: float, *, ends: bool
    ) -> None:
        self.mean_reward = mean_reward
        self._counts = counts
        self._rewards = rewards
        self._ends = ends
        self._steps, _, self._slots, self._discounts, _ = Totals.of(counts)
        self._tries = counts.by_action(self._steps)
        self._divisors = np.where(self._tries > 0, self._tries, 1)
        # What each transition counts in the fit.
        self.weights = self._steps

    def solve_table(self, action_values: Floats, sweeps: int) -> Floats:
        """Start from these values, where each row has its own."""
        for _ in range(sweeps):
            targets = self._targets(self._counts.best(action_values))
            action_values = self._moved(
                action_values, np.where(self._tries, targets, action_values)
            )
        return action_values

    def solve_layer(self, units: Floats, trained: Floats, is_hidden: Floats, sweeps: int) -> Floats:
        """The last layer's weights, shape (actions, k).

        Args:
            units: What that layer is given in each row, shape (rows, k).
            trained: Its weights after training.
            is_hidden: 1 for each hidden unit, and 0 for the others, shape (k,).
            sweeps: How many to do.
        """
        counts = self._counts
        layer = trained
        action_values: Floats = layer @ units.T
        values = counts.best(action_values)
        targets = self._targets(values)
        weights = self._noise_weights(units, self._mean_square(values, action_values))
        self.weights = self._steps * (weights / self._divisors)[counts.actions, counts.rows]
        noise = self._mean_square(values, targets)
        by_action = zip(weights, targets, noise, self._tries.sum(axis=1), strict=True)
        inverses = np.array([_smoothed_inverse(units, is_hidden, *each) for each in by_action])

        is_tried, is_known = self._tries > 0, self._tries >= min(OFTEN, self._tries.max())
        for _ in range(sweeps):
            # Past the edge of the data a fit may be far too high, and would then feed on itself.
            bounds = targets[is_tried].min(), targets[is_known].max()
            targets = self._targets(counts.best(action_values).clip(*bounds))
            sums = (weights * targets) @ units + TRAINED_STEPS * trained
            layer = (inverses @ sums[..., None])[..., 0]
            action_values = self._moved(action_values, layer @ units.T)
        return layer

    def _transition_targets(self, values: Floats) -> Floats:
        next_values = self._discounts * values[self._counts.next_rows]
        return self._rewards - self.mean_reward * self._slots + next_values

    def _targets(self, values: Floats) -> Floats:
        return self._counts.by_action(self._transition_targets(values)) / self._divisors

    def _moved(self, action_values: Floats, fitted: Floats) -> Floats:
        """Only part of each change is made, so that a periodic problem settles too."""
        change = 0.9 * (fitted - action_values)
        if not self._ends:
            self.mean_reward += 0.5 * np.vdot(self._tries, change) / self._slots.sum()
        return action_values + change

    def _mean_square(self, values: Floats, centres: Floats) -> Floats:
        """Of the targets about their centres, for each action and row."""
        counts = self._counts
        targets = self._transition_targets(values) / self._steps
        deviations = targets - centres[counts.actions, counts.rows]
        return counts.by_action(self._steps * deviations**2) / self._divisors

    def _noise_weights(self, units: Floats, squares: Floats) -> Floats:
        """The tries, weighted down where targets are noisy, as they are where values are steep.

        The noise is fitted by its logarithm. Each row's own would favour the rows that were lucky.
        """
        tries = self._tries
        typical = np.exp(np.vdot(tries, np.log(squares + 1e-12)) / tries.sum())
        least, most = 0.03, 3000
        logarithms = np.log(squares / typical + least)
        ridge = TRAINED_STEPS * np.eye(units.shape[1])
        matrices = np.array([_gram_matrix(units, each) + ridge for each in tries])
        fits = np.linalg.solve(matrices, ((tries * logarithms) @ units)[..., None])[..., 0]
        weights = tries * np.exp(-NOISE_POWER * (fits @ units.T).clip(*np.log([least, most])))
        return weights * (tries.sum() / weights.sum())


def _gram_matrix(units: Floats, weights: Floats) -> Floats:
    weighted = units[weights > 0] * np.sqrt(weights[weights > 0, None])
    return weighted.T @ weighted


def _smoothed_inverse(
    units: Floats, is_hidden: Floats, weights: Floats, targets: Floats, noise: Floats, steps: float
) -> Floats:
    """The inverse matrix of one action's least squares, with the likeliest of the smoothings.

    That is the one with the highest marginal likelihood, as in Bayesian ridge regression. Where a
    straight line explains the targets, it holds the hidden units back, so that many rows pool their
    steps. Where it does not, it lets them bend.
    """
    total = weights.sum()
    if not total:
        return np.eye(len(is_hidden)) / TRAINED_STEPS
    gram = _gram_matrix(units, weights)
    # The prior of the other weights is this much wider.
    widths = np.where(is_hidden, 1, 100)
    eigenvalues, vectors = np.linalg.eigh(gram * np.outer(widths, widths) / total)
    eigenvalues = eigenvalues.clip(0)
    projections = (widths * ((weights * targets) @ units) / total) @ vectors
    explained = (projections**2 / (eigenvalues + SMOOTHINGS[:, None])).sum(axis=1)
    square = weights @ targets**2 / total
    residuals = np.maximum(square - explained, 1e-12 * square) + weights @ noise / total + 1e-300
    complexities = np.log1p(eigenvalues / SMOOTHINGS[:, None]).sum(axis=1)
    smoothing = SMOOTHINGS[np.argmin(steps * np.log(residuals) + complexities)]
    return np.linalg.inv(gram + np.diag(total * smoothing / widths**2 + TRAINED_STEPS))
