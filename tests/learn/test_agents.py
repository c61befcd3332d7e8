from dataclasses import dataclass

import numpy as np
import pytest
import torch
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution

import aoi_gym
from aoi_gym import System
from aoi_gym.errors import NotApplicableError
from aoi_gym.learn import loop
from aoi_gym.learn.agents import dqn, plug_in, ppo
from aoi_gym.learn.agents.q_network import ValueLayers
from aoi_gym.learn.agents.recorded_env import RecordedVecEnv
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.learn.policies import storage
from aoi_gym.learn.task import Task
from aoi_gym.models import TwoWay
from aoi_gym.neural import CentredVecEnv
from aoi_gym.policies import Fallback

EVEN = System(0.4, 0.4, 2, 30)
LEARNERS = ["tabular", "ppo", "dqn"]


@dataclass(frozen=True)
class Drift(aoi_gym.Model):
    """Three actions, a mask that can forbid action 0, and negative, fractional observations."""

    actions = ("left", "stay", "right")

    def start(self):
        return 0

    def allowed(self, place):
        return place > -4, place != 2, place < 4

    def step(self, place, action, chance):
        place = max(min(place + action - 1 + chance.choose([0.2, 0.5, 0.3]) - 1, 4), -4)
        return place, (place + 1) ** 2 + 0.5 * (action != 1)

    def observe(self, place):
        return (place / 8 - 0.25,)


def learned(problem, agent, steps, seed=0):
    task = Task(problem, steps, seed, None)
    policy = load_agent(agent)(task)
    assert 0.99 * steps <= task.steps_used <= steps
    return policy


@pytest.mark.slow
@pytest.mark.parametrize("agent", LEARNERS)
def test_a_seeded_agent_learns_to_wait(agent):
    system = System(request_delay=[1], update_delay=[0.9, *[0] * 18, 0.1], age_cap=50)
    assert aoi_gym.evaluate(system, learned(system, agent, 100_000)).score > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("agent", LEARNERS)
def test_an_agent_learns_any_model_and_its_file_acts_the_same(agent, tmp_path):
    policy = learned(Drift(), agent, 100_000)
    result = aoi_gym.evaluate(Drift(), policy)
    assert result.gap < 0.01
    storage.write_policy(tmp_path / "p.npz", storage.storable(Drift(), policy))
    loaded, seen = aoi_gym.load_policy(tmp_path / "p.npz"), np.linspace(-2, 2, 33)[:, None]
    assert loaded(seen).tolist() == policy(seen).tolist()
    assert loaded.falls_back(seen).tolist() == policy.falls_back(seen).tolist()
    assert set(loaded(seen, action_masks=np.tile([False, True, False], (33, 1)))) == {1}


@pytest.mark.slow
@pytest.mark.parametrize("agent", [*LEARNERS, "plug-in", "stock"])
@pytest.mark.parametrize("steps", [1, 37])
def test_the_least_budgets_give_a_policy(agent, steps):
    assert learned(EVEN, agent, steps)(np.ones((3, 7), np.float32)).shape == (3,)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "steps"), [("tabular", 50_000), ("ppo", 3000), ("dqn", 3000), ("stock", 2100)]
)
def test_a_seed_trains_to_the_same_policy_with_scoring_on_or_off(agent, steps):
    """The budgets are long enough for each agent to go on learning after it has been scored."""

    def arrays(seed, points):
        run = loop.run_agent(loop.make_settings(EVEN, agent, seed, steps), curve_points=points)
        assert (len(run.curve) > 1) == (points > 0)
        return [np.asarray(each).tolist() for each in storage.arrays_of(run.policy).values()]

    assert arrays(3, 10) == arrays(3, 0) != arrays(4, 0)


def test_a_users_policy_for_a_model_is_stored_with_its_masks_and_fractions(tmp_path):
    def policy(seen, action_masks):
        weights = action_masks * np.exp(seen * [4, 0, -4])
        return weights / weights.sum(axis=1, keepdims=True)

    storage.write_policy(tmp_path / "p.npz", storage.storable(Drift(), policy))
    costs = [
        aoi_gym.evaluate(Drift(), each).average_cost
        for each in (policy, aoi_gym.load_policy(tmp_path / "p.npz"))
    ]
    assert costs[0] == pytest.approx(costs[1], abs=1e-12)


def test_the_fallback_acts_as_at_the_nearest_familiar_observation():
    met = np.column_stack([np.arange(2001) / 100, np.zeros(2001)])
    policy = Fallback.around(lambda seen, _: seen[:, 0].round() % 3, met, 3)
    seen = np.array([[7.0, 0], [7, -1], [22, 0], [-5, 0]])
    assert policy(seen).tolist() == [1, 1, 2, 0]
    assert policy.falls_back(seen).tolist() == [False, True, True, True]


def test_the_fallback_keeps_a_policy_from_stopping_for_good():
    def bare(seen, _=None):
        return 1.0 * (seen[:, 0] < 15)

    system = System(1, 0.3, 1, 30)
    guarded = Fallback.around(bare, np.outer(np.arange(1, 21), [1, 0, 0, 0]), 2)
    assert aoi_gym.evaluate(system, guarded).average_age < 10
    assert aoi_gym.evaluate(system, bare).average_age == pytest.approx(30)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        System(0.7, 0.2, 1, 40, penalty="quadratic"),
        System(0.3, 0.5, 3, 30, request_cost=2.5),
        System(None, None, 2, 30, [0.5, 0, 0.5], [0.2, 0.7, 0, 0.1], "deadline:6", 0.1),
    ],
)
def test_plug_in_estimates_every_number(system, monkeypatch):
    solved = []
    monkeypatch.setattr(plug_in, "solve", lambda s, **_: solved.append(s) or aoi_gym.solve(s))
    policy = learned(system, "plug-in", 200_000)
    estimate, ages = solved[-1], np.arange(2, system.age_cap + 1)
    assert (estimate.packets, estimate.request_cost) == pytest.approx(
        (system.packets, system.request_cost)
    )
    assert estimate.penalty_at(ages) == pytest.approx(system.penalty_at(ages))
    for link in "request_law", "update_law":
        found, true = (getattr(each, link).survival(8) for each in (estimate, system))
        assert found == pytest.approx(true, abs=0.01)
        assert found.tolist() != true.tolist()
    assert aoi_gym.evaluate(system, policy).gap < 1e-3


@pytest.mark.parametrize("problem", [System(0.4, 0.4, 2, 30, information="local"), TwoWay()])
def test_plug_in_says_where_it_does_not_apply(problem):
    with pytest.raises(NotApplicableError, match="full information"):
        learned(problem, "plug-in", 1000)


def test_dqn_obeys_masks_in_exploration_greedy_action_and_target():
    envs = RecordedVecEnv(Task(Drift(), 60_000, 0, None), 100, show_masks=True)
    model = dqn.MaskedDQN(envs, batch_size=8, seed=0)
    features = np.ones((600, *envs.observation_space.shape), np.float32)
    features[::2, -1] = 0
    for network in model.q_net, model.q_net_target:
        network.q_net.last.bias.data = torch.tensor([0.0, 100, 200])
        assert network(torch.as_tensor(features)).argmax(dim=1).tolist() == [1, 2] * 300
    model.exploration_rate = 1
    for _ in range(50):
        actions, _ = model.predict(features)
    assert np.bincount(actions[::2], minlength=3) == pytest.approx([150, 150, 0], rel=0.2)
    assert np.bincount(actions[1::2]) == pytest.approx([100, 100, 100], rel=0.3)


def test_ppos_quick_distribution_is_the_librarys():
    logits, actions = torch.linspace(-2, 1.5, 12).reshape(4, 3) ** 3, torch.tensor([1, 0, 2, 1])
    masks = np.array([[1, 1, 1], [1, 0, 0], [0, 1, 1], [1, 1, 0]], bool)
    ours, theirs = ppo.BarrierCategorical(3), MaskableCategoricalDistribution(3)
    for distribution in ours, theirs:
        distribution.proba_distribution(logits).apply_masking(masks)
    assert torch.allclose(ours.log_prob(actions), theirs.log_prob(actions), atol=1e-5)
    allowed = zip(theirs.distribution.probs, masks, strict=True)
    barriers = [float(shares[mask].log().mean()) for shares, mask in allowed]
    assert ours.entropy().tolist() == pytest.approx(barriers, abs=1e-5)
    assert torch.equal(ours.mode(), theirs.mode())
    torch.manual_seed(0)
    drawn = torch.nn.functional.one_hot(torch.stack([ours.sample() for _ in range(2000)]), 3)
    assert torch.allclose(drawn.float().mean(dim=0), theirs.distribution.probs, atol=0.04)


def test_the_exported_network_acts_as_the_torch_one():
    envs = CentredVecEnv(Task(EVEN, 10**6, 0, None), 1000)
    torch.manual_seed(2)
    for _ in range(9):
        features = torch.as_tensor(envs.step(torch.randint(2, (envs.num_envs,)).numpy())[0])
    linear = torch.nn.Linear
    network = torch.nn.Sequential(linear(14, 9), torch.nn.ReLU(), linear(9, 2))
    network[2].bias.data -= network(features).mean(dim=0).detach()
    sends = envs.export(network).policy(envs.choices.observations)
    assert 0 < sends.mean() < 1
    assert sends.tolist() == network(features).argmax(dim=1).tolist()
    with pytest.raises(aoi_gym.InputError, match="gelu"):
        envs.export([network[0], torch.nn.GELU(), network[2]])
    with pytest.raises(aoi_gym.InputError, match=r"takes 16 inputs.* 14 features"):
        envs.export([linear(16, 9), *network[1:]])


def test_an_age_familiar_on_a_busy_link_is_not_on_an_empty_one():
    ages = np.arange(400) % 40
    met = np.column_stack([np.r_[ages, ages % 10], np.repeat([1, 0], 400)])
    policy = Fallback.around(lambda seen, _: 1.0 * (seen[:, 0] < 20), met, 2)
    assert policy(np.array([[30, 1], [30, 0], [5, 0]])).tolist() == [0, 1, 1]


def test_dqns_layers_are_the_same_function_in_series():
    torch.manual_seed(0)
    layers, features = ValueLayers(3, 4), 5 * torch.randn(50, 6)
    assert torch.allclose(
        torch.nn.Sequential(*layers.in_series())(features), layers(features), atol=1e-4
    )
