"""The optimum of an explicit MDP: by RVI, and by policy iteration where that does not settle."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers import rvi

# Policy iteration factorises a matrix, which may fill in.
MAX_FACTORED_STATES = 50_000
_PATIENCE = 2000
_MAX_WORK = 2e10


class Optimum(NamedTuple):
    """An optimal action for each state, and the regret of every action.

    ``one_gain`` is false if the best cost depends on the start. The bounds are the start's.
    """

    actions: Ints
    regrets: Floats
    bounds: tuple[float, float]
    one_gain: bool
    method: str
    iterations: int


def optimise(mdp: MDP, tolerance: float, max_iterations: int, *, rvi_only: bool) -> Optimum:
    # In small units of cost, every policy would be within the tolerance.
    tolerance *= min(1.0, float(np.ptp(mdp.costs))) or 1.0
    can_factor = not rvi_only and len(mdp.states) <= MAX_FACTORED_STATES
    work = mdp._pairs.transitions.nnz + 4 * len(mdp.states)
    most = min(max_iterations, _PATIENCE if can_factor else int(_MAX_WORK / work))
    for sweep in islice(rvi.sweeps(mdp), most):
        if sweep.upper_bound - sweep.lower_bound <= tolerance:
            q = sweep.q
            regrets = q - q.min(axis=1, keepdims=True)
            # Actions within the tolerance tie, and the first is taken.
            regrets[regrets <= tolerance] = 0
            bounds = sweep.lower_bound, sweep.upper_bound
            return Optimum(regrets.argmin(axis=1), regrets, bounds, True, "rvi", sweep.iteration)
    if not can_factor or max_iterations <= _PATIENCE:
        raise rvi.not_converged(
            sweep,
            "The best cost may depend on the start state, or the model may settle slowly. Raise "
            f"max_iterations or tolerance, or use the default method, with at most "
            f"{MAX_FACTORED_STATES:,} states.",
        )
    from aoi_gym.mdp.solvers.policy_iteration import improve

    actions, gains, regrets, iterations = improve(mdp, sweep.q.argmin(axis=1))
    gain, slack = float(gains[0]), float(regrets[np.arange(len(actions)), actions].max())
    one_gain = bool(np.ptp(gains) <= 1e-9 * np.abs(mdp.costs).max())
    return Optimum(actions, regrets, (gain - slack, gain), one_gain, "policy iteration", iterations)
