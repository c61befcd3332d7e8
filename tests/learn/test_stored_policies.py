"""Policy files of every version, and ``predict``."""

import json
import warnings
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from support import DATA

import aoi_gym
import aoi_gym.teach
from aoi_gym import System
from aoi_gym.exact.problems import view_of
from aoi_gym.learn.policies import storage
from aoi_gym.learn.policies.table import TablePolicy
from aoi_gym.models import Harvesting, Scheduling
from aoi_gym.policies import Fallback

SAMPLES = ["v1/network", "v1/table", "v2/network", "v2/model", "v3/network", "v3/model"]


def problem_of(sample):
    saved = json.loads((DATA / sample / "settings.json").read_text())["system"]
    return Harvesting(**saved["fields"]) if "model" in saved else System(**saved)


@pytest.mark.parametrize("sample", ["v2/network", "v3/network", "v3/model"])
def test_a_stored_run_keeps_its_cost(sample, cli):
    stored = json.loads((DATA / sample / "results.json").read_text())
    recomputed = json.loads(cli("evaluate --json", DATA / sample)[1])
    assert recomputed["average_cost"] == pytest.approx(stored["average_cost"], abs=1e-9)
    assert recomputed["can_stall"] == stored["can_stall"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "key"), [("channels", "average_cost"), ("lake", "discounted_cost")]
)
def test_a_stored_run_with_priorities_or_an_objective_keeps_its_cost(sample, key, cli, monkeypatch):
    monkeypatch.setattr("aoi_gym.exact.fleet.evaluator._REFERENCE_STEPS", 1000)
    stored = json.loads((DATA / "v4" / sample / "results.json").read_text())
    recomputed = json.loads(cli("evaluate --json", DATA / "v4" / sample)[1])
    assert recomputed[key] == pytest.approx(stored[key], abs=1e-9)


@pytest.mark.parametrize("name", ["low", "kinds", "widths", "cells_2", "ratings_6"])
def test_a_policy_whose_arrays_do_not_fit_is_called_damaged(name, tmp_path):
    arrays = dict(np.load(DATA / "v2/model/policy.npz"))
    arrays[name] = arrays[name][:-1] if name == "ratings_6" else arrays[name][..., :-1]
    np.savez(tmp_path / "policy.npz", **arrays)
    with pytest.raises(aoi_gym.InputError, match="damaged"):
        aoi_gym.load_policy(tmp_path / "policy.npz")


@pytest.mark.parametrize("name", ["escape_action", "actions"])
def test_a_fallback_with_an_impossible_action_is_called_damaged(name, tmp_path):
    arrays = dict(np.load(DATA / "v3/model/policy.npz"))
    np.savez(tmp_path / "policy.npz", **arrays | {name: 5})
    with pytest.raises(aoi_gym.InputError, match="damaged"):
        aoi_gym.load_policy(tmp_path / "policy.npz")


@pytest.mark.parametrize("sample", SAMPLES)
def test_every_stored_policy_predicts_its_own_allowed_actions(sample):
    policy = aoi_gym.load_policy(DATA / sample)
    mdp = aoi_gym.build_mdp(problem_of(sample))
    expected = np.round(policy(mdp.states)) * mdp.masks[:, 1]
    assert 0 < expected.mean() < 1

    actions, state = policy.predict(mdp.states, deterministic=True, action_masks=mdp.masks)
    assert state is None
    assert actions.dtype == np.int64
    assert actions.tolist() == expected.tolist()
    assert not hasattr(policy, "observation_space")

    sending = mdp.states[expected.argmax()]
    for mask, action in (None, 1), (np.int8([1, 0]), 0), ([[True, True]], 1):
        prediction, _ = policy.predict(sending, deterministic=True, action_masks=mask)
        assert prediction.shape == ()
        assert prediction == action
    assert policy.predict(mdp.states, action_masks=[False, True])[0].all()


def test_predict_draws_from_stored_probabilities_unless_it_is_deterministic():
    policy = TablePolicy(np.array([[1.0]]), np.array([[0.1, 0.5, 0.4]]))
    observations = np.ones((20_000, 1))

    def shares(**arguments):
        actions, _ = policy.predict(observations, **arguments)
        return np.bincount(actions, minlength=3) / len(actions)

    assert shares() == pytest.approx([0.1, 0.5, 0.4], abs=0.02)
    assert shares(deterministic=True).tolist() == [0, 1, 0]
    # As in an env, a masked action acts as the first allowed one.
    masked = shares(action_masks=[1, 0, 1])
    assert masked == pytest.approx([0.6, 0, 0.4], abs=0.02)
    assert masked[1] == 0


@pytest.mark.parametrize(
    ("observation", "masks", "message"),
    [
        (np.ones(3), None, "this policy takes"),
        (np.ones((2, 2, 7)), None, "this policy takes"),
        (np.ones(7), [1, 1, 1], "action_masks has shape"),
        (np.ones((3, 7)), np.ones((2, 2)), "action_masks has shape"),
        (np.ones(7), [0, 0], "allows no action"),
    ],
)
def test_predict_refuses_what_does_not_fit(observation, masks, message):
    policy = aoi_gym.load_policy(DATA / "v2/network")
    with pytest.raises(aoi_gym.InputError, match=message):
        policy.predict(observation, action_masks=masks)


@pytest.mark.slow
def test_sb3_contrib_evaluates_a_loaded_policy_at_its_exact_cost():
    from sb3_contrib.common.maskable.evaluation import evaluate_policy

    from aoi_gym.envs.sb3 import BatchedVecEnv

    system = problem_of("v3/network")
    policy = aoi_gym.load_policy(DATA / "v3/network")
    exact_cost = aoi_gym.evaluate(system, policy).average_cost
    envs = BatchedVecEnv(system, 50, max_episode_steps=1000, strict=True)
    envs.seed(0)
    mean_return, _ = evaluate_policy(policy, envs, n_eval_episodes=50, warn=False)
    assert -mean_return / 1000 == pytest.approx(exact_cost, rel=0.03)


def test_an_env_takes_the_prediction_for_one_observation():
    policy = aoi_gym.load_policy(DATA / "v3/model")
    env = gym.make("AoI/Model-v0", model=problem_of("v3/model"), strict=True)
    observation, info = env.reset(seed=0)
    sends = 0
    for _ in range(100):
        action, _ = policy.predict(observation, action_masks=info["action_mask"])
        observation, _, _, _, info = env.step(action)
        sends += action
    assert sends > 0


def sends_while_young(task):
    return lambda observations: observations[:, 0] < 30


def sends_unless_very_young(task):
    return lambda observations: observations[:, 0] > 3


def serves_the_first_source(task):
    return lambda observations: np.zeros(len(observations))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "agent", "stalls"),
    [
        (System(None, None, 1, 50, "fixed:1", "fixed:2"), sends_while_young, True),
        (System(None, None, 1, 50, "fixed:1", "fixed:2"), sends_unless_very_young, False),
        (System(1, 1, 2, 50, information="local"), sends_while_young, True),
        (System(1, 1, 2, 50, information="local"), sends_unless_very_young, False),
        (Harvesting(1, 1, 1, 2, 40), sends_while_young, True),
        (Harvesting(1, 1, 1, 2, 40), sends_unless_very_young, False),
        (Scheduling((1, 1, 1), (1, 1, 1), 6), serves_the_first_source, True),
    ],
)
@pytest.mark.filterwarnings("ignore::aoi_gym.AoIWarning")
def test_a_stored_table_has_the_evaluation_of_its_run(problem, agent, stalls, tmp_path):
    run = aoi_gym.train(problem, agent, steps=10, out=tmp_path / "run")
    stored = aoi_gym.evaluate(problem, aoi_gym.load_policy(tmp_path / "run"))
    assert run.result.can_stall is stalls
    assert stored.as_dict() == run.result.as_dict()


def test_a_subclass_of_fallback_is_stored_by_what_it_does():
    class Patient(Fallback):
        def __call__(self, observations, action_masks=None):
            return observations[:, 0] >= 9

    system = problem_of("v3/network")
    original = aoi_gym.load_policy(DATA / "v3/network")
    policy = Patient(original.policy, original.low, original.high, original.kinds, 2)
    table = storage.storable(view_of(system), policy)
    assert storage.arrays_of(table)["kind"] == "table"
    assert table(table.observations).tolist() == policy(table.observations).tolist()


@dataclass(frozen=True)
class HiddenMask(aoi_gym.Model):
    """Two states that share an observation, and differ in whether the last action is allowed."""

    actions = ("a", "b", "c")

    def start(self):
        return 0

    def allowed(self, state):
        return True, True, state == 1

    def step(self, state, action, chance):
        return 1 - state, 3 - action

    def observe(self, state):
        return (0,)


def test_a_policy_that_no_table_can_hold_is_not_stored_as_another():
    def last_allowed(observations, action_masks):
        return action_masks.sum(axis=1) - 1

    assert storage.storable(HiddenMask(), last_allowed) is None
    assert storage.storable(HiddenMask(), lambda observations: np.ones(len(observations)))


@pytest.mark.slow
def test_a_stored_table_warns_on_a_problem_whose_observations_it_lacks(tmp_path):
    def rule(observations):
        return (observations[:, 0] >= 3) & ~observations[:, 1:5].any(axis=1)

    own, other = (System(gamma, 0.2, packets=2, age_cap=50) for gamma in (1, 0.4))
    aoi_gym.train(own, lambda task: rule, steps=1, out=tmp_path / "run")
    table = aoi_gym.load_policy(tmp_path / "run")
    for policy in table, lambda observations: table(observations):
        with pytest.warns(aoi_gym.AoIWarning, match="stored table, which lacks some observations"):
            aoi_gym.evaluate(other, policy)
    with pytest.warns(aoi_gym.AoIWarning, match="stored table"):
        aoi_gym.thresholds_along(other, table, "age", "send")
    with pytest.warns(aoi_gym.AoIWarning, match="stored table"):
        aoi_gym.teach.show_policy(own, table)
    with pytest.warns(aoi_gym.AoIWarning, match="stored table"):
        aoi_gym.train(other, lambda task: table, steps=1)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # This table was all of its policy.
        aoi_gym.evaluate(problem_of("v1/table"), aoi_gym.load_policy(DATA / "v1/table"))
        assert aoi_gym.evaluate(other, rule).score == pytest.approx(0.465, abs=0.001)
        for keywords in {}, {"discount": 0.9}, {"limits": {"send": 0.5}}:
            stored, original = (aoi_gym.evaluate(own, each, **keywords) for each in (table, rule))
            assert stored.gap == pytest.approx(original.gap)
