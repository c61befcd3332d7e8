"""The envs of problems that end, held to Gymnasium's and Stable-Baselines3's own vector envs."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from support import assert_mean
from textbook import AnyGambler, Gambler, random_policy

from aoi_gym import (
    AoIWarning,
    Fleet,
    InputError,
    evaluate,
    from_arrays,
    from_gymnasium,
    whittle_indices,
)
from aoi_gym.envs import RecordRegret

pytestmark = pytest.mark.filterwarnings("ignore:The policy has no clock")

MODELS = {
    "gambler": lambda: AnyGambler(goal=10, time_limit=3),
    "taxi": lambda: from_gymnasium(gym.make("Taxi-v4", is_rainy=True, max_episode_steps=5)),
    "lake": lambda: from_gymnasium(gym.make("FrozenLake-v1", max_episode_steps=6)),
    "endless": lambda: from_arrays([np.full((2, 2), 0.5)], costs=[1, 2], start=[0.3, 0.7]),
}


def assert_same(ours, theirs):
    for our_part, their_part in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(our_part, their_part)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", MODELS)
def test_the_checker_passes(name):
    env = gym.make("AoI/Episodic-v0", model=MODELS[name]())
    check_env(env.unwrapped)
    assert isinstance(env.observation_space, gym.spaces.Discrete) == (name != "gambler")


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("name", [*MODELS, "not enumerated"])
def test_the_vector_env_acts_as_gymnasiums_would(name, mode, monkeypatch):
    if name not in MODELS:
        monkeypatch.setattr("aoi_gym.mdp.definition.enumeration.QUICK_OUTCOMES", -1)
    arguments = {"model": MODELS.get(name, MODELS["gambler"])(), "max_episode_steps": 7}
    ours = gym.make_vec("AoI/Episodic-v0", 5, autoreset_mode=mode, **arguments)
    theirs = gym.make_vec("AoI/Episodic-v0", 5, "sync", {"autoreset_mode": mode}, **arguments)
    assert_same(ours.reset(seed=3)[:1], theirs.reset(seed=3)[:1])
    ours.action_space.seed(0)
    endings = np.zeros(2)
    for _ in range(60):
        actions = ours.action_space.sample()
        *our_step, our_info = ours.step(actions)
        *their_step, their_info = theirs.step(actions)
        assert_same(our_step, their_step)
        assert our_step[0] in ours.observation_space
        for key in their_info.keys() - {"final_info", "final_obs"}:
            np.testing.assert_array_equal(our_info[key], their_info[key])
        assert_same(our_info.get("final_obs", ()), their_info.get("final_obs", ()))
        endings += np.sum(our_step[2:], axis=1)
        is_over = our_step[2] | our_step[3]
        if mode == AutoresetMode.DISABLED and is_over.any():
            with pytest.raises(ResetNeeded, match="reset_mask"):
                ours.step(actions)
            assert_same(
                *(envs.reset(options={"reset_mask": is_over})[:1] for envs in (ours, theirs))
            )
    assert endings[1] > 0 and (endings[0] > 0) == (name not in ("taxi", "endless"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gambler", "lake"])
def test_the_sb3_env_acts_as_a_dummy_vec_env_would(name):
    from stable_baselines3.common.env_checker import check_env
    from stable_baselines3.common.vec_env import DummyVecEnv

    from aoi_gym.envs.sb3 import BatchedVecEnv

    model = MODELS[name]()
    check_env(gym.make("AoI/Episodic-v0", model=model))
    ours = BatchedVecEnv(model, 4)
    theirs = DummyVecEnv([lambda: gym.make("AoI/Episodic-v0", model=model)] * 4)
    ours.seed(1), theirs.seed(1)
    assert_same(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(2, size=(40, 4)):
        *our_step, our_infos = ours.step(actions)
        *their_step, their_infos = theirs.step(actions)
        assert_same(our_step, their_step)
        for key in "terminal_observation", "TimeLimit.truncated", "action_mask":
            default = False if key == "TimeLimit.truncated" else None
            assert_same(
                *([info.get(key, default) for info in infos] for infos in (our_infos, their_infos))
            )

    cliff = BatchedVecEnv(gym.make("CliffWalking-v1"))
    cliff.reset()
    assert not any(cliff.step(np.array([0]))[2] for _ in range(1001))


def test_a_limit_that_the_env_id_would_cut_short_gets_a_warning():
    with pytest.warns(AoIWarning, match="use AoI/Episodic-v0"):
        gym.make("AoI/Model-v0", model=Gambler(goal=4, capital=2, time_limit=2000))


@pytest.mark.parametrize("limit", [8, -1])
def test_an_episodes_regrets_add_up_to_the_distance_from_the_optimum(limit):
    lake = from_gymnasium(gym.make("FrozenLake-v1", success_rate=0.8, max_episode_steps=limit))
    exact = evaluate(lake, random_policy(4))
    envs = RecordRegret(gym.make_vec("AoI/Episodic-v0", 2000, model=lake))
    env = RecordRegret(gym.make("AoI/Episodic-v0", model=lake))
    envs.reset(seed=0), env.reset(seed=0)
    totals, is_first = np.zeros(2000), np.ones(2000, bool)
    for actions in np.random.default_rng(0).integers(4, size=(80, 2000)):
        *_, terminated, truncated, info = envs.step(actions)
        if is_first[0]:
            assert env.step(actions[0])[4]["regret"] == info["regret"][0]
        totals += info["regret"] * is_first
        is_first &= ~(terminated | truncated)
    assert_mean(totals, exact.cost - exact.optimum)


@pytest.mark.parametrize("tool", [lambda model: Fleet([model]), whittle_indices])
def test_a_tool_for_the_long_run_refuses_a_problem_that_ends(tool):
    with pytest.raises(InputError, match=r"Gambler.* ends"):
        tool(Gambler(goal=4, capital=2))
