import copy
import json
import math
import pickle
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from support import assert_mean, rates

import aoi_gym
from aoi_gym import CapWarning, InputError, System, build_mdp, evaluate, policies, solve
from aoi_gym.exact.problems import solver_of, view_of
from aoi_gym.models import (
    AccessControl,
    Estimation,
    Fading,
    Harvesting,
    LostSales,
    Mismatch,
    Replacing,
    RiverSwim,
    Scheduling,
    ThreeStateArm,
    Timeout,
    TwoWay,
)
from aoi_gym.report.figures import new_figure
from aoi_gym.report.policy import policy_report
from aoi_gym.stored_problems import problem_from_dict
from aoi_gym.two_way.dynamics.observation import states_of

DEFAULTS = [Fading(), Replacing(), Timeout(), Harvesting(), Scheduling()]
DEFAULTS += [Estimation(), Mismatch(), AccessControl(), LostSales(), RiverSwim(), ThreeStateArm()]
each_default = pytest.mark.parametrize("model", DEFAULTS, ids=lambda model: type(model).__name__)
# The optimum, then each baseline. They were computed apart from this code, by damped RVI.
VALUES = {
    TwoWay(0.4, 0.4, 2, 20): [5.064629],
    Fading(0.4, (0.4, 0.4), (0.3, 0.6), 0.1, 0.2, 2, 30): [6.315324, 6.773307, 6.389314],
    Fading(0.7, (0.8, 0.1), (0.95, 0.9), 0, 0, 2, 40): [4.571679, 4.855719, 5.147336],
    Fading(): [6.980709, 7.724014, 7.898802],
    Replacing(): [9.593687, 10.330120, 9.825004],
    Replacing(0.7, 0.3, 30): [5.994740, 6.716853, 6.094274],
    Timeout(): [4.071451, 9.456321],
    Timeout([0.5, 0.5], "uniform:1-4", 0.3, 4, 60): [7.932640, 7.946383],
    Timeout([1], [1], 0.3, 0, 60): [2.357143, 2.357143],
    Harvesting(): [6.445272, 10.052842],
    Harvesting(0.5, 0.5, 0.15, 3, 50): [5.850690, 7.040376],
    Scheduling((0.9, 0.5), (1, 4), 40): [5.973868, 5.992063, 5.974813, 6.005916],
    Scheduling(): [7.398540, 11.440344, 7.599486, 7.497618],
    Estimation(): [11.521673, 21.510574],
    Mismatch(): [10.284049, 44.111307],
    AccessControl(): [-2.747642, -2.181413],
    LostSales(): [4.395295, 4.617131],
    RiverSwim(): [-0.428622, -0.005],
    ThreeStateArm(): [-0.191568, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "values"), VALUES.items(), ids=lambda each: type(each).__name__)
def test_the_optimum_and_the_baselines(model, values):
    best = solve(model)
    found = [evaluate(model, policy) for policy in (best.policy, *model.baselines().values())]
    assert [each.average_cost for each in found[: len(values)]] == pytest.approx(values, abs=1e-6)
    assert best.lower_bound <= best.average_cost <= best.upper_bound < best.lower_bound + 1e-6
    assert best.average_cost == pytest.approx(values[0], abs=1e-6)
    if values[1:] and values[0] < values[1]:
        assert (found[0].score, max(each.score for each in found[1:])) == (1, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "size"), [(Fading, 24_922), (Mismatch, 4751), (AccessControl, 44), (LostSales, 243)]
)
def test_the_number_of_states(kind, size):
    assert len(build_mdp(kind()).states) == size


@given(rates, rates, st.integers(1, 3), st.integers(1, 7))
def test_the_compiled_slot_is_two_way(gamma, mu, packets, cap):
    system, plain = System(gamma, mu, packets, cap), build_mdp(TwoWay(gamma, mu, packets, cap))
    compiled = build_mdp(system)
    rows = np.delete(states_of(system, compiled.states), [3, 4], axis=1)
    number = {tuple(row): place for place, row in enumerate(plain.states.tolist())}
    order = [number[tuple(row)] for row in rows.tolist()]
    assert len(order) == len(number)
    assert np.array_equal(plain.masks[order], compiled.masks)
    assert plain.costs[order] == pytest.approx(compiled.costs)
    for ours, theirs in zip(plain.transitions, compiled.transitions, strict=True):
        assert abs(ours[order][:, order] - theirs).max() < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("packets", [1, 2, 3])
def test_two_way_and_fading_without_loss_agree_with_the_system(packets):
    system = System(0.6, 0.35, packets, 12)
    best, waiting = solve(system), evaluate(system, policies.zero_wait(system))
    for model in (
        TwoWay(0.6, 0.35, packets, 12),
        Fading(0.6, [0.35] * 2, (0.5, 0.8), 0, 0, packets, 12),
    ):
        assert solve(model).average_age == pytest.approx(best.average_age, abs=1e-6)
        found = evaluate(model, lambda seen: np.ones(len(seen)))
        for name in "average_cost", "average_age", "request_rate", "score", "age_distribution":
            assert getattr(found, name) == pytest.approx(getattr(waiting, name), abs=1e-5)


@pytest.mark.parametrize(
    ("model", "baseline"),
    [
        (Scheduling((0.7,) * 3, (2,) * 3, 16), "oldest first"),
        *[(Scheduling((1, 1), (1, weight), 30), "Whittle index") for weight in (1, 4.5, 13)],
    ],
)
def test_the_published_optimal_policies(model, baseline):
    found = evaluate(model, model.baselines()[baseline])
    assert found.average_cost == pytest.approx(solve(model).average_cost, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "bound"), [(Scheduling((0.9, 0.5), (1, 4), 40), 5.018490), (Scheduling(), 6.292669)]
)
def test_scheduling_keeps_its_lower_bound(model, bound):
    w, p = np.array(model.weights), np.array(model.success)
    assert (np.sqrt(w / p).sum() ** 2 + w.sum()) / (2 * len(w)) == pytest.approx(bound, abs=1e-6)
    assert solve(model).lower_bound > bound


@pytest.mark.slow
def test_a_chain_that_is_nearly_several_chains():
    model = Scheduling((0.9, 0.9, 0.3), (10, 2, 1), 30)
    # Oldest first serves in turn, so each age is that of a renewal process with one cycle.
    p = np.array(model.success)
    mean, variance = (1 / p).sum(), ((1 - p) / p**2).sum()
    age = (variance + mean**2 + mean) / (2 * mean)
    found = evaluate(model, model.baselines()["oldest first"])
    assert (found.average_age, found.average_cost) == pytest.approx((age, age * 13 / 3), rel=2e-4)


@pytest.mark.slow
@each_default
def test_long_runs_under_the_optimum_agree_with_solve(model):
    best, name = solve(model), f"AoI/{type(model).__name__}-v0"
    envs, env = (
        gym.make_vec(name, 256, max_episode_steps=None),
        gym.make(name, max_episode_steps=-1),
    )
    (seen, _), (one, _) = envs.reset(seed=5), env.reset(seed=5)
    costs, alone = np.zeros(256), []
    for slot in range(-300, 12_000):
        one, reward, *_ = env.step(best.policy(one[None])[0])
        alone.append(-reward)
        if slot < 2000:
            seen, rewards, *_ = envs.step(best.policy(seen))
            costs -= rewards * (slot >= 0) / 2000
            assert (one.tolist(), reward) == (seen[0].tolist(), rewards[0])
    assert_mean(costs, best.average_cost)
    assert_mean(np.reshape(alone[300:], (30, -1)).mean(axis=1), best.average_cost)


@pytest.mark.slow
@each_default
def test_the_env_passes_both_checkers_and_its_spec_survives_json(model):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", CapWarning)
        env = gym.make("AoI/Model-v0", model=model, render_mode="ansi")
        check_env(env.unwrapped)
        check_for_sb3(env)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.model == model
    assert problem_from_dict(json.loads(json.dumps(solve(model).as_dict()["system"]))) == model
    env.reset(seed=0)
    assert env.render().startswith("slot 0\n")
    copies = env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    assert len({tuple(each.step(1)[1] for _ in range(30)) for each in copies}) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        Harvesting(age_cap=15),
        Timeout(age_cap=8),
        Scheduling((0.9, 0.2), (1, 1), 12),
        TwoWay(0.4, 0.1, 1, 30),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_caps_warning_is_right(model):
    with pytest.warns(CapWarning) as caught:
        capped = solve(model).average_age
    with pytest.warns(CapWarning):
        gym.make("AoI/Model-v0", model=model)
    words = str(caught[0].message).split()
    hidden, enough = float(words[7].rstrip("%")) / 100, int(words[words.index("should") - 1])
    true = solve(replace(model, age_cap=2 * enough)).average_age
    assert hidden == pytest.approx(1 - capped / true, abs=0.003)
    assert solve(replace(model, age_cap=enough)).average_age > 0.999 * true
    assert solver_of(replace(model, age_cap=enough)).cap_advice() is None


def test_stalling_and_deadlines():
    model = Timeout()
    # It never gives up on a reply, and after the longest trip sends only at a low age.
    result = evaluate(model, lambda seen: (seen[:, 1] == 0) & (seen[:, 0] < 59))
    assert (result.can_stall, result.average_age, result.request_rate) == (True, 60, 0)
    best = evaluate(model, solve(model).policy)
    assert best.can_stall is False
    assert math.isclose(sum(map(best.deadline_probability, range(60))), best.average_age)
    assert evaluate(Scheduling((1, 1), (1, 1), 9), lambda seen: np.zeros(len(seen))).can_stall


@pytest.mark.parametrize(
    ("kind", "fields", "named"),
    [
        (Fading, {"mu": 0.4}, "each of the 2 modes"),
        (Fading, {"stay": (0.5, 2)}, r"stay\[1\] is 2"),
        (Replacing, {"gamma": 0}, "gamma is 0"),
        (Timeout, {"loss": math.nan}, "loss is nan"),
        (Timeout, {"update_delay": "fixed:5000"}, "longer slots"),
        (Harvesting, {"battery": 1.5}, "battery is 1.5"),
        (Scheduling, {"success": (0.5, 0.5)}, "each of the 2 sources"),
        (Scheduling, {"age_cap": None}, "age_cap is None"),
        (Estimation, {"growth": 30}, "growth is 30 and age_cap is 100"),
        (Mismatch, {"drift": 0.6}, "drift is 0.6"),
        (AccessControl, {"servers": 0}, "servers is 0"),
        (LostSales, {"penalty": -1}, "penalty is -1"),
        (RiverSwim, {"length": 1}, "length is 1"),
    ],
)
def test_bad_fields_are_named(kind, fields, named):
    with pytest.raises(InputError, match=named):
        kind(**fields)


def test_an_unknown_keyword_is_pythons_error_and_ours():
    for name in "AoI/TwoPacket-v0", "AoI/Fading-v0":
        with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
            gym.make(name, frameskip=1)
        assert isinstance(caught.value, aoi_gym.InputError)


@pytest.mark.slow
def test_solve_words_each_policy(cli):
    assert "give up and send again after" in cli("solve --model timeout")[1]
    _, out, _ = cli("solve --model Harvesting --set battery=3 --age-cap 50 --json")
    assert json.loads(out)["system"]["fields"]["battery"] == 3
    assert "Whittle index" in cli("solve --model Scheduling")[1]
    code, _, err = cli("solve --model Fading --set speed=3")
    assert (code, "'speed'" in err, "update_loss" in err) == (2, True, True)


def test_a_chart_of_one_row_and_one_with_uneven_rows():
    def shown(model):
        report = policy_report(view_of(model))
        _, (panel,) = new_figure(1)
        report.optimum_panels(None)[0](panel)
        (table,) = report.tables(None, None)
        return table.records(), [label.get_text() for label in panel.get_yticklabels()]

    assert shown(Estimation()) == ([{"optimal": "3"}], [])
    rows, labels = shown(AccessControl())
    assert [row["optimal"] for row in rows] == ["never", "4", "at once"]
    assert labels == ["1", "2", "4", "8"]
