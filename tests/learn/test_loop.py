import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium import spaces
from support import DATA, ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import aoi_gym
from aoi_gym import System
from aoi_gym.learn.agents import registry

EVEN = System(0.4, 0.4, 2, 30)


@pytest.mark.slow
def test_a_run_folder(tmp_path):
    run = aoi_gym.train(System(0.4, 0.4, 2), "ppo", seed=7, steps=5000, out=tmp_path)
    settings = json.loads((tmp_path / "settings.json").read_text())
    results = json.loads((tmp_path / "results.json").read_text())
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
    run = aoi_gym.train(EVEN, lambda task: lambda batch: batch[:, 0] / 30, out=tmp_path)
    assert aoi_gym.evaluate(EVEN, aoi_gym.load_policy(tmp_path)) == run.result
    assert "its own system only" in cli("evaluate . --mu 0.1")[2]


@pytest.mark.slow
def test_a_table_is_for_its_own_system_whichever_agent_made_it(cli, monkeypatch):
    spec = registry.AgentSpec(f"{ROOT}/agents/own_agent.py:search", 1200)
    monkeypatch.setitem(registry.BUILT_IN, "search", spec)
    assert cli("train --gamma 1 --mu 0.5 --age-cap 20 --agent search --out run")[0] == 0
    assert "its own system only" in cli("evaluate run --age-cap 30")[2]


def test_an_agent_that_fails_at_once_leaves_the_name_free(tmp_path):
    with pytest.raises(ZeroDivisionError):
        aoi_gym.train(EVEN, lambda task: 1 / 0, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_model_with_other_observations_is_named():
    model = SimpleNamespace(predict=None, observation_space=spaces.Discrete(9))
    with pytest.raises(
        aoi_gym.InputError, match=r"Discrete\(9\).*wrappers that it was trained behind"
    ):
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
    if damage == "gone":
        path.unlink()
    else:
        garbled = content[:90] + b"\xff" * 99 + content[189:]
        path.write_bytes({"empty": b"", "cut": content[:200], "garbled": garbled}[damage])
    code, _, err = cli("evaluate run")
    assert (code, err.count("\n")) == (2, 1)
    assert name in err


def test_a_pickled_policy_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "p.npz", version=1, kind="table", observations=np.array([{}]), sends=[1])
    with pytest.raises(aoi_gym.InputError, match="allow_pickle"):
        aoi_gym.load_policy(tmp_path / "p.npz")
