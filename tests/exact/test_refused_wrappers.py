"""A wrapper that evaluate cannot reproduce is refused by name, or gives a warning."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from linear_agents import (
    SYSTEM,
    Bonus,
    dummy,
    in_worker,
    make,
    sending_from,
    threshold_cost,
    trained,
)
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import PPO
from stable_baselines3.common import atari_wrappers, vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import aoi_gym
from aoi_gym import InputError, evaluate
from aoi_gym.envs import RecordRegret
from aoi_gym.errors import AoIWarning

pytestmark = pytest.mark.filterwarnings(
    "error::aoi_gym.errors.AoIWarning", "ignore::aoi_gym.CapWarning"
)


class DoubledLater(gym.Wrapper):
    """Its first observation is the env's own."""

    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation * 2, *rest


class Repeating(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class RepeatingMonitor(Monitor):
    def step(self, action):
        self.env.step(action)
        return super().step(action)


class RepeatingBonus(Repeating, Bonus):
    pass


class Peeking(gym.ObservationWrapper):
    def observation(self, observation):
        return observation + self.unwrapped.state.age


class Differences(gym.ObservationWrapper):
    previous = 0

    def observation(self, observation):
        difference = observation - self.previous
        self.previous = observation
        return difference


class Clipped(wrappers.NormalizeObservation):
    def observation(self, observation):
        return super().observation(observation).clip(-1, 1)


class VecDoubled(vec_env.VecEnvWrapper):
    def reset(self):
        return self.venv.reset() * 2

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return observations * 2, *rest


class VecContrary(vec_env.VecMonitor):
    def step_async(self, actions):
        super().step_async(1 - actions)


class DummyContrary(DummyVecEnv):
    def step_async(self, actions):
        super().step_async(1 - actions)


def noisy(env):
    generator = np.random.default_rng(0)
    return wrappers.TransformObservation(env, lambda row: row + generator.random(), None)


def with_replaced_step(env):
    wrapper = gym.Wrapper(env)
    wrapper.step = lambda action: env.step(1 - action)
    return wrapper


REFUSED = {
    "DoubledLater overrides step": lambda: dummy(DoubledLater),
    "Repeating overrides step": lambda: dummy(Repeating, Monitor),
    "RepeatingMonitor overrides step": lambda: dummy(RepeatingMonitor),
    "RepeatingBonus overrides step": lambda: dummy(RepeatingBonus),
    "Wrapper has had its step replaced": lambda: dummy(with_replaced_step),
    "Peeking fails apart from its env": lambda: dummy(Peeking),
    "Differences has memory": lambda: dummy(Differences),
    "TransformObservation has memory, or adds noise": lambda: dummy(noisy),
    "Clipped overrides observation": lambda: dummy(Clipped),
    "VecDoubled overrides reset and step_wait": lambda: VecDoubled(dummy()),
    "VecContrary overrides step_async": lambda: VecContrary(dummy()),
    "DummyContrary overrides step_async": lambda: DummyContrary([make]),
    "TimeAwareObservation": lambda: dummy(wrappers.TimeAwareObservation),
    "TimeFeatureWrapper": lambda: dummy(TimeFeatureWrapper),
    "DelayObservation": lambda: dummy(lambda env: wrappers.DelayObservation(env, 2)),
    "MaxAndSkipObservation": lambda: dummy(wrappers.MaxAndSkipObservation),
    "MaxAndSkipEnv": lambda: dummy(atari_wrappers.MaxAndSkipEnv),
    "StickyAction": lambda: dummy(lambda env: wrappers.StickyAction(env, 0.5)),
    "TransformAction": lambda: dummy(
        lambda env: wrappers.TransformAction(env, lambda action: 1 - action, None)
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_wrapper_that_cannot_be_applied_is_named(words):
    model = PPO("MlpPolicy", REFUSED[words]())
    with pytest.raises(InputError, match=f"wrapper {words}.*pass a function"):
        evaluate(SYSTEM, model)


@pytest.mark.parametrize(
    ("name", "parent"),
    [
        ("Monitor", Repeating),
        ("RecordRegret", Repeating),
        ("Autoreset", wrappers.Autoreset),
        ("Unheard", Repeating),
    ],
)
@pytest.mark.slow
def test_a_known_name_does_not_make_a_wrapper_known(name, parent):
    def repeat(self, action):
        self.env.step(action)
        return self.env.step(action)

    namesake = type(name, (parent,), {"step": repeat})
    with pytest.raises(InputError, match=f"wrapper {name} overrides step"):
        evaluate(SYSTEM, PPO("MlpPolicy", dummy(namesake)))
    with in_worker(namesake) as envs, pytest.raises(InputError, match=f"{name} overrides step"):
        evaluate(SYSTEM, PPO("MlpPolicy", envs))
    # The real class is still known, though its namesake is in the program.
    if name == "RecordRegret":
        with in_worker(RecordRegret) as envs:
            assert evaluate(SYSTEM, PPO("MlpPolicy", envs)).exact


def test_a_class_that_only_the_worker_has_is_refused():
    def wrap(env):
        return type("RenderCollection", (Repeating,), {})(env)

    with in_worker(wrap) as envs, pytest.raises(InputError, match="does not tell its class"):
        evaluate(SYSTEM, PPO("MlpPolicy", envs))


def test_a_namesake_of_our_observation_wrapper_is_given_one_row_at_a_time():
    class ScaledObservation(gym.ObservationWrapper):
        def observation(self, observation):
            observation[0] /= 10
            return observation

    model = sending_from(trained(dummy(ScaledObservation)), 0.45)
    assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)


def test_masks_that_are_not_the_problems_give_a_warning():
    envs = dummy(lambda env: ActionMasker(env, lambda inner: np.array([True, False])))
    with pytest.warns(AoIWarning, match="ActionMasker makes masks of its own"):
        evaluate(SYSTEM, trained(envs, MaskablePPO))


def test_an_env_that_is_not_ours_gives_a_warning():
    class RepeatingEnv(aoi_gym.envs.KPacketEnv):
        def step(self, action):
            super().step(action)
            return super().step(action)

    with pytest.warns(AoIWarning, match="not ours"):
        evaluate(SYSTEM, trained(RepeatingEnv(system=SYSTEM)))
