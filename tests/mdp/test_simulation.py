import math
import os
import warnings

import numpy as np
import pytest

import aoi_gym
from aoi_gym import System, closed_form, evaluate, policies
from aoi_gym.errors import AoIWarning
from aoi_gym.exact.evaluation import measure

BOUNDED_DELAYS = System(
    request_delay="uniform:1-3", update_delay="uniform:1-4", penalty="quadratic"
)


def simulated(system, policy, steps=400_000, seed=0):
    return measure(system, policy, method="simulate", steps=steps, seed=seed)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "beta", "right"),
    [
        (System(0.9, 0.9, penalty="exp:0.1"), 100, 2590.0),
        (System(0.4, 0.4, penalty="deadline:200"), 300, 0.344),
        (System(0.9, 0.9), 50, 26.168),
        (System(1, 1), 37, closed_form.wait_1(1, 1, 37)),
    ],
)
def test_long_cycles_give_the_right_figure(system, beta, right):
    policy = policies.wait_1(system, beta)
    exact = evaluate(system, policy).average_cost
    result = simulated(system, policy)
    assert exact == pytest.approx(right, rel=2e-3)
    assert not result.doubt
    assert abs(result.average_cost - exact) < 3.5 * result.standard_error < 0.01 * exact


@pytest.mark.slow
def test_cycles_too_long_for_the_run_are_named():
    system = System(0.4, 0.4)
    with pytest.warns(AoIWarning, match="cannot be trusted"):
        evaluate(system, policies.wait_1(system, 2000), method="simulate", steps=200_000)


def test_a_policy_that_seldom_sends():
    generator = np.random.default_rng(0)
    result = simulated(
        BOUNDED_DELAYS, lambda observations: generator.random(len(observations)) < 0.05
    )
    assert abs(result.average_cost - 860.9) < 3.5 * result.standard_error < 80
    assert result.can_stall is None


@pytest.mark.slow
@pytest.mark.parametrize("last", [25, 45])
def test_a_rare_trap_is_found(last):
    class GivesUp:
        def reset(self, runs):
            """It needs no memory, but only a simulation can know that."""

        def __call__(self, observations):
            return observations[:, 0] < last

    with pytest.warns(AoIWarning) as caught:
        evaluate(System(0.4, 0.4, 1, 50), GivesUp(), steps=300_000)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "traps" in messages or "rare events" in messages


def test_past_the_solvers_limit_there_is_a_cost_and_no_score():
    system = System(request_delay="fixed:200", update_delay="fixed:200", packets=2)
    with pytest.warns(AoIWarning, match="no gap or score"):
        result = evaluate(system, policies.zero_wait_1(system))
    assert (result.gap, result.score, result.optimum) == (None, None, None)
    assert result.average_age == pytest.approx(200 + 399 / 2)


def test_a_cap_that_hides_the_deadline_is_named():
    system = System(0.4, 0.4, 2, 20)
    result = evaluate(system, aoi_gym.solve(system).policy)
    with pytest.warns(aoi_gym.CapWarning, match="cap of 21 or more"):
        result.deadline_probability(20)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert result.deadline_probability(19) > 0


def draw_case(seed):
    """A system, and a late, random or stalling policy."""
    generator = np.random.default_rng(seed)

    def pick(*options):
        return options[generator.integers(len(options))]

    def delay():
        table = generator.dirichlet(np.ones(generator.integers(1, 5))).tolist()
        return pick(f"geometric:{generator.uniform(0.3, 1):.2f}", table)

    system = System(
        request_delay=delay(),
        update_delay=delay(),
        packets=pick(1, 1, 2),
        age_cap=pick(None, None, 12, 40),
        penalty=pick("linear", "linear", "quadratic", "exp:0.05", "deadline:6", "deadline:11"),
        request_cost=pick(0, 0, 0.5, 4),
    )
    age = pick(3, 8, 20, 35)
    probability = pick(0.2, 0.5, 0.9)
    late = policies.threshold(system, {0: min(age, system.age_cap or age)})
    random = policies.random(system, probability)
    return system, pick(late, late, random, lambda observations: observations[:, 0] < age)


@pytest.mark.slow
def test_two_standard_errors_cover_the_exact_cost_unless_there_is_a_warning():
    """With AOI_GYM_DRAWS=200 and ``pytest -s``, this prints the coverage in the manual."""
    cases = int(os.environ.get("AOI_GYM_DRAWS", 50))
    misses = []
    for seed in range(cases):
        system, policy = draw_case(seed)
        result = simulated(system, policy, 100_000, seed)
        if result.doubt:
            continue
        exact = measure(system, policy, method="exact")[0].average_cost
        assert math.isfinite(exact), system
        # The exact figure has its own tolerance.
        error = max(abs(result.average_cost - exact) - 1e-7 * exact, 0)
        standard_errors = error / max(result.standard_error, 1e-300)
        assert standard_errors < 5, (seed, system)
        misses.append(standard_errors)
    covered = np.mean(np.array(misses) <= 2)
    print(f"{len(misses)} of {cases} had no warning, and of those {covered:.1%} were covered")
    assert len(misses) >= 0.7 * cases
    assert covered >= 0.9
