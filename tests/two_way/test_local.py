from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BURSTY, assert_mean, rates, run_in_envs

from aoi_gym import InputError, System, closed_form, evaluate, policies, regret, solve
from aoi_gym.envs import RecordRegret
from aoi_gym.errors import AoIWarning


def local(*args, **fields):
    return System(*args, **fields, information="local")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gamma", "mu", "zero_wait", "optimum", "full", "waits"),
    [
        (0.4, 0.4, 5.250000, 5.138046, 5.067138, (5, 4, 3, 2, 0)),
        (0.7, 0.5, 3.595238, 3.518327, 3.496453, (4, 3, 2, 1, 0)),
        (0.4, 0.8, 2.858696, 2.858696, 2.858696, (1, 0)),
        (1, 0.5, 3.333333, 3.290541, 3.290541, (4, 3, 2, 1, 0)),
    ],
)
def test_reference_values(gamma, mu, zero_wait, optimum, full, waits):
    system = local(gamma, mu, 2)
    best = solve(system)
    assert (best.average_age, best.waits) == (pytest.approx(optimum, abs=1e-5), waits)
    assert solve(System(gamma, mu, 2)).average_age == pytest.approx(full, abs=1e-5)
    ages = [evaluate(system, policies.zero_wait(system, k)).average_age for k in (1, 2)]
    assert min(ages) == pytest.approx(zero_wait, abs=1e-5)
    assert_mean(run_in_envs(system, best.policy, 4000, 2000)[0], optimum, slack=1e-5)


@pytest.mark.slow
@given(rates, rates)
def test_local_lies_between_full_and_zero_wait(gamma, mu):
    zero_wait = min(closed_form.zero_wait_1(gamma, mu), closed_form.zero_wait_2(gamma, mu))
    best = solve(local(gamma, mu, 2))
    assert best.exact
    assert solve(System(gamma, mu, 2)).average_age - 1e-8 <= best.average_age <= zero_wait + 1e-8


@pytest.mark.slow
@given(rates, rates)
def test_local_equals_full_where_nothing_is_hidden(gamma, mu):
    for system in System(gamma, mu, 1), System(1, mu, 2):
        best = solve(replace(system, information="local"))
        assert best.average_age == pytest.approx(solve(system).average_age, abs=1e-8)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    rates,
    rates,
    st.integers(1, 2),
    st.sampled_from(["linear", "quadratic", "deadline:6"]),
    st.sampled_from([0, 2]),
)
def test_the_policy_attains_the_optimum(gamma, mu, packets, penalty, price):
    system = local(gamma, mu, packets, 30, penalty=penalty, request_cost=price)
    best = solve(system)
    result = evaluate(system, best.policy)
    assert result.exact
    for name in "average_cost", "average_age", "request_rate":
        assert getattr(result, name) == pytest.approx(getattr(best, name), abs=1e-6)


@pytest.mark.slow
def test_the_printed_rule_is_the_policy():
    """Follows the three steps with its own memory, as an engineer would."""
    system = local(0.4, 0.4, 2)
    best = solve(system)

    class Rule:
        def reset(self, runs):
            self.timer = np.zeros(runs)

        def __call__(self, seen):
            age, active, oldest, _, since = seen.T.astype(int)
            waits = np.array(best.waits)[np.minimum(np.minimum(oldest, age), len(best.waits) - 1)]
            self.timer = np.where(since == 0, waits, self.timer - 1)
            first = (active == 0) & (age >= best.thresholds[0])
            self.timer[first] = best.waits[0]
            sends = first | ((active == 1) & (self.timer <= 0))
            assert np.array_equal(sends, best.policy(seen))
            return sends

    result = evaluate(system, Rule(), method="simulate", steps=200_000)
    assert abs(result.average_age - best.average_age) < 4 * result.standard_error


@pytest.mark.slow
def test_local_regret_adds_up_to_the_gap_to_the_local_optimum():
    system = local(0.4, 0.4, 2, 50)
    policy = policies.random(system, 0.8)
    result = evaluate(system, policy)
    assert result.optimum == pytest.approx(5.138046, abs=1e-5)
    _, regrets = run_in_envs(system, policy, wrap=RecordRegret)
    assert_mean(regrets, result.average_cost - result.optimum)


@pytest.mark.parametrize("system", [local(0.4, 0.4, 3, 20), local(1, None, 2, 40, None, BURSTY)])
def test_with_no_local_optimum_the_full_one_is_a_labelled_bound(system):
    with pytest.warns(AoIWarning, match="lower bound"):
        best, result = solve(system), evaluate(system, policies.zero_wait_1(system))
    assert (best.exact, best.policy, result.optimum_exact) == (False, None, False)
    assert best.average_cost == solve(replace(system, information="full")).average_cost
    with pytest.raises(InputError, match="local optimum"):
        regret(system, np.zeros((1, system.packets + 3)), 0)
