"""Models are held to their real wrappers, and to thresholds written into their weights."""

import copy
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from torch import nn

from aoi_gym import InputError, Model, System, evaluate, models, policies
from aoi_gym.envs import DictObservation, DiscreteObservation, RecordRegret, ScaledObservation
from aoi_gym.envs.sb3 import BatchedVecEnv
from aoi_gym.errors import AoIWarning
from aoi_gym.exact.adapters.policy import as_policy
from aoi_gym.exact.problems import view_of
from aoi_gym.mdp.checked_policy import has_memory

SYSTEM = System(0.4, 0.4, 1, 12)
pytestmark = pytest.mark.filterwarnings(
    "error::aoi_gym.errors.AoIWarning", "ignore::aoi_gym.CapWarning"
)


@dataclass(frozen=True)
class Tank(Model):
    """Its observations are neither whole nor positive."""

    actions = ("wait", "drain", "fill")

    def start(self):
        return 0

    def allowed(self, level):
        return True, level > -3, level < 3

    def observe(self, level):
        return (level * 0.7,)

    def step(self, level, action, chance):
        level += (0, -1, 1)[action] + chance.flip(0.3)
        return min(level, 3), abs(level) + 0.1 * (action > 0)


def make(problem=SYSTEM):
    view = view_of(problem)
    return gym.make(view.env_id, **{view.env_keyword: problem})


def single(*layers, problem=SYSTEM):
    def build():
        env = make(problem)
        for layer in layers:
            env = layer(env)
        return env

    return build


def trained(envs, kind=PPO):
    name = (
        "MultiInputPolicy" if isinstance(envs.observation_space, gym.spaces.Dict) else "MlpPolicy"
    )
    name = "MlpLstmPolicy" if kind is RecurrentPPO else name
    settings = {"buffer_size": 200} if kind is DQN else {"n_steps": 64, "n_epochs": 1}
    return kind(name, envs, seed=0, policy_kwargs={"net_arch": []}, **settings).learn(128)


def sending_from(model, level):
    """Make a linear model send once the first entry that it sees is above the level."""
    layer = model.q_net.q_net[0] if isinstance(model, DQN) else model.policy.action_net
    with torch.no_grad():
        layer.weight.zero_(), layer.bias.zero_()
        layer.weight[1, 0], layer.bias[1] = 1, -float(level)
    return model


def threshold_cost(age, system=SYSTEM):
    return pytest.approx(evaluate(system, lambda seen: seen[:, 0] >= age).average_cost)


def normalised(kind=PPO):
    envs = VecNormalize(BatchedVecEnv(SYSTEM, 2))
    model = trained(envs, kind)
    return sending_from(model, (4.5 - envs.obs_rms.mean[0]) / envs.obs_rms.var[0] ** 0.5), envs


def halved(env):
    return wrappers.TransformObservation(env, lambda seen: seen[::-1] / 2, env.observation_space)


class OverCap(gym.ObservationWrapper):
    def observation(self, seen):
        seen[0] /= self.unwrapped.system.age_cap
        return seen


class Counting(gym.Wrapper):
    resets = 0

    def reset(self, **settings):
        self.resets += 1
        return super().reset(**settings)


def stacked(padding="reset"):
    return lambda env: wrappers.FrameStackObservation(env, 3, padding_type=padding)


def dummy(*layers, problem=SYSTEM):
    return DummyVecEnv([single(*layers, problem=problem)])


WRAPPED = {
    "raw": lambda: dummy(RecordRegret, Counting, wrappers.NormalizeReward, Monitor),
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
    policy, envs, bare = as_policy(view_of(problem), model), model.get_env(), make(problem)
    shown = []
    model.predict = lambda seen, **_: (shown.append(seen), None)
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    if envs.has_attr("update_running_mean"):
        envs.env_method("set_wrapper_attr", "update_running_mean", False)
    if has_memory(policy):
        policy.reset(1)
    envs.seed(3)
    expected, (raw, info) = envs.reset(), bare.reset(seed=3)
    for action in np.random.default_rng(0).integers(2, size=25):
        policy(raw[None], info["action_mask"][None].astype(bool))
        for key in expected if isinstance(expected, dict) else [...]:
            np.testing.assert_allclose(shown[-1][key], expected[key], atol=1e-6)
        expected, (raw, *_, info) = envs.step(np.array([action]))[0], bare.step(action)


@pytest.mark.parametrize("name", WRAPPED)
def test_a_model_is_shown_what_its_wrappers_would_show(name):
    model, problem = trained(WRAPPED[name]()), Tank() if name == "model" else SYSTEM
    if not has_memory(as_policy(view_of(problem), model)):
        assert evaluate(problem, model).exact
    check_sees_what_the_env_shows(model, problem)


def test_wrappers_in_another_process_are_found_and_its_worker_lives_on(tmp_path):
    log = str(tmp_path / "log")
    layers = lambda env: Monitor(env, log), halved, wrappers.NormalizeObservation, stacked()
    envs = vec_env.SubprocVecEnv(
        [single(*layers, wrappers.FlattenObservation)], start_method="fork"
    )
    try:
        model = trained(envs)
        check_sees_what_the_env_shows(model)
    finally:
        envs.close()
    with pytest.raises(InputError, match="an open env"):
        evaluate(SYSTEM, model)


@pytest.mark.parametrize("kind", [PPO, MaskablePPO, DQN])
def test_a_normalised_threshold_has_its_exact_cost_and_keeps_its_statistics(kind):
    model, envs = normalised(kind)
    before = copy.deepcopy(vars(envs.obs_rms))
    assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)
    np.testing.assert_equal(vars(envs.obs_rms), before)
    assert envs.training


def test_gymnasiums_normaliser_keeps_its_statistics():
    env = wrappers.NormalizeObservation(Counting(make()))
    model = trained(Counting(env))
    before = copy.deepcopy(vars(env.obs_rms))
    sending_from(model, (4.5 - before["mean"][0]) / before["var"][0] ** 0.5)
    assert evaluate(SYSTEM, model).average_cost == threshold_cost(5)
    np.testing.assert_equal(vars(env.obs_rms), before)
    assert env.update_running_mean
    assert model.get_env().get_attr("resets") == [env.env.resets] == [1]


def test_a_stacked_threshold_is_simulated():
    model = sending_from(trained(VecFrameStack(dummy(), 2)), 4.5)

    class OneSlotLate:
        def reset(self, runs):
            self.ages = np.zeros(runs)

        def __call__(self, seen):
            before, self.ages = self.ages, seen[:, 0].copy()
            return before >= 5

    settings = {"method": "simulate", "steps": 40_000}
    assert evaluate(SYSTEM, model, **settings) == evaluate(SYSTEM, OneSlotLate(), **settings)


def test_a_recurrent_model_is_normalised_too():
    check_sees_what_the_env_shows(trained(VecNormalize(dummy()), RecurrentPPO))


@pytest.mark.parametrize("kind", [PPO, DQN])
def test_a_loaded_model_needs_its_statistics(kind, tmp_path):
    (model, envs), path = normalised(kind), tmp_path / "model"
    model.save(path), envs.save(tmp_path / "statistics")
    restored = VecNormalize.load(tmp_path / "statistics", dummy())
    assert evaluate(SYSTEM, kind.load(path, env=restored)).average_cost == threshold_cost(5)
    for loaded in kind.load(path), kind.load(path, env=make(), force_reset=False):
        with pytest.raises(InputError, match=r"last saw .*VecNormalize\.load"):
            evaluate(SYSTEM, loaded)
    with pytest.raises(InputError, match="VecNormalize is new"):
        evaluate(SYSTEM, kind.load(path, env=(fresh := VecNormalize(dummy()))))
    fresh.reset()
    with pytest.warns(AoIWarning, match="has seen only 1"):
        evaluate(SYSTEM, kind.load(path, env=fresh))
    with pytest.warns(AoIWarning, match="trained behind VecNormalize"):
        evaluate(SYSTEM, kind.load(path, env=make()))
    with pytest.warns(AoIWarning, match="has no env"):
        evaluate(SYSTEM, model.policy)


@pytest.mark.parametrize("name", [name for name in WRAPPED if name != "raw"])
def test_a_model_loaded_without_its_wrappers_is_refused(name, tmp_path):
    trained(WRAPPED[name]()).save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    if name == "key":
        assert evaluate(SYSTEM, loaded).exact
        return
    with pytest.raises(InputError, match=r"load\(path, env="):
        evaluate(Tank() if name == "model" else SYSTEM, loaded)


def test_a_scaled_model_is_known_by_its_space_alone(tmp_path):
    model = sending_from(trained(dummy(ScaledObservation)), np.log(5.5) / np.log(13))
    model._last_obs[:] = 1, 0, 0, 0
    model.save(path := tmp_path / "model")
    with pytest.raises(InputError, match="ScaledObservation"):
        evaluate(SYSTEM, PPO.load(path))
    loaded = PPO.load(path, env=ScaledObservation(make()))
    assert evaluate(SYSTEM, loaded).average_cost == threshold_cost(5)


@pytest.mark.parametrize("kind", [PPO, DQN])
@pytest.mark.parametrize("rewards", [False, True])
def test_a_raw_model_runs_on_other_caps_and_rates(kind, rewards, tmp_path):
    envs = VecNormalize(dummy(), norm_obs=False) if rewards else dummy()
    model = sending_from(trained(envs, kind), 4.5)
    model.save(tmp_path / "model")
    for system in System(0.9, 0.3, 1, 40), System(0.5, 0.5, 1, 6):
        for each in model, kind.load(tmp_path / "model"):
            assert evaluate(system, each).average_cost == threshold_cost(5, system)
    with pytest.raises(InputError, match="keep K, the information"):
        evaluate(System(0.4, 0.4, 1, 12, information="local"), model)


def test_a_raw_model_takes_no_normaliser(tmp_path):
    trained(dummy()).save(path := tmp_path / "model")
    assert evaluate(SYSTEM, PPO.load(path, env=make())).exact
    with pytest.raises(InputError, match="trained without VecNormalize"):
        evaluate(SYSTEM, PPO.load(path, env=normalised()[1]))


@pytest.mark.parametrize("problem", [Tank(), models.Harvesting()], ids=["Tank", "Harvesting"])
def test_a_loaded_model_of_a_model_is_raw_or_flagged(problem, tmp_path):
    raw = trained(BatchedVecEnv(problem, 2), MaskablePPO)
    raw.save(path := tmp_path / "model")
    assert evaluate(problem, MaskablePPO.load(path)) == evaluate(problem, raw)
    trained(VecNormalize(BatchedVecEnv(problem, 2)), MaskablePPO).save(path)
    with pytest.raises((InputError, AoIWarning), match="behind VecNormalize"):
        evaluate(problem, MaskablePPO.load(path))


class Hidden(gym.Wrapper):
    def reset(self, **settings):
        seen, info = super().reset(**settings)
        return seen * 2, info

    def step(self, action):
        seen, *rest = super().step(action)
        return seen * 2, *rest


class VecHidden(vec_env.VecEnvWrapper):
    def reset(self):
        return self.venv.reset() * 2

    def step_wait(self):
        seen, *rest = self.venv.step_wait()
        return seen * 2, *rest


class Peeking(gym.ObservationWrapper):
    def observation(self, seen):
        return seen + self.unwrapped.state.age


@pytest.mark.parametrize(
    ("name", "envs"),
    [
        ("Hidden", lambda: dummy(Hidden)),
        ("VecHidden", lambda: VecHidden(dummy())),
        ("Peeking", lambda: dummy(Peeking)),
        ("TimeAware", lambda: dummy(wrappers.TimeAwareObservation)),
        ("Delay", lambda: dummy(lambda env: wrappers.DelayObservation(env, 2))),
        (
            "TransformAction",
            lambda: dummy(lambda e: wrappers.TransformAction(e, lambda a: 1 - a, None)),
        ),
    ],
)
def test_a_wrapper_that_cannot_be_applied_is_named(name, envs):
    with pytest.raises(InputError, match=f"wrapper {name}.*pass a function"):
        evaluate(SYSTEM, trained(envs()))


def linear(weights, biases):
    layer = nn.Linear(*np.shape(weights)[::-1])
    layer.weight.data, layer.bias.data = torch.tensor(weights), torch.tensor(biases)
    return layer


def from_five():
    return linear([[0.0, 0, 0, 0], [1, 0, 0, 0]], [0.0, -4.5])


def test_a_module_acts_greedily_and_is_left_as_it_was():
    module = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.5), from_five(), nn.Softmax(1).eval())
    assert evaluate(SYSTEM, module).average_cost == threshold_cost(5)
    assert [part.training for part in module] == [True, True, True, False]
    assert not module[0].running_mean.any()
    assert evaluate(SYSTEM, from_five().double()).average_cost == threshold_cost(5)


def test_a_module_takes_the_best_allowed_action():
    def fill_or_drain(seen):
        return np.where(seen[:, 0] < 2, 2, 1)

    module = linear([[0.0], [0], [0]], [-3.0, -2, -1])
    assert evaluate(Tank(), module) == evaluate(Tank(), fill_or_drain)


def test_a_module_from_arrays_to_probabilities_is_a_plain_policy():
    class Coin(nn.Module):
        def forward(self, seen):
            return torch.from_numpy(seen.astype(np.float64))[:, 0] * 0 + 0.3

    expected = evaluate(SYSTEM, policies.random(SYSTEM, 0.3)).average_cost
    assert evaluate(SYSTEM, Coin()).average_cost == pytest.approx(expected)


@pytest.mark.parametrize(
    ("module", "words"),
    [
        (nn.Linear(4, 1), r"shape \(3, 1\).*one output for each action"),
        (nn.Linear(7, 2), "fails on a tensor.*give a function"),
        (nn.GRU(4, 2), "returns a tuple.*give a function"),
        (linear([[np.nan] * 4] * 2, [0.0, 0]), "NaN"),
        (object(), "give a function"),
    ],
)
def test_anything_else_is_told_what_to_pass(module, words):
    with pytest.raises(InputError, match=words):
        evaluate(SYSTEM, module)
