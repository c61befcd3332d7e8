"""Limits on long-run averages."""

import math
import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from hard_models import Retry
from random_models import Matrices, occupancy_program, random_model

from aoi_gym import (
    AoIWarning,
    CapWarning,
    InputError,
    Model,
    System,
    build_mdp,
    evaluate,
    models,
    policies,
    solve,
)
from aoi_gym.exact.objectives.limited import Limited, Search
from aoi_gym.exact.problems import solver_of
from aoi_gym.solution import DEFAULT_OPTIONS


def confirmed(problem, limits, **keywords):
    """The solution, once the policy's own chain has shown its cost and usage."""
    best = solve(problem, limits=limits, **keywords)
    result = evaluate(problem, best.policy, limits=limits)
    assert result.exact and result.feasible and result.gap == 0
    assert result.average_cost == pytest.approx(best.average_cost, rel=1e-7, abs=1e-10)
    assert (result.average_age or 0) == pytest.approx(best.average_age or 0, rel=1e-7)
    assert result.usage == pytest.approx(best.usage, rel=1e-7, abs=1e-10)
    assert best.lower_bound <= best.average_cost <= best.upper_bound
    return best


def random_states(problem, policy):
    probabilities = policy(build_mdp(problem).states)
    return int(
        ((probabilities > 0) & (probabilities < 1)).reshape(len(probabilities), -1).any(1).sum()
    )


@pytest.mark.parametrize(
    ("problem", "limit", "cost", "price"),
    [
        (System(0.4, 0.2), 0.05, 14.622518, 197.549640),
        (System(1, 0.1), 0.02, 34.511453, 1224.427358),
        (System(0.4, 0.4), 0.1, 7.210498, 47.895024),
        (System(0.4, 0.4, information="local"), 0.1, 7.210498, 47.895024),
        (Retry(price=0), 0.35, 3.55, 7),
        pytest.param(models.Mismatch(request_cost=0), 0.06, 4.288944, None, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_reference_values(problem, limit, cost, price):
    best = confirmed(problem, {"send": limit})
    assert best.average_cost == pytest.approx(cost, abs=5e-7)
    assert best.usage["send"] == pytest.approx(limit, rel=1e-9)
    if price:
        assert best.prices["send"] == pytest.approx(price, abs=5e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_price_search_and_the_linear_programs_agree(seed):
    generator = np.random.default_rng(seed)
    model = random_model(generator, 6 + seed % 5, 2 + seed % 3, successors=[None, 2][seed % 2])
    names = [["energy"], ["energy", "heat"], ["a0", "energy", "heat"]][seed // 8]
    # Some policy keeps these limits, and the optimum seldom does.
    thrifty = solve(Matrices(model.transitions, sum(model.usages.values()))).policy
    usage = evaluate(model, thrifty, limits=dict.fromkeys(names, math.inf)).usage
    limits = {name: used + 0.03 for name, used in usage.items()}
    reference = occupancy_program(model, limits)

    best = confirmed(model, limits)
    by_program = Search(Limited(limits), solver_of(model), DEFAULT_OPTIONS).by_linear_program()
    for solution in best, by_program:
        assert solution.average_cost == pytest.approx(reference.fun, rel=1e-7)
        prices = list(solution.prices.values())
        assert prices == pytest.approx(-reference.ineqlin.marginals, abs=1e-6)
        assert random_states(model, solution.policy) <= np.count_nonzero(prices)
    assert evaluate(model, by_program.policy, limits=limits).gap == 0


@pytest.mark.parametrize("limits", [{"send": 0.115}, {"send": 0.14}, {"idle": 0.85}], ids=str)
def test_the_compact_state_the_papers_state_and_the_model_agree(limits):
    system = System(0.4, 0.25, packets=2, age_cap=12)
    problems = (system, "compact"), (system, "rvi"), (models.TwoWay(0.4, 0.25, 2, 12), "compact")
    costs = [confirmed(problem, limits, method=method).average_cost for problem, method in problems]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "limit"),
    [
        (System(0.4, 0.4, packets=3, request_cost=2), 0.18),
        (System(packets=2, request_delay="uniform:1-3", update_delay="uniform:1-4"), 0.2),
        (System(0.4, 0.4, penalty="deadline:8"), 0.01),
        (System(0.4, 0.4, penalty="deadline:8"), 0),
        (System(1, 1, age_cap=10), 0.01),
        (System(0.8, 0.6, packets=2, information="local"), 0.36),
    ],
    ids=str,
)
def test_other_systems_meet_their_limit(system, limit):
    best = confirmed(system, {"send": limit})
    assert best.usage["send"] == pytest.approx(limit, rel=1e-7)
    assert best.prices["send"] > 0


def test_costs_that_span_many_orders_of_magnitude():
    # Sends that always arrive, every 40 or 41 steps. A cycle of n steps costs the sum below.
    def cycle(steps):
        return sum((1.69**age - 1) / 0.69 for age in range(1, steps + 1))

    model = models.Estimation(success=1, request_cost=0, age_cap=60)
    best = confirmed(model, {"send": 1 / 40.25})
    assert best.average_cost == pytest.approx((3 * cycle(40) + cycle(41)) / 161, rel=1e-7)


@pytest.mark.slow
def test_symmetric_sources_tie_in_many_states_and_need_few_random_choices():
    model = models.Scheduling(success=(0.8, 0.8, 0.8), weights=(1, 1, 1), age_cap=7)
    best = confirmed(model, dict.fromkeys(model.actions[:2], 0.27))
    assert best.method == "linear program"
    assert random_states(model, best.policy) <= 2


def test_a_limit_that_does_not_bind_or_costs_nothing_has_no_price_and_no_randomness():
    system = System(0.4, 0.2)
    best = confirmed(system, {"send": 0.5})
    assert (best.prices, best.thresholds) == ({"send": 0}, {0: 3})
    assert best.average_cost == solve(system).average_cost

    indifferent = Matrices([[[1]], [[1]]], [[1, 1]])
    best = confirmed(indifferent, {"a0": 0.3})
    assert (best.prices, best.policy([[0]]).tolist()) == ({"a0": 0}, [1])


def test_a_limit_of_0_at_which_nothing_is_paid_or_used():
    queue = Matrices([[[1, 0], [0.4, 0.6]], [[0.5, 0.5], [0.2, 0.8]]], [[0, -5], [0.1, -4.9]])
    best = confirmed(queue, {"a1": 0})
    assert (best.average_cost, best.policy([[0]]).tolist()) == (0, [0])


def test_states_that_the_optimum_never_visits_lead_back():
    model = Retry(price=0)
    probabilities = solve(model, limits={"send": 0.35}).policy(build_mdp(model).states)
    assert probabilities[4:, 1].tolist() == [1] * 96


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_two_rooms_are_joined_by_rare_crossings(order):
    # Staying in the second room is free and uses energy. Moving costs a million.
    moves, costs = np.array([np.eye(2), np.eye(2)[::-1]]), np.array([[1, 1e6], [0, 1e6]])
    rooms = Matrices(moves[order], costs[:, order], energy=[[0, 0], [1, 1]])
    with pytest.warns(AoIWarning, match="regions that it seldom leaves"):
        assert confirmed(rooms, {"energy": 0.25}).average_cost == pytest.approx(0.75, rel=1e-7)


def test_a_draw_at_the_start_decides_between_two_ends():
    first, second = np.eye(3)[[1, 1, 2]], np.eye(3)[[2, 1, 2]]
    fork = Matrices([first, second], [[0, 0], [1, 1], [0, 0]], energy=[[0, 0], [0, 0], [1, 1]])
    best = confirmed(fork, {"energy": 0.25})
    assert best.average_cost == pytest.approx(0.75)
    assert best.policy([[0]]) == pytest.approx([0.25])


def test_an_optimum_that_needs_memory_has_no_policy_and_says_so():
    # Any chance of leaving the first state makes it certain in the long run.
    one_way = Matrices([np.eye(2), [[0, 1], [0, 1]]], [[1, 1], [0, 0]], energy=[[0, 0], [1, 1]])
    with pytest.warns(AoIWarning, match="drawing one of several policies"):
        best = solve(one_way, limits={"energy": 0.25})
    assert (best.average_cost, best.policy, best.exact) == (pytest.approx(0.75), None, False)


def test_with_no_local_optimum_the_limited_one_is_a_lower_bound():
    with pytest.warns(AoIWarning, match="lower bound"):
        best = solve(System(0.4, 0.4, 3, information="local"), limits={"send": 0.2})
    full = solve(System(0.4, 0.4, 3), limits={"send": 0.2})
    assert (best.average_cost, best.policy) == (pytest.approx(full.average_cost), None)


def test_a_cap_that_is_enough_without_the_limit_warns_with_it():
    system = System(1, 0.1, age_cap=70)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(system, limits={"send": 0.05})
    with pytest.warns(CapWarning, match="near the age cap of 70"):
        capped = solve(system, limits={"send": 0.014})
    assert capped.average_cost < 0.99 * solve(System(1, 0.1), limits={"send": 0.014}).average_cost


def test_evaluate_measures_against_the_limited_optimum():
    system, limits = System(0.4, 0.4), {"send": 0.1}
    eager = evaluate(system, policies.zero_wait(system), limits=limits)
    assert (eager.feasible, eager.gap, eager.score) == (False, None, None)
    assert eager.usage == pytest.approx({"send": 0.2})
    late = evaluate(system, policies.wait_1(system, 12), limits=limits)
    assert late.feasible and late.score < 0
    assert late.gap == pytest.approx(late.average_cost / 7.2104976 - 1)
    assert "usage" not in evaluate(system, policies.zero_wait(system)).as_dict()


def test_only_baselines_that_keep_the_limits_give_the_score():
    system = System(0.4, 0.8, packets=2)
    one = policies.zero_wait_1(system)
    assert evaluate(system, one).score is None
    assert evaluate(system, one, limits={"send": 0.33}).score == 0


@dataclass(frozen=True)
class Radio(Model):
    top: float = 30
    actions = ("idle", "send")

    def start(self):
        return 1

    def step(self, age, action, chance):
        return 1 if action and chance.flip(0.5) else min(age + 1, self.top), age

    def usage(self, age, action):
        return {"energy": 2 * action + 0.5}


@pytest.mark.slow
@pytest.mark.parametrize(("top", "steps"), [(30, 200_000), (math.inf, 20_000)])
def test_a_simulated_usage_allows_for_its_error(top, steps, monkeypatch):
    monkeypatch.setattr("aoi_gym.mdp.definition.enumeration.MAX_STATES", 2000)

    def simulated(limit):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AoIWarning)
            limits = {"energy": limit, "send": 0.6}
            return evaluate(
                Radio(top), lambda o: o[:, 0] >= 3, method="simulate", steps=steps, limits=limits
            )

    # It idles for two steps, and then needs two sends on average.
    at_limit = simulated(1.5)
    assert at_limit.feasible
    assert at_limit.usage == pytest.approx({"energy": 1.5, "send": 0.5}, rel=0.02)
    assert not simulated(1.45).feasible


def test_a_solution_can_go_to_another_process():
    best = pickle.loads(pickle.dumps(solve(System(0.4, 0.4), limits={"send": 0.1})))
    assert 0 < best.policy([[7, 0, 0, 0]])[0] < 1
    idle, send = best.q_values([[7, 0, 0, 0]])[0]
    assert idle == pytest.approx(send)


class Careless(Radio):
    def usage(self, age, action):
        return {"energy": math.nan}


@pytest.mark.parametrize(
    ("problem", "keywords", "message"),
    [
        (Radio(), {"limits": {"energy": 0.4}}, "energy is 0.4, .* can reach is 0.5:"),
        (Radio(), {"limits": {"energy": 1, "idle": 0.5}}, "on energy, is 0.75:"),
        (Radio(), {"limits": {"power": 1}}, "'power' is unknown: give one of idle, send, energy"),
        (Careless(), {"limits": {"energy": 1}}, "usage returned {'energy': nan}"),
        (Matrices([[[1]]], [[1]], a0=[[3]]), {"limits": {"a0": 1}}, "names that no action has"),
        (System(0.4, 0.4), {"limits": {"idle": 0.5}}, "can reach is 0.8:"),
        (System(0.4, 0.4), {"limits": {"idle": 0.85, "send": 0.1}}, "on idle, is 0.15:"),
        (System(0.4, 0.4), {"limits": {"send": -1}}, "can reach is 0:"),
        (System(0.4, 0.4), {"limits": {"send": 0}}, "give a limit above 0"),
        (System(0.4, 0.4), {"limits": {"send": math.nan}}, "is nan: give a number"),
        (System(0.4, 0.4), {"limits": 0.1}, "limits is 0.1: give a dict"),
        (System(0.4, 0.4), {"limits": {"send": 0.1}, "discount": 0.9}, "give one"),
    ],
)
def test_limits_that_cannot_be_used(problem, keywords, message):
    with pytest.raises(InputError, match=message):
        solve(problem, **keywords)
    with pytest.raises(InputError, match=message):
        evaluate(problem, lambda observations: observations[:, 0] > 2, **keywords)


class Patching(Model):
    actions = ("run", "patch", "repair")

    def start(self):
        return 0

    def step(self, wear, action, chance):
        if action == 2:
            return 0, 3
        if action == 1:
            return max(wear - 2, 0), 1 + wear
        return min(wear + chance.flip(0.3), 9), wear


@pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")
@pytest.mark.parametrize("limit", [1e-14, 1e-16, 1e-30, 1e-300, 1e-310, 0])
def test_a_limit_that_is_all_but_0_beside_another(limit):
    # With no repair at all, no one policy reaches the cost, which the warning says.
    solver = confirmed if limit >= 1e-30 else solve
    best = solver(Patching(), limits={"patch": 0.05, "repair": limit})
    assert best.average_cost == pytest.approx(88 / 15, rel=1e-7)
