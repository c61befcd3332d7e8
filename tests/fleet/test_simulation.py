"""``evaluate`` on a fleet: the estimate, its error, each member's figures, and starvation."""

import itertools
import math
import os
import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from aoi_gym import AoIWarning, Fleet, System, TooLargeError, evaluate, models, policies, solve
from aoi_gym.exact.evaluation import measure
from aoi_gym.fleet.examples import benchmark_fleet

# The manual's figure is for 50 seeds, and the sizes 3, 10, 30 and 100.
SEEDS = int(os.environ.get("AOI_GYM_SEEDS", 10))
SIZES = [int(size) for size in os.environ.get("AOI_GYM_SIZES", "5").split(",")]


@pytest.fixture(autouse=True)
def short_baseline(monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 300_000)


def at_random(observations, action_masks):
    return action_masks / action_masks.sum(axis=1, keepdims=True)


def rules(fleet):
    return {
        "index": solve(fleet).policy,
        "oldest": policies.oldest_first(fleet),
        "weighted": policies.highest_weighted_age(fleet),
        "random": at_random if fleet.channels == 1 else policies.random_requests(fleet),
    }


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "cost"), [("index", 5.037), ("oldest", 6.53), ("weighted", 5.23)])
def test_the_estimate_agrees_with_the_plain_mean_and_the_reference(rule, cost):
    fleet = benchmark_fleet(10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = evaluate(fleet, rules(fleet)[rule], steps=1_000_000)
    plain_mean = np.average(result.member_ages, weights=fleet.weights)
    assert result.average_cost == pytest.approx(plain_mean, rel=0.005)
    assert result.average_cost == pytest.approx(cost, rel=0.002)
    assert result.gap == pytest.approx(result.average_cost / 5.006939 - 1, abs=1e-6)
    assert not (result.exact or result.optimum_exact or result.starved)
    assert sum(result.request_shares) == pytest.approx(1)
    if rule == "oldest":
        assert result.score == pytest.approx(0, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("several_channels", [False, True])
def test_two_standard_errors_cover_a_long_runs_value(size, several_channels):
    fleet = benchmark_fleet(size, max(size // 10, 2) if several_channels else 1)
    covered = {}
    for name, policy in rules(fleet).items():
        # That is over twenty times what a run with the fewest steps counts.
        long_run, _ = measure(fleet, policy, steps=max(size**2 * 20_000, 10**6), seed=SEEDS)
        runs = [measure(fleet, policy, steps=1000, seed=seed)[0] for seed in range(SEEDS)]
        errors = [
            abs(run.average_cost - long_run.average_cost) / run.standard_error for run in runs
        ]
        covered[name] = np.mean(np.array(errors) <= 2)
    print(fleet, covered)
    assert np.mean(list(covered.values())) >= 0.9


def test_round_robin_on_links_without_delay_has_a_known_cost():
    # Each member's age runs through 1, 2, 3 and 4.
    fleet = Fleet([System(1, 1)] * 4, weights=[1, 2, 3, 4])
    result = evaluate(fleet, policies.round_robin(fleet), steps=1000)
    assert result.average_cost == pytest.approx(2.5, abs=0.001)
    assert result.member_ages == pytest.approx([2.5] * 4, abs=0.01)
    assert result.request_shares == pytest.approx([0.25] * 4, abs=0.001)
    assert result.age_distribution[1:5] == pytest.approx([0.25] * 4, abs=0.001)


def never_the_last(fleet, after_age=0, until_age=math.inf):
    oldest = policies.oldest_first(fleet)
    width = len(fleet.members) - 1

    def policy(observations, action_masks):
        ages = observations.reshape(len(observations), width + 1, -1)[:, width, 0]
        action_masks[:, -1] &= (ages <= after_age) | (ages >= until_age)
        return oldest(observations, action_masks)

    return policy


@pytest.mark.slow
@pytest.mark.parametrize("after_age", [0, 9])
def test_a_starved_member_makes_the_cost_infinite(after_age):
    fleet = Fleet([System(0.9, 0.5)] * 3)
    with pytest.warns(AoIWarning, match="starves member 2"):
        result = evaluate(fleet, never_the_last(fleet, after_age), steps=1000)
    assert (result.average_cost, result.gap, result.score) == (math.inf, math.inf, -math.inf)
    assert (result.starved, result.member_ages[2]) == ((2,), math.inf)
    assert max(result.member_ages[:2]) < 10


def test_a_member_that_is_only_asked_late_is_not_called_starved():
    fleet = Fleet([System(0.9, 0.5)] * 3)
    with pytest.warns(AoIWarning, match="member 2 is asked too seldom"):
        result = evaluate(fleet, never_the_last(fleet, until_age=100_000), steps=1000)
    assert result.starved == () and math.isfinite(result.average_cost)


@pytest.mark.slow
def test_a_member_that_is_drawn_seldom_has_its_finite_cost():
    member, chances = System(0.9, 0.8), [0.003, 0.5, 0.497]
    generator = np.random.default_rng(0)
    result = evaluate(
        Fleet([member] * 3),
        lambda observations: 1 + generator.choice(3, len(observations), p=chances),
        steps=500_000,
    )
    alone = [evaluate(member, lambda o, p=p: np.full(len(o), p)).average_cost for p in chances]
    assert np.mean(alone) == pytest.approx(113.06, abs=0.005)
    assert result.average_cost == pytest.approx(113.06, abs=3 * result.standard_error)
    assert result.standard_error < 4 and not (result.starved or result.warning)


def test_a_member_that_a_timetable_asks_seldom_is_not_called_starved():
    class Timetable:
        def reset(self, runs):
            self.slot = 0

        def __call__(self, observations):
            self.slot += 1
            return np.full(len(observations), 3 if self.slot % 3000 == 0 else 1 + self.slot % 2)

    with pytest.warns(AoIWarning, match="member 2 is asked too seldom"):
        result = evaluate(Fleet([System(0.9, 0.5)] * 3), Timetable(), steps=1000)
    assert result.starved == () and math.isfinite(result.average_cost)


@pytest.mark.slow
def test_a_starved_member_with_a_cap_costs_its_cap():
    member = System(0.9, 0.5, age_cap=30)
    with pytest.warns(AoIWarning, match="starves member 1"):
        result = evaluate(Fleet([member] * 2), never_the_last(Fleet([member] * 2)), steps=100_000)
    alone = evaluate(member, policies.zero_wait(member)).average_cost
    assert result.average_cost == pytest.approx(
        (alone + 30) / 2, abs=4 * result.standard_error + 1e-6
    )


def test_a_fleet_too_large_to_settle_says_so_before_it_is_simulated(monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.simulation.MAX_MEMBER_SLOTS", 50_000)
    fleet = Fleet([System(0.9, 0.6)] * 20)

    def policy(observations, action_masks):
        assert "With 20 members, no simulation can settle" in str(caught[0].message)
        return at_random(observations, action_masks)

    with pytest.warns(AoIWarning) as caught:
        result = evaluate(fleet, policy, steps=1000)
    assert "too many members to settle" in result.warning
    assert (result.starved, result.score) == ((), None)


@pytest.mark.slow
def test_a_baseline_that_has_not_settled_is_warned_of(monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.simulation.MAX_MEMBER_SLOTS", 20_000)
    fleet = Fleet([System(0.1, 0.1)] * 3, weights=[1, 2, 9])
    with pytest.warns(AoIWarning) as caught:
        evaluate(fleet, at_random, steps=1000)
    assert any("No score can be trusted" in str(each.message) for each in caught)


def test_a_long_simulation_shows_a_bar(monkeypatch, capsys):
    clock = itertools.count()
    monkeypatch.setattr("aoi_gym.progress.time", SimpleNamespace(monotonic=lambda: next(clock)))
    measure(benchmark_fleet(3), at_random, steps=1000)
    assert "simulating the fleet" in capsys.readouterr().err


@pytest.mark.slow
def test_more_steps_leave_the_runs_their_time_to_settle(monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.simulation.MAX_MEMBER_SLOTS", 100_000)
    fleet = Fleet([System(1, 1)] * 4)
    result = evaluate(fleet, policies.round_robin(fleet), steps=500_000)
    assert result.average_cost == pytest.approx(2.5, abs=0.001)


def test_a_models_own_age_is_the_one_that_counts():
    fleet = Fleet([models.Mismatch(request_cost=0, age_cap=60)] * 2)
    assert policies.oldest_first(fleet)([[5, 6, 1, 9]]).tolist() == [2]


def test_a_fleet_has_no_exact_evaluation():
    with pytest.raises(TooLargeError, match="too large for an exact evaluation"):
        evaluate(benchmark_fleet(3), at_random, method="exact")


@pytest.mark.slow
@pytest.mark.parametrize("rule", [policies.round_robin, policies.oldest_first])
def test_a_baseline_that_is_all_but_at_the_bound_gives_no_score(rule):
    fleet = Fleet([System(0.9, 0.8)] * 100)
    with pytest.warns(AoIWarning, match="no score.*cannot be told from the lower bound"):
        result = evaluate(fleet, rule(fleet))
    assert (result.score, result.score_error) == (None, None)
    assert 0 <= result.gap < 1e-5


@pytest.mark.slow
def test_a_scores_error_is_its_spread_when_both_simulations_are_repeated(monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 1000)
    results = []
    for seed in range(16):
        monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_SEED", 100 + seed)
        # A penalty function keeps the baseline from being remembered.
        fleet = Fleet([System(0.9, 0.5, penalty=lambda ages: ages, age_cap=60)] * 3)
        results.append(measure(fleet, at_random, steps=1000, seed=seed)[0])
    spread = np.std([result.score for result in results], ddof=1)
    assert np.mean([result.score_error for result in results]) == pytest.approx(spread, rel=0.4)
