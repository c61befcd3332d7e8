"""The parts that let the agents learn problems unlike the paper's."""

import numpy as np
import pytest
from hard_models import Retry, TwoCosts

import aoi_gym
from aoi_gym import Task
from aoi_gym.envs import survey
from aoi_gym.learn.agents import last_layer, untuned
from aoi_gym.learn.agents.cost_limit import CostLimit
from aoi_gym.learn.agents.critic import LeastSquaresCritic
from aoi_gym.learn.agents.registry import load_agent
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


def test_the_critic_finds_the_values_of_a_cycle():
    """Three states follow in turn, so with the right values no step is a surprise."""
    states = (np.arange(301)[:, None] + np.arange(60)) % 3
    rewards = np.array([5.0, -1, 2])[states[:-1]]
    slots = np.array([1, 4, 2])[states[:-1]]
    features = (states[..., None] - 1).astype(np.float32)
    errors = LeastSquaresCritic(1, seed=0).learn(
        features, rewards, slots, np.ones(slots.shape), keep=0
    )
    assert abs(errors).max() < 0.01


def test_the_solved_last_layer_gives_the_exact_advantages():
    """With one unit for each state, and steps in their true shares, it is policy iteration."""
    mdp = aoi_gym.build_mdp(RiverSwim(3))
    counts = np.round([40_000 * each.toarray() for each in mdp.transitions]).astype(int)
    actions, states, following = np.repeat(np.indices(counts.shape).reshape(3, -1), counts.flat, 1)
    units = np.eye(3, dtype=np.float32)
    steps = last_layer.Steps(
        before=units[states],
        actions=actions,
        rewards=-mdp.costs[states, actions],
        slots=np.ones(len(states)),
        after=units[following],
        next_masks=mdp.masks[following],
    )
    trained = solved = np.zeros((2, 3))
    for _ in range(4):
        solved = last_layer.solve_last_layer([steps], trained, solved, discount=1)
    regrets = aoi_gym.regret(RiverSwim(3), mdp.states, np.zeros(3, int))
    assert solved[1] - solved[0] == pytest.approx(regrets, rel=0.03)


@pytest.mark.slow
def test_plains_stored_policy_acts_as_its_model_does(tmp_path, monkeypatch):
    models = []
    actor = untuned._actor
    monkeypatch.setattr(untuned, "_actor", lambda model: models.append(model) or actor(model))
    task = Task(AccessControl(), 25_000, 0)
    storage.write_policy(tmp_path / "policy.npz", untuned.train_plain(task))
    assert 24_700 < task.steps_used <= 25_000

    # Most of these lie past the 10 deviations at which observations are clipped.
    seen = np.random.default_rng(0).uniform(-100, 100, (200, 2)).astype(np.float32)
    expected, _ = models[-1].predict(models[-1].env.normalize_obs(seen), deterministic=True)
    assert set(expected) == {0, 1}
    assert aoi_gym.load_policy(tmp_path / "policy.npz")(seen).tolist() == expected.tolist()
