import math
from itertools import islice

import gymnasium as gym
import numpy as np
import pytest
from random_models import q_values, random_model

import aoi_gym
from aoi_gym import InputError, System, evaluate, models, solve
from aoi_gym.teach import iterations

LAKE = aoi_gym.from_gymnasium(gym.make("FrozenLake-v1"))
OBJECTIVES = [{"horizon": math.inf}, {"discount": 0.9, "horizon": math.inf}, {"horizon": 7}]


def corners_grid():
    """Example 4.1 of Sutton and Barto: 4 × 4 cells, of which two corners end the episode."""
    transitions = np.zeros((16, 4, 16))
    for state in range(16):
        for action, move in enumerate([(-1, 0), (1, 0), (0, -1), (0, 1)]):
            row, column = np.clip(np.add(divmod(state, 4), move), 0, 3)
            transitions[state, action, 4 * row + column] = 1
    costs = np.pad(np.ones((14, 4)), [(1, 1), (0, 0)])
    return aoi_gym.from_arrays(transitions, costs=costs, start=3, terminal=[0, 15])


def test_policy_iteration_begins_with_the_books_figure_4_1():
    first, second = iterations(corners_grid(), "policy")
    book = [0, 14, 20, 22, 14, 18, 20, 20, 20, 20, 18, 14, 22, 20, 14, 0]
    assert first.values == pytest.approx(book)
    assert second.values == pytest.approx([0, 1, 2, 3, 1, 2, 3, 2, 2, 3, 2, 1, 3, 2, 1, 0])
    assert (first.number, first.states.tolist()) == (1, list(range(16)))


def test_value_iteration_takes_the_steps_of_a_plain_loop_over_the_envs_table():
    table = gym.make("FrozenLake-v1").unwrapped.P
    returns = np.zeros(16)
    for values, _ in islice(iterations(LAKE, "value", discount=0.9, horizon=math.inf), 12):
        returns = np.array(
            [
                max(sum(p * (r + 0.9 * returns[t]) for p, t, r, _ in rows) for rows in by.values())
                for by in table.values()
            ]
        )
        assert -values == pytest.approx(returns)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*iteration has settled")
@pytest.mark.parametrize("method", ["value", "policy"])
@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
@pytest.mark.parametrize(
    "problem", [LAKE, models.Gambler(goal=16), models.RiverSwim(), System(0.6, 0.5, 2, 12)], ids=str
)
def test_the_last_step_has_the_optimal_values_and_an_optimal_policy(problem, objective, method):
    *_, last = iterations(problem, method, **objective)
    assert last.values == pytest.approx(solve(problem, **objective).values(last.states), abs=1e-4)
    assert evaluate(problem, last.policy, **objective).gap < 1e-7


@pytest.mark.parametrize("method", ["value", "policy"])
@pytest.mark.parametrize("discount", [0.8, None])
@pytest.mark.parametrize("seed", range(3))
def test_random_models_end_where_dense_algebra_does(seed, discount, method):
    model = random_model(np.random.default_rng(seed), states=5, actions=3)
    *_, last = iterations(model, method, discount=discount)
    right = q_values(model.transitions, model.costs, discount or 1)[last.states[:, 0].astype(int)]
    assert last.values == pytest.approx(right.min(axis=1), abs=1e-6)
    assert last.policy(last.states).tolist() == right.argmin(axis=1).tolist()


@pytest.mark.slow
def test_a_system_with_no_cap_gets_a_policy_for_every_age():
    system = System(1, 0.2)
    *_, last = iterations(system)
    assert evaluate(system, last.policy).thresholds == {0: 4}


def test_steps_that_settle_on_another_cost_say_so():
    # To stay costs nothing, and to end costs 1. Policy iteration finds the best policy that ends.
    transitions = np.array([[[1, 0, 0], [0, 1, 0]], *[[[0, 1, 0]] * 2] * 2])
    trap = aoi_gym.from_arrays(transitions, costs=[[0, 1], [0, 0], [0, 0]], terminal=[1, 2])
    with pytest.warns(aoi_gym.AoIWarning, match="settled on a cost of 1, and the optimum is 0"):
        list(iterations(trap, "policy"))


@pytest.mark.parametrize(
    ("problem", "keywords", "words"),
    [
        (LAKE, {"method": "q"}, "'value' or 'policy'"),
        (System(1, 0.5, age_cap=9), {"limits": {"send": 0.1}}, "cannot keep"),
        (System(1, 0.5, information="local"), {}, "information='full'"),
        (aoi_gym.Fleet([System(1, 0.5)] * 2), {}, "cannot be solved"),
    ],
)
def test_what_cannot_be_stepped_through_is_refused_at_the_call(problem, keywords, words):
    with pytest.raises(InputError, match=words):
        iterations(problem, **keywords)
