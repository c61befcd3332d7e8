"""Models are held to their real wrappers, and to thresholds written into their weights."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from linear_agents import (
    SYSTEM,
    Bonus,
    Tank,
    dummy,
    in_worker,
    make,
    sending_from,
    threshold_cost,
    trained,
)
from sb3_contrib import MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import vec_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import aoi_gym
from aoi_gym import InputError, System, evaluate, models
from aoi_gym.adapters.policy import as_policy
from aoi_gym.envs import DictObservation, DiscreteObservation, RecordRegret, ScaledObservation
from aoi_gym.envs.sb3 import BatchedVecEnv
from aoi_gym.errors import AoIWarning
from aoi_gym.exact.problems import view_of
from aoi_gym.mdp.checked_policy import has_memory

pytestmark = pytest.mark.filterwarnings(
    "error::aoi_gym.errors.AoIWarning", "ignore::aoi_gym.CapWarning"
)


def normalised(algorithm=PPO):
    """A model that sends from age 5, and its VecNormalize."""
    envs = VecNormalize(BatchedVecEnv(SYSTEM, 2))
    model = trained(envs, algorithm)
    return sending_from(model, (4.5 - envs.obs_rms.mean[0]) / envs.obs_rms.var[0] ** 0.5), envs


def halved(env):
    return wrappers.TransformObservation(
        env, lambda observations: observations[::-1] / 2, env.observation_space
    )


class OverCap(gym.ObservationWrapper):
    def observation(self, observations):
        observations[0] /= self.unwrapped.system.age_cap
        return observations


class QuietMonitor(Monitor):
    def __init__(self, env):
        super().__init__(env, filename=None)

    def close(self):
        self.env.close()


LEAVE_OBSERVATIONS_ALONE = (
    RecordRegret,
    lambda env: wrappers.TimeLimit(env, 50),
    wrappers.RecordEpisodeStatistics,
    wrappers.NormalizeReward,
    lambda env: wrappers.TransformReward(env, lambda reward: reward / 10),
    lambda env: wrappers.ClipReward(env, -9, 0),
    Bonus,
    lambda env: ActionMasker(env, lambda inner: inner.unwrapped.action_masks()),
    gym.Wrapper,
    QuietMonitor,
    Monitor,
)


def stacked(padding="reset"):
    return lambda env: wrappers.FrameStackObservation(env, 3, padding_type=padding)


WRAPPED = {
    "raw": lambda: vec_env.VecCheckNan(dummy(*LEAVE_OBSERVATIONS_ALONE)),
    "VecNormalize": lambda: vec_env.VecMonitor(VecNormalize(dummy(), clip_obs=1.5)),
    "VecFrameStack": lambda: VecFrameStack(BatchedVecEnv(SYSTEM), 3),
    "stack, then normalise": lambda: VecNormalize(VecFrameStack(dummy(ScaledObservation), 2)),
    "normalise, then stack": lambda: VecFrameStack(VecNormalize(dummy()), 2),
    "discrete": lambda: dummy(DiscreteObservation),
    "one-hot": lambda: dummy(DiscreteObservation, wrappers.FlattenObservation),
    "dict": lambda: VecFrameStack(VecNormalize(dummy(ScaledObservation, DictObservation)), 2),
    "flat dict": lambda: dummy(DictObservation, wrappers.FlattenObservation),
    "key": lambda: vec_env.VecExtractDictObs(dummy(DictObservation), "observations"),
    "normalize": lambda: dummy(wrappers.NormalizeObservation, stacked()),
    "zero padding": lambda: dummy(halved, stacked("zero"), wrappers.FlattenObservation),
    "own padding": lambda: dummy(stacked(np.ones(4, np.float32))),
    "own": lambda: dummy(
        OverCap, lambda env: wrappers.RescaleObservation(env, *np.float32([-1, 1]))
    ),
    "model": lambda: VecNormalize(dummy(ScaledObservation, DictObservation, problem=Tank())),
}


def check_sees_what_the_env_shows(model, problem=SYSTEM):
    """Step the real wrappers beside a bare env with the same seed."""
    policy = as_policy(view_of(problem), model)
    envs = model.get_env()
    bare_env = make(problem)
    shown = []
    model.predict = lambda observations, **_: (shown.append(observations), None)
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    if envs.has_attr("update_running_mean"):
        envs.env_method("set_wrapper_attr", "update_running_mean", False)
    if has_memory(policy):
        policy.reset(1)
    envs.seed(3)
    expected = envs.reset()
    raw, info = bare_env.reset(seed=3)
    for action in np.random.default_rng(0).integers(2, size=25):
        policy(raw[None], info["action_mask"][None].astype(bool))
        for key in expected if isinstance(expected, dict) else [...]:
            np.testing.assert_allclose(shown[-1][key], expected[key], atol=1e-6)
        expected, *_ = envs.step(np.array([action]))
        raw, *_, info = bare_env.step(action)


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED)
def test_a_model_is_shown_what_its_wrappers_would_show_and_is_flagged_without_them(name, tmp_path):
    problem = Tank() if name == "model" else SYSTEM
    model = trained(WRAPPED[name]())
    model.save(tmp_path / "model")
    if not has_memory(as_policy(view_of(problem), model)):
        assert evaluate(problem, model).exact
    check_sees_what_the_env_shows(model, problem)

    # A file keeps only the space, which these leave looking like the problem's own.
    looks_raw = name in ("raw", "VecNormalize", "key")
    with pytest.raises(AoIWarning if looks_raw else InputError, match=r"load\(path, env="):
        evaluate(problem, PPO.load(tmp_path / "model"))


@pytest.mark.parametrize(
    "layers",
    [
        LEAVE_OBSERVATIONS_ALONE,
        [ScaledObservation, stacked("zero")],
        [wrappers.NormalizeObservation, stacked(), wrappers.FlattenObservation],
    ],
    ids=["raw", "scaled", "normalised"],
)
@pytest.mark.slow
def test_wrappers_in_a_worker_are_applied_and_the_worker_lives_on(layers, tmp_path):
    # Neither an open file nor a lambda can be pickled.
    log = str(tmp_path / "log")
    with in_worker(*layers, lambda env: Monitor(env, log)) as envs:
        check_sees_what_the_env_shows(trained(envs))


@pytest.mark.slow
def test_a_users_observation_wrapper_in_a_worker_is_applied_with_a_warning():
    with in_worker(OverCap) as envs:
        model = sending_from(trained(envs), 4.5 / SYSTEM.age_cap)
        with pytest.warns(AoIWarning, match="OverCap is in a SubprocVecEnv's worker"):
            assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("layers", "words"),
    [
        ([OverCap, wrappers.FlattenObservation], "OverCap is hidden by another"),
        ([DictObservation], "DictObservation needs its env"),
    ],
)
def test_a_wrapper_that_a_worker_cannot_show_is_named(layers, words):
    with in_worker(*layers) as envs, pytest.raises(InputError, match=words):
        evaluate(SYSTEM, trained(envs))


@pytest.mark.slow
def test_a_closed_worker_gives_a_warning():
    with in_worker(Monitor) as envs:
        model = sending_from(trained(envs), 4.5)
        assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)
    with pytest.warns(AoIWarning, match="closed.*an open env"):
        assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)


@pytest.mark.parametrize(
    "make_envs",
    [
        lambda task: task.make_env(),
        lambda task: task.make_sb3(2),
        lambda task: VecNormalize(make_vec_env(task.make_env, 2), norm_obs=False),
    ],
    ids=["make_env", "make_sb3", "make_vec_env"],
)
@pytest.mark.slow
def test_an_agent_may_return_a_model_trained_on_its_tasks_envs(make_envs):
    def agent(task):
        return sending_from(trained(make_envs(task), MaskablePPO), 4.5)

    with pytest.warns(aoi_gym.AoIWarning, match="worse than the best zero-wait"):
        run = aoi_gym.train(SYSTEM, agent, steps=128)
    assert run.result.average_cost == threshold_cost(5)
    assert run.steps_used == 128


def test_a_function_with_predict_and_no_space_is_a_plain_policy():
    def policy(observations):
        return observations[:, 0] >= 5

    policy.predict = lambda observation, action_masks=None: (0, None)
    assert as_policy(view_of(SYSTEM), policy) is policy


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO, DQN])
def test_a_normalised_threshold_has_its_exact_cost_and_keeps_its_statistics(algorithm):
    model, envs = normalised(algorithm)
    before = copy.deepcopy(vars(envs.obs_rms))
    assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)
    np.testing.assert_equal(vars(envs.obs_rms), before)
    assert envs.training


def test_gymnasiums_normaliser_keeps_its_statistics_and_the_env_is_not_played(monkeypatch):
    env = wrappers.NormalizeObservation(make())
    model = trained(env)
    before = copy.deepcopy(vars(env.obs_rms))
    sending_from(model, (4.5 - before["mean"][0]) / before["var"][0] ** 0.5)
    for method in "reset", "step":
        monkeypatch.setattr(env.unwrapped, method, lambda *_, **__: pytest.fail("It was played."))
    assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)
    np.testing.assert_equal(vars(env.obs_rms), before)
    assert env.update_running_mean


@pytest.mark.slow
def test_a_stacked_threshold_is_simulated():
    model = sending_from(trained(VecFrameStack(dummy(), 2)), 4.5)

    class OneSlotLate:
        def reset(self, runs):
            self.ages = np.zeros(runs)

        def __call__(self, observations):
            before = self.ages
            self.ages = observations[:, 0].copy()
            return before >= 5

    settings = {"method": "simulate", "steps": 40_000}
    assert evaluate(SYSTEM, model, **settings) == evaluate(SYSTEM, OneSlotLate(), **settings)


@pytest.mark.slow
def test_a_recurrent_model_is_normalised_too():
    check_sees_what_the_env_shows(trained(VecNormalize(dummy()), RecurrentPPO))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_loaded_model_needs_its_statistics(algorithm, tmp_path):
    model, envs = normalised(algorithm)
    path = tmp_path / "model"
    model.save(path)
    envs.save(tmp_path / "statistics")
    restored = VecNormalize.load(tmp_path / "statistics", dummy())
    assert evaluate(SYSTEM, algorithm.load(path, env=restored)).average_cost == threshold_cost(5)

    for without_env in algorithm.load(path), model.policy:
        with pytest.warns(AoIWarning, match=r"has no env.*VecNormalize\.load"):
            evaluate(SYSTEM, without_env)
    loaded = algorithm.load(path, env=make())
    loaded.set_logger(Logger(None, []))
    with pytest.warns(AoIWarning, match="trained behind VecNormalize"):
        evaluate(SYSTEM, loaded)

    other = VecNormalize(dummy())
    with pytest.raises(InputError, match="VecNormalize is new"):
        evaluate(SYSTEM, algorithm.load(path, env=other))
    other.reset()
    with pytest.warns(AoIWarning, match=r"128 steps, and its VecNormalize has seen 1\."):
        evaluate(SYSTEM, algorithm.load(path, env=other))
    for _ in range(300):
        other.step(np.array([1]))
    with pytest.warns(AoIWarning, match="has seen 301"):
        evaluate(SYSTEM, algorithm.load(path, env=other))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_model_that_is_given_a_new_env_gives_a_warning(algorithm):
    model, _ = normalised(algorithm)
    model.set_env(BatchedVecEnv(SYSTEM, 2))
    with pytest.warns(AoIWarning, match="given a new env"):
        evaluate(SYSTEM, model)
    if algorithm is PPO:
        model.get_env().reset()
        with pytest.warns(AoIWarning, match="given a new env"):
            evaluate(SYSTEM, model)
    model.learn(128)
    assert evaluate(SYSTEM, model).exact


def test_a_model_may_learn_many_times_behind_one_normaliser():
    model, _ = normalised()
    model.learn(128).learn(128)
    assert evaluate(SYSTEM, model).exact


def test_a_scaled_model_is_known_by_its_space_alone(tmp_path):
    path = tmp_path / "model"
    sending_from(trained(dummy(ScaledObservation)), np.log(5.5) / np.log(13)).save(path)
    with pytest.raises(InputError, match="ScaledObservation"):
        evaluate(SYSTEM, PPO.load(path))
    loaded = PPO.load(path, env=ScaledObservation(make()))
    with pytest.warns(AoIWarning, match="was loaded"):
        assert evaluate(SYSTEM, loaded).average_cost == threshold_cost(5)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, DQN])
@pytest.mark.parametrize("normalise_rewards", [False, True])
def test_a_raw_model_runs_on_other_caps_and_rates(algorithm, normalise_rewards, tmp_path):
    envs = VecNormalize(dummy(), norm_obs=False) if normalise_rewards else dummy()
    model = sending_from(trained(envs, algorithm), 4.5)
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model")
    for system in System(0.9, 0.3, 1, 40), System(0.5, 0.5, 1, 6):
        assert evaluate(system, model).average_cost == threshold_cost(5, system)
        with pytest.warns(AoIWarning, match="has no env"):
            assert evaluate(system, loaded).average_cost == threshold_cost(5, system)
    with pytest.raises(InputError, match="keep K, the information"):
        evaluate(System(0.4, 0.4, 1, 12, information="local"), model)


@pytest.mark.parametrize("problem", [Tank(), models.Harvesting()], ids=["Tank", "Harvesting"])
@pytest.mark.slow
def test_a_loaded_model_of_a_model_has_the_same_figures_and_a_warning(problem, tmp_path):
    model = trained(BatchedVecEnv(problem, 2), MaskablePPO)
    model.save(tmp_path / "model")
    expected = evaluate(problem, model)
    with pytest.warns(AoIWarning, match="has no env"):
        assert evaluate(problem, MaskablePPO.load(tmp_path / "model")) == expected


def test_each_of_our_wrappers_is_held_to_its_real_observations():
    """Our wrappers are trusted by their module, so a new one needs a place in WRAPPED."""
    exported = [getattr(aoi_gym.envs, name) for name in aoi_gym.envs.__all__]
    ours = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, gym.Wrapper)}
    assert ours == {DictObservation, DiscreteObservation, RecordRegret, ScaledObservation}
