"""An evaluated policy's own values and state distribution, and the optimum's tied actions."""

import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from textbook import Gambler

import aoi_gym
from aoi_gym import AoIWarning, InputError, System, evaluate, from_arrays, policies, regret, solve

pytestmark = pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")

OBJECTIVES = {
    "average": {},
    "discount": {"discount": 0.9},
    "horizon": {"horizon": 7},
    "both": {"horizon": 7, "discount": 0.8},
    "total": {},
    "total with a discount": {"discount": 0.9},
    "limits": {"limits": {"action_1": 0.2}},
}


def random_case(seed, ends):
    """A model as arrays, and a policy that leaves some actions out. The last state may end it."""
    generator = np.random.default_rng(seed)
    size, actions = generator.integers(4, 8), 3
    shape = size, actions, size
    transitions = generator.random(shape) * (generator.random(shape) < 0.5)
    transitions[:, :, -1] += 0.05
    transitions /= transitions.sum(axis=2, keepdims=True)
    costs = generator.normal(size=(size, actions)) - [0, 1, 0]
    allowed = generator.random((size, actions)) < [1, 0.9, 0.7]
    start = np.append(generator.dirichlet(np.ones(size - 1)), 0)
    model = from_arrays(
        transitions,
        costs=costs,
        allowed=allowed,
        start=start,
        terminal=[size - 1] if ends else None,
    )
    # One table for each number of steps left.
    weights = generator.random((8, size, actions))
    weights *= allowed * (generator.random(weights.shape) < [1, 0.7, 0.7])
    return model, transitions, costs, allowed, start, weights / weights.sum(axis=2, keepdims=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_values_obey_bellmans_equation_and_regret_explains_the_gap(name):
    keywords, ends = OBJECTIVES[name], name.startswith("total")
    discount, horizon = keywords.get("discount", 1), keywords.get("horizon")
    for seed in range(6):
        model, transitions, costs, allowed, start, tables = random_case(seed, ends)
        states = np.arange(len(start) - ends)
        if horizon:
            result = evaluate(model, lambda s, steps_left, t=tables: t[steps_left][s], **keywords)
        else:
            result = evaluate(model, lambda s, t=tables: t[0][s], **keywords)
        best = solve(model, **keywords)
        price = best.prices.get("action_1", 0)
        priced_costs = costs + np.array([0, price, 0])
        is_average = name in ("average", "limits")
        gain = result.cost + price * result.usage.get("action_1", 0) if is_average else 0

        explained = total_weight = 0
        for steps_left in range(1, horizon + 1) if horizon else [None]:
            probabilities = tables[steps_left or 0]
            following = np.zeros(len(start))
            if steps_left != 1:
                following[states] = result.values(states, steps_left and steps_left - 1)
            expected = np.where(
                allowed, priced_costs - gain + discount * transitions @ following, np.inf
            )
            q_values = result.q_values(states, steps_left)
            assert q_values == pytest.approx(expected[states], abs=1e-6)
            means = (probabilities[states] * np.where(allowed[states], q_values, 0)).sum(axis=1)
            assert result.values(states, steps_left) == pytest.approx(means, abs=1e-9)

            met, weights = result.state_distribution(steps_left)
            total_weight += weights.sum()
            for action in range(3):
                shares = weights * probabilities[met, action]
                taken = met[shares > 0]
                actions = np.full(len(taken), action)
                regrets = regret(model, taken, actions, steps_left=steps_left, **keywords)
                explained += shares[shares > 0] @ regrets

        assert total_weight == pytest.approx(1) == result.state_distribution().weights.sum()
        # The expected number of steps, each with its discount, turns a mean into a sum.
        if ends:
            chain = np.einsum("sa,sat->st", tables[0], transitions)[:-1, :-1]
            steps = np.linalg.solve(np.eye(len(chain)) - discount * chain.T, start[:-1]).sum()
        else:
            steps = 1 if is_average else sum(discount**t for t in range(horizon or 1000))
        distance = result.cost - best.cost + price * (result.usage.get("action_1", 0) - 0.2)
        assert steps * explained == pytest.approx(distance, abs=1e-5)
        if not is_average:
            assert start[states] @ result.values(states) == pytest.approx(result.cost)


@pytest.mark.parametrize("age_cap", [30, None])
@pytest.mark.parametrize("keywords", [{}, {"discount": 0.9}, {"horizon": 12}], ids=str)
def test_the_optimal_policy_has_the_optimums_values_in_a_system(age_cap, keywords):
    system = System(0.7, 0.4, age_cap=age_cap)
    best = solve(system, **keywords)
    observations = [[1, 0, 0, 0], [6, 0, 0, 0], [9, 1, 0, 0], [20, 0, 1, 3]]
    result = evaluate(system, best.policy, **keywords)
    assert result.q_values(observations) == pytest.approx(best.q_values(observations), abs=1e-4)


def test_a_systems_distribution_has_its_mean_age_and_request_rate():
    system = System(0.4, 0.4)
    result = evaluate(system, policies.wait_1(system, 5))
    observations, weights = result.state_distribution()
    assert weights @ observations[:, 0] == pytest.approx(result.average_age)
    sends = (observations[:, 0] >= 5) & ~observations[:, 1:3].any(axis=1)
    assert weights @ sends == pytest.approx(result.request_rate)


def test_all_ties_are_optimal():
    optimal = solve(Gambler(heads=0.4)).optimal_actions([[51], [64]])
    assert [(np.flatnonzero(row) + 1).tolist() for row in optimal] == [[1, 49], [11, 14, 36]]
    limited = solve(System(0.4, 0.4), limits={"send": 0.1})
    ages = [[6, 0, 0, 0], [7, 0, 0, 0], [8, 0, 0, 0], [8, 1, 0, 0]]
    assert limited.optimal_actions(ages).astype(int).tolist() == [[1, 0], [1, 1], [0, 1], [1, 0]]


def test_a_policy_that_never_ends_has_infinite_values_and_stays_where_it_is():
    result = evaluate(gym.make("CliffWalking-v1"), lambda states: 0 * states + 2)
    assert result.values([36, 35]).tolist() == [math.inf, 1]
    states, weights = result.state_distribution()
    assert (states.tolist(), weights.tolist()) == ([36], [1])


def test_relative_values_come_with_a_warning_where_the_average_depends_on_the_start():
    stay = np.stack([np.eye(2), np.eye(2)[::-1]])
    result = evaluate(from_arrays(list(stay), costs=[1, 2]), lambda states: 0 * states)
    with pytest.warns(AoIWarning, match="depends on the start"):
        assert result.q_values([0, 1]).tolist() == [[0, math.inf], [0, -math.inf]]


def test_values_are_computed_when_asked_and_not_for_a_policy_that_has_changed():
    system, threshold, calls = System(0.4, 0.4, age_cap=20), [3], []

    def policy(observations):
        calls.append(len(observations))
        return observations[:, 0] >= threshold[0]

    result = evaluate(system, policy)
    assert result._truth._latest is None
    with pytest.raises(InputError, match="evaluate again"):
        pickle.loads(pickle.dumps(result)).values([[1, 0, 0, 0]])
    threshold[0] = 6
    with pytest.raises(InputError, match="has learned since"):
        result.values([[1, 0, 0, 0]])


def test_the_penalised_gap_charges_twice_the_price():
    system, limits = System(0.4, 0.4), {"send": 0.1}
    eager = evaluate(system, policies.zero_wait(system), limits=limits)
    cost = eager.cost + 2 * 47.895024 * (0.2 - 0.1)
    assert eager.gap is None and eager.penalised_gap == pytest.approx(cost / 7.210498 - 1, rel=1e-6)
    late = evaluate(system, policies.wait_1(system, 9), limits=limits)
    assert 0 < late.score == late.penalised_score and late.gap == late.penalised_gap

    # It sends in a sixth of its idle slots, so that a wait and a reply both take 5 slots.
    thinned = evaluate(system, lambda o: np.full(len(o), 1 / 6), limits=limits)
    assert thinned.usage["send"] == pytest.approx(0.1)
    assert thinned.penalised_score == pytest.approx(0, abs=1e-6)


def test_a_rested_arm_has_its_gittins_indices():
    """Katehakis and Veinott: the index is (1 − β) times the value of restarting in that state."""
    generator = np.random.default_rng(0)
    moves, rewards, discount = generator.dirichlet(np.ones(5), 5), generator.random(5), 0.9
    arm = from_arrays([np.eye(5), moves], rewards=np.column_stack([0 * rewards, rewards]))
    expected = []
    for state in range(5):
        values = np.zeros(5)
        for _ in range(400):
            going_on = rewards + discount * moves @ values
            values = np.maximum(going_on, going_on[state])
        expected.append((1 - discount) * values[state])
    with warnings.catch_warnings(action="error"):
        index = aoi_gym.whittle_indices(arm, discount=discount)
    assert index(np.arange(5)) == pytest.approx(expected)
