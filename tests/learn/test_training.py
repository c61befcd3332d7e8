import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.distributions import MaskableCategoricalDistribution
from support import DATA
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import aoi_gym
from aoi_gym import System
from aoi_gym.learn import dqn, experience, neural, ppo, training
from aoi_gym.learn.task import Task

EVEN = System(0.4, 0.4, 2, 30)


@pytest.mark.parametrize(("agent", "steps"), [("tabular", 10**7), ("ppo", 10**6), ("dqn", 10**6)])
def test_a_seeded_agent_learns_to_wait(agent, steps):
    system = System(request_delay=[1], update_delay=[0.9, *[0] * 18, 0.1], age_cap=50)
    assert aoi_gym.train(system, agent, steps=steps).result.score > 0.8


@pytest.mark.parametrize(
    ("agent", "steps"), [("tabular", 50_000), ("ppo", 3000), ("dqn", 3000), ("stock", 2100)]
)
def test_a_seed_trains_to_the_same_policy_with_scoring_on_or_off(agent, steps):
    def learned(seed, points):
        run = training.run_agent(training.settle(EVEN, agent, seed, steps), curve_points=points)
        assert (len(run.curve) > 1) == (points > 0)
        arrays = [run.policy.sends] if agent == "tabular" else sum(run.policy.layers, ())
        return np.concatenate([array.ravel() for array in arrays]).tolist()

    assert learned(3, 10) == learned(3, 0)
    assert agent == "stock" or learned(3, 0) != learned(4, 0)


def test_skipped_slots_are_all_counted_and_paid_for():
    envs = experience.Experience(
        System(None, None, 1, 50, "fixed:2", "fixed:3", request_cost=7), 1, 0
    )
    observations, rewards, _, slots = envs.step(np.array([True]))
    assert (observations[0, 0], slots[0], envs.steps) == (3, 5, 5)
    assert rewards[0] == -(7 + 2 + 3 + 4 + 5 + 3)


def test_dqn_obeys_masks_in_exploration_greedy_action_and_target():
    envs = neural.ChoiceVecEnv(Task(EVEN, 1000, 0, None))
    model = dqn.MaskedDQN(dqn.MaskedPolicy, envs, buffer_size=100, seed=0)
    features = np.ones((400, *envs.observation_space.shape), np.float32)
    features[::2, -1] = 0
    for network in model.q_net, model.q_net_target:
        torch.nn.init.constant_(network.q_net[-1].bias[1:], 100)
        assert network(torch.as_tensor(features)).argmax(dim=1).tolist() == [0, 1] * 200
    model._last_obs, model.exploration_rate = features, 1
    actions, _ = model._sample_action()
    assert not actions[::2].any()
    assert 0.3 < actions[1::2].mean() < 0.7


def test_ppos_quick_distribution_is_the_librarys():
    logits, actions = torch.linspace(-3, 2, 8).reshape(4, 2) ** 3, torch.tensor([1, 0, 0, 1])
    masks = np.array([[1, 1], [1, 0], [1, 1], [1, 1]], bool)
    ours, theirs = ppo._SendOrIdle(2), MaskableCategoricalDistribution(2)
    for law in ours, theirs:
        law.proba_distribution(logits).apply_masking(masks)
    assert torch.allclose(ours.log_prob(actions), theirs.log_prob(actions), atol=1e-5)
    assert torch.allclose(ours.entropy(), theirs.entropy(), atol=1e-5)
    assert torch.equal(ours.mode(), theirs.mode())


def test_the_exported_network_acts_as_the_torch_one():
    envs = neural.ChoiceVecEnv(Task(EVEN, 10**6, 0, None))
    torch.manual_seed(2)
    linear = torch.nn.Linear
    network = torch.nn.Sequential(linear(15, 9), torch.nn.ReLU(), linear(9, 2, bias=True))
    features = torch.as_tensor(envs.reset())
    network[2].bias.data -= network(features).mean(dim=0).detach()
    policy = envs.export(network)
    sends = type(policy)(policy.layers, policy.activation)(envs.experience.observations)
    assert 0 < sends.mean() < 1
    assert sends.tolist() == network(features).argmax(dim=1).tolist()


def test_a_run_folder(tmp_path):
    run = aoi_gym.train(System(0.4, 0.4, 2), "ppo", seed=7, steps=5000, out=tmp_path)
    settings, results = (
        json.loads((tmp_path / f"{n}.json").read_text()) for n in ("settings", "results")
    )
    assert (settings["seed"], settings["system"]["age_cap"]) == (7, 20)
    assert settings["versions"]["torch"]
    policy = aoi_gym.load_policy(tmp_path)
    assert aoi_gym.evaluate(run.settings.system, policy).average_age == results["average_age"]
    log = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for name in "average_age", "gap", "score":
        logged = [event.value for event in log.Scalars(f"exact/{name}")]
        assert logged == pytest.approx([getattr(point, name) for point in run.curve], rel=1e-6)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    with pytest.raises(aoi_gym.InputError, match="never overwritten"):
        aoi_gym.train(EVEN, "tabular", steps=10, out=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.glob("*.*")}


def test_a_users_policy_is_stored_as_a_table_for_its_own_system(cli, tmp_path):
    run = aoi_gym.train(EVEN, lambda task: lambda seen: seen[:, 0] / 30, out=tmp_path)
    assert aoi_gym.evaluate(EVEN, aoi_gym.load_policy(tmp_path)) == run.result
    assert "its own system only" in cli("evaluate . --mu 0.1")[2]


def test_an_agent_that_fails_at_once_leaves_the_name_free(tmp_path):
    with pytest.raises(ZeroDivisionError):
        aoi_gym.train(EVEN, lambda task: 1 / 0, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_model_with_other_observations_is_named():
    model = SimpleNamespace(predict=None, observation_space=spaces.Discrete(9))
    with pytest.raises(aoi_gym.InputError, match="applies its wrappers"):
        aoi_gym.evaluate(EVEN, model)


@pytest.mark.parametrize("name", ["network", "table"])
def test_version_1_runs_open(cli, name):
    stored = json.loads((DATA / "v1" / name / "results.json").read_text())
    code, out, _ = cli("evaluate --json", DATA / "v1" / name)
    assert code == 0
    assert json.loads(out)["average_cost"] == pytest.approx(stored["average_cost"], abs=1e-9)


@pytest.mark.parametrize("name", ["settings.json", "policy.npz"])
@pytest.mark.parametrize("damage", ["gone", "empty", "cut", "garbled"])
def test_a_damaged_run_gets_one_line(cli, tmp_path, name, damage):
    path = shutil.copytree(DATA / "v1" / "network", tmp_path / "run") / name
    content = path.read_bytes()
    path.write_bytes(
        {"cut": content[:200], "garbled": content[:90] + b"\xff" * 99 + content[189:]}.get(
            damage, b""
        )
    )
    if damage == "gone":
        path.unlink()
    code, _, err = cli("evaluate run")
    assert (code, err.count("\n")) == (2, 1)
    assert name in err


def test_a_pickled_policy_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "p.npz", version=1, kind="table", observations=np.array([{}]), sends=[1])
    with pytest.raises(aoi_gym.InputError, match="allow_pickle"):
        aoi_gym.load_policy(tmp_path / "p.npz")
