"""Our envs and scripts in other libraries. ``make test-examples`` installs those and runs this."""

import os
import re
import subprocess
import sys

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from minari.data_collector import EpisodeBuffer
from scipy import stats
from skrl.envs.wrappers.torch import wrap_env
from support import OTHER_LIBRARIES, ROOT
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.utils.net.common import Net
from torchrl.envs import GymEnv, GymWrapper, check_env_specs
from torchrl.modules import MLP, QValueActor

from aoi_gym import Delay, InputError, System, evaluate, models
from aoi_gym.envs import DictObservation, ScaledObservation

SYSTEM = System(request_delay=Delay.uniform(1, 3), mu=0.5, packets=2, age_cap=9)
WITH_NO_AGE = "AoI/AccessControl-v0", "AoI/LostSales-v0", "AoI/RiverSwim-v0"
ENVS = [
    *(
        (name, {} if name in WITH_NO_AGE else {"age_cap": 6})
        for name in gym.registry
        if re.match("AoI/(?!Model|Episodic|Gambler)", name)
    ),
    ("AoI/KPacket-v0", {"system": SYSTEM}),
    ("AoI/OnePacket-v0", {"update_delay": stats.binom(3, 0.4, loc=1), "penalty": np.sqrt}),
    ("AoI/Model-v0", {"model": models.TwoWay(age_cap=np.int64(6))}),
]
each_env = pytest.mark.parametrize(("name", "settings"), ENVS, ids=[name for name, _ in ENVS])


@pytest.mark.slow
@pytest.mark.parametrize("script", [*OTHER_LIBRARIES, "single_file_ppo"])
def test_a_script_learns_to_beat_zero_wait(script, tmp_path):
    command = [sys.executable, ROOT / "agents" / f"{script}.py"]
    environment = os.environ | {"MINARI_DATASETS_PATH": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr[-3000:]
    print(script, done.stdout.splitlines()[-1])
    score = float(re.search(r"age \S+, score (\S+)\n\Z", done.stdout)[1])
    assert 0 < score <= 1


@each_env
def test_torchrl_makes_an_env_and_plays_it_as_gymnasium_does(name, settings):
    env = GymEnv(name, categorical_action_encoding=True, **settings)
    check_env_specs(env)
    env.set_seed(0)
    rollout = env.rollout(20)
    ours = gym.make(name, **settings)
    ours.reset(seed=0)
    # set_seed resets the env once, and rollout again.
    ours.reset()
    for step in rollout:
        observation, reward, *_ = ours.step(int(step["action"]))
        assert np.array_equal(observation, step["next", "observation"])
        assert reward == pytest.approx(float(step["next", "reward"]))


@each_env
def test_torchrl_takes_a_vector_env_across_its_truncations(name, settings):
    envs = gym.make_vec(name, 3, max_episode_steps=5, autoreset_mode="SameStep", **settings)
    wrapped = GymWrapper(envs, categorical_action_encoding=True)
    rollout = wrapped.rollout(12, break_when_any_done=False)
    assert rollout["next", "truncated"][0, :, 0].nonzero().flatten().tolist() == [4, 9]
    assert rollout["next", "observation"].isfinite().all()
    assert torch.equal(rollout["observation"][:, 5], rollout["observation"][:, 0])


@each_env
def test_skrl_knows_a_vector_env(name, settings):
    envs = wrap_env(gym.make_vec(name, 3, **settings), verbose=False)
    assert envs.num_envs == 3
    assert envs.action_space == gym.make(name, **settings).action_space
    envs.reset()
    observations, rewards, *_ = envs.step(torch.ones((3, 1), dtype=torch.int64))
    assert observations.shape == (3, *envs.observation_space.shape)
    assert rewards.shape == (3, 1)


@each_env
@pytest.mark.filterwarnings("ignore:.*is set to None")
def test_minari_recovers_an_env_that_replays_its_data(name, settings, tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = DictObservation(ScaledObservation(gym.make(name, max_episode_steps=9, **settings)))
    first, _ = env.reset(seed=0)
    later, rewards, terminated, truncated, _ = zip(*(env.step(1) for _ in range(9)), strict=True)
    episode = EpisodeBuffer(
        id=0,
        seed=0,
        observations={key: [step[key] for step in (first, *later)] for key in first},
        actions=[1] * 9,
        rewards=list(rewards),
        terminations=list(terminated),
        truncations=list(truncated),
    )
    minari.create_dataset_from_buffers("aoi/test-v0", [episode], env)

    data = minari.load_dataset("aoi/test-v0", download=False)
    again = data.recover_environment()
    again.reset(seed=0)
    assert str(again) == str(env)
    assert [again.step(1)[1] for _ in range(9)] == data[0].rewards.tolist()


def test_torchrl_and_skrl_take_envs_that_end():
    envs = gym.make_vec("AoI/Episodic-v0", 8, autoreset_mode="SameStep")
    rollout = GymWrapper(envs, categorical_action_encoding=True).rollout(
        60, break_when_any_done=False
    )
    ended = rollout["next", "terminated"].squeeze(-1)
    # Those are the lake's holes and its goal.
    assert ended.any() and set(rollout["next", "observation"][ended].flatten().tolist()) <= {
        5,
        7,
        11,
        12,
        15,
    }
    assert wrap_env(gym.make_vec("AoI/Episodic-v0", 3), verbose=False).num_envs == 3


def test_a_librarys_own_policy_is_told_what_to_pass():
    system = System(0.4, 0.4, 1, 9)
    net = Net(state_shape=4, action_shape=2)
    for policy in net, DiscreteQLearningPolicy(model=net, action_space=gym.spaces.Discrete(2)):
        with pytest.raises(InputError, match=r"give a function.*With Tianshou"):
            evaluate(system, policy)
    network = MLP(4, 2)
    with pytest.raises(InputError, match=r"give a function.*With TorchRL"):
        evaluate(system, QValueActor(network, action_space="categorical"))
    assert evaluate(system, network).exact
