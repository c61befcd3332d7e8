from contextlib import nullcontext

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

from aoi_gym import AoIWarning, System, evaluate
from aoi_gym.envs.sb3 import BatchedVecEnv
from aoi_gym.models import Scheduling

NAME = "aoi_gym:AoI/TwoPacket-v0"
SYSTEM = System(0.4, 0.4, 2, 50)
MAKERS = {
    "make": lambda **settings: gym.make(NAME, **settings),
    "make_vec_env": lambda **settings: make_vec_env(NAME, 2, env_kwargs=settings),
    # A fresh process takes seconds to import torch, so only the strict envs start in one.
    "subprocess": lambda **settings: make_vec_env(
        NAME,
        2,
        env_kwargs=settings,
        vec_env_cls=SubprocVecEnv,
        vec_env_kwargs={"start_method": "forkserver" if settings else "fork"},
    ),
    "batched": lambda **settings: BatchedVecEnv(SYSTEM, 2, **settings),
}


@pytest.mark.slow
@pytest.mark.parametrize("maker", MAKERS)
def test_stock_agents_run_and_are_evaluated_as_they_are(maker):
    # A strict env would raise if MaskablePPO missed a mask. DQN ignores them.
    ppo = MaskablePPO("MlpPolicy", MAKERS[maker](strict=True), n_steps=64, seed=0).learn(128)
    dqn = DQN("MlpPolicy", MAKERS[maker](), buffer_size=1000, seed=0).learn(200)
    for model in ppo, dqn:
        model.env.close()
        expected = evaluate(
            SYSTEM, lambda batch, model=model: model.predict(batch, deterministic=True)[0]
        )
        # Once their processes have ended, nobody can ask the envs for their wrappers.
        is_gone = maker == "subprocess"
        with pytest.warns(AoIWarning, match="closed") if is_gone else nullcontext():
            assert evaluate(SYSTEM, model) == expected


def test_the_batched_vec_env_is_dummy_vec_env():
    ours = BatchedVecEnv(SYSTEM, 3, max_episode_steps=11)
    theirs = make_vec_env(NAME, 3, env_kwargs={"max_episode_steps": 11})
    ours.seed(4)
    theirs.seed(4)
    assert np.array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(2, size=(40, 3)):
        *results, infos = ours.step(actions)
        *expected, their_infos = theirs.step(actions)
        assert all(map(np.array_equal, results, expected))
        assert np.array_equal(ours.env_method("action_masks"), theirs.env_method("action_masks"))
        for key in "action_mask", "action_masked", "terminal_observation":
            assert np.array_equal(infos[2].get(key), their_infos[2].get(key))
        assert infos[0].get("TimeLimit.truncated", False) == their_infos[0]["TimeLimit.truncated"]


def test_each_copy_takes_its_own_options_and_seed():
    envs = BatchedVecEnv(num_envs=3)
    envs.set_options([{"state": {"age": 7}}, {}, {"state": {"age": 9}}])
    assert envs.reset()[:, 0].tolist() == [7, 1, 9]
    assert envs.reset()[:, 0].tolist() == [1, 1, 1]


def test_indices_pick_copies():
    envs = BatchedVecEnv(num_envs=3, packets=1)
    envs.reset()
    envs.step(np.array([0, 1, 0]))
    assert np.array(envs.env_method("action_masks", indices=1)).tolist() == [[True, False]]
    assert np.array(envs.env_method("action_masks", indices=(2, 1)))[:, 1].tolist() == [True, False]
    assert envs.get_attr("system", [0, 2]) == [envs.system] * 2


def test_a_model_may_be_given_by_name():
    envs = BatchedVecEnv("Scheduling", 2, success=(1, 1), weights=(1, 2), age_cap=5)
    assert envs.system == Scheduling((1, 1), (1, 2), 5)


def test_a_model_has_the_same_vec_env():
    envs = BatchedVecEnv(Scheduling((1, 1, 1), (1, 1, 1), 5), 2)
    envs.reset()
    assert envs.action_masks().shape == (2, 3)
    assert envs.step(np.array([0, 2]))[0].tolist() == [[1, 2, 2], [2, 2, 1]]
