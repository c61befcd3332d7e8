"""Textbook models whose right values come from closed forms, or from a second method."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hard_models import Aloha, ExponentialSources, Herd, Overflow, Retry, RiverSwim
from support import close_to

import aoi_gym
from aoi_gym import (
    AoIWarning,
    ConvergenceError,
    Model,
    TooLargeError,
    evaluate,
    solve,
)
from aoi_gym.exact.model.solver import ModelSolver
from aoi_gym.mdp.solvers import markov, reduction

pytestmark = pytest.mark.filterwarnings("error")


def first_action(observations):
    return np.zeros(len(observations))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (Retry(20, 100, 1.5), 16.625),
        (Retry(20000, 400, panic=1e12), 283.346290),
        (Retry(20000, 400), 283.346290),
        (Retry(), 25.04),
        (Overflow(), 6.917529e-13),
        (Overflow(400), 0.6 * 0.4**400),
        (Herd(), 0.998333),
        (RiverSwim(), -0.428622),
        (RiverSwim(1000), -3 / 7),
    ],
    ids=str,
)
def test_the_optimum_is_right_and_its_policy_attains_it(model, optimum):
    best = solve(model)
    assert best.average_cost == pytest.approx(optimum, rel=1.2e-6, abs=0)
    assert best.lower_bound <= best.average_cost <= best.upper_bound
    assert best.upper_bound - best.lower_bound < 2e-7 * abs(optimum)
    result = evaluate(model, best.policy)
    assert (result.average_cost, result.gap) == (close_to(best.average_cost, 9), 0)


def test_a_huge_cost_that_is_seldom_paid_hides_no_gap():
    class Scored(Retry):
        def baselines(self):
            return {"from 12": lambda observations: 1 * (observations[:, 0] >= 12)}

    result = evaluate(Scored(20, 100, 1.5), lambda observations: 1 * (observations[:, 0] >= 9))
    assert (result.average_cost, result.gap) == (close_to(47.532031), close_to(1.859070))
    assert 0 < result.score < 1


def test_a_tiny_optimum_has_a_gap():
    slow = evaluate(Overflow(), first_action)
    assert slow.gap == close_to(0.5**31 / (1 - 0.5**31) / 6.917529e-13 - 1)


def test_the_only_policy_of_a_herd_has_no_gap():
    result = evaluate(Herd(), first_action)
    assert (result.average_cost, result.gap, result.exact) == (close_to(0.998333), 0, True)


@pytest.mark.slow
def test_policy_iteration_alone_swims_a_long_river():
    """With too few sweeps RVI never hears of the far bank, and floats cannot hold the biases."""
    best = solve(RiverSwim(600), max_iterations=2001)
    assert (best.average_cost, best.method) == (close_to(-3 / 7, 9), "policy iteration")


def test_three_exponential_sources_match_value_iteration_in_long_floats():
    model = ExponentialSources(cap=14)
    mdp = aoi_gym.build_mdp(model)
    transitions = [matrix.astype(np.longdouble) for matrix in mdp.transitions]
    values = np.zeros(len(mdp.states), np.longdouble)
    for _ in range(1500):
        q_values = mdp.costs.T + np.array([matrix @ values for matrix in transitions])
        changes = q_values.min(axis=0) - values
        values += 0.9 * (changes - changes[0])
    assert solve(model).average_cost == close_to(float(changes[0]), 7)


@pytest.mark.slow
@pytest.mark.parametrize("success", [(0.9, 0.8, 0.7), (0.5, 0.4, 0.3)])
def test_three_exponential_sources_are_solved_at_a_high_cap(success):
    best = solve(ExponentialSources(success, cap=24))
    assert best.upper_bound - best.lower_bound < 2e-7 * best.average_cost
    assert best.average_cost > solve(ExponentialSources(success, cap=14)).upper_bound


@pytest.mark.parametrize("arrival", [0.0003, 0.00052, 0.001])
def test_aloha_with_200_users_matches_its_cut_equations(arrival):
    """The backlog falls by at most 1, so the flow down across each cut gives the next share."""
    model = Aloha(200, arrival, retries=(0.035,))
    rows = [model.row(backlog, 0) for backlog in range(201)]
    weights = [1.0]
    for cut in range(1, 201):
        flow_up = sum(weights[low] * sum(rows[low][cut - low + 1 :]) for low in range(cut))
        weights.append(flow_up / rows[cut][0])
    mean_backlog = np.arange(201) @ weights / sum(weights)
    best = solve(model)
    assert best.average_cost == close_to(mean_backlog, 9)
    assert best.lower_bound <= mean_backlog <= best.upper_bound


@dataclass(frozen=True)
class TwoHerds(Model):
    """Two herds side by side, so a chain with four regions whose states fill in."""

    size: int
    actions = ("watch",)

    def start(self):
        return 0, 0

    def step(self, counts, action, chance):
        herd = Herd(self.size)
        first, first_cost = herd.step(counts[0], 0, chance)
        second, second_cost = herd.step(counts[1], 0, chance)
        return (first, second), first_cost * second_cost


@pytest.mark.slow
def test_a_plane_of_states_with_rare_crossings_is_weighed_rightly():
    one = solve(Herd(50)).average_cost
    assert solve(TwoHerds(50)).average_cost == close_to(one**2, 9)


@pytest.mark.slow
def test_a_chain_that_can_be_neither_iterated_nor_reduced_gives_no_exact_figure(monkeypatch):
    monkeypatch.setattr(reduction, "MAX_OPERATIONS", 0)
    monkeypatch.setattr(markov, "_MAX_ITERATION_WORK", 1e6)
    with pytest.raises(ConvergenceError, match="crosses too rarely"):
        solve(Herd(), max_iterations=2001)
    with pytest.raises(ConvergenceError, match="crosses too rarely"):
        evaluate(Herd(), first_action, method="exact")
    with pytest.warns(AoIWarning):
        result = evaluate(Herd(), first_action, steps=2000)
    assert (result.exact, result.gap) == (False, None)
    assert "settles too slowly" in result.warning


def test_a_cost_below_the_optimum_is_a_fault(monkeypatch):
    right = solve(Retry())
    wrong = replace(right, average_cost=26, lower_bound=26)
    monkeypatch.setattr(ModelSolver, "_default_solution", wrong)
    with pytest.raises(ConvergenceError, match=r"25\.04, is below the optimum, 26"):
        evaluate(Retry(), right.policy)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [lambda age: 2**age, lambda age: 2.0**age])
def test_a_cost_that_overflows_is_too_large_to_solve_and_still_plays(cost):
    class Unclipped(Model):
        actions = ("idle", "send")

        def start(self):
            return 1

        def step(self, age, action, chance):
            return 1 if action and chance.flip(0.9) else age + 1, cost(age)

    with pytest.raises(TooLargeError, match=r"state 1024.* too large for a float"):
        solve(Unclipped())
    with pytest.warns(AoIWarning, match="too large for a float|The cost is simulated"):
        result = evaluate(Unclipped(), lambda ages: np.ones(len(ages)), steps=20_000)
    # The age is geometric, so the mean cost is the sum of 0.9 · 0.1^(age − 1) · 2^age.
    assert result.average_cost == pytest.approx(2.25, rel=0.03)
    assert result.gap is None


@dataclass(frozen=True)
class SecondTry(Model):
    """A gamble ends in a trap, or in a game that can be played again until its rare win."""

    padding: int
    actions = ("give up", "go on")

    def start(self):
        return 0

    def step(self, state, action, chance):
        trap, loser, winner, game = 1, 2, 3, 4
        if state == 0:
            return trap if chance.flip(0.5) else game, 0
        if state in (trap, loser, winner):
            return state, {trap: 7, loser: 3, winner: 1}[state]
        if state == game:
            return game + 1 if action else loser, 3
        if state < game + self.padding:
            return state + 1, 3
        return winner if chance.flip(1e-20) else game, 4


@pytest.mark.parametrize("padding", [2, 60])
def test_a_gain_far_below_rounding_is_found_where_it_adds_up(padding):
    with pytest.warns(AoIWarning, match="absorbing"):
        assert solve(SecondTry(padding)).average_cost == close_to((7 + 1) / 2)


@pytest.mark.parametrize("penalty", ["deadline:20", "exp:1"])
def test_rvi_on_a_system_is_relative_to_its_answer(penalty):
    system = aoi_gym.System(0.9, 0.9, 1, 60, penalty=penalty)
    assert solve(system, "rvi").average_cost == close_to(solve(system).average_cost)
