"""A fleet's bound and index policy."""

import itertools
import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hard_models import Priced

from aoi_gym import (
    AoIWarning,
    CapWarning,
    Fleet,
    InputError,
    Model,
    System,
    TooLargeError,
    evaluate,
    models,
    solve,
    sweep,
)
from aoi_gym.bench import suite
from aoi_gym.exact.fleet.members import SolvedMembers
from aoi_gym.exact.problems import solver_of, view_of
from aoi_gym.exact.system.solver import SystemSolver
from aoi_gym.fleet.examples import benchmark_fleet
from aoi_gym.solution import SolverOptions


@pytest.mark.parametrize(
    ("size", "bound", "price"),
    [(10, 5.006939, 2.936581), (30, 12.191056, 9.916667), (100, 35.773368, 33.370098)],
)
def test_reference_values(size, bound, price):
    best = solve(suite.scenario(f"fleet-{size}-v1"))
    assert best.lower_bound == best.average_cost == pytest.approx(bound, abs=5e-7)
    assert best.prices == {"send": pytest.approx(price, abs=5e-7)}
    assert not best.exact


def test_two_requests_for_each_member():
    fleet = view_of(benchmark_fleet(10)).with_fields(packets=2)
    assert solve(fleet).lower_bound == pytest.approx(5.004390, abs=5e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_closed_form_agrees_with_the_general_solver(seed):
    generator = np.random.default_rng(seed)
    members = [
        System(*generator.choice([0.1, 0.45, 0.8, 1], 2), request_cost=generator.choice([0, 7]))
        for _ in range(6)
    ]
    view = view_of(Fleet(members, generator.uniform(1, 20, 6)))
    general = SolvedMembers([solver_of(member) for member in members], view.problem)
    rows = np.zeros((300, 6, 4), np.float32)
    rows[:, :, 0] = np.arange(1, 301)[:, None]
    rows[::7, :, 1] = 1
    for price in 0.0, 0.317, 12.31:
        ours, theirs = (
            each.optima(price, SolverOptions()) for each in (solver_of(view).members, general)
        )
        assert np.array(ours) == pytest.approx(np.array(theirs), rel=1e-7)
        ours, theirs = (
            each.savings(price)(rows, None) for each in (solver_of(view).members, general)
        )
        assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-7)


@dataclass(frozen=True)
class Joint(Model):
    """A fleet of models as one model."""

    members: tuple
    weights: tuple

    @property
    def actions(self):
        return range(1 + len(self.members))

    def start(self):
        return tuple(member.start() for member in self.members)

    def allowed(self, states):
        return True, *(m.allowed(state)[1] for m, state in zip(self.members, states, strict=True))

    def observe(self, states):
        return [
            *itertools.chain(*(m.observe(s) for m, s in zip(self.members, states, strict=True)))
        ]

    def step(self, states, action, chance):
        steps = [
            member.step(state, int(action == number + 1), chance)
            for number, (member, state) in enumerate(zip(self.members, states, strict=True))
        ]
        next_states, costs = zip(*steps, strict=True)
        return next_states, np.dot(costs, self.weights) / sum(self.weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("members", "weights"),
    [
        ((models.TwoWay(0.9, 0.8, 1, 7), models.TwoWay(0.6, 0.5, 1, 7)), (1, 5)),
        (
            (models.TwoWay(1, 1, 1, 8), models.TwoWay(0.8, 1, 1, 8), models.TwoWay(0.9, 1, 1, 8)),
            (1, 2, 5),
        ),
        (tuple(models.Estimation(1.2, success, 0, 12) for success in (0.9, 0.7, 0.6)), (2, 1, 1)),
    ],
)
def test_the_joint_optimum_lies_between_the_bound_and_the_index_policy(members, weights):
    fleet, joint = Fleet(members, weights), view_of(Joint(members, weights))
    best = solve(fleet)
    index_cost = evaluate(joint, best.policy).average_cost
    assert best.lower_bound <= solve(joint).average_cost <= index_cost + 1e-9
    simulated = evaluate(fleet, best.policy, steps=300_000)
    assert abs(simulated.average_cost - index_cost) <= 4 * simulated.standard_error
    if isinstance(members[0], models.TwoWay):
        systems = [System(each.gamma, each.mu, 1, each.age_cap) for each in members]
        assert solve(Fleet(systems, weights)).lower_bound == pytest.approx(best.lower_bound)


@pytest.mark.slow
@pytest.mark.parametrize(
    "member",
    [
        System(0.4, 0.2),
        System(0.4, 0.4, packets=2, request_cost=1),
        System(0.6, 0.3, information="local", penalty="quadratic"),
        models.Estimation(),
    ],
    ids=str,
)
def test_a_fleet_of_one_equals_its_member(member, monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 1000)
    alone, best = solve(member), solve(Fleet([member], weights=[3]))
    assert best.lower_bound == pytest.approx(alone.average_cost, rel=1e-8)
    assert best.prices == {"send": 0}
    assert evaluate(member, best.policy).gap == 0
    result = evaluate(Fleet([member]), alone.policy, steps=1000)
    assert result.gap == 0


@pytest.mark.slow
def test_the_upper_bound_is_simulated_when_it_is_read():
    best = pickle.loads(pickle.dumps(solve(benchmark_fleet(10))))
    assert best.lower_bound < best.upper_bound == pytest.approx(5.037, abs=0.005)
    assert best.as_dict()["upper_bound"] == best.upper_bound


def test_equal_members_are_solved_once(monkeypatch):
    solved = []
    solve_one = SystemSolver.priced_optimum

    def counting(solver, prices, options):
        solved.append((solver.problem, *prices.values()))
        return solve_one(solver, prices, options)

    monkeypatch.setattr(SystemSolver, "priced_optimum", counting)
    solve(Fleet([System(0.9, mu, age_cap=99) for mu in (0.8, 0.5) for _ in range(10)]))
    assert len(solved) < 30 and len({problem for problem, _ in solved}) == 2


@dataclass(frozen=True)
class Paying(Priced):
    actions = ("idle", "send")


def test_models_that_only_compare_equal_are_solved_apart():
    assert solve(Fleet([Paying(1.0), Paying(3.0)])).lower_bound == pytest.approx(2)


def test_a_cap_that_the_wait_for_the_channel_reaches_is_warned_of():
    with pytest.warns(CapWarning, match="member 0 is asked only .* age cap of 20"):
        solve(Fleet([System(0.9, 0.8, age_cap=20)] * 30))


def test_hidden_members_have_a_bound_and_no_index_policy():
    full = Fleet([System(0.9, 0.8, packets=3)] * 3)
    local = Fleet([replace(member, information="local") for member in full.members])
    with pytest.warns(AoIWarning, match="no index policy"):
        best = solve(local)
    assert (best.policy, best.upper_bound) == (None, np.inf)
    assert best.lower_bound == pytest.approx(solve(full).lower_bound)


@pytest.mark.slow
def test_a_sweep_changes_every_member_and_says_that_it_has_a_bound():
    with pytest.warns(AoIWarning, match="only a lower bound"):
        (row,) = sweep(Fleet([System(0.5, 0.5)] * 4), {"mu": [1]}, {})
    assert row["optimum"] == solve(Fleet([System(0.5, 1)] * 4)).lower_bound < row["oldest first"]


class Forced(Paying):
    def allowed(self, state):
        return False, True


ONE = System(0.9, 0.8)


@pytest.mark.parametrize(
    ("members", "weights", "message"),
    [
        ([], None, "give a list of one or more"),
        (ONE, None, "give a list of one or more"),
        ([ONE, "other"], None, "Member 1 is 'other'"),
        ([models.Scheduling()], None, "give one with two"),
        ([Forced()], None, "masks its action 0"),
        ([ONE] * 2, [1], "one for each of the 2 members"),
        ([ONE] * 2, [1, 2, 3], "one for each of the 2 members"),
        ([ONE] * 2, [1, 0], r"weights\[1\] is 0: give a number above 0"),
        ([ONE] * 2, [np.nan, 1], r"weights\[0\] is nan"),
        ([ONE] * 2, "12", r"weights\[0\] is '1'"),
    ],
)
def test_fleets_that_cannot_be(members, weights, message):
    with pytest.raises(InputError, match=message):
        solve(Fleet(members, weights))


def test_the_limit_on_members():
    assert solve(Fleet([ONE] * 10_000)).prices["send"] > 0
    for members in [ONE] * 10_001, itertools.repeat(ONE):
        with pytest.raises(TooLargeError, match="at most 10,000"):
            Fleet(members)


@pytest.mark.parametrize("keywords", [{"limits": {"idle": 0.5}}, {"discount": 0.9}])
def test_a_fleet_is_not_solved_under_another_objective(keywords):
    with pytest.raises(InputError, match="a fleet of 3 members cannot be"):
        solve(benchmark_fleet(3), **keywords)
