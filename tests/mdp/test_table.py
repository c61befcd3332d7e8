"""The solvers and the compiled batch need only a table, with any start and any terminal states."""

import numpy as np
import pytest
from random_models import q_values, random_model

from aoi_gym.mdp.explicit import mdp_of
from aoi_gym.mdp.playing.batch import stream_keys
from aoi_gym.mdp.playing.table_batch import StepTable, TableBatch
from aoi_gym.mdp.solvers.markov import pair_shares_of
from aoi_gym.mdp.solvers.optimum import optimise
from aoi_gym.mdp.solvers.values import discounted_values, relative_values
from aoi_gym.mdp.transition_table import TransitionTable
from aoi_gym.solution import SolverOptions


def table_of(transitions, costs, starts, terminal=()):
    """From a matrix for each action, and costs by state and action."""
    by_pair = np.stack(transitions, axis=1).reshape(costs.size, -1)
    pairs, targets = np.nonzero(by_pair)
    states = np.arange(len(costs))
    return TransitionTable(
        observations=states[:, None].astype(np.float32),
        masks=np.ones(costs.shape, bool),
        starts=np.array(starts, float),
        terminal=np.isin(states, terminal),
        firsts=np.searchsorted(pairs, np.arange(costs.size + 1)).astype(np.int32),
        targets=targets.astype(np.int32),
        probabilities=by_pair[pairs, targets],
        costs=costs.ravel()[pairs].astype(float),
    )


def test_the_average_cost_is_the_mean_over_the_starts():
    # No state leads to another, so the best average cost is the least cost in the first.
    table = table_of([np.eye(3)] * 2, np.array([[9, 9], [2, 1], [5, 7]]), [0, 0.25, 0.75])
    optimum = optimise(mdp_of(None, table), SolverOptions())
    assert optimum.lower_bound <= optimum.cost == pytest.approx(0.25 * 1 + 0.75 * 5)
    assert optimum.shares == pytest.approx(table.starts)


@pytest.mark.parametrize("seed", range(5))
def test_values_are_taken_at_the_start_distribution(seed):
    generator = np.random.default_rng(seed)
    model, starts = random_model(generator, 6, 3), generator.dirichlet(np.ones(6))
    mdp = mdp_of(None, table_of(model.transitions, model.costs, starts))
    best = starts @ q_values(model.transitions, model.costs, 0.9).min(axis=1)

    values = discounted_values(mdp, 0.9, SolverOptions())
    assert values.bounds == pytest.approx((best, best))
    pair_shares = pair_shares_of(mdp, np.eye(3)[values.actions], 0.9)
    assert 10 * (pair_shares * mdp.costs).sum() == pytest.approx(best)
    relative = relative_values(mdp, SolverOptions()).q_values.min(axis=1)
    assert starts @ relative == pytest.approx(0, abs=1e-12) and relative.any()


def test_copies_draw_their_starts_and_end_in_terminal_states():
    # Each step costs 1 and goes one state on, until the last.
    onwards = np.eye(4)[[1, 2, 3, 3]]
    table = table_of([onwards], np.array([[1], [1], [1], [0]]), [0.2, 0, 0.8, 0], terminal=[3])
    keys = stream_keys(np.random.default_rng(0), 10_000)
    batch = TableBatch(StepTable(table, range(4), range(4)), keys)
    first_starts = batch.numbers.copy()
    assert np.bincount(first_starts) / 10_000 == pytest.approx([0.2, 0, 0.8], abs=0.015)

    returns = batch.step(np.zeros(10_000, int))[1]
    assert batch.ended().tolist() == (first_starts == 2).tolist()
    returns += sum(batch.step(np.zeros(10_000, int))[1] for _ in range(5))
    assert batch.ended().all() and returns.tolist() == (first_starts - 3.0).tolist()
    batch.restart()
    assert np.mean(batch.numbers == first_starts) == pytest.approx(0.68, abs=0.02)
