"""A user's model is enumerated once for a whole run or env, and anew for the next call."""

import copy
import pickle
from dataclasses import dataclass, replace

import gymnasium as gym
import numpy as np
import pytest

import aoi_gym
from aoi_gym.envs import DiscreteObservation, RecordRegret, ScaledObservation
from aoi_gym.learn.loop import make_settings
from aoi_gym.mdp.definition.enumeration import Enumeration


@dataclass(frozen=True)
class Pump(aoi_gym.Model):
    actions = ("run", "repair")
    repair_cost = 6.0

    def start(self):
        return (0,)

    def step(self, state, action, chance):
        (wear,) = state
        if action == 1:
            return (0,), self.repair_cost
        return (min(wear + chance.flip(0.5), 9),), wear

    def baselines(self):
        return {"never repair": lambda observations: observations[:, 0] < 0}


def repair_at_3(observations):
    return observations[:, 0] >= 3


@pytest.fixture
def enumerations(monkeypatch):
    """A list that gains an entry for each ``Enumeration`` made."""
    made = []
    init = Enumeration.__init__

    def counting_init(self, *args, **kwargs):
        made.append(self)
        init(self, *args, **kwargs)

    monkeypatch.setattr(Enumeration, "__init__", counting_init)
    return made


def agent_with_every_env(task):
    env = task.make_env()
    wrapped = DiscreteObservation(RecordRegret(task.make_env()))
    for single in env, copy.deepcopy(env), gym.make(env.spec), wrapped:
        single.reset(seed=0)
        single.step(0)
    sync = task.make_vec(2, vectorization_mode="sync")
    for envs in RecordRegret(task.make_vec(2)), RecordRegret(sync), task.make_sb3(2):
        envs.reset()
        envs.step(np.array([0, 1]))
    task.make_choices(2).step([0, 1])
    for steps in 20, 40, 60:
        task.report(steps, repair_at_3)
    return repair_at_3


def test_a_run_enumerates_its_model_once(enumerations):
    run = aoi_gym.train(Pump(), agent_with_every_env, steps=100)
    assert (run.steps_used, len(run.curve), len(enumerations)) == (12, 4, 1)
    assert run.learning_regret > 0


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--json"])
def test_the_command_and_its_saved_run_enumerate_once(enumerations, cli, flags):
    names = "--model", f"{__file__}:Pump", "--agent", f"{__file__}:agent_with_every_env"
    code, _, _ = cli(f"train --steps 100 --out run {flags}", *names)
    assert (code, len(enumerations)) == (0, 1)


def test_an_env_its_wrappers_and_its_copies_enumerate_once(enumerations):
    model = Pump()
    env = ScaledObservation(RecordRegret(gym.make("AoI/Model-v0", model=model)))
    env.reset(seed=0)
    copy.deepcopy(env).step(0)
    assert len(enumerations) == 1
    assert env.unwrapped.model is env.unwrapped.system is model
    assert pickle.loads(pickle.dumps(env)).step(1)[4]["regret"] == env.step(1)[4]["regret"]


def test_a_run_that_is_kept_does_not_hide_a_change_to_its_model(monkeypatch):
    run = aoi_gym.train(Pump(), lambda task: repair_at_3)
    monkeypatch.setattr(Pump, "repair_cost", 13.0)
    # A cycle has one repair, and lasts 7 steps on average.
    dearer = aoi_gym.evaluate(run.settings.system, run.policy)
    assert dearer.average_cost == pytest.approx(run.result.average_cost + 1)


def test_settings_with_another_problem_have_its_view():
    settings = make_settings(Pump(), "tabular", 0, 100)
    system = aoi_gym.System(0.4, 0.4, 1, 9)
    assert replace(settings, system=system).view.problem == system
    assert pickle.loads(pickle.dumps(settings)) == settings
