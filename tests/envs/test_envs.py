import copy
import pickle
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st
from support import BURSTY, assert_mean, run_in_envs, systems

from aoi_gym import CapWarning, InputError, System, evaluate, policies, solve
from aoi_gym.envs import DictObservation, DiscreteObservation, RecordRegret, ScaledObservation

EVEN = System(0.4, 0.4, 2, 50)


def trajectory(env, actions):
    return [(observation.tolist(), reward) for observation, reward, *_ in map(env.step, actions)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("AoI/OnePacket-v0", {}),
        ("AoI/TwoPacket-v0", {}),
        ("AoI/TwoPacket-v0", {"age_cap": None, "information": "local"}),
        ("AoI/KPacket-v0", {"request_delay": [1], "update_delay": BURSTY, "penalty": "quadratic"}),
    ],
)
def test_both_checkers_pass_without_warnings(name, fields):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    # Set after the import, in which an old matplotlib warns of its own affairs.
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(name, **fields).unwrapped)
        check_for_sb3(gym.make(name, **fields))


def test_a_seed_keeps_its_trajectory_across_releases():
    env = gym.make("AoI/TwoPacket-v0")
    env.reset(seed=0)
    ages = [2, 3, 4, 5, 1, 2, 3, 4, 5, 6, 2, 2, 3, 4, 3, 4]
    assert [-reward for _, reward in trajectory(env, [1] * 16)] == ages


def test_two_policies_with_one_seed_meet_the_same_links():
    def deliveries(send_probability):
        """For each slot with an update in service, whether it was delivered."""
        env = gym.make("AoI/TwoPacket-v0", age_cap=None)
        generator = np.random.default_rng(0)
        env.reset(seed=5)
        delivered = {}
        for slot in range(900):
            update_ages = env.unwrapped.state.update_ages
            observation, *_ = env.step(int(generator.random() < send_probability))
            if update_ages:
                delivered[slot] = observation[0] == update_ages[0] + 1
        return delivered

    eager = deliveries(1)
    lazy = deliveries(0.3)
    both = eager.keys() & lazy.keys()
    assert len(both) > 200
    assert all(eager[slot] == lazy[slot] for slot in both)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_with_packets_in_flight_continues_identically(clone):
    env = RecordRegret(gym.make("AoI/KPacket-v0", update_delay=BURSTY))
    env.reset(seed=1, options={"state": {"age": 9, "requests": 1, "update_ages": [4, 1]}})
    env.step(0)
    assert trajectory(clone(env), [1, 0] * 50) == trajectory(env, [1, 0] * 50)
    envs = gym.make_vec("AoI/TwoPacket-v0", 4)
    envs.reset(seed=1)
    envs.step([1] * 4)
    twin = clone(envs)
    assert all(np.array_equal(twin.step([1] * 4)[0], envs.step([1] * 4)[0]) for _ in range(50))


def test_masks_in_every_form():
    env = gym.make("AoI/OnePacket-v0", request_cost=10)
    _, info = env.reset(seed=0)
    assert info["action_mask"].tolist() == [1, 1]
    _, reward, _, _, info = env.step(1)
    assert (reward, info["action_masked"], info["action_mask"].dtype) == (-12, False, np.int8)
    assert env.action_space.sample(mask=info["action_mask"]) == 0
    masks = env.get_wrapper_attr("action_masks")()
    assert (masks.tolist(), masks.dtype) == ([True, False], bool)
    observation, reward, _, _, info = env.step(1)
    assert (reward, info["action_masked"]) == (-observation[0], True)
    for style, key in ("rllib", "action_mask"), ("tianshou", "mask"):
        wrapped = DictObservation(env, style)
        observation, _ = wrapped.reset(options={"state": [5, 1, 0, 0]})
        assert observation in wrapped.observation_space
        assert observation[key].tolist() == [1, 0]


def test_strict_envs_raise_on_a_masked_send():
    single = gym.make("AoI/OnePacket-v0", strict=True)
    vector = gym.make_vec("AoI/OnePacket-v0", 2, strict=True)
    for env, action in (single, 1), (vector, [0, 1]):
        env.reset(seed=0)
        env.step(action)
        with pytest.raises(InputError, match="masked"):
            env.step(action)


@pytest.mark.parametrize("action", [2, -1, 0.5, np.nan, "1", None])
def test_an_action_outside_the_space_is_named(action):
    single = gym.make("AoI/OnePacket-v0").unwrapped
    vector = gym.make_vec("AoI/OnePacket-v0", 1)
    for env, argument in (single, action), (vector, [action]):
        env.reset(seed=0)
        with pytest.raises(InputError, match=r"0 \(idle\) or 1"):
            env.step(argument)


@pytest.mark.parametrize(
    "state",
    [
        [1, 2],
        [0] * 7,
        [51, 0, 0, 0, 0, 0, 0],
        [5, 1, 0, 0, 0, 0, 0],
        [5, 1, 1, 0, 1, 0, 0],
        [5, 0, 0, 0, 0, 0, 3],
        {"age": 3, "update_ages": [9]},
        {"age": 9, "update_ages": [1, 2]},
        {"delta": 3},
    ],
)
def test_an_impossible_start_is_refused(state):
    with pytest.raises(InputError):
        gym.make("AoI/TwoPacket-v0").reset(options={"state": state})


def test_a_deterministic_policys_answer_is_an_action():
    policy = solve(EVEN).policy
    env = gym.make("AoI/TwoPacket-v0")
    envs = gym.make_vec("AoI/TwoPacket-v0", 1)
    observation, _ = env.reset(seed=0)
    observations, _ = envs.reset(seed=0)
    for _ in range(30):
        observation, *_ = env.step(policy(observation[None])[0])
        observations, *_ = envs.step(policy(observations))
        assert observation.tolist() == observations[0].tolist()


def test_arguments_are_checked_and_a_low_cap_is_named():
    with pytest.raises(InputError, match="KPacket"):
        gym.make("AoI/OnePacket-v0", packets=2)
    with pytest.raises(InputError, match="'discount' is not a field"):
        gym.make("AoI/OnePacket-v0", discount=0.9)
    with pytest.warns(CapWarning, match="is enough"):
        gym.make("AoI/OnePacket-v0", mu=0.05)


def test_with_no_cap_the_cost_follows_any_age():
    settings = {"age_cap": None, "penalty": "quadratic"}
    single = gym.make("AoI/OnePacket-v0", **settings)
    vector = gym.make_vec("AoI/OnePacket-v0", 1, **settings)
    for env, action in (single, 0), (vector, [0]):
        env.reset(options={"state": {"age": 9999}})
        assert env.step(action)[1] == -(10_000**2)


@pytest.mark.slow
@given(
    systems,
    st.sampled_from(["full", "local"]),
    st.sampled_from([AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP]),
)
def test_the_vector_env_is_the_single_env(system, information, mode):
    settings = {"system": replace(system, information=information), "max_episode_steps": 17}
    ours = gym.make_vec("AoI/KPacket-v0", 3, autoreset_mode=mode, **settings)
    theirs = gym.make_vec("AoI/KPacket-v0", 3, "sync", {"autoreset_mode": mode}, **settings)
    assert np.array_equal(ours.reset(seed=7)[0], theirs.reset(seed=7)[0])
    for actions in np.random.default_rng(0).integers(2, size=(60, 3)):
        *results, info = ours.step(actions)
        *expected, their_info = theirs.step(actions)
        assert all(map(np.array_equal, results, expected))
        assert results[0] in ours.observation_space
        for key in their_info.keys() - {"final_info"}:
            assert np.array_equal(list(info[key]), list(their_info[key]))


def test_a_reset_step_never_counts_towards_the_average_age():
    envs = gym.make_vec("AoI/OnePacket-v0", 2, max_episode_steps=3)
    envs.reset(seed=0)
    steps = [envs.step([0, 0]) for _ in range(8)]
    assert [step[1][0] for step in steps] == [-2, -3, -4, 0] * 2
    assert [step[4]["autoreset"][0] for step in steps] == [False, False, False, True] * 2
    assert envs.average_age == 3


@pytest.mark.slow
@given(systems)
def test_a_local_history_decides_all_that_the_agent_sees(system):
    """Rebuilds each output from the sends and deliveries alone, whatever the links hide."""
    system = replace(system, information="local")
    env = gym.make("AoI/KPacket-v0", system=system)
    generator = np.random.default_rng(0)
    env.reset(seed=3)
    cap = system.age_cap
    sent_at = []
    delivered_at = 0
    age = 1
    for now in range(1, 150):
        action = int(generator.integers(2))
        full = len(sent_at) == system.packets
        if action and not full:
            sent_at.append(now - 1)
        observation, reward, _, _, info = env.step(action)
        age = min(age + 1, cap)
        if observation[1] < len(sent_at):
            sent_at.pop(0)
            delivered_at = now
            age = observation[0]
        ages = [min(now - slot, cap) for slot in sent_at] + [0] * (system.packets - len(sent_at))
        assert observation.tolist() == [age, len(sent_at), *ages, min(now - delivered_at, cap)]
        price = system.request_cost if action and not full else 0
        assert reward == -system.penalty_at([age])[0] - price
        assert info.pop("action_mask").tolist() == [1, len(sent_at) < system.packets]
        assert info == {"action_masked": bool(action and full)}


def test_two_hidden_states_with_one_local_history_look_the_same():
    known = {"age": 9, "request_ages": [3], "since_delivery": 5}
    outputs = []
    for hidden in {"requests": 1}, {"update_ages": [1]}:
        env = RecordRegret(gym.make("AoI/TwoPacket-v0", mu=0.1, information="local"))
        first = env.reset(seed=0, options={"state": known | hidden})
        outputs.append(repr([first, env.step(0), env.step(1)]))
    assert outputs[0] == outputs[1]


@pytest.mark.slow
@pytest.mark.parametrize("make", [policies.random, policies.zero_wait_1, policies.zero_wait_2])
def test_mean_regret_is_the_exact_gap(make):
    result = evaluate(EVEN, make(EVEN))
    costs, regrets = run_in_envs(EVEN, make(EVEN), wrap=RecordRegret)
    assert_mean(regrets, result.average_cost - result.optimum)
    assert regrets.std() < costs.std() / 4


def test_the_optimum_has_no_regret_and_the_wrapper_is_off_by_default():
    assert not run_in_envs(EVEN, solve(EVEN).policy, 200, wrap=RecordRegret)[1].any()
    env = gym.make("AoI/TwoPacket-v0")
    env.reset(seed=0)
    assert "regret" not in env.step(0)[4]


def test_single_and_vector_regret_agree_and_skip_reset_steps():
    settings = {"max_episode_steps": 9}
    ours = RecordRegret(gym.make_vec("AoI/TwoPacket-v0", 2, **settings))
    theirs = gym.make_vec("AoI/TwoPacket-v0", 2, "sync", wrappers=[RecordRegret], **settings)
    ours.reset(seed=0)
    theirs.reset(seed=0)
    for actions in np.random.default_rng(0).integers(2, size=(40, 2)):
        info = ours.step(actions)[4]
        expected = theirs.step(actions)[4]
        assert info["regret"] == pytest.approx(expected.get("regret", 0))
        assert info["_regret"].all() == ("regret" in expected)


def test_observation_wrappers():
    scaled = ScaledObservation(gym.make("AoI/OnePacket-v0", age_cap=63))
    assert scaled.reset(options={"state": [63, 0, 1, 7]})[0] == pytest.approx([1, 0, 1, 0.5])
    numbered = DiscreteObservation(gym.make("AoI/OnePacket-v0"))
    assert numbered.reset()[0] == 0
    number, _ = numbered.reset(options={"state": [9, 0, 1, 2]})
    assert numbered.mdp.states[number].tolist() == [9, 0, 1, 2]
    with pytest.raises(InputError, match="before any wrapper"):
        RecordRegret(scaled)


def test_a_copy_without_a_seed_keeps_its_own_stream():
    def rewards(*seeds):
        envs = gym.make_vec("AoI/TwoPacket-v0", 2)
        for seed in seeds:
            envs.reset(seed=seed)
        return np.array([envs.step([1, 1])[1] for _ in range(60)]).T.tolist()

    assert rewards([1, None])[0] == rewards(1)[0] != rewards([1, None])[1]
    assert rewards(5, [None, 2]) == [rewards(5)[0], rewards(2)[0]]


@pytest.mark.parametrize("wrapper", [DiscreteObservation, ScaledObservation])
def test_a_batch_of_the_wrong_width_is_refused(wrapper):
    env = wrapper(gym.make("AoI/OnePacket-v0", age_cap=30))
    with pytest.raises(InputError, match=r"shape \(2, 9\)"):
        env.observation(np.ones((2, 9), np.float32))
