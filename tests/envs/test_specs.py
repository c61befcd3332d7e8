"""Minari, among others, keeps an env as the JSON of its spec."""

import re
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from scipy import stats

from aoi_gym import Delay, InputError, System, models
from aoi_gym.envs import DictObservation, DiscreteObservation, RecordRegret, ScaledObservation

IDS = [name for name in gym.registry if name.startswith("AoI/") and name != "AoI/Model-v0"]
DELAY = Delay.uniform(1, 3)
CASES = [
    ("TwoPacket", {"system": System(0.3, 0.6, 2, 20, request_cost=1)}),
    ("OnePacket", {"system": System(request_delay=DELAY, mu=0.5, information="local")}),
    ("OnePacket", {"system": System(0.3, 0.6, 1, 9, penalty=np.sqrt), "age_cap": 12}),
    ("KPacket", {"system": System(0.3, 0.6, 4), "update_delay": DELAY, "gamma": np.float32(0.7)}),
    ("KPacket", {"request_delay": DELAY, "update_delay": stats.binom(3, 0.4, loc=1)}),
    ("OnePacket", {"request_delay": stats.geom(0.3), "update_delay": Delay(rate=0.6)}),
    ("OnePacket", {"request_delay": np.array([0.1, 0.2, 0.7]), "update_delay": "uniform:2-4"}),
    ("OnePacket", {"update_delay": stats.poisson(2, loc=1), "age_cap": None}),
    ("KPacket", {"packets": np.int64(4), "age_cap": np.int32(9), "mu": np.float32(0.3)}),
    ("OnePacket", {"strict": np.False_, "request_cost": np.float32(0.1)}),
    ("OnePacket", {"penalty": np.array([1, 2, 5])}),
    ("OnePacket", {"penalty": [np.float32(0.1), 2, 5], "age_cap": None}),
    ("TwoPacket", {"penalty": lambda ages: ages**1.5}),
    ("Timeout", {"request_delay": DELAY, "update_delay": stats.geom(0.5), "age_cap": np.int64(9)}),
    ("Timeout", {"update_delay": stats.binom(3, 0.4, loc=1), "age_cap": 9}),
    ("Fading", {"mu": np.array([0.8, 0.1]), "age_cap": 6}),
    ("Scheduling", {"success": (np.float32(0.3), 1), "weights": np.ones(2), "age_cap": 6}),
    ("Harvesting", {"model": models.Harvesting(age_cap=8), "battery": np.int8(2)}),
    ("Model", {"model": models.TwoWay(age_cap=6)}),
    ("Model", {"model": models.Timeout(request_delay=Delay(rate=0.5), age_cap=8)}),
    ("Model", {"model": "Replacing", "age_cap": np.int64(6)}),
]


@pytest.fixture(autouse=True)
def no_cap_advice(monkeypatch):
    """These caps are tiny, and to advise on one, a model is solved under many higher caps."""
    monkeypatch.setattr("aoi_gym.exact.model.cap.advice", lambda *optima: None)


def small(name):
    has_no_ages = re.search("AccessControl|Episodic|Gambler|LostSales|RiverSwim|Arm", name)
    return {} if has_no_ages else {"age_cap": 6}


def recovered(env):
    return EnvSpec.from_json(env.spec.to_json())


def check_same(first, second):
    assert first.observation_space == second.observation_space
    assert data_equivalence(first.reset(seed=1), second.reset(seed=1))
    first.action_space.seed(0)
    for _ in range(60):
        action = first.action_space.sample()
        assert data_equivalence(first.step(action)[:4], second.step(action)[:4])


@pytest.mark.parametrize(
    ("name", "settings"),
    [(name, small(name)) for name in IDS]
    + [(f"AoI/{name}-v0", settings) for name, settings in CASES],
)
def test_an_env_is_recovered_from_json(name, settings):
    env = gym.make(name, max_episode_steps=40, **settings)
    check_same(env, gym.make(recovered(env)))
    envs = gym.make_vec(
        name,
        np.int64(2),
        max_episode_steps=np.int64(40),
        autoreset_mode=AutoresetMode.SAME_STEP,
        **settings,
    )
    check_same(envs, gym.make_vec(recovered(envs)))


def test_our_wrappers_are_recovered_too():
    for outer in ScaledObservation, DiscreteObservation:
        env = gym.make("AoI/OnePacket-v0", system=System(request_delay=DELAY, mu=0.5, age_cap=9))
        env = DictObservation(outer(RecordRegret(env)), "tianshou")
        again = gym.make(recovered(env))
        assert str(again) == str(env)
        check_same(env, again)


@pytest.mark.parametrize(
    "settings", [CASES[1][1], {"request_delay": DELAY, "update_delay": Delay(rate=0.6)}]
)
def test_gymnasiums_own_vector_env_is_recovered(settings):
    envs = gym.make_vec("AoI/KPacket-v0", 2, vectorization_mode="sync", **settings)
    check_same(envs, gym.make_vec(recovered(envs)))


def test_what_json_cannot_hold_still_copies_in_memory_and_is_never_replaced():
    @dataclass(frozen=True)
    class Dearer(models.Replacing):
        def step(self, state, action, chance):
            state, cost = super().step(state, action, chance)
            return state, cost + 1

    own = gym.make("AoI/Model-v0", model=Dearer(age_cap=6))
    check_same(own, gym.make(own.spec))
    with pytest.raises(InputError, match=r"file\.py:Class"):
        gym.make(recovered(own))
    uncapped = gym.make("AoI/OnePacket-v0", penalty=np.sqrt, age_cap=None)
    check_same(uncapped, gym.make(uncapped.spec))
    with pytest.raises(TypeError, match="JSON"):
        uncapped.spec.to_json()


@pytest.mark.parametrize("name", IDS)
@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_probing_keyword_gets_pythons_own_error(name, make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(name, frameskip=1)
    assert isinstance(caught.value, InputError)


@pytest.mark.parametrize("name", IDS)
def test_gymnasiums_class_is_a_direct_base_as_skrl_needs(name):
    assert gym.Env in type(gym.make(name, **small(name)).unwrapped).__bases__
    assert gym.vector.VectorEnv in type(gym.make_vec(name, **small(name))).__bases__
