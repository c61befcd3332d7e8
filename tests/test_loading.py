import pickle
import subprocess
import sys

import pytest

from aoi_gym import InputError
from aoi_gym.loading import load_named, target_of

AGENT = """
from dataclasses import dataclass

import helper
import parts.inner
from parts import other

@dataclass
class Thing:
    value: int = helper.VALUE

def values():
    from late import VALUE
    return OWN, helper.VALUE, parts.inner.VALUE, other.VALUE, VALUE
"""


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for value, folder in enumerate([tmp_path / "a", tmp_path / "b v1.2"]):
        (folder / "parts").mkdir(parents=True)
        (folder / "agent.py").write_text(f"{AGENT}\nOWN = {value}")
        for name in "helper", "late", "parts/inner":
            (folder / f"{name}.py").write_text(f"VALUE = {value}")
        (folder / "parts/other.py").write_text("from helper import VALUE")


def test_files_with_one_name_keep_their_own_code_and_siblings(tmp_path):
    first, second = load_named("a/agent.py:values"), load_named("b v1.2/agent.py:values")
    assert (first(), second()) == ((0,) * 5, (1,) * 5)
    assert load_named(f"{tmp_path}/a/../a/agent.py:values") is first
    assert load_named(target_of(second)) is second


@pytest.mark.parametrize("name", ["random", "numpy", "colorsys"])
def test_a_file_may_be_named_like_an_installed_module(tmp_path, name):
    (tmp_path / f"a/{name}.py").write_text(f"import {name} as library")
    assert load_named(f"a/{name}.py:library") is __import__(name)
    assert str(tmp_path) not in __import__(name).__file__


def test_another_process_unpickles_what_a_file_defines():
    things = [load_named(f"{folder}/agent.py:Thing") for folder in ("a", "b v1.2")]
    code = "import pickle, sys; print([each() for each in pickle.load(sys.stdin.buffer)])"
    out = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(things), cwd="/")
    assert out.strip() == b"[Thing(value=0), Thing(value=1)]"


def test_an_edit_is_noticed(tmp_path):
    assert load_named("a/agent.py:Thing")().value == 0
    (tmp_path / "a/helper.py").write_text("VALUE = 7")
    assert load_named("a/agent.py:Thing")().value == 7


@pytest.mark.parametrize("target", ["a/none.py:x", "a/agent.py:none", "no_such:x", "a/agent.py"])
def test_a_wrong_name_is_quoted(target):
    with pytest.raises(InputError, match=target):
        load_named(target)
