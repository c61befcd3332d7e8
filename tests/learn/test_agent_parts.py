"""The parts that let the agents learn problems unlike the paper's."""

import numpy as np
import pytest
from hard_models import Retry, TwoCosts

import aoi_gym
from aoi_gym import Task
from aoi_gym.envs import survey
from aoi_gym.envs.step_counts import StepCounts
from aoi_gym.learn.agents import untuned
from aoi_gym.learn.agents.cost_limit import CostLimit
from aoi_gym.learn.agents.critic import LeastSquaresCritic, TableCritic
from aoi_gym.learn.agents.last_layer import ValueIteration
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.learn.agents.steps import Steps
from aoi_gym.learn.policies import storage
from aoi_gym.models import AccessControl, Estimation, RiverSwim


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "problem", "optimum", "steps"),
    [
        ("ppo", Retry(), 25.04, 10**6),
        ("ppo", TwoCosts(), 23.054924, 10**6),
        ("ppo", RiverSwim(), -0.428622, 10**5),
        ("dqn", Estimation(), 11.521673, 10**5),
        ("tabular", Estimation(), 11.521673, 10**5),
    ],
)
def test_an_agent_does_not_collapse(agent, problem, optimum, steps):
    result = aoi_gym.evaluate(problem, load_agent(agent)(Task(problem, steps, 0)))
    assert result.optimum == pytest.approx(optimum, abs=1e-6)
    assert result.gap < 0.1


def test_only_a_run_of_very_costly_steps_is_limited():
    limit = CostLimit(survey(Task(AccessControl(), 10**5, 0)), num_envs=3)
    slots = np.ones(3, int)
    rewards = limit.mean_reward + limit.reward_spread * np.array([-500, -10, 1e6])
    assert limit(rewards, slots).tolist() == rewards.tolist()
    again = limit(rewards, slots)
    assert again[1:].tolist() == rewards[1:].tolist()
    assert -30 < (again[0] - limit.mean_reward) / limit.reward_spread < -20


def steps_of(states, actions, rewards, following, slots=1):
    ones, masks = np.ones(len(states)), np.ones((len(states), 2), bool)
    return Steps(
        observations=states[:, None].astype(np.float32),
        masks=masks,
        actions=actions,
        rewards=rewards,
        slots=slots * ones,
        discounts=ones,
        usage=np.zeros((len(states), 0)),
        next_observations=following[:, None].astype(np.float32),
        next_masks=masks,
        explored=ones < 0,
    )


@pytest.mark.parametrize(
    "make",
    [lambda: LeastSquaresCritic(1, seed=0), lambda: TableCritic(StepCounts(1, 2), ends=False)],
)
def test_a_critic_finds_the_values_of_a_cycle(make):
    """Three states follow in turn, so with the right values no step is a surprise."""
    states = np.arange(18_000) % 3
    rewards, slots = np.array([[5.0, -1, 2], [1, 4, 2]])[:, states]
    steps = steps_of(states - 1, 0 * states, rewards, (states + 1) % 3 - 1, slots)
    critic = make()
    for _ in range(4):
        errors = critic.learn(steps, steps.weights, keep=0)
    assert abs(errors).max() < 0.01


@pytest.mark.parametrize("has_layer", [True, False])
def test_value_iteration_on_counts_gives_the_exact_advantages(has_layer):
    """There is one unit for each state, and the steps are in their true shares."""
    mdp = aoi_gym.build_mdp(RiverSwim(3))
    shares = np.round([40_000 * each.toarray() for each in mdp.transitions]).astype(int)
    actions, states, following = np.repeat(np.indices(shares.shape).reshape(3, -1), shares.flat, 1)
    steps = steps_of(states, actions, -mdp.costs[states, actions], following)
    counts = StepCounts(1, 2)
    counts.rows_of(np.arange(3))
    steps.count_in(counts, steps.weights)
    solved, mean_reward = np.zeros((2, 3)), 0
    for _ in range(5):
        iteration = ValueIteration(counts, counts.totals[1], mean_reward, ends=False)
        if has_layer:
            solved = iteration.solve_layer(np.eye(3), solved, np.zeros(3), 40)
        else:
            solved = iteration.solve_table(solved, 40)
        mean_reward = iteration.mean_reward
    regrets = aoi_gym.regret(RiverSwim(3), mdp.states, np.zeros(3, int))
    assert solved[1] - solved[0] == pytest.approx(regrets, rel=0.01)
    assert -mean_reward == pytest.approx(aoi_gym.solve(RiverSwim(3)).cost, rel=0.01)


def test_counts_keep_every_step_from_the_commonest_rows():
    states = np.array([7, 7, 7, 8, 9, 9, 10])
    steps = steps_of(states, states % 2, 1.0 * states, np.array([8, 8, 9, 7, 10, 7, 7]))
    counts = StepCounts(1, 2)
    steps.count_in(counts, steps.weights)
    kept = counts.commonest(2)
    seen = kept.observations[:, 0]
    found = np.column_stack([seen[kept.rows], seen[kept.next_rows], *kept.totals[:2]])
    assert sorted(found.tolist()) == [[7, 8, 2, 14], [7, 9, 1, 7], [9, 7, 1, 9], [9, 10, 1, 9]]


@pytest.mark.slow
def test_plains_stored_policy_acts_as_its_model_does(tmp_path, monkeypatch):
    models = []
    actor = untuned._actor
    monkeypatch.setattr(untuned, "_actor", lambda *given: models.append(given[0]) or actor(*given))
    task = Task(AccessControl(), 25_000, 0)
    storage.write_policy(tmp_path / "policy.npz", untuned.train_plain(task))
    assert 24_700 < task.steps_used <= 25_000

    # Most of these lie past the 10 deviations at which observations are clipped.
    seen = np.random.default_rng(0).uniform(-100, 100, (200, 2)).astype(np.float32)
    expected, _ = models[-1].predict(models[-1].env.normalize_obs(seen), deterministic=True)
    assert set(expected) == {0, 1}
    assert aoi_gym.load_policy(tmp_path / "policy.npz")(seen).tolist() == expected.tolist()


@pytest.mark.parametrize("cost", [0.1, 0.04, 0.7])
def test_rounding_is_not_taken_for_the_spread_of_equal_costs(cost):
    """The cost limit would then cut off any other cost."""
    problem = aoi_gym.from_arrays(np.ones((1, 2, 1)), costs=np.full((1, 2), cost))
    scales = survey(Task(problem, 10**5, 0))
    assert scales.reward_spread == CostLimit(scales, 1).reward_spread == 1
