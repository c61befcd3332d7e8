"""Howard's policy iteration, for any finite MDP: the best cost may depend on the start.

A policy with chain P and costs c has a gain g and a bias h in each state:

    g = P g        h = c − g + P h        h = 0 in the first state of each closed class.

An action is better if it leads to a lower gain, or to the same gain and a lower bias. The method
is that of Puterman, "Markov Decision Processes" (1994), for multichain models.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import ConvergenceError
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.solvers.markov import closed_classes

_MAX_ITERATIONS = 500


class Improved(NamedTuple):
    """``regrets`` is by state and action, and infinite where an action raises the gain."""

    actions: Ints
    gains: Floats
    regrets: Floats
    iterations: int


def improve(mdp: MDP, actions: Ints) -> Improved:
    """Improve a deterministic policy until it is optimal from every state."""
    states, scale = np.arange(len(actions)), np.abs(mdp.costs).max()
    for iteration in range(1, _MAX_ITERATIONS + 1):
        chain = mdp._chain(np.eye(mdp.masks.shape[1])[actions])
        gains, biases = _gains_and_biases(chain, mdp.costs[states, actions])
        ahead = mdp._look_ahead(gains - gains[0], costs=False)
        keeps_gain = ahead <= ahead.min(axis=1, keepdims=True) + 1e-11 * scale
        q = np.where(keeps_gain, mdp._look_ahead(biases), np.inf)
        regrets = q - q.min(axis=1, keepdims=True)
        # The gain comes first: mixing the two kinds of change could go round in a circle.
        worse = ~keeps_gain[states, actions]
        if not worse.any():
            worse = regrets[states, actions] > 1e-11 * scale + 1e-13 * np.abs(biases).max()
        if not worse.any():
            return Improved(actions, gains, regrets, iteration)
        actions = np.where(worse, q.argmin(axis=1), actions)
    raise ConvergenceError(
        f"Policy iteration has not converged after {_MAX_ITERATIONS} steps: some probabilities "
        "may be too small beside the others. Round them to 0, or raise them."
    )


def _gains_and_biases(chain: sparse.csr_array, costs: Floats) -> tuple[Floats, Floats]:
    # Adding up the ways out, and not taking 1 − P(stay), keeps a rare exit accurate.
    moves = sparse.csr_array(chain - sparse.diags_array(chain.diagonal()))
    balance = sparse.csr_array(sparse.diags_array(moves.sum(axis=1)) - moves)
    label = closed_classes(chain)
    closed, passing = np.flatnonzero(label >= 0), np.flatnonzero(label < 0)
    gains, biases = np.zeros(len(costs)), np.zeros(len(costs))

    # Each class's gain takes the place, among the unknowns, of the bias that is 0.
    _, anchors, member = np.unique(label[closed], return_index=True, return_inverse=True)
    kept, rows = np.ones(len(closed)), np.arange(len(closed))
    kept[anchors] = 0
    matrix = balance[closed][:, closed] @ sparse.diags_array(kept)
    matrix += sparse.csr_array((np.ones(len(rows)), (rows, anchors[member])), shape=matrix.shape)
    try:
        found = splu(matrix.tocsc()).solve(costs[closed])
        solve = splu(balance[passing][:, passing].tocsc()).solve if passing.size else None
    except RuntimeError:
        raise ConvergenceError(
            "Policy iteration met a chain that takes too long to settle for floating point: "
            "round the smallest probabilities to 0, or raise them."
        ) from None
    gains[closed], biases[closed] = found[anchors[member]], found * kept
    if solve:
        least = gains[closed].min()
        gains[passing] = least + solve(chain[passing][:, closed] @ (gains[closed] - least))
        biases[passing] = solve(costs[passing] - gains[passing] + chain[passing] @ biases)
    return gains, biases
