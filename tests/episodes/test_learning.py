"""The built-in learners on problems that end, and on labels."""

import math
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import aoi_gym
from aoi_gym import NotApplicableError, Task, evaluate, from_arrays, train
from aoi_gym.envs import ChoiceEnv, random_actions
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.models import Gambler

LEARNERS = ["tabular", "ppo", "dqn"]
pytestmark = pytest.mark.filterwarnings("ignore:The policy has no clock")


@dataclass(frozen=True)
class Corridor(aoi_gym.EpisodicModel):
    """Walking has no choice from place 1 to 3. Each slot costs 1."""

    time_limit: int | None = None
    actions = ("wait", "walk")

    def start(self):
        return 0

    def is_terminal(self, place):
        return place == 4

    def allowed(self, place):
        return place == 0, True

    def step(self, place, action, chance):
        return place + action, 1


def stay_or_leave(reward_of_staying, time_limit):
    """State 0 may be left for a reward of 3, which ends the episode."""

    class Room(aoi_gym.EpisodicModel):
        actions = ("stay", "leave")

        def start(self):
            return 0

        def is_terminal(self, state):
            return state == 1

        def step(self, state, action, chance):
            return action, -3 if action else -reward_of_staying

    Room.time_limit = time_limit
    return Room()


def test_a_step_stops_at_the_end_of_its_episode_and_the_copy_starts_again():
    envs = ChoiceEnv(Corridor(time_limit=6), 2)
    step = envs.step([1, 0], hold=4)
    assert (step.slots.tolist(), step.observations.tolist()) == ([4, 4], [[0], [0]])
    assert (envs.terminated.tolist(), envs.truncated.tolist()) == ([True, False], [False, False])
    assert envs.final_observations.tolist() == [[4], [0]]
    step = envs.step([0, 1])
    assert (step.rewards.tolist(), step.observations.tolist()) == ([-1, -2], [[0], [0]])
    assert (envs.terminated.tolist(), envs.truncated.tolist()) == ([False, False], [False, True])
    assert envs.final_observations.tolist() == [[0], [2]]
    assert ChoiceEnv(Corridor(2), 1, horizon=math.inf).step([1]).slots.tolist() == [4]


def test_the_regret_of_choices_is_the_gap_of_their_episodes():
    """Each of 50 copies waits twice, so its episode is 2 slots longer than the best."""

    def agent(task):
        envs = task.make_choices(50)
        for action in 0, 0, 1:
            envs.step(np.full(50, action))
        return lambda places: np.ones(len(places))

    assert train(Corridor(time_limit=9), agent, steps=300).learning_regret == pytest.approx(100)


def test_random_choices_earn_the_exact_return_of_the_lake():
    envs, generator = ChoiceEnv(gym.make("FrozenLake-v1"), 4000), np.random.default_rng(0)
    is_first, earned = np.ones(4000, bool), 0
    for _ in range(100):
        step = envs.step(random_actions(envs.masks, generator))
        earned += step.rewards[is_first].sum()
        is_first &= ~(envs.terminated | envs.truncated)
    assert step.observations.shape == (4000,) and not is_first.any()
    assert earned / 4000 == pytest.approx(0.0139397960, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("agent", LEARNERS)
@pytest.mark.parametrize(("reward_of_staying", "action"), [(1, 0), (0, 1)])
def test_a_termination_is_the_end_and_a_truncation_is_not(agent, reward_of_staying, action):
    policy = load_agent(agent)(Task(stay_or_leave(reward_of_staying, time_limit=8), 2000, 0))
    assert policy(np.zeros((1, 1))).tolist() == [action]


@pytest.mark.slow
@pytest.mark.parametrize("agent", LEARNERS)
def test_an_agent_learns_the_lake_and_its_run_opens(agent, tmp_path):
    env = gym.make("FrozenLake-v1")
    run = train(env, agent, steps=200_000, out=tmp_path)
    assert run.result.gap < 0.1 and run.steps_used == 200_000
    assert evaluate(env, aoi_gym.load_policy(tmp_path)).cost == pytest.approx(run.result.cost)
    assert run.policy.predict(0)[0] == run.policy([0])[0]
    with pytest.raises(aoi_gym.InputError, match="no state 16"):
        run.policy([16])


@pytest.mark.slow
@pytest.mark.parametrize("agent", [*LEARNERS, "plain"])
def test_neighbouring_labels_are_not_pooled(agent):
    """Nothing ends. The right action is drawn anew for each of 40 states, and one is masked."""
    generator = np.random.default_rng(0)
    rewards = generator.permuted(np.tile([0, 1, -np.inf], (40, 1)), axis=1)
    problem = from_arrays(np.full((40, 3, 40), 1 / 40), rewards=rewards)
    assert train(problem, agent, steps=60_000).result.gap < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("agent", [*LEARNERS, "plain", "stock"])
@pytest.mark.parametrize("steps", [1, 300])
def test_the_least_budgets_give_a_policy(agent, steps):
    for problem in Gambler(goal=8), gym.make("FrozenLake-v1"):
        task = Task(problem, steps, 0)
        assert evaluate(problem, load_agent(agent)(task)).gap <= 1
        assert task.steps_used <= steps


@pytest.mark.slow
def test_too_many_labels_for_one_hot_vectors_are_refused():
    from scipy import sparse

    problem = from_arrays([sparse.eye_array(20_001)] * 2, rewards=np.zeros((20_001, 2)))
    with pytest.raises(NotApplicableError, match="20,001 states"):
        load_agent("plain")(Task(problem, 100, 0))


@pytest.mark.slow
def test_a_users_model_on_a_centred_env_is_exported_for_labels():
    from sb3_contrib import MaskablePPO

    from aoi_gym.neural import CentredVecEnv, spend_budget

    task = Task(gym.make("FrozenLake-v1"), 2000, 0)
    envs = CentredVecEnv(task, rounds=40, explore=True)
    model = MaskablePPO("MlpPolicy", envs, n_steps=8, batch_size=8 * envs.num_envs, seed=0)
    layers = [*model.policy.mlp_extractor.policy_net, model.policy.action_net]
    policy = spend_budget(model, task, lambda: envs.export(layers))
    states = np.arange(16)
    assert policy(states).tolist() == model.predict(states, deterministic=True)[0].tolist()


def test_the_group_has_the_optima_that_another_method_gave():
    optima = {
        "frozen-lake-v1": 0.7441902878,
        "frozen-lake-8x8-v1": 0.9132201502,
        "rainy-taxi-v1": 3.9545745166,
        "slippery-cliff-v1": -64.7091759100,
    }
    for name, optimum in optima.items():
        assert aoi_gym.solve(aoi_gym.scenario(name)).expected_return == pytest.approx(optimum)
    values = aoi_gym.solve(aoi_gym.scenario("gambler-v1")).values([[25], [50], [75]])
    assert -values == pytest.approx([0.16, 0.4, 0.64])


@pytest.mark.slow
def test_a_group_with_no_scores_is_ranked_by_its_gaps(jobs_run):
    """From 4 of 8, staking all wins with 0.4, and staking 1 at a time with 16/97."""
    agents = {
        "timid": lambda task: lambda seen: np.zeros(len(seen)),
        "bold": lambda task: lambda seen: np.minimum(seen[:, 0], 8 - seen[:, 0]) - 1,
    }
    result = aoi_gym.benchmark(agents, Gambler(goal=8, capital=4), seeds=4, steps=1, workers=1)
    assert list(result.standings) == ["bold", "timid"]
    assert result.standings["timid"].iqm == pytest.approx(1 - 16 / 97 / 0.4)
    assert "bold leads with a gap of 0.000%, against 58.763% for timid" in result.verdict
    assert "The lead over timid is clear." in result.verdict
