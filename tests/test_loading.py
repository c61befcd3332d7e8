import copy
import pickle
import subprocess
import sys

import cloudpickle
import pytest
from support import ROOT

from aoi_gym import InputError
from aoi_gym.errors import AoIWarning
from aoi_gym.loading import folders, load_named, target_of
from aoi_gym.mdp.definition.model_data import model_named

AGENT = """
from dataclasses import dataclass
from enum import Enum

import aoi_gym
import helper
import parts.inner
from parts import other

Mode = Enum("Mode", "GOOD BAD")

@dataclass(frozen=True)
class Thing(aoi_gym.Model):
    value: int = helper.VALUE
    mode: object = None

    def describe(self):
        return self.value, OWN, helper.VALUE, self.mode is Mode.BAD

def values():
    return OWN, helper.VALUE, parts.inner.VALUE, other.VALUE

def late_value():
    from late import VALUE
    return VALUE
"""
A, B = "a/agent.py", "b v1.2/agent.py"

shared_helpers = pytest.mark.filterwarnings("ignore:.*both have a module")


@pytest.fixture(autouse=True)
def two_folders(tmp_path, monkeypatch):
    """Each has an agent.py, with helpers of the same names."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for value, folder in enumerate([tmp_path / "a", tmp_path / "b v1.2"]):
        (folder / "parts").mkdir(parents=True)
        (folder / "agent.py").write_text(f"{AGENT}\nOWN = {value}")
        for name in "helper", "late", "parts/inner":
            (folder / f"{name}.py").write_text(f"VALUE = {value}")
        (folder / "parts/other.py").write_text("from helper import VALUE")
    yield
    for path in list(folders._folders):
        if path.is_relative_to(tmp_path):
            folders._unload(path)


@shared_helpers
def test_files_with_one_name_keep_their_own_code_and_helpers(tmp_path):
    first = load_named(f"{A}:values")
    assert load_named(f"{tmp_path}/a/../a/agent.py:values") is first
    second = load_named(f"{B}:values")
    assert first() == (0, 0, 0, 0)
    assert second() == (1, 1, 1, 1)
    assert load_named(target_of(second)) is second
    assert target_of(first) == f"{tmp_path / A}:values"


def test_an_import_in_a_function_follows_the_folder_used_last_with_a_warning():
    assert load_named(f"{A}:late_value")() == 0
    for file, value in (B, 1), (A, 0):
        with pytest.warns(AoIWarning, match="both have a module helper.*in a function"):
            assert load_named(f"{file}:late_value")() == value


@pytest.mark.filterwarnings("error")
def test_files_with_one_name_and_no_helpers_get_no_warning(tmp_path):
    for value, folder in enumerate(["a", "b v1.2"]):
        (tmp_path / folder / "alone.py").write_text(f"OWN = {value}")
        assert load_named(f"{folder}/alone.py:OWN") == value


def test_a_module_in_the_current_folder_is_not_taken_for_a_file_of_its_name(tmp_path):
    load_named(f"{A}:values")
    (tmp_path / "agent.py").write_text("OWN = 5")
    assert load_named("agent:OWN") == 5


def test_an_agent_shares_the_class_of_the_model_beside_it(tmp_path):
    (tmp_path / "a/user.py").write_text("from agent import Thing")
    assert load_named(f"{A}:Thing") is load_named("a/user.py:Thing")


def test_a_relative_import_finds_the_helper(tmp_path):
    (tmp_path / "a/relative.py").write_text("from .helper import VALUE")
    assert load_named("a/relative.py:VALUE") == 0
    (tmp_path / "a/helper.py").write_text("VALUE = 7")
    assert load_named("a/relative.py:VALUE") == 7


@pytest.mark.parametrize("name", ["random", "numpy", "colorsys"])
def test_a_file_may_be_named_like_an_installed_module(tmp_path, name):
    (tmp_path / f"a/{name}.py").write_text(f"import {name} as library")
    assert load_named(f"a/{name}.py:library") is __import__(name)
    assert str(tmp_path) not in __import__(name).__file__


def test_a_helper_hides_no_library(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    (tmp_path / "a/colorsys.py").write_text("raise SystemExit")
    (tmp_path / "a/user.py").write_text("import colorsys")
    with pytest.warns(AoIWarning, match="a/colorsys.py: if you mean that file, rename it"):
        assert hasattr(load_named("a/user.py:colorsys"), "rgb_to_hls")


def test_a_helper_that_is_hidden_by_another_of_the_users_is_refused(tmp_path):
    sys.path.insert(0, str(tmp_path / "b v1.2"))
    for _ in range(2):
        with pytest.raises(InputError, match=r"b v1.2/.*, and not .*/a/.*rename"):
            load_named(f"{A}:values")


@pytest.mark.slow
@shared_helpers
def test_another_process_unpickles_a_model_from_a_file(tmp_path):
    (tmp_path / "a/queue.py").write_text(f"{AGENT}\nOWN = 2")
    models = [model_named(f"{file}:Thing", {}) for file in (A, B)]
    mode = load_named("a/queue.py:Mode").BAD
    models.append(model_named("a/queue.py:Thing", {"value": 5, "mode": mode}))
    code = "import pickle, sys; print([m.describe() for m in pickle.load(sys.stdin.buffer)])"
    out = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(models), cwd="/")
    assert out.strip() == b"[(0, 0, 0, False), (1, 1, 1, False), (5, 2, 0, True)]"


@shared_helpers
def test_an_enum_of_an_unloaded_file_is_not_pickled_as_another():
    model = model_named(f"{A}:Thing", {"mode": load_named(f"{A}:Mode").BAD})
    assert cloudpickle.loads(cloudpickle.dumps(model)).describe() == (0, 0, 0, True)
    load_named(f"{B}:Thing")
    with pytest.raises(pickle.PicklingError):
        cloudpickle.dumps(model)


IN_A_SUBPROCESS = """
import functools
import gymnasium as gym
import helper

class Shifted(gym.RewardWrapper):
    def reward(self, reward):
        return reward + helper.VALUE + 10

def make(model):
    return Shifted(gym.make("aoi_gym:AoI/Model-v0", model=model))

def first_reward(model):
    envs = gym.vector.AsyncVectorEnv([functools.partial(make, model)], context="spawn")
    envs.reset(seed=0)
    reward = envs.step([1])[1][0]
    envs.close()
    return reward
"""


@pytest.mark.slow
def test_an_agents_child_process_gets_its_wrapper_and_its_model(tmp_path):
    (tmp_path / "a/parallel.py").write_text(IN_A_SUBPROCESS)
    model = model_named(f"{ROOT}/agents/machine.py:Machine", {})
    # A repair costs 6.
    assert load_named("a/parallel.py:first_reward")(model) == 10 - 6


def test_an_edit_is_noticed_and_leaves_earlier_models_as_they_were(tmp_path):
    earlier = model_named(f"{A}:Thing", {})
    (tmp_path / "a/helper.py").write_text("VALUE = 7")
    assert model_named(f"{A}:Thing", {}).describe() == (7, 0, 7, False)
    for make_copy in copy.copy, copy.deepcopy:
        assert make_copy(earlier).describe() == (0, 0, 0, False)


def test_a_file_that_failed_runs_again(tmp_path):
    (tmp_path / "a/waiting.py").write_text("VALUE = open('later.txt').read()")
    with pytest.raises(FileNotFoundError):
        load_named("a/waiting.py:VALUE")
    (tmp_path / "later.txt").write_text("here")
    assert load_named("a/waiting.py:VALUE") == "here"


@pytest.mark.parametrize("target", ["a/none.py:x", "a/agent.py:none", "no_such:x", "a/agent.py"])
def test_a_wrong_name_is_quoted(target):
    with pytest.raises(InputError, match=target):
        load_named(target)
