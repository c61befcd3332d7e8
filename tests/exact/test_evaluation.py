import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import limit_from_start, systems

import aoi_gym
from aoi_gym import System, build_mdp, evaluate, policies, solve
from aoi_gym.errors import AoIWarning
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.mdp.solvers.markov import long_run
from aoi_gym.two_way.evaluation import chain

EVEN = System(0.4, 0.4, 2, 50)


@pytest.mark.slow
@given(
    systems, st.integers(0, 1000), st.sampled_from([(0, 1), (0, 1, 1, 1), (0, 0.3, 1), (0.2, 1)])
)
def test_any_policy_matches_dense_algebra_on_the_explicit_mdp(system, seed, chances):
    system = replace(system, age_cap=min(system.age_cap, 9 - 2 * system.packets))
    mdp = build_mdp(system)
    sends = np.random.default_rng(seed).choice(chances, len(mdp.states)) * mdp.masks[:, 1]
    idle, send = (matrix.toarray() for matrix in mdp.transitions)
    shares = limit_from_start((1 - sends)[:, None] * idle + sends[:, None] * send)
    result = evaluate(system, LookupPolicy(mdp.states, sends))
    cost = shares @ ((1 - sends) * mdp.costs[:, 0] + sends * mdp.costs[:, 1])
    assert result.average_cost == pytest.approx(cost, abs=1e-7)
    assert result.request_rate == pytest.approx(shares @ sends, abs=1e-7)
    ages = np.bincount(mdp.states[:, 0].astype(int), shares, system.age_cap + 1)
    found = np.pad(result.age_distribution, (0, len(ages) - len(result.age_distribution)))
    assert found == pytest.approx(ages, abs=1e-7)


def test_several_recurrent_classes_are_weighed_by_their_chances():
    # At age 1 it may start a cycle of two slots, with ages 1 and 2. Otherwise it never sends.
    def policy(seen):
        age, _, request, _, update, *_ = seen.T
        return np.where(update == 1, 1, np.where((age == 1) & (request == 0), 0.25, 0))

    assert evaluate(System(1, 1, 2, 9), policy).average_age == pytest.approx(0.25 * 1 + 0.75 * 9)


def test_a_slowly_mixing_cycle_is_solved():
    size = 300
    ring = np.random.default_rng(0).permutation(size)
    steps = np.append(np.roll(ring, 1), np.roll(ring, -1))
    walk = sparse.csr_array((np.full(2 * size, 0.5), (np.tile(ring, 2), steps)))
    stays = np.linspace(0.1, 0.9, size)
    lazy = sparse.csr_array(sparse.diags_array(stays) + sparse.diags_array(1 - stays) @ walk)
    assert long_run(lazy) == pytest.approx(1 / (1 - stays) / (1 / (1 - stays)).sum())


@pytest.mark.parametrize("information", ["full", "local"])
@pytest.mark.parametrize("stop", [0, 30, 50])
def test_a_policy_that_stops_sending_at_some_age_ends_at_the_cap(stop, information):
    system = System(0.8, 0.8, 2, 50, information=information)
    result = evaluate(system, lambda seen: 0.5 * (seen[:, 0] < stop))
    assert (result.average_age, result.request_rate, result.mean_peak_age) == (50, 0, None)


@pytest.mark.slow
def test_with_no_cap_stopping_costs_the_penalty_at_infinity():
    result = evaluate(System(0.4, 0.4), lambda seen: seen[:, 0] < 200)
    assert (result.average_cost, result.thresholds) == (math.inf, {0: None})
    assert result.deadline_probability(10) == 1
    late = System(0.4, 0.4, penalty="deadline:5")
    assert evaluate(late, policies.random(late, 0)).average_cost == 1


@pytest.mark.slow
def test_a_very_patient_policy_is_not_taken_for_a_silent_one():
    system = System(1, 1)
    age = evaluate(system, policies.wait_1(system, 5000)).average_age
    assert age == pytest.approx(aoi_gym.closed_form.wait_1(1, 1, 5000))


def test_the_score_does_not_flatter_zero_wait():
    zero_wait, best = evaluate(EVEN, policies.zero_wait_1(EVEN)), evaluate(EVEN, solve(EVEN).policy)
    assert (zero_wait.score, best.score, best.gap, best.standard_error) == (0, 1, 0, 0)
    assert zero_wait.gap == pytest.approx(5.25 / 5.06713781 - 1)
    fast = System(0.4, 0.8, 2, 50)
    assert evaluate(fast, policies.zero_wait_1(fast)).score is None


def test_peak_age_and_deadline():
    system = System(0.4, 0.25)
    result = evaluate(system, policies.zero_wait(system))
    # The last age before a delivery is Y + X + Y' − 1.
    assert result.mean_peak_age == pytest.approx(4 + 2.5 + 4 - 1)
    late = evaluate(replace(system, penalty="deadline:8"), policies.zero_wait(system))
    assert result.deadline_probability(8) == pytest.approx(late.average_cost)
    clockwork = System(request_delay="fixed:2", update_delay="fixed:3")
    result = evaluate(clockwork, policies.zero_wait(clockwork))
    assert (result.mean_peak_age, result.deadline_probability(5)) == pytest.approx((7, 0.4))


def test_thresholds_are_read_back_and_other_forms_are_flagged():
    result = evaluate(EVEN, policies.threshold(EVEN, {0: 3, 1: 6}))
    assert (result.thresholds, result.threshold_form) == ({0: 3, 1: 6}, True)
    assert not evaluate(EVEN, policies.random(EVEN)).threshold_form


def test_a_chain_past_the_limit_is_simulated_and_says_so(monkeypatch):
    policy = policies.random(EVEN, 0.7)
    exact = evaluate(EVEN, policy)
    monkeypatch.setattr(chain, "MAX_STATES", 100)
    with pytest.warns(AoIWarning, match="simulated"):
        result = evaluate(EVEN, policy, steps=400_000)
    assert not result.exact
    assert abs(result.average_cost - exact.average_cost) < 4 * result.standard_error < 0.01
    assert result.mean_peak_age == pytest.approx(exact.mean_peak_age, rel=0.02)
    assert result.request_rate == pytest.approx(exact.request_rate, rel=0.02)
    with pytest.raises(aoi_gym.TooLargeError):
        evaluate(EVEN, policy, method="exact")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_policy_that_samples_its_actions_is_never_called_exact(seed):
    generator = np.random.default_rng(seed)
    with pytest.warns(AoIWarning, match="different answers"):
        result = evaluate(EVEN, lambda seen: generator.random(len(seen)) < 0.5, steps=300_000)
    exact = evaluate(EVEN, policies.random(EVEN, 0.5)).average_cost
    assert not result.exact
    assert abs(result.average_cost - exact) < 4 * result.standard_error


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "deadline"), [(0.4, 60), (0.9, 15), (0.9, 40)])
def test_very_rare_deadline_misses_keep_their_relative_accuracy(rate, deadline):
    system = System(rate, rate, 2, penalty=f"deadline:{deadline}")
    capped = replace(system, age_cap=deadline + 1)
    assert evaluate(system, solve(system).policy).gap == pytest.approx(0, abs=1e-6)
    for packets in 1, 2:
        found, whole = (evaluate(s, policies.zero_wait(s, packets)) for s in (system, capped))
        assert found.average_cost == pytest.approx(whole.average_cost, rel=1e-6, abs=0)
        assert found.score == pytest.approx(whole.score, abs=1e-5)


def test_regret_takes_all_variance_out_of_simulating_the_optimum():
    result = evaluate(EVEN, solve(EVEN).policy, method="simulate", steps=50_000)
    assert (result.average_cost, result.standard_error) == pytest.approx((5.06713781, 0))


def test_a_policy_with_memory_sees_every_slot():
    class EveryFourthSlot:
        def reset(self, runs):
            self.slot = 0

        def __call__(self, seen):
            self.slot += 1
            return np.full(len(seen), self.slot % 4 == 0)

    with pytest.warns(AoIWarning, match="has memory"):
        result = evaluate(System(1, 1, 1, 20), EveryFourthSlot(), steps=64_000)
    assert result.average_age == pytest.approx(2.5, abs=0.01)


@pytest.mark.parametrize(
    ("policy", "named"),
    [
        (lambda seen: np.ones((len(seen), 2)), r"shape \(1, 2\)"),
        (lambda seen: 1, r"shape \(\)"),
        (lambda seen: np.full(len(seen), np.nan), "nan at"),
        (lambda seen: np.full(len(seen), 2), "2.0 at"),
        (lambda seen: "send", "a str"),
        ("zero-wait", "give a function"),
        (policies.zero_wait(System(0.4, 0.4, 1)), "the system that it was made for"),
    ],
)
def test_bad_policies_are_named(policy, named):
    with pytest.raises(aoi_gym.InputError, match=named):
        evaluate(EVEN, policy)
