"""Training, benchmarking and the command line, on fleets."""

import json

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from scipy.special import expit
from support import DATA, ROOT

from aoi_gym import (
    Fleet,
    NotApplicableError,
    System,
    Task,
    evaluate,
    load_policy,
    load_system,
    models,
    save_system,
    train,
)
from aoi_gym.envs.sb3 import BatchedVecEnv
from aoi_gym.exact.evaluation import measure
from aoi_gym.learn.agents import shared_ppo
from aoi_gym.learn.agents.fleet_play import SeveralChannels
from aoi_gym.learn.agents.registry import load_agent
from aoi_gym.mdp.definition.model_data import model_named

pytestmark = pytest.mark.slow
# Oldest first ignores the weights, which leaves much to learn.
FLEET = Fleet([System(0.8, 0.7)] * 6, weights=[1, 1, 1, 1, 1, 30])


@pytest.fixture(autouse=True)
def short_simulations(monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 1000)
    # An untrained policy starves members, and the wait to be sure of that is tested elsewhere.
    monkeypatch.setattr("aoi_gym.exact.fleet.simulation._LEAST_STARVING_SLOTS", 1)


@pytest.fixture
def short_evaluations(monkeypatch):
    for function in evaluate, measure:
        monkeypatch.setitem(function.__kwdefaults__, "steps", 200_000)


@pytest.mark.usefixtures("short_evaluations")
def test_ppo_learns_the_weights_from_the_reward_and_is_stored_as_arrays(cli, tmp_path):
    save_system(FLEET, "fleet.json")
    code, text, progress = cli("train --system fleet.json --steps 60000 --out run")
    assert code == 0 and "1 the lower bound" in text and "against the lower bound" in progress
    results = json.loads((tmp_path / "run/results.json").read_text())
    assert results["score"] > 0.7 and results["steps_used"] == 60_000
    assert max(results["request_shares"]) == results["request_shares"][5]
    assert (tmp_path / "run/figure.png").exists()

    with np.load("run/policy.npz", allow_pickle=False) as arrays:
        assert arrays["kind"] == "shared"
    ages = np.zeros((1, 6, 4))
    ages[0, :, 0] = 3, 3, 9, 3, 3, 8
    policy = load_policy("run")
    assert policy(ages.reshape(1, -1)) == [6]
    assert policy.predict(ages.ravel(), action_masks=[1] * 6 + [0])[0] == 3
    assert json.loads(cli("evaluate run --json")[1])["average_cost"] == results["average_cost"]


def test_a_released_fleet_and_its_policy_still_open(cli):
    fleet = load_system(DATA / "v3/fleet.json")
    assert fleet == Fleet([System(0.9, 0.8), System(0.6, 0.5), System(0.4, 0.3)], [1, 2, 5])
    members = [models.Estimation(success=0.7), models.Estimation(success=0.4)]
    assert load_system(DATA / "v3/fleet_of_models.json") == Fleet(members, [1, 3])
    members = [System(0.9, 0.8), System(0.6, 0.5, 2), System(0.4, 0.3)]
    assert load_system(DATA / "v4/fleet.json") == Fleet(members, [1, 2, 5], channels=2)

    stored = json.loads((DATA / "v3/fleet/results.json").read_text())
    recomputed = json.loads(cli("evaluate --json", DATA / "v3/fleet")[1])
    assert recomputed["average_cost"] == pytest.approx(stored["average_cost"], rel=1e-9)
    assert load_policy(DATA / "v3/fleet").action_count == 4


@pytest.mark.parametrize("steps", [1, 3000])
def test_a_seed_decides_ppos_policy_and_any_budget_is_kept(steps):
    tasks = [Task(FLEET, steps, seed) for seed in (1, 1, 2)]
    first, again, other = (load_agent("ppo")(task).layers[0][0] for task in tasks)
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert tasks[0].steps_used == steps


@pytest.mark.parametrize("agent", ["dqn", "tabular", "plug-in"])
def test_the_other_agents_say_that_they_do_not_apply(agent):
    with pytest.raises(NotApplicableError, match="use ppo"):
        load_agent(agent)(Task(FLEET, 1000, 0))


@pytest.mark.usefixtures("short_evaluations")
def test_bench_says_what_its_scores_are_against(cli, tmp_path, jobs_run):
    save_system(FLEET, "six.json")
    (tmp_path / "lazy.py").write_text("def train(task):\n    return lambda o: 1 + 0 * o[:, 0]\n")
    flags = "--agent plain --agent lazy.py:train --agent tabular --steps 300 --seeds 1 --workers 1"
    assert cli(f"bench --scenario six.json {flags} --out bench")[0] == 0
    page = (tmp_path / "bench/report.html").read_text()
    assert all(part in page for part in ("to a lower bound", "starve a member", "does not apply"))


def test_solve_prints_the_bound_beside_the_simple_rules(cli):
    best = json.loads(cli("solve --scenario fleet-10-v1 --json")[1])
    assert best["lower_bound"] == pytest.approx(5.006939) and best["upper_bound"] < 5.04
    costs = {row["policy"]: row["average_cost"] for row in best["baselines"]}
    assert list(costs) == [
        "lower bound",
        "index policy",
        "highest weighted age",
        "round robin",
        "oldest first",
    ]
    assert "price of a request" in cli("solve --scenario fleet-10-v1")[1]


@pytest.mark.usefixtures("short_evaluations")
def test_a_run_on_a_strangers_models_imports_nothing_until_they_are_named(
    cli, tmp_path, monkeypatch
):
    (tmp_path / "strangers.py").write_text((ROOT / "agents/machine.py").read_text())
    fleet = Fleet([model_named("strangers.py:Machine", {})] * 2)
    with monkeypatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path / "their state"))
        with pytest.warns(UserWarning):
            train(fleet, "ppo", steps=1, out="run")
        assert not json.loads(cli("evaluate run --json")[1])["stored"]
    stored = json.loads(cli("evaluate run --json")[1])
    assert stored["stored"] and stored["recompute_with"].endswith("strangers.py:Machine")
    assert not json.loads(cli("evaluate run --json --model strangers.py:Machine")[1])["stored"]


def test_the_env_for_stable_baselines3_plays_as_the_vector_env_does():
    envs, reference = BatchedVecEnv(FLEET, 3), gym.make_vec("AoI/Fleet-v0", 3, fleet=FLEET)
    envs.seed(4)
    envs.reset()
    reference.reset(seed=4)
    for _ in range(20):
        assert envs.action_masks().tolist() == reference.action_masks().tolist()
        actions = 1 + envs.action_masks()[:, 1:].argmax(axis=1)
        for ours, theirs in zip(envs.step(actions)[:2], reference.step(actions)[:2], strict=True):
            assert ours == pytest.approx(theirs)


@pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")
def test_a_users_stable_baselines3_model_is_evaluated():
    fleet = Fleet([System(0.8, 0.7, age_cap=9)] * 2)
    model = MaskablePPO("MlpPolicy", gym.make("AoI/Fleet-v0", fleet=fleet), device="cpu", seed=0)

    def by_hand(observations, action_masks):
        return model.predict(observations, deterministic=True, action_masks=action_masks)[0]

    assert evaluate(fleet, model, steps=1000).cost == evaluate(fleet, by_hand, steps=1000).cost


ARMS = Fleet([models.ThreeStateArm()] * 10, channels=4)


@pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")
@pytest.mark.parametrize(
    ("agent", "steps", "least_score"), [("ppo", 40_000, 0.7), ("plain", 600, -2), ("stock", 9, -2)]
)
@pytest.mark.usefixtures("short_evaluations")
def test_an_agent_learns_several_channels_and_is_stored(agent, steps, least_score, tmp_path):
    run = train(ARMS, agent, steps=steps, out=tmp_path / "run")
    assert run.result.score > least_score and steps / 2 < run.steps_used <= steps
    stored, states = load_policy(tmp_path / "run"), np.arange(30).reshape(3, 10) % 3
    assert np.array_equal(stored(states), run.policy(states))
    assert stored.predict(states[1])[0] == pytest.approx(stored(states)[1], abs=1e-5)


def test_the_stored_priorities_are_those_that_ppo_played_by(monkeypatch):
    monkeypatch.setattr(shared_ppo, "SUMMARY_SCALE", 5)
    learner = shared_ppo._Learner(Task(Fleet(FLEET.members, channels=2), 5000, 0), copies=3)
    learner.update(learner.collect())
    policy, observations = learner.export(), learner.envs.observations
    rollout = learner.collect()
    played_by = shared_ppo._by_member(rollout.logits, rollout.pairs[0], rollout.terms[0])
    assert policy(observations) == pytest.approx(played_by.numpy(), abs=1e-3)


def test_a_member_is_asked_as_often_as_its_bar_says():
    copies = 20_000
    play = SeveralChannels(Task(ARMS, copies, 0), copies, np.random.default_rng(0))
    logits = np.tile(np.linspace(-4, 2, 10), (copies, 1))
    bars, asked, *_ = play.step(logits)
    assert asked.sum(axis=1).max() == 4
    assert asked.mean(axis=0) == pytest.approx(expit(logits - bars).mean(axis=0), abs=0.01)


def test_luck_is_what_a_members_state_and_action_do_not_explain():
    # One member is at pair 0 in four copies. Asked, it moves to pair 1 or 2, and idle, to pair 3.
    pairs = np.array([[[0]] * 4, [[1], [2], [3], [3]]])
    asked = np.array([[[True], [True], [False], [False]]])
    luck = shared_ppo._luck(np.array([0.0, 10, 20, 70]), pairs, asked)
    assert luck.tolist() == [[-5, 5, 0, 0]]
