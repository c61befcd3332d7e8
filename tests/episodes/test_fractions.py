"""Totals and horizons against exact fractions, on random models with every kind of cycle."""

import math
import os
import warnings
from collections import Counter
from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from exact_fractions import gain_of_chain, reachable, solve_linear
from hypothesis import given, settings
from hypothesis import strategies as st
from support import systems

from aoi_gym import InputError, System, build_mdp, evaluate, from_arrays, policies, solve

pytestmark = pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")
MODELS = int(os.environ.get("AOI_GYM_MODELS", 100))


def random_problem(seed):
    """Rows and costs by state and action, as fractions. The last state is terminal."""
    generator = np.random.default_rng(seed)
    size = int(generator.integers(2, 5))
    rows = np.zeros((size + 1, 2, size + 1), object)
    for state, action in product(range(size), range(2)):
        targets = generator.choice(size + 1, generator.integers(1, 3), replace=False)
        weights = [Fraction(1, 10 ** int(k)) for k in generator.choice([0, 0, 1, 12], len(targets))]
        rows[state, action, targets] = [weight / sum(weights) for weight in weights]
    rows[size, :, size] = Fraction(1)
    values = [[0, 0, 1, 3], [0, 0, 0, -1], [0, 1, -1, 2], [0, 10**8, 1, -1]][seed % 4]
    costs = np.vstack([generator.choice(values, (size, 2)), [0, 0]]).astype(object)
    model = from_arrays(list(rows.swapaxes(0, 1).astype(float)), costs=costs, terminal=[size])
    return rows, costs, model


def exact_episode(rows, costs, actions):
    """The total, which may be infinite or NaN, and the probability of ending."""
    states = np.arange(len(rows))
    chain, costs = rows[states, actions], costs[states, actions]
    reach = {state: reachable(chain, state) for state in reachable(chain, 0)}
    recurrent = {s for s in reach if all(s in reach[other] for other in reach[s])}
    transient = sorted(reach.keys() - recurrent)
    matrix = [[(s == t) - chain[s][t] for t in transient] for s in transient]

    def expected(by_state):
        return solve_linear(matrix, [by_state[s] for s in transient])[0] if transient else 0

    total = expected(costs)
    for members in map(sorted, {reach[state] for state in recurrent}):
        if any(costs[members]):
            gain = gain_of_chain(chain[members][:, members], costs[members])
            cancels = abs(gain) <= 1e-9 * gain_of_chain(
                chain[members][:, members], abs(costs[members])
            )
            total += math.nan if cancels else math.copysign(math.inf, gain)
    return total, expected(chain[:, -1]), expected(abs(costs))


def near(value, size):
    return pytest.approx(float(value), rel=1e-6, abs=1e-11 * float(size), nan_ok=True)


@pytest.mark.slow
def test_total_costs():
    kinds = Counter()
    for seed in range(MODELS):
        rows, costs, model = random_problem(seed)
        choices = [np.array([*each, 0]) for each in product(range(2), repeat=len(rows) - 1)]
        totals, endings, sizes = zip(
            *(exact_episode(rows, costs, each) for each in choices), strict=True
        )
        tried = seed % len(choices)
        result = evaluate(model, choices[tried].take)
        assert result.cost == near(totals[tried], sizes[tried])
        assert result.end_probability == near(endings[tried], 0)

        if (
            any(math.isnan(total) or total == -math.inf for total in totals)
            or min(totals) == math.inf
        ):
            with pytest.raises(InputError, match=r"unbounded|no total|is infinite") as raised:
                solve(model)
            assert "unbounded" in str(raised.value) or -math.inf not in totals
            kinds["refused"] += 1
            continue
        best = solve(model)
        total, ending, size = exact_episode(rows, costs, best.policy(range(len(rows))))
        assert best.cost == near(min(totals), size) and total == near(min(totals), size)
        can_end = (min(totals), 1) in zip(totals, endings, strict=True)
        assert ending == 1 or not can_end
        kinds["ends" if can_end else "rests"] += 1
        kinds["some policy is endless"] += math.inf in totals
    assert len(kinds) == 4 and min(kinds.values()) >= MODELS // 20


@pytest.mark.slow
def test_horizons():
    for seed in range(MODELS):
        rows, costs, model = random_problem(seed)
        horizon, discount = 1 + seed % 7, [1, Fraction(9, 10), 1][seed % 3]
        keywords = {"horizon": horizon, "discount": float(discount)}
        states = np.arange(len(rows))
        plan = np.random.default_rng(seed).integers(2, size=(horizon + 1, len(rows)))
        best = solve(model, **keywords)

        optimal = planned = sizes = np.zeros(len(rows), object)
        for steps_left in range(1, horizon + 1):
            optimal = (costs + discount * rows @ optimal).min(axis=1)
            planned = (costs + discount * rows @ planned)[states, plan[steps_left]]
            sizes = (abs(costs) + discount * rows @ sizes).max(axis=1)
            for value, exact, size in zip(
                best.values(states, steps_left), optimal, sizes, strict=True
            ):
                assert value == near(exact, size / 1000)
        assert evaluate(model, best.policy, **keywords).cost == near(optimal[0], sizes[0] / 1000)
        result = evaluate(model, lambda at, steps_left, plan=plan: plan[steps_left, at], **keywords)
        assert result.cost == near(planned[0], sizes[0] / 1000)


@pytest.mark.slow
@settings(max_examples=15)
@given(systems, st.integers(1, 25), st.sampled_from([None, 0.8]))
def test_a_systems_horizon_matches_induction_on_its_whole_state(system, horizon, discount):
    mdp = build_mdp(system)
    zero_wait = policies.zero_wait_1(system)
    sends = np.asarray(zero_wait(mdp.states), bool)
    values = waiting = np.zeros(len(mdp.states))
    for _ in range(horizon):
        q_values, own = (
            mdp.costs
            + (discount or 1) * np.column_stack([matrix @ v for matrix in mdp.transitions])
            for v in (values, waiting)
        )
        values, waiting = q_values.min(axis=1), np.where(sends, own[:, 1], own[:, 0])

    keywords = {"horizon": horizon, "discount": discount}
    best = solve(system, **keywords)
    assert best.q_values(mdp.states)[mdp.masks] == pytest.approx(q_values[mdp.masks], abs=1e-9)
    assert evaluate(system, best.policy, **keywords).cost == pytest.approx(values[0], abs=1e-9)
    result = evaluate(system, zero_wait, **keywords)
    assert result.cost == pytest.approx(waiting[0], abs=1e-9)
    assert system.packets > 1 or result.score in (None, 0)


def test_a_horizon_needs_neither_a_cap_nor_full_information():
    capped, uncapped = System(0.4, 0.3, 2, 60), System(0.4, 0.3, 2)
    old = [[40, 0, 0, 0, 1, 0, 5]]
    best = solve(uncapped, horizon=12)
    assert best.values(old) == pytest.approx(solve(capped, "rvi", horizon=12).values(old))

    local = System(0.4, 0.3, 2, information="local")
    with warnings.catch_warnings(record=True):
        costs = [evaluate(s, policies.zero_wait(s), horizon=12) for s in (local, uncapped)]
    assert costs[0].cost == pytest.approx(costs[1].cost) and not costs[0].optimum_exact


@pytest.mark.slow
def test_a_long_horizon_drops_nothing_that_counts():
    system = System(0.5, 0.5, 2)
    best = solve(system, horizon=120)
    assert evaluate(system, best.policy, horizon=120).cost == pytest.approx(best.cost, rel=1e-9)
    assert evaluate(system, lambda seen: 0 * seen[:, 0], horizon=120).cost == sum(range(2, 122))
