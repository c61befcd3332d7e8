import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from support import BURSTY, DATA, assert_mean, run_in_envs, systems

import aoi_gym
from aoi_gym import System, build_mdp, evaluate, policies, solve
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.two_way.cap import sufficient_cap

OPTIMA = list(csv.DictReader((DATA / "optima.csv").read_text().splitlines()))


@pytest.mark.parametrize("method", ["compact", "rvi"])
@pytest.mark.parametrize("row", OPTIMA, ids=lambda row: f"{row['gamma']}-{row['mu']}")
def test_reference_optima_at_cap_50(row, method):
    for packets, name in enumerate(("one", "two"), 1):
        best = solve(System(float(row["gamma"]), float(row["mu"]), packets, 50), method)
        expected = float(row[f"{name}_packet_cap50"])
        assert best.average_cost == pytest.approx(expected, abs=1e-6)
        assert best.lower_bound - 1e-8 <= expected <= best.upper_bound + 1e-8
        assert best.threshold_form
    listed = [row[f"two_packet_cap50_threshold_{name}"] for name in ("empty", "one_update")]
    assert best.thresholds == {q: int(age) if age else None for q, age in enumerate(listed)}


def test_reference_optima_with_no_cap():
    for row in OPTIMA:
        for packets, name in enumerate(("one", "two", "three"), 1):
            best = solve(System(float(row["gamma"]), float(row["mu"]), packets))
            assert best.average_age == pytest.approx(
                float(row[f"{name}_packet_uncapped"]), abs=1e-6
            )


@pytest.mark.parametrize(
    ("system", "optimum"),
    [
        (System(0.1, 0.5, 4), 11.0500439),
        (System(0.2, 0.9, 8), 5.1181658),
        (System(0.5, 0.02, 2), 94.9052612),
        (System(0.5, 0.02, 2, 50), 44.4672557),
        (System(0.4, 0.4, 2, penalty="quadratic"), 35.3227146),
        (System(0.4, 0.4, 2, penalty=np.square), 35.3227146),
        (System(0.4, 0.4, 2, penalty="deadline:8"), 0.1301518),
        (System(0.4, 0.4, 2, request_cost=5), 6.1441957),
        (System(0.4, 0.4, 2, 8, request_cost=100), 8),
        (System(None, None, 1, 60, [1], BURSTY), 5.7130435),
        (System(None, None, 2, 60, [0, 1], BURSTY), 5.3909091),
        (System(None, None, 2, 30, [0, 0, 1], [0, 1]), 3),
        (System(None, None, 2, 30, "uniform:1-3", "uniform:1-4"), 4.0833333),
    ],
    ids=str,
)
def test_more_reference_optima(system, optimum):
    for method in ["compact", "rvi"] if system.age_cap else ["compact"]:
        assert solve(system, method).average_cost == pytest.approx(optimum, abs=1e-6)


def test_thresholds_far_past_any_likely_age():
    assert solve(System(0.5, 0.02, 2)).thresholds == {0: 43, 1: 1403}
    assert solve(System(1, 0.1, 2)).thresholds == {0: 8, 1: 112}


@pytest.mark.slow
@settings(max_examples=120)
@given(systems)
def test_both_solvers_and_evaluate_agree(system):
    compact, rvi = solve(system), solve(system, "rvi")
    assert compact.average_cost == pytest.approx(rvi.average_cost, abs=1e-6)
    assert rvi.lower_bound - 1e-9 <= compact.average_cost <= rvi.upper_bound + 1e-9
    result = evaluate(system, compact.policy)
    for name in "average_cost", "average_age", "request_rate":
        assert getattr(result, name) == pytest.approx(getattr(compact, name), abs=1e-7)


@pytest.mark.slow
@settings(max_examples=15)
@given(systems)
def test_simulation_agrees_with_the_solver(system):
    best = solve(system)
    costs, _ = run_in_envs(system, best.policy, slots=840, copies=200)
    assert_mean(costs, best.average_cost, slack=2e-3 * best.average_cost + 1e-9)


@given(systems)
def test_regret_is_the_same_on_the_papers_state(system):
    mdp = build_mdp(system)
    if solve(system).request_rate > 0 and (system.gamma or 1) * (system.mu or 1) < 1:
        regrets = [aoi_gym.regret(system, mdp.states, action) for action in (0, 1)]
        settled = (each for each in sweeps(mdp) if each.upper_bound - each.lower_bound <= 1e-10)
        advantage = next(settled).advantage
        assert regrets[1] - regrets[0] == pytest.approx(advantage, abs=1e-5)


def test_a_geometric_law_as_a_table_gives_the_papers_optimum():
    table = 0.4 * 0.6 ** np.arange(45)
    best = solve(System(request_delay=table, update_delay=table, packets=2, age_cap=50))
    assert best.average_cost == pytest.approx(5.06713781, abs=1e-6)


def test_an_optimum_that_depends_on_slots_served_is_not_forced_into_one_threshold():
    system = System(None, None, 2, 30, "uniform:1-3", "uniform:1-4")
    best, rule = solve(system), policies.best_threshold(system)
    assert best.thresholds[1] == {0: 3, 1: 1, 2: 2, 3: 3}
    everything = [
        evaluate(system, policies.threshold(system, {0: empty, 1: one})).average_cost
        for empty in range(1, 5)
        for one in [*range(8), None]
    ]
    assert evaluate(system, rule).average_cost == pytest.approx(min(everything))
    assert min(everything) > best.average_cost + 1e-4


def test_long_laws_match_the_renewal_formula():
    request, update = np.arange(1, 201)[:, None], np.arange(1, 301)

    def age(beta):
        interval = request + np.maximum(update, beta)
        return (interval**2).mean() / (2 * interval.mean()) + update.mean() - 0.5

    best = solve(System(request_delay="uniform:1-200", update_delay="uniform:1-300"))
    assert best.average_age == pytest.approx(min(map(age, range(1, 300))))


def test_the_cap_biases_and_says_so():
    with pytest.warns(aoi_gym.CapWarning, match=r"hides 1.8% .* cap of 90 is enough"):
        ages = [solve(System(0.4, 0.1, 1, cap)).average_age for cap in (50, 100, None)]
    assert ages == pytest.approx([18.811, 19.150, 19.153], abs=5e-4)
    assert sufficient_cap(System(0.4, 0.1)) == 90
    hidden = [1 - solve(System(0.4, 0.1, 1, cap)).average_age / ages[2] for cap in (80, 90)]
    assert hidden[0] > 0.001 > hidden[1]


@pytest.mark.filterwarnings("error")
def test_a_sufficient_cap_gives_no_warning():
    assert solve(System(0.4, 0.2, 2, 10**6)).average_age == pytest.approx(9.72994727)


@pytest.mark.parametrize(("packets", "optimum"), [(1, 1.5), (2, 1), (3, 1), (5, 1)])
@pytest.mark.parametrize("method", ["compact", "rvi"])
def test_periodic_systems(packets, optimum, method):
    assert solve(System(1, 1, packets, 8), method).average_cost == pytest.approx(optimum)


def test_the_papers_whole_step_never_settles_in_a_periodic_system():
    steps = sweeps(build_mdp(System(1, 1, 1, 8)), damping=1)
    assert min((s := next(steps)).upper_bound - s.lower_bound for _ in range(200)) > 0.5


def test_queueing_a_request_never_gains_and_often_ties():
    system = System(0.4, 0.4, 2, 50)
    one_request = [[age, 0, 1, 0, 0, 0, 0] for age in range(2, 50)]
    assert not aoi_gym.regret(system, one_request, 0).any()
    assert aoi_gym.regret(system, one_request, 1).min() > 0
    assert not aoi_gym.regret(replace(system, mu=0.8), one_request, 1).any()


def test_never_sending_can_be_optimal_with_no_cap():
    best = solve(System(0.4, 0.4, 2, penalty="deadline:5", request_cost=50))
    assert (best.average_cost, best.average_age, best.thresholds[0]) == (1, math.inf, None)


def test_never_sending_can_tie_with_sending():
    best = solve(System(0.2, 1, penalty="deadline:4", request_cost=4))
    assert best.average_cost == pytest.approx(1)


@pytest.mark.parametrize("penalty", ["exp:0.6", "exp:0.52", lambda ages: 2.0**ages])
def test_a_penalty_that_grows_too_fast_says_so(penalty):
    with pytest.raises(aoi_gym.InputError, match="grows too fast for a finite average"):
        solve(System(0.4, 0.4, penalty=penalty))


def test_an_exponential_penalty_with_no_cap_is_the_limit_of_capped_ones():
    system = System(0.4, 0.4, 2, penalty="exp:0.3")
    assert solve(system).average_cost == pytest.approx(
        solve(replace(system, age_cap=200)).average_cost
    )


def test_limits_and_failure_to_converge_raise():
    with pytest.raises(aoi_gym.ConvergenceError, match="between"):
        solve(System(0.4, 0.2, 2, 50), "rvi", max_iterations=3)
    for system in System(0.4, 0.4, 2, 1000), System(0.4, 0.4, 60, 10**6):
        with pytest.raises(aoi_gym.TooLargeError, match="5,000,000"):
            build_mdp(system)
    for system in System(0.5, 1e-9, 2), System(None, None, 3, None, "fixed:900", "fixed:900"):
        with pytest.raises(aoi_gym.TooLargeError, match="longer slots"):
            solve(system)
    with pytest.raises(aoi_gym.InputError, match="age_cap is None"):
        solve(System(0.4, 0.4), "rvi")
    with pytest.raises(aoi_gym.InputError, match="'simplex'"):
        solve(System(0.4, 0.4), "simplex")
