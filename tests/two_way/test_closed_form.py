from itertools import product

import numpy as np
import pytest
from hypothesis import given
from support import assert_mean, rates, run_in_envs

from aoi_gym import InputError, System, evaluate, policies, solve
from aoi_gym import closed_form as forms
from aoi_gym.report.paper.claims import corollary_1_boundary

GRID = list(product((np.arange(1, 201) / 200).tolist(), repeat=2))


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "mu"), [(0.4, 0.1), (0.4, 0.4), (1, 0.3), (0.2, 1), (1, 1)])
def test_closed_forms_agree_with_evaluate_and_with_the_envs(gamma, mu):
    system = System(gamma, mu, 2)
    for policy, age in (
        (policies.zero_wait_1(system), forms.zero_wait_1(gamma, mu)),
        (policies.zero_wait_2(system), forms.zero_wait_2(gamma, mu)),
        (policies.wait_1(system, 5), forms.wait_1(gamma, mu, 5)),
    ):
        result = evaluate(system, policy)
        assert result.exact
        assert result.average_age == pytest.approx(age, abs=1e-6)
        assert_mean(run_in_envs(system, policy)[0], age)


@given(rates, rates)
def test_the_best_beta_is_the_one_packet_optimum(gamma, mu):
    mu = mu**2
    beta, ages = forms.best_beta(gamma, mu), [forms.wait_1(gamma, mu, b) for b in range(1, 200)]
    assert beta <= forms.beta_max(gamma, mu)
    assert ages[beta - 1] == pytest.approx(min(ages), rel=1e-12)
    assert solve(System(gamma, mu)).average_age == pytest.approx(min(ages))


def test_beta_max_is_never_rounded_down_to_zero():
    assert {forms.beta_max(hundredths / 100, 1) for hundredths in range(1, 101)} == {1}


def test_corollary_1_needs_its_denominator_corrected():
    margins = np.array([forms.zero_wait_1(*each) - forms.zero_wait_2(*each) for each in GRID])
    clear, wins = np.abs(margins) > 1e-11, margins > 0
    printed, corrected = (
        np.array([gamma <= corollary_1_boundary(mu, printed=flag) for gamma, mu in GRID])
        for flag in (True, False)
    )
    first = np.array([forms.zero_wait_2_wins(*each) for each in GRID])
    assert np.array_equal(first[clear], wins[clear])
    assert np.array_equal(corrected[clear], wins[clear])
    assert not (printed & ~wins).any()
    assert (wins & ~printed).mean() == pytest.approx(0.38, abs=0.005)


def test_corollary_2_uses_the_first_form():
    gamma, mu = 0.5, 0.8
    assert gamma >= 2 * mu**2 / (1 - 2 * mu)
    assert not forms.waiting_helps(gamma, mu)
    for each in GRID[::37]:
        margin = forms.zero_wait_1(*each) - forms.wait_1(*each, 2)
        assert abs(margin) < 1e-11 or forms.waiting_helps(*each) == (margin > 0)


def test_bad_rates_and_thresholds_are_named():
    with pytest.raises(InputError, match="mu is 0"):
        forms.zero_wait_2(0.4, 0)
    with pytest.raises(InputError, match="beta is 0"):
        forms.wait_1(0.4, 0.4, 0)
