"""Discounted costs, and optimal values with a discount and without one."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from hard_models import Retry
from random_models import Matrices, q_values, random_model

import aoi_gym
from aoi_gym import (
    AoIWarning,
    InputError,
    Model,
    System,
    TooLargeError,
    build_mdp,
    evaluate,
    models,
    policies,
    regret,
    solve,
)

SYSTEMS = [
    System(0.4, 0.3, age_cap=15, request_cost=3),
    System(0.5, 0.4, packets=3, age_cap=7, penalty="quadratic"),
    System(1, 1, packets=2, age_cap=5),
    System(
        packets=2,
        request_delay=[0.5, 0.5],
        update_delay=[0.6, 0, 0.4],
        age_cap=9,
        penalty="deadline:4",
    ),
]


def dense(problem):
    mdp = build_mdp(problem)
    return mdp, np.array([matrix.toarray() for matrix in mdp.transitions])


@pytest.mark.parametrize(
    ("model", "discount", "cost"),
    [
        (Retry(), 0.95, 322.324931),
        (models.RiverSwim(), 0.95, -4.669300),
        (models.AccessControl(), 0.9, -31.925973),
    ],
    ids=str,
)
def test_reference_values(model, discount, cost):
    best = solve(model, discount=discount)
    assert best.discounted_cost == pytest.approx(cost, abs=5e-7)
    assert best.lower_bound <= best.discounted_cost <= best.upper_bound
    result = evaluate(model, best.policy, discount=discount)
    assert (result.discounted_cost, result.gap) == (pytest.approx(cost, abs=5e-7), 0)
    assert best.average_cost == pytest.approx(evaluate(model, best.policy).average_cost)


@pytest.mark.parametrize("discount", [0.01, 0.9, 0.9999, None])
@pytest.mark.parametrize("seed", range(3))
def test_values_of_random_models(seed, discount):
    model = random_model(np.random.default_rng(seed), 8 + 15 * seed, 3)
    best = solve(model, discount=discount)
    expected = q_values(model.transitions, model.costs, discount or 1)
    assert best.q_values(model.states) == pytest.approx(expected, rel=1e-9, abs=1e-10)
    assert best.values(model.states) == pytest.approx(expected.min(axis=1), rel=1e-9, abs=1e-10)
    assert best.policy(model.states).tolist() == expected.argmin(axis=1).tolist()


@pytest.mark.parametrize("discount", [0.3, 0.95, None])
@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_a_systems_values_solve_the_papers_bellman_equation(system, discount):
    mdp, transitions = dense(system)
    for method in "compact", "rvi":
        best = solve(system, method, discount=discount)
        values = best.values(mdp.states)
        gain = 0 if discount else best.average_cost
        expected = mdp.costs - gain + (discount or 1) * (transitions @ values).T
        expected[~mdp.masks] = np.inf
        assert best.q_values(mdp.states) == pytest.approx(expected, rel=1e-7, abs=1e-7)
        assert values[0] == pytest.approx(best.discounted_cost or 0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS, ids=str)
def test_any_policys_discounted_cost_in_a_system(system):
    def policy(observations):
        return np.sin(observations.sum(axis=1)) ** 2

    mdp, (idle, send) = dense(system)
    sends = policy(mdp.states)
    chain = idle + sends[:, None] * (send - idle)
    costs = mdp.costs[:, 0] + sends * (mdp.costs[:, 1] - mdp.costs[:, 0])
    expected = np.linalg.solve(np.eye(len(chain)) - 0.9 * chain, costs)[0]
    result = evaluate(system, policy, discount=0.9)
    assert result.discounted_cost == pytest.approx(expected, rel=1e-7)
    assert result.gap == pytest.approx(
        expected / solve(system, discount=0.9).discounted_cost - 1, rel=1e-5
    )

    simulated = evaluate(system, policy, discount=0.9, method="simulate", steps=30_000)
    assert abs(simulated.discounted_cost - expected) <= 4 * simulated.standard_error + 1e-6
    assert simulated.standard_error < 0.05 * expected


def test_a_system_needs_no_cap():
    uncapped, capped = System(0.6, 0.5, packets=2), System(0.6, 0.5, packets=2, age_cap=1500)
    old = [[900, 0, 0, 0, 1, 0, 700], [3, 0, 0, 0, 0, 0, 0]]
    for discount in 0.9, None:
        best, reference = solve(uncapped, discount=discount), solve(capped, discount=discount)
        assert best.q_values(old) == pytest.approx(reference.q_values(old), rel=1e-9)
    differences = best.q_values(old) - best.values(old)[:, None]
    assert differences[:, 0] == pytest.approx(regret(uncapped, old, 0), rel=1e-7)


@pytest.mark.slow
def test_never_sending_has_a_finite_discounted_cost():
    system = System(0.4, 0.4)
    result = evaluate(system, policies.threshold(system, {}), discount=0.9)
    # The ages after each slot are 2, 3, 4, …
    assert result.discounted_cost == pytest.approx(2 / 0.1 + 0.9 / 0.1**2, rel=1e-7)
    assert result.average_cost == np.inf


def test_a_threshold_past_the_first_horizon_is_found():
    # With a threshold of n, the ages run from 2 to n + 1, then fall to 1, with one send between.
    def cost(n):
        cycle = sum(0.9**t * (t + 2) for t in range(n)) + 0.9 ** (n - 1) * 1000 + 0.9**n
        return cycle / (1 - 0.9 ** (n + 1))

    best = solve(System(1, 1, request_cost=1000), discount=0.9)
    assert best.thresholds[0] == min(range(1, 200), key=cost) > 100


def test_local_information_with_one_request_loses_nothing():
    local = System(0.4, 0.2, information="local")
    best = solve(local, discount=0.95)
    assert best.discounted_cost == solve(System(0.4, 0.2), discount=0.95).discounted_cost
    assert evaluate(local, best.policy, discount=0.95).gap == 0
    with pytest.raises(InputError, match="information='full'"):
        best.values([[1, 0, 0, 0]])


@dataclass(frozen=True)
class Corridor(Model):
    """Each step costs 1 until the far end, where the problem is over."""

    length: int = 40
    actions = ("back", "on")

    def start(self):
        return 0

    def step(self, place, action, chance):
        if place == self.length:
            return place, 0
        return max(place + 2 * action - 1, 0), 1


@pytest.mark.parametrize("refined_states", [0, 100])
def test_a_problem_that_ends(refined_states, monkeypatch):
    monkeypatch.setattr("aoi_gym.mdp.solvers.values.MAX_REFINED_STATES", refined_states)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        best = solve(Corridor(), discount=0.9)
    places = np.arange(41)[:, None]
    expected = (1 - 0.9 ** (40 - places[:, 0])) / 0.1
    assert best.values(places) == pytest.approx(
        expected, abs=0 if refined_states else 1e-8, rel=1e-8
    )
    assert best.policy(places[:40]).all()
    assert evaluate(Corridor(), lambda o: o[:, 0] < 0, discount=0.9).gap == pytest.approx(
        10 / expected[0] - 1
    )


def test_values_far_below_the_starts_keep_their_digits():
    # The start costs 1e12 once. The other state's actions differ by a part in 1e18 of that.
    model = Matrices([[[0, 1], [0, 1]]] * 2, [[1e12, 1e12], [2e-6, 1e-6]])
    best = solve(model, discount=0.5)
    assert best.q_values([[1]])[0] == pytest.approx([3e-6, 2e-6], rel=1e-12)
    assert best.policy([[1]]) == [1]


def test_relative_values_warn_if_the_best_cost_depends_on_the_start():
    trap = Matrices([np.eye(2), [[0, 1], [0, 1]]], [[1, 0], [2, 2]])
    with pytest.warns(AoIWarning, match="depends on the start"):
        assert solve(trap).q_values([[0]]).tolist() == [[0, np.inf]]


@pytest.mark.parametrize("discount", [0, 1, -0.5, 1.5, float("nan"), "0.9", True])
def test_a_discount_out_of_range(discount):
    with pytest.raises(InputError, match=f"discount is {discount!r}: give a number between"):
        solve(Retry(), discount=discount)


@pytest.mark.parametrize("observation", [[2.5, 0, 0, 0], [5, 1, 1, 2], [5, 0, 1, 9], [5, 0, 3, 0]])
def test_an_impossible_observation_has_no_value(observation):
    with pytest.raises(InputError, match="cannot be reached"):
        solve(System(0.4, 0.4)).values([observation])


def test_a_simulation_too_long_for_its_steps_is_refused():
    system = System(0.9, 0.9, age_cap=10)
    with pytest.raises(TooLargeError, match="give a lower discount, or steps="):
        evaluate(
            system, policies.zero_wait(system), discount=0.999999, method="simulate", steps=1000
        )


def test_the_bounds_in_an_error_are_on_the_figure_that_was_asked_for():
    river = aoi_gym.models.RiverSwim()
    with pytest.raises(aoi_gym.ConvergenceError) as caught:
        solve(river, "rvi", discount=0.9, max_iterations=30)
    low, high = re.search(r"between about (\S+) and (\S+)\. ", str(caught.value)).groups()
    assert float(low) < -1.304478 < float(high) < -1.2

    # Under a limit, RVI solves a problem with prices, whose cost the user never sees.
    with pytest.raises(aoi_gym.ConvergenceError, match=r"after 30 iterations\. "):
        solve(river, "rvi", limits={river.actions[1]: 0.5}, max_iterations=30)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_simulated_score_shows_its_error(seed):
    system = aoi_gym.System(0.4, 0.4, packets=2, age_cap=30)
    policy = aoi_gym.policies.zero_wait(system)
    exact = evaluate(system, policy, discount=0.99)
    assert (exact.score, exact.score_error) == (pytest.approx(-0.486, abs=0.001), 0)
    with pytest.warns(aoi_gym.AoIWarning, match="score of .* has a standard error of 0"):
        rough = evaluate(system, policy, discount=0.99, method="simulate", steps=100_000, seed=seed)
    assert rough.score == pytest.approx(exact.score, abs=3 * rough.score_error)
    assert rough.as_dict()["score_error"] == rough.score_error
