"""Regret and exact costs at ages that the solvers' tables do not reach."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import rates, systems

from aoi_gym import InputError, System, closed_form, evaluate, policies, regret, solve
from aoi_gym.two_way import cache
from aoi_gym.two_way.dynamics.observation import observe, observe_empty
from aoi_gym.two_way.dynamics.slot import AGE, UPDATE_AGES, UPDATES
from aoi_gym.two_way.solvers.beliefs import round_trip_bound
from aoi_gym.two_way.solvers.local import optimise_local
from aoi_gym.two_way.solvers.optimum import optimum_of

QUADRATIC = System(request_delay="uniform:1-3", update_delay="uniform:1-4", penalty="quadratic")
penalties = st.sampled_from(
    [
        *("linear", "quadratic", "exp:0.05", "deadline:4", "deadline:300", np.sqrt),
        [*range(10), *[10] * 400, 90],
        lambda ages: ages + 5 * np.maximum(ages - 500, 0),
    ]
)


def advantage(system, observations):
    return regret(system, observations, 1) - regret(system, observations, 0)


def every_choice(system, ages):
    """Each load that has a choice, with its newest sample at each age."""
    model = optimum_of(system).full.model
    states = np.repeat(model.loads[model.choice_of >= 0], len(ages), axis=0)
    states[:, AGE] = np.resize(ages, len(states))
    in_flight = np.arange(system.packets) < states[:, [UPDATES]]
    states[:, UPDATE_AGES:] = states[:, [AGE]] * in_flight
    return observe(system, states)


def test_regret_follows_the_penalty_past_the_solved_ages():
    assert regret(QUADRATIC, [[60, 0, 0, 0, 0, 0]], [0]) == pytest.approx(4138.5, abs=0.05)


@pytest.mark.slow
@settings(max_examples=60)
@given(systems, penalties)
def test_uncapped_regret_equals_that_under_a_far_cap(system, penalty):
    system = replace(system, penalty=penalty, age_cap=None)
    seen = every_choice(system, np.arange(1, 900, 7))
    far = advantage(replace(system, age_cap=2000), seen)
    assert advantage(system, seen) == pytest.approx(far, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("penalty", ["linear", "quadratic", "deadline:1900"])
def test_regret_up_to_a_cap_beyond_the_horizon(penalty, monkeypatch):
    system = System(0.7, 0.6, 2, 2000, penalty=penalty, request_cost=0.5 * (penalty == "linear"))
    seen = every_choice(system, np.arange(1, 2001))
    whole = advantage(system, seen)
    monkeypatch.setattr("aoi_gym.two_way.solvers.compact.DIRECT_CAP", 0)
    cache.clear()
    assert optimum_of(system).full.model.horizon < 1000
    assert advantage(system, seen) == pytest.approx(whole, rel=1e-6, abs=1e-6)
    cache.clear()


@pytest.mark.parametrize("information", ["full", "local"])
@pytest.mark.parametrize("cap", [None, 100_000])
def test_idling_at_any_age_adds_one_slot_before_the_next_delivery(information, cap):
    system = System(0.5, 0.25, 1, cap, penalty="quadratic", information=information)
    ages = np.array([30, 500, 7000, 99_000, *[2**24] * (cap is None)])
    mean, variance = 2 + 4, 2 + 12
    for each in [system, replace(system, packets=2)][: 1 + (information == "local")]:
        expected = (ages + mean) ** 2 + variance - solve(each).average_cost
        assert regret(each, observe_empty(each, ages), 0) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@settings(max_examples=15)
@given(rates, rates, penalties, st.sampled_from([0, 0.5]), st.sampled_from([None, 120]))
def test_local_regret_equals_that_of_a_larger_table(gamma, mu, penalty, price, cap):
    system = System(gamma, mu, 2, cap, penalty=penalty, request_cost=price, information="local")
    assume(round_trip_bound(system) < 150 and (small := optimum_of(system).local))
    known = len(small.pending)
    large = optimise_local(system, known // 2 + 15)
    ages = np.arange(1, min(len(large.empty), cap or 1000))
    seen = [[age, 0, 0, 0, age - 1] for age in ages]
    if max(gamma, mu) < 1:
        pairs = [(u, s) for u in (0, *ages[::5]) for s in ages[::5] if u + s <= (cap or 1000)]
        seen += [[u + s, 1, u + s, 0, s] for u, s in pairs]
    expected = large.advantage_at(np.array(seen))
    assert advantage(system, seen) == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_local_regret_at_a_belief_whose_weight_underflows():
    """With equal rates, the sample's age is nearly uniform up to s. Past 300, it is too late."""
    system = System(0.91, 0.91, 2, penalty="deadline:300", request_cost=0.5, information="local")
    early, late = advantage(system, [[s, 1, s, 0, s] for s in (200, 400)])
    assert late < 0 < early


@pytest.mark.parametrize("information", ["full", "local"])
def test_regret_that_overflows_says_so(information):
    system = System(0.9, 0.9, 2, penalty="exp:0.1", information=information)
    assert np.isfinite(regret(system, observe_empty(system, np.array([6000])), 0))
    with pytest.raises(InputError, match="penalty overflows"):
        regret(system, observe_empty(system, np.array([8000])), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "beta", "cost"),
    [
        (System(0.9, 0.9, penalty="exp:0.1"), 100, pytest.approx(2590.0, abs=0.05)),
        (System(0.4, 0.4, penalty="deadline:200"), 300, pytest.approx(0.344, abs=5e-4)),
        (System(0.4, 0.4), 2000, pytest.approx(closed_form.wait_1(0.4, 0.4, 2000))),
    ],
)
def test_exact_costs_of_late_policies(system, beta, cost):
    assert evaluate(system, policies.wait_1(system, beta), method="exact").average_cost == cost


def test_the_exact_cost_of_a_policy_that_seldom_sends():
    result = evaluate(QUADRATIC, policies.random(QUADRATIC, 0.05), method="exact")
    assert result.average_cost == pytest.approx(860.9, abs=0.05)
