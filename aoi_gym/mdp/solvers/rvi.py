"""Relative value iteration (RVI), with bounds.

With (TV)(s) = min over a of C(s, a) + Σ P(s' | s, a) V(s'), any V gives

    min (TV − V)  ≤  the optimal average cost  ≤  max (TV − V).

Each step moves V a share ``damping`` of the way to TV, and subtracts the change in one reference
state, whose value so stays 0. The whole step never settles in a periodic problem. A shorter step
is the same as letting every state sometimes repeat itself, which changes neither the optimum nor
the policy.

Where V is huge, as at a high age under an exponential cost, its rounding error alone would keep
the bounds apart. A ``margin`` m cures that: each state's cost is lowered by 2·m·|V(s)|, so that
TV − V settles safely above the optimum there. States with huge values are rare in the long run, so
the optimum hardly moves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from aoi_gym.arrays import Floats, Ints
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
        return self.mdp._q_values(self.values)

    @property
    def advantage(self) -> Floats:
        """Q(s, 1) − Q(s, 0), and 0 where either is masked."""
        first, second = self.q[:, :2].T
        return np.where(np.isfinite(first + second), second - first, 0)


def sweeps(
    mdp: MDP,
    damping: float = 0.9,
    *,
    margin: float = 0.0,
    reference: int = 0,
    after: Sweep | None = None,
) -> Iterator[Sweep]:
    """The steps of RVI, without end.

    Args:
        mdp: The problem.
        damping: The share of the way that a step goes.
        margin: As above. With a margin, a sweep's bounds serve only to tell when to stop.
        reference: The state whose value is 0.
        after: A sweep to go on from. By default V starts at 0.
    """
    pairs = mdp._pairs
    matrix = pairs.transitions
    # Unsigned indices spare the kernel its test for negative ones.
    indices = [array.astype(np.uint32) for array in (pairs.firsts, matrix.indptr, matrix.indices)]
    problem = *indices, matrix.data, pairs.costs
    values = after.values - after.values[reference] if after else np.zeros(len(mdp.states))
    for iteration in count(after.iteration + 1 if after else 1):
        next_values = np.empty_like(values)
        lower, upper = _sweep(*problem, values, damping, margin, reference, next_values)
        yield Sweep(mdp, iteration, values, lower, upper)
        values = next_values


@kernel
def _sweep(
    first_pairs: Ints,
    first_outcomes: Ints,
    targets: Ints,
    probabilities: Floats,
    costs: Floats,
    values: Floats,
    damping: float,
    margin: float,
    reference: int,
    next_values: Floats,
) -> tuple[float, float]:
    """Fill in the next values, and return the least and greatest of TV − V."""
    lower = np.inf
    upper = -np.inf
    # Pairs and outcomes are stored in order, so these two run through them once. The inner loops
    # are very short, and as ``for`` loops they take a quarter longer.
    pair = outcome = np.uint64(0)
    one = np.uint64(1)
    for state in range(len(values)):
        best = np.inf
        end_of_pairs = first_pairs[state + 1]
        while pair < end_of_pairs:
            q_value = costs[pair]
            end_of_outcomes = first_outcomes[pair + one]
            while outcome < end_of_outcomes:
                q_value += probabilities[outcome] * values[targets[outcome]]
                outcome += one
            best = min(best, q_value)
            pair += one
        slack = margin * abs(values[state])
        change = best - values[state] - 2 * slack
        next_values[state] = change
        lower = min(lower, change + slack)
        upper = max(upper, change - slack)

    reference_change = next_values[reference]
    for state in range(len(values)):
        next_values[state] = values[state] + damping * (next_values[state] - reference_change)
    return lower, upper
