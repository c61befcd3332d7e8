"""Training, benchmarks, sweeps, charts and commands, on problems that end or are imported."""

import csv
import json
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from support import close_to
from textbook import Gambler

import aoi_gym
from aoi_gym import evaluate, from_arrays, load_policy, solve, sweep, train
from aoi_gym.bench import records
from aoi_gym.mdp.definition.table_model import digest_of
from aoi_gym.mdp.transition_table import TransitionTable
from aoi_gym.teach import compare, show_policy

pytestmark = pytest.mark.filterwarnings("ignore:The policy has no clock")
HERE = Path(__file__)


def always_down(task):
    """An agent for Gymnasium's own env, which plays 20 episodes."""
    env = task.make_env()
    for seed in range(20):
        env.reset(seed=seed)
        while not any(env.step(1)[2:4]):
            pass
    task.report(task.steps // 2, lambda states: 0 * states)
    return lambda states: 0 * states + 1


def with_clock(task):
    return lambda states, steps_left: (states + steps_left) % 4


@pytest.fixture
def no_figure(monkeypatch):
    monkeypatch.setattr("aoi_gym.learn.train._save_figure", lambda path, run: None)


def test_solve_prints_returns(cli):
    code, out, _ = cli("solve --env FrozenLake-v1 --values")
    assert code == 0 and "over 100 steps" in out and "with all 100 steps left" in out
    assert "return" in out and " 0.7442" in out and "−0.7442" not in out and "Q(left)" in out
    _, out, _ = cli("solve --env FrozenLake-v1 --set map_name=8x8 --horizon inf --json")
    content = json.loads(out)
    assert content["expected_return"] == close_to(1) and content["total_cost"] == close_to(-1)
    _, out, _ = cli("solve --env FrozenLake-v1 --vary horizon=100,inf")
    assert "The return at each point" in out and " 0.7442" in out and " 0.8235" in out
    _, out, _ = cli("solve --gamma 0.4 --mu 0.2 --horizon 50")
    assert "total cost" in out and "Zero-Wait-1" in out and "with all 50 steps left" in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--env Nothing-v1", "'Nothing-v1' cannot be made"),
        ("--env FrozenLake-v1 --set slippery=false", "unexpected keyword argument 'slippery'"),
        ("--env FrozenLake-v1 --set map_name=9x9", "cannot be made with"),
        ("--env FrozenLake-v1 --model Fading", "--model and --env are both given"),
        ("--env FrozenLake-v1 --whittle", "drop --whittle"),
        ("--env Blackjack-v1", "has no table"),
    ],
)
def test_bad_flags_get_one_line(cli, flags, message):
    code, _, err = cli(f"solve {flags}")
    assert code == 2 and message in err and err.count("\n") == 1


def test_a_sweep_varies_an_envs_arguments():
    lake = gym.make("FrozenLake-v1", max_episode_steps=6)
    down = {"down": lambda lake: lambda states: 0 * states + 1}
    rows = sweep(lake, {"success_rate": [0.5, 1]}, down)
    assert rows[1]["optimum"] == -1 and rows[1]["down"] == 0
    assert rows[0]["optimum"] == solve(gym.make("FrozenLake-v1", success_rate=0.5), horizon=6).cost
    with pytest.warns(aoi_gym.AoIWarning, match="another table when it is made again"):
        sweep(gym.make("FrozenLake-v1", map_name=None), {"success_rate": [1]})


@pytest.mark.slow
def test_a_run_on_an_env_is_stored_and_evaluated_again(cli):
    warnings.filterwarnings("always", "The policy has no clock")
    code, out, err = cli(f"train --env FrozenLake-v1 --agent {HERE}:always_down --out run")
    expected = evaluate(gym.make("FrozenLake-v1"), lambda states: 0 * states + 1)
    assert code == 0 and f"whose return is {100 * expected.gap:.3f}% below the optimum" in out
    assert "out of its reach" in err and Path("run/figure.png").exists()
    results = json.loads(Path("run/results.json").read_text())
    assert results["total_cost"] == results["curve"][-1]["total_cost"] == expected.cost
    assert results["learning_regret"] / 20 == pytest.approx(
        expected.cost - expected.optimum, abs=0.2
    )
    assert load_policy("run").predict(3)[0] == 1 and load_policy("run").predict([3, 4])[
        0
    ].shape == (2,)

    assert json.loads(cli("evaluate run --json")[1])["total_cost"] == expected.cost
    assert json.loads(cli("evaluate run --set is_slippery=false --json")[1])["episode_length"] == 3
    assert "stored as a table for its own" in cli("evaluate run --set map_name=8x8")[2]


def test_a_policy_with_a_clock_is_stored(tmp_path, no_figure):
    lake = gym.make("FrozenLake-v1", max_episode_steps=12)
    run = train(lake, with_clock, out=tmp_path)
    assert evaluate(lake, load_policy(tmp_path)) == run.result


def test_arrays_are_stored_as_arrays_and_checked_when_read(cli, no_figure):
    model = from_arrays(
        [np.eye(3)[[1, 2, 2]], np.eye(3)[[2, 2, 2]]], costs=[[1, 5], [1, 5], [0, 0]], terminal=[2]
    )
    train(model, always_down, out="run")
    assert json.loads(cli("evaluate run --json")[1])["gap"] == 1.5

    arrays = dict(np.load("run/problem.npz"))
    arrays["targets"][0] = 10**6
    np.savez("run/problem.npz", **arrays)
    assert "not the table that the run was trained on" in cli("evaluate run")[2]
    settings = json.loads(Path("run/settings.json").read_text())
    settings["system"]["table"] = digest_of([arrays[name] for name in TransitionTable._fields])
    Path("run/settings.json").write_text(json.dumps(settings))
    assert "state 0, action 0 leads to 1000000" in cli("evaluate run")[2]
    Path("run/problem.npz").unlink()
    assert "problem.npz is missing" in cli("evaluate run")[2]


def test_a_stored_env_imports_nothing_until_it_is_named(cli, no_figure):
    Path("my_lakes.py").write_text(
        "import pathlib, gymnasium\n"
        "from gymnasium.envs.toy_text import FrozenLakeEnv\n"
        "pathlib.Path('imported').touch()\n"
        "gymnasium.register('MyLake-v0', lambda **given: FrozenLakeEnv(**given))\n"
    )
    try:
        assert (
            cli(
                "train --env my_lakes:MyLake-v0 --set success_rate=1 --out run --agent",
                f"{HERE}:always_down",
            )[0]
            == 0
        )
        Path("imported").unlink()
        del gym.registry["MyLake-v0"], sys.modules["my_lakes"]
        assert json.loads(cli("evaluate run --json")[1])["episode_length"] == 3
        code, _, err = cli("evaluate run --set success_rate=0.5")
        assert code == 2 and "name it with --env" in err and not Path("imported").exists()
        _, out, err = cli("evaluate run --env my_lakes:MyLake-v0 --set success_rate=0.5 --json")
        assert out, err
        assert json.loads(out)["episode_length"] > 3
    finally:
        gym.registry.pop("MyLake-v0", None)

    # An env that is registered already may still import what its arguments name.
    settings = json.loads(Path("run/settings.json").read_text())
    settings["system"] |= {"env": "AoI/Model-v0", "arguments": {"model": "my_lakes.py:Lake"}}
    Path("run/settings.json").write_text(json.dumps(settings))
    assert "name it with --env" in cli("evaluate run --set success_rate=0.5")[2]


@pytest.mark.slow
def test_bench_ranks_by_the_total_and_prints_returns(cli, jobs_run):
    agents = f"--agent {HERE}:always_down --agent {HERE}:with_clock --agent plug-in"
    code, out, _ = cli(f"bench --env FrozenLake-v1 {agents} --seeds 1 --steps 1000 --out bench")
    assert (
        code == 0
        and "does not apply" in out
        and "always_down leads with a gap of" in " ".join(out.split())
    )
    row = next(csv.DictReader(Path("bench/results.csv").read_text().splitlines()))
    assert float(row["expected_return"]) == -float(row["cost"]) > 0
    page = Path("bench/report.html").read_text()
    assert "The optimal return is 0.7442" in page and "regret per episode" in page
    for record in filter(records.is_finished, records.read_folder(Path("bench"))):
        assert record["total_regret"] == close_to(record["total_cost"] - record["optimum"])


@pytest.mark.slow
def test_charts_and_baselines(cli):
    class Charted(Gambler):
        def baselines(self):
            return {"timid": lambda observations: 0 * observations[:, 0]}

        def charts(self):
            return [aoi_gym.Chart("Stake", "capital", range(9), "", [0], lambda x, y: x)]

    gambler = Charted(goal=8, capital=3)
    timid = (1 - 1.5**3) / (1 - 1.5**8)
    assert evaluate(gambler, gambler.baselines()["timid"]).score == 0
    assert f"| timid | −{timid:.4f} |" in repr(compare(gambler))
    assert show_policy(gambler).content and show_policy(gym.make("Taxi-v4")).content


def test_a_sweeps_file_names_its_returns(tmp_path):
    sweep(gym.make("FrozenLake-v1"), {"horizon": [100]}, out=tmp_path)
    (row,) = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert float(row["optimum (return)"]) == pytest.approx(0.7441902878)


def test_a_sweep_does_not_set_an_average_beside_totals():
    with pytest.raises(aoi_gym.InputError, match="cannot stand beside totals"):
        sweep(aoi_gym.System(0.5, 0.5), {"horizon": [10, np.inf]})


@pytest.mark.slow
def test_a_stored_policy_with_a_clock_has_every_state_at_every_step(tmp_path):
    lake, states = gym.make("FrozenLake-v1"), np.array([0, 4, 9, 13, 14])
    policy = solve(lake, horizon=30).policy
    train(lake, lambda task: policy, steps=1, horizon=30, out=tmp_path)
    assert load_policy(tmp_path)(states).argmax(axis=1).tolist() == policy(states).tolist()
