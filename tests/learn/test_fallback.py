"""What learned policies do at observations that training seldom reached."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from support import DATA

import aoi_gym
from aoi_gym import System
from aoi_gym.learn.agents import tabular
from aoi_gym.learn.policies import storage
from aoi_gym.learn.task import Task
from aoi_gym.models import Harvesting, Scheduling, Timeout
from aoi_gym.policies import Fallback


@dataclass(frozen=True)
class SendFirst(aoi_gym.Model):
    """The wait is action 1. A send has a price, and sets the age to 1 half the time."""

    actions = ("send", "idle")

    def start(self):
        return 1

    def step(self, age, action, chance):
        sends = action == 0
        age = 1 if sends and chance.flip(0.5) else min(age + 1, 200)
        return age, age + 6 * sends

    def observe(self, age):
        return (age,)


def trained_table(problem, steps, seed):
    return tabular.train(Task(problem, steps, seed, None))


def always_idle(observations, masks):
    return np.zeros(len(observations))


def test_the_escape_action_is_taken_only_where_all_else_is_at_rest():
    ages, waits = np.meshgrid(np.arange(1, 21), np.arange(12))
    policy = Fallback.around(always_idle, np.column_stack([ages.ravel(), waits.ravel()]), 2)
    observations = np.array([[50, 0], [50, 3], [20, 0], [50, 50]])
    assert policy(observations).tolist() == [1, 0, 0, 1]
    assert policy(observations, np.tile([True, False], (4, 1))).tolist() == [0, 0, 0, 0]
    with pytest.raises(aoi_gym.InputError, match="escape_action"):
        Fallback.around(always_idle, observations, 2, escape_action=2)


def test_where_two_columns_run_away_the_policy_chooses_between_their_escapes():
    met = np.indices((20, 20)).reshape(2, -1).T + 1
    policy = Fallback.around(lambda seen, _: np.ones(len(seen)), met, 2, escape_action=[0, 1])
    assert policy(np.array([[50, 50], [50, 1], [1, 50]])).tolist() == [1, 0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "seed"),
    [(Harvesting(), 101), (Harvesting(), 104), (Timeout(), 100), (Timeout(), 101)],
)
def test_the_escape_action_saves_a_policy_that_would_stall(problem, seed):
    policy = trained_table(problem, 10_000, seed)
    assert aoi_gym.evaluate(problem, policy).can_stall is False

    def without_escape(observations):
        return policy.policy(policy._nearest_familiar(observations)[0], None)

    assert aoi_gym.evaluate(problem, without_escape).can_stall


def test_an_agent_finds_which_action_is_the_wait(tmp_path):
    policy = trained_table(SendFirst(), 30_000, 100)
    assert aoi_gym.evaluate(SendFirst(), policy).gap < 0.05
    storage.write_policy(tmp_path / "policy.npz", policy)
    for version in policy, aoi_gym.load_policy(tmp_path / "policy.npz"):
        assert version(np.array([[1], [200]])).tolist() == [1, 0]


def test_each_source_has_its_own_escape_action(tmp_path):
    policy = trained_table(Scheduling((0.9, 0.8, 0.7), (1, 1, 1), 18), 30_000, 100)
    storage.write_policy(tmp_path / "policy.npz", policy)
    neglected = 1 + 17 * np.eye(3)
    for version in policy, aoi_gym.load_policy(tmp_path / "policy.npz"):
        assert version.escape_action.tolist() == [0, 1, 2]
        assert version(neglected).tolist() == [0, 1, 2]


@pytest.mark.slow
def test_a_learned_policy_drives_an_env_to_its_exact_cost_from_an_unfamiliar_age():
    system = System(0.7, 0.5, 2, 50)
    policy = trained_table(system, 10_000, 100)
    assert set(policy(aoi_gym.build_mdp(system).states)) == {0, 1}

    env = gym.make("AoI/KPacket-v0", system=system, max_episode_steps=-1)
    observation, _ = env.reset(seed=0)
    for _ in range(60):
        observation, *_ = env.step(0)
    assert policy.falls_back(observation[None])[0]
    costs = []
    for _ in range(4000):
        observation, reward, *_ = env.step(int(policy(observation[None])[0]))
        costs.append(-reward)
    exact_cost = aoi_gym.evaluate(system, policy).average_cost
    assert np.mean(costs[100:]) == pytest.approx(exact_cost, rel=0.06)


def test_a_version_2_policy_still_escapes_at_random_when_stored_again(tmp_path):
    policy = aoi_gym.load_policy(DATA / "v2/network")
    storage.write_policy(tmp_path / "policy.npz", policy)
    observations = np.array([[3, 0, 0, 0, 0, 0, 0], [500, 0, 0, 0, 0, 0, 0]])
    for version in policy, aoi_gym.load_policy(tmp_path / "policy.npz"):
        assert version(observations).tolist() == [1, 0.98]
