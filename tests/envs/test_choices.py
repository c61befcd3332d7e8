import numpy as np
import pytest

import aoi_gym
from aoi_gym import System
from aoi_gym.envs import ChoiceEnv, RewardCentre, survey
from aoi_gym.envs.choices import random_actions
from aoi_gym.learn.task import Task
from aoi_gym.models import Harvesting

FIXED = System(None, None, 1, 50, "fixed:2", "fixed:3", request_cost=7)


def test_skipped_and_held_slots_are_all_counted_paid_for_and_reported():
    envs = ChoiceEnv(FIXED, 2)
    calls = []
    envs.on_step = lambda before, actions, slots: calls.append((*before[:, 0], *actions, slots))
    observations, rewards, masks, slots = envs.step([1, 0], hold=3)
    assert (observations[:, 0].tolist(), slots.tolist(), envs.slots) == ([3, 4], [5, 3], 8)
    assert rewards.tolist() == [-(7 + 2 + 3 + 4 + 5 + 3), -(2 + 3 + 4)]
    assert masks.all()
    assert calls == [(1, 1, 1, 0, 6), (2, 0, 1), (3, 0, 1)]


def test_watcher_is_another_name_for_the_callback():
    envs = ChoiceEnv(FIXED, 2)
    calls = []
    envs.watcher = lambda observations, actions, slots: calls.append(slots)
    envs.step([1, 0])
    assert calls == [6]
    assert envs.watcher is envs.on_step


@pytest.mark.parametrize("problem", [System(0.3, 0.02, 2, 200), Harvesting(age_cap=12)])
def test_a_budget_is_spent_to_the_slot(problem):
    generator = np.random.default_rng(0)
    for budget, copies, hold in generator.integers(1, [3000, 40, 6], (20, 3)):
        envs = ChoiceEnv(problem, copies, budget=budget)
        played = 0
        while envs.remaining:
            played += envs.step(random_actions(envs.masks, generator), hold).slots.sum()
        assert played == envs.slots == budget
        assert not envs.step(np.zeros(copies, int)).slots.any()


def test_the_centre_finds_the_closed_forms_mean_age():
    envs = ChoiceEnv(System(0.4, 0.3, 1), 2000)
    centre = RewardCentre(rate=0.1)
    for _ in range(150):
        _, rewards, _, slots = envs.step(np.ones(2000, int))
        centred = centre(rewards, slots)
    age = aoi_gym.closed_form.zero_wait_1(0.4, 0.3)
    assert -centre.mean_reward == pytest.approx(age, rel=0.02)
    assert abs(centred.sum()) < 0.1 * abs(rewards.sum())


def test_a_survey_finds_how_slow_a_link_is():
    task = Task(System(1, 0.02, 1, 500), 10**7, 0)
    scales = survey(task)
    assert (scales.slowness, scales.hold) == (pytest.approx(1 + 1 / 0.02, rel=0.05), 5)
    assert 0 < task.steps_used <= 0.03 * task.steps


@pytest.mark.parametrize(
    ("actions", "message"),
    [([0], "shape"), ([0, 2], "is 2"), ([-1, 0], "is -1"), ([0.5, 1], "is 0.5")],
)
def test_bad_actions_are_named(actions, message):
    with pytest.raises(aoi_gym.InputError, match=message):
        ChoiceEnv(FIXED, 2).step(actions)
