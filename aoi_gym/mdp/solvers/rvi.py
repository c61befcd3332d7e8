"""Relative value iteration, with bounds.

With (TV)(s) = min over a of C(s, a) + Σ P(s' | s, a) V(s'), any V gives

    min (TV − V)  ≤  the optimal average cost  ≤  max (TV − V).

Each step moves V a share ``damping`` of the way to TV, and subtracts the start state's value.
The whole step never settles in a periodic problem. A shorter step is the same as letting every
state sometimes repeat itself, which changes neither optimum nor policy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.compiling import kernel
from aoi_gym.mdp.explicit import MDP


@dataclass(frozen=True, eq=False)
class Sweep:
    """One step of RVI: the values V, and the two bounds."""

    mdp: MDP
    iteration: int
    values: Floats
    lower_bound: float
    upper_bound: float

    @property
    def q(self) -> Floats:
        """Shape (n, actions): C(s, a) + Σ P(s' | s, a) V(s'), infinite where a is masked."""
        return self.mdp._look_ahead(self.values)

    @property
    def advantage(self) -> Floats:
        """Q(s, 1) − Q(s, 0), and 0 where either is masked."""
        first, second = self.q[:, :2].T
        return np.where(np.isfinite(first + second), second - first, 0)


def sweeps(mdp: MDP, damping: float = 0.9) -> Iterator[Sweep]:
    """The steps of RVI from V = 0, without end."""
    firsts, matrix, costs = mdp._pairs
    # Unsigned indices spare the kernel its test for negative ones.
    indices = [each.astype(np.uint32) for each in (firsts, matrix.indptr, matrix.indices)]
    values: Floats = np.zeros(len(mdp.states))
    for iteration in count(1):
        following = np.empty_like(values)
        lower, upper = _improve(*indices, matrix.data, costs, values, damping, following)
        yield Sweep(mdp, iteration, values, lower, upper)
        values = following


def iterate(mdp: MDP, tolerance: float, max_iterations: int) -> Sweep:
    """The first step whose bounds are within ``tolerance`` of each other."""
    for sweep in islice(sweeps(mdp), max_iterations):
        if sweep.upper_bound - sweep.lower_bound <= tolerance:
            return sweep
    raise not_converged(sweep, "Raise max_iterations or tolerance, or use the default solver.")


def not_converged(sweep: Sweep, fix: str) -> ConvergenceError:
    return ConvergenceError(
        f"RVI has not converged after {sweep.iteration:,} iterations: the optimum is between "
        f"{sweep.lower_bound:.9g} and {sweep.upper_bound:.9g}. {fix}"
    )


@kernel
def _improve(
    first_action: Ints,
    first_outcome: Ints,
    targets: Ints,
    probabilities: Floats,
    costs: Floats,
    values: Floats,
    damping: float,
    following: Floats,
) -> tuple[float, float]:
    """Fill in the next values, and return the least and greatest of TV − V."""
    lower, upper, at_start = np.inf, -np.inf, 0.0
    for state in range(len(values)):
        best = np.inf
        for action in range(first_action[state], first_action[state + 1]):
            worth = costs[action]
            for outcome in range(first_outcome[action], first_outcome[action + 1]):
                worth += probabilities[outcome] * values[targets[outcome]]
            best = min(best, worth)
        change = best - values[state]
        at_start = change if state == 0 else at_start
        following[state] = values[state] + damping * (change - at_start)
        lower, upper = min(lower, change), max(upper, change)
    return lower, upper
