"""Relative value iteration, the paper's Algorithm 1, with bounds.

With (TV)(s) = min over a of C(s, a) + Σ P(s' | s, a) V(s'), any V gives

    min (TV − V)  ≤  the optimal average cost  ≤  max (TV − V).

Each step moves V a share ``damping`` of the way to TV, and subtracts the start state's value.
The paper takes the whole step, which never settles in a periodic system. A shorter step is the
same as letting every state sometimes repeat itself, which changes neither optimum nor policy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import ConvergenceError
from aoi_gym.two_way.explicit import MDP


@dataclass(frozen=True, eq=False)
class Sweep:
    """One step of RVI: the values V, Q(send) − Q(idle) in each state, and the two bounds."""

    iteration: int
    values: Floats
    advantage: Floats
    lower_bound: float
    upper_bound: float


def sweeps(mdp: MDP, damping: float = 0.9) -> Iterator[Sweep]:
    """The steps of RVI from V = 0, without end."""
    idle, idle_cost = mdp.transitions[0], mdp.costs[:, 0].copy()
    # Most states allow no send, so only the others are compared.
    choices = np.flatnonzero(mdp.masks[:, 1])
    send, send_cost = mdp.transitions[1][choices], mdp.costs[choices, 1]
    values: Floats = np.zeros(len(mdp.states))
    iteration = 0
    while True:
        iteration += 1
        best = idle_cost + idle @ values
        advantage = np.zeros_like(values)
        advantage[choices] = difference = send_cost + send @ values - best[choices]
        best[choices] += np.minimum(difference, 0)
        change = best - values
        yield Sweep(iteration, values, advantage, float(change.min()), float(change.max()))
        values = values + damping * (change - change[0])


def iterate(mdp: MDP, tolerance: float, max_iterations: int) -> Sweep:
    """The first step whose bounds are within ``tolerance`` of each other."""
    for sweep in islice(sweeps(mdp), max_iterations):
        if sweep.upper_bound - sweep.lower_bound <= tolerance:
            return sweep
    raise ConvergenceError(
        f"RVI has not converged after {max_iterations:,} iterations: the optimum is between "
        f"{sweep.lower_bound:.9g} and {sweep.upper_bound:.9g}. Raise max_iterations or tolerance, "
        "or use the default solver."
    )
