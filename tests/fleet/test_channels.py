"""Fleets that may ask several members in a slot."""

import itertools
import json
import math
from functools import reduce

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from aoi_gym import (
    AoIWarning,
    Fleet,
    InputError,
    NotApplicableError,
    System,
    Task,
    evaluate,
    from_arrays,
    load_system,
    models,
    policies,
    save_system,
    solve,
)
from aoi_gym.envs import DictObservation
from aoi_gym.exact.problems import view_of
from aoi_gym.fleet.batch import _STREAM_SPACING
from aoi_gym.fleet.examples import benchmark_fleet
from aoi_gym.fleet.priorities import asked_by
from aoi_gym.models.three_state_arm import _REWARDS, _TRANSITIONS

ARM = models.ThreeStateArm()
FIVE_ARMS = Fleet([ARM] * 5, channels=2)
SMALL = benchmark_fleet(5, 2)


@pytest.fixture(autouse=True)
def short_references(monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 100_000)


@pytest.mark.parametrize(
    ("size", "channels", "bound", "price"),
    [(30, 3, 5.973629, 0.819717), (100, 10, 6.395556, 0.234259), (20, 20, 5.486129, 0)],
)
def test_the_bounds_and_prices(size, channels, bound, price):
    best = solve(benchmark_fleet(size, channels))
    assert (best.lower_bound, best.prices["send"]) == pytest.approx((bound, price), abs=5e-7)
    assert best.request_rate == channels if price else best.request_rate < channels


@pytest.mark.parametrize("size", [5, 20, 100])
def test_the_published_bound_of_the_arms(size):
    best = solve(Fleet([ARM] * size, channels=2 * size // 5))
    assert best.lower_bound == pytest.approx(-0.12380017, abs=5e-9)
    assert size * best.prices["send"] == pytest.approx(0.181994, abs=5e-7)


SETS = [each for each in itertools.product((False, True), repeat=5) if sum(each) <= 2]
JOINT_STATES = np.array(list(itertools.product(range(3), repeat=5)))


def joint_arms():
    """Five arms as one model, whose actions are the sets of two arms or fewer."""
    moves = np.array(_TRANSITIONS) / np.sum(_TRANSITIONS, axis=2, keepdims=True)
    transitions = [reduce(np.kron, moves[np.array(asked, int)]) for asked in SETS]
    rewards = np.take(_REWARDS, JOINT_STATES) @ np.transpose(SETS) / 5
    return from_arrays(transitions, rewards=rewards)


@pytest.mark.slow
def test_five_arms_as_one_model_and_as_a_fleet():
    joint = view_of(joint_arms())
    assert solve(joint).cost == pytest.approx(-0.110535, abs=5e-7)

    def exact_cost(policy):
        actions = np.array([SETS.index(tuple(asked)) for asked in policy(JOINT_STATES)])
        return evaluate(joint, lambda states: actions[states]).cost

    whittle, index = policies.highest_whittle_index(FIVE_ARMS), solve(FIVE_ARMS).policy
    assert exact_cost(whittle) == pytest.approx(-0.105493, abs=5e-7)
    assert -0.110535 < exact_cost(index) < exact_cost(whittle)
    for policy in whittle, index:
        simulated = evaluate(FIVE_ARMS, policy, steps=500_000)
        assert abs(simulated.cost - exact_cost(policy)) < 3 * simulated.standard_error < 1e-3


@pytest.mark.slow
def test_the_baseline_of_members_with_no_age_is_random_requests(cli):
    save_system(Fleet([ARM] * 20, channels=8), "arms.json")
    rows = json.loads(cli("solve --system arms.json --json")[1])["baselines"]
    by_name = {row["policy"]: row for row in rows}
    assert "oldest first" not in by_name and by_name["random requests"]["score"] == 0
    assert by_name["random requests"]["average_cost"] == pytest.approx(-0.0682, abs=1e-3)
    assert by_name["highest Whittle index"]["average_cost"] == pytest.approx(-0.112986, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "cost"), [(policies.oldest_first, 7.30), (policies.highest_whittle_index, 5.986)]
)
def test_the_estimate_agrees_with_the_plain_mean_and_the_reference(rule, cost):
    fleet = benchmark_fleet(30, 3)
    result = evaluate(fleet, rule(fleet), steps=500_000)
    assert result.cost == pytest.approx(cost, rel=0.003)
    plain_mean = np.average(result.member_ages, weights=fleet.weights)
    assert result.cost == pytest.approx(plain_mean, rel=0.01)
    assert result.request_rate == pytest.approx(3, abs=0.01)


def test_round_robin_on_links_without_delay_has_a_known_cost():
    # Each member is asked in every third slot, so its age runs through 1, 2 and 3.
    fleet = Fleet([System(1, 1)] * 6, weights=range(1, 7), channels=2)
    result = evaluate(fleet, policies.round_robin(fleet), steps=1000)
    assert result.cost == pytest.approx(2, abs=0.001)


@pytest.mark.slow
def test_a_starved_member_is_found():
    with pytest.warns(AoIWarning, match="starves member 4"):
        result = evaluate(SMALL, lambda seen: seen[:, ::4] * [1, 1, 1, 1, 0], steps=1000)
    assert result.cost == math.inf


@pytest.mark.parametrize(
    ("keywords", "cost"),
    [({"horizon": 1}, -0.37401552 * 2 / 5), ({"discount": 1e-9}, -0.37401552 * 2 / 5)],
)
@pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")
def test_other_objectives_are_simulated(keywords, cost):
    result = evaluate(FIVE_ARMS, policies.random_requests(FIVE_ARMS), steps=1000, **keywords)
    assert result.cost == pytest.approx(cost)


@pytest.mark.parametrize("channels", [2, 3, 7])
def test_the_highest_above_0_are_asked_and_ties_go_to_the_first(channels):
    generator = np.random.default_rng(channels)
    priorities = generator.choice([-np.inf, -1, 0, 0.5, 0.5, 2, np.inf], (300, 7))
    may_send = generator.random((300, 7)) < 0.8
    asked = asked_by(priorities, may_send, channels)
    for numbers, allowed, chosen in zip(priorities, may_send, asked, strict=True):
        eligible = [member for member in range(7) if allowed[member] and numbers[member] > 0]
        by_priority = sorted(eligible, key=numbers.__getitem__, reverse=True)
        assert np.flatnonzero(chosen).tolist() == sorted(by_priority[:channels])


def test_each_member_plays_as_it_would_alone():
    fleet = Fleet([*SMALL.members, ARM], channels=3)
    keys = np.arange(7, dtype=np.uint64)
    batch = view_of(fleet).batch(keys.copy())
    offsets = np.arange(6, dtype=np.uint64) * _STREAM_SPACING
    alone = [
        view_of(m).batch(keys + offset) for m, offset in zip(fleet.members, offsets, strict=True)
    ]
    for priorities in np.random.default_rng(0).normal(size=(40, 7, 6)):
        may_send = np.column_stack([own.masks()[:, 1] for own in alone])
        assert np.array_equal(batch.masks(), may_send)
        sends = asked_by(priorities, may_send, 3).T.astype(int)
        rewards = [own.step(send)[1] for own, send in zip(alone, sends, strict=True)]
        _, reward, _, masked = batch.step(priorities)
        assert reward == pytest.approx(np.mean(rewards, axis=0))
        assert np.array_equal(masked, ((priorities > 0) & ~may_send).any(axis=1))


@pytest.mark.parametrize("fleet", [SMALL, FIVE_ARMS], ids=["systems", "arms"])
def test_gymnasiums_checker_and_the_vector_env(fleet):
    single = gym.make("AoI/Fleet-v0", fleet=fleet, render_mode="ansi")
    check_env(single.unwrapped, skip_render_check=True)
    envs = gym.make_vec("AoI/Fleet-v0", 3, fleet=fleet)
    envs.reset(seed=4)
    single.reset(seed=6)
    envs.action_space.seed(0)
    for _ in range(30):
        actions = envs.action_space.sample()
        observations, rewards, *_, info = envs.step(actions)
        observation, reward, *_, own_info = single.step(actions[2].tolist())
        assert observation.tolist() == observations[2].tolist()
        assert reward == pytest.approx(rewards[2])
        assert own_info["action_mask"].tolist() == info["action_mask"][2].tolist()
    assert single.render().count("busy") == 5 - own_info["action_mask"].sum()
    assert ("age" in single.render()) == (fleet is SMALL)
    wrapped = DictObservation(single)
    assert wrapped.reset()[0] in wrapped.observation_space


def test_a_strict_env_refuses_a_busy_member():
    env = gym.make("AoI/Fleet-v0", channels=2, strict=True)
    env.reset(seed=0)
    env.step(np.arange(10) == 3)
    with pytest.raises(InputError, match="above 0 for member 3, which may not send"):
        env.step(np.ones(10))


def test_a_tasks_env_counts_its_steps_and_their_usage():
    task = Task(SMALL, 100, 0, limits={"idle": 1, "send_4": 0.1})
    envs = task.make_vec(2)
    envs.reset(seed=0)
    usage = envs.step([[0, 0, 0, 0, 1], [1, 1, 0, 0, 1]])[-1]["usage"]
    assert usage["idle"].tolist() == usage["send_4"].tolist() == [1, 0]
    assert (task.steps_used, task.channels) == (2, 2)
    with pytest.raises(NotApplicableError, match="use make_env, make_vec or make_sb3"):
        task.make_choices(2)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (2, r"has shape \(\): .* a number for each member, in shape \(5,\)"),
        ([1, 0, 1], r"has shape \(3,\)"),
        ([1, 0, np.nan, 0, 0], "NaN for member 2"),
        ("10100", "has '10100'"),
        ([1, [0], 0, 0, 0], r"has \[1, \[0\]"),
    ],
)
def test_bad_actions(action, message):
    env = gym.make("AoI/Fleet-v0", fleet=SMALL)
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(action)


def test_a_policy_for_one_channel_is_refused():
    with pytest.raises(InputError, match=r"The policy returned shape .* several channels"):
        evaluate(SMALL, lambda seen: 1 + seen[:, ::4].argmax(axis=1))
    with pytest.raises(InputError, match=r"action_masks has shape \(\d+, 5\)"):
        evaluate(SMALL, policies.oldest_first(benchmark_fleet(5)))


@pytest.mark.parametrize("channels", [0, -1, 6, 1.5, math.nan, math.inf, True, "2", None])
def test_bad_numbers_of_channels(channels):
    with pytest.raises(InputError, match=f"channels is {channels!r}: .* from 1 to 5"):
        Fleet(SMALL.members, channels=channels)


def test_only_a_file_with_several_channels_has_the_new_version(tmp_path):
    path = tmp_path / "fleet.json"
    for fleet, version in (benchmark_fleet(5), 1), (SMALL, 2), (FIVE_ARMS, 2):
        save_system(fleet, path)
        content = json.loads(path.read_text())
        assert (content["version"], "channels" in content) == (version, version == 2)
        assert load_system(path) == fleet


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")
def test_a_model_for_continuous_actions_and_a_module_are_evaluated():
    import torch
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make("AoI/Fleet-v0", fleet=FIVE_ARMS), device="cpu", seed=0)
    module = torch.nn.Linear(5, 5)
    module.weight.data, module.bias.data = -torch.eye(5), torch.full((5,), 1.5)
    twins = {
        model: lambda seen: model.predict(seen, deterministic=True)[0],
        module: policies.highest_whittle_index(FIVE_ARMS),
    }
    for learned, twin in twins.items():
        costs = [evaluate(FIVE_ARMS, each, steps=1000).cost for each in (learned, twin)]
        assert costs[0] == costs[1]
    one_channel = PPO("MlpPolicy", gym.make("AoI/Fleet-v0", members=FIVE_ARMS.members))
    with pytest.raises(InputError, match="a number for each of its 5 members"):
        evaluate(FIVE_ARMS, one_channel)
