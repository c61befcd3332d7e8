"""``aoi_gym.benchmark``, and benchmarks under an objective."""

import csv
import json
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import pytest

import aoi_gym
from aoi_gym import AoIWarning, InputError, System, benchmark, evaluate, solve
from aoi_gym.bench import jobs, suite, workers
from aoi_gym.bench.sending import pack

pytestmark = pytest.mark.filterwarnings("ignore:The policy has no clock")
SYSTEM = System(gamma=1, mu=0.1, age_cap=100)


def from_age(task, age=1):
    return lambda observations: observations[:, 0] >= age


VARIANTS = {"eager": partial(from_age, age=1), "patient": partial(from_age, age=9)}


def study(agents=VARIANTS, scenarios="one-slow-v1", **keywords):
    return benchmark(agents, scenarios, **{"seeds": 1, "steps": 10} | keywords)


def test_the_order_of_two_agents_flips_with_the_objective(jobs_run):
    average, discounted = study(), study(discount=0.9)
    assert list(average.standings) == ["patient", "eager"]
    assert list(discounted.standings) == ["eager", "patient"]
    assert "steps, with a discount of 0.9, on one-slow-v1, eager leads" in discounted.verdict
    expected = evaluate(SYSTEM, from_age(None, 9), discount=0.9)
    row = discounted.rows[1]
    assert (row["agent"], row["discount"], row["cost"]) == ("patient", 0.9, expected.cost)
    assert discounted.standings["patient"].iqm == row["score"] == expected.score


@pytest.mark.slow
def test_a_folder_resumes_and_never_mixes_arguments_or_objectives(jobs_run, tmp_path, cli):
    first = study(out=tmp_path)
    assert study(out=tmp_path).rows == first.rows and len(jobs_run) == 2
    assert list(first.rows[0]) == next(csv.reader((tmp_path / "results.csv").open()))

    changed = study(VARIANTS | {"patient": partial(from_age, age=5)}, out=tmp_path)
    assert len(jobs_run) == 3 and changed.rows[1]["gap"] == evaluate(SYSTEM, from_age(None, 5)).gap
    assert len(study(out=tmp_path, horizon=30).rows) == 2 and len(jobs_run) == 5
    assert "aoi-gym benchmark, over 30 steps" in (tmp_path / "report.html").read_text()

    whole = json.loads(cli(f"bench --out {tmp_path} --report --json")[1])
    (other,) = whole["other_objectives"]
    assert [row["horizon"] for row in whole["runs"] + other["runs"]] == [None] * 3 + [30] * 2
    assert Path(other["out"], "report.html").exists()


def test_the_group_limited_is_ranked_by_the_penalised_score(jobs_run):
    result = study(scenarios="limited")
    assert "under limits" in result.verdict and "penalised" in result.verdict
    row = result.rows[-1]
    expected = evaluate(aoi_gym.scenario(row["scenario"]), from_age(None, 9), limits={"send": 0.1})
    assert (row["limits"], row["score"], row["feasible"]) == ("send=0.1", expected.score, True)
    assert all(row["gap"] == row["penalised_gap"] > 0 for row in result.rows)
    # Those of the systems with no cap.
    optima = [row["optimum"] for row in result.rows[::2]]
    assert optima == pytest.approx([14.622518, 34.511453, 7.210498], rel=1e-4)
    assert list(suite.GROUPS["limited"]) == [row["scenario"] for row in result.rows[::2]]


@pytest.mark.parametrize("keywords", [{"discount": 0.9}, {"horizon": 15}], ids=str)
def test_the_mistakes_add_up_to_the_distance_from_the_optimum(keywords):
    result = evaluate(SYSTEM, from_age(None, 9), **keywords)
    total = sum(mistake["regret"] for mistake in result._truth.mistakes())
    assert total == pytest.approx(result.cost - solve(SYSTEM, **keywords).cost)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"agents": {"ppo": from_age}}, "'ppo' is the name of a built-in agent"),
        ({"agents": {}}, "at least one"),
        ({"agents": {"a": 3}}, "agent is 3"),
        ({"agents": [lambda task: 0, lambda task: 1]}, "name them in a dict"),
        ({"agents": {"a": partial(from_age, age=threading.Lock())}}, "'a' cannot be sent"),
        ({"scenarios": ["nowhere"]}, "'nowhere' is unknown"),
        (
            {"scenarios": "limited", "discount": 0.9},
            "limited-close-v1 has a limit .* with a discount",
        ),
        ({"steps": {"nobody": 5}}, "'nobody', which is no agent"),
        ({"steps": 0.5}, "steps is 0.5"),
        ({"discount": 2}, "discount is 2"),
    ],
)
def test_a_mistake_is_found_before_any_run(jobs_run, arguments, message):
    with pytest.raises(InputError, match=message):
        study(**arguments)
    assert not jobs_run


def test_ctrl_c_keeps_the_runs_that_are_done(monkeypatch):
    def stopped_after_one(planned, worker_count):
        yield planned[0], jobs.execute(planned[0])
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "_in_processes", stopped_after_one)
    with pytest.warns(AoIWarning, match="1 of its 2 runs are missing"):
        result = study()
    assert result.interrupted and [row["agent"] for row in result.rows] == ["eager"]


def test_a_failure_is_a_row_and_a_warning(jobs_run):
    with pytest.warns(AoIWarning, match="broken, seed 0 failed: ZeroDivisionError"):
        result = study({"broken": lambda task: 1 / 0, "mine": "tabular"}, [SYSTEM], steps=100)
    assert [bool(row["error"]) for row in result.rows] == [True, False]
    assert list(result.standings) == ["mine"]


NOTEBOOK = """
import dataclasses, functools
import numpy as np
RATE, NAMES = 0.1, {"a", "b", "c"}
@dataclasses.dataclass
class Settings:
    depth: int = 2
    @property
    def size(self):
        return self.depth + 1
@functools.cache
def helper(x):
    return helper(x - 1) if x else RATE
def mine(task, scale=np.ones(2000), *, settings=Settings()):
    return lambda o: helper(3) * len(NAMES)
mine.level = 5
agent = functools.partial(mine, scale=np.zeros(2000))
"""


def digest_in_notebook(source, cell="<cell 1>"):
    namespace = {"__name__": "__main__"}
    exec(compile(source, cell, "exec"), namespace)
    return pack(namespace["agent"], "It").digest


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.1,", "0.2,"),
        ("x - 1", "x - 2"),
        ("depth + 1", "depth + 2"),
        ("Settings())", "Settings(3))"),
        ('"c"', '"d"'),
        ("level = 5", "level = 6"),
        ("helper(3)", "helper(4)"),
        ("np.zeros(2000)", "np.eye(2000)[1000]"),
    ],
)
def test_a_notebooks_agent_changes_with_what_it_uses_and_with_nothing_else(old, new):
    digest = digest_in_notebook(NOTEBOOK)
    assert digest_in_notebook(f"# A comment.\nunused = 1\n{NOTEBOOK}", "<cell 7>") == digest
    assert digest_in_notebook(NOTEBOOK.replace(old, new)) != digest


@pytest.mark.slow
def test_a_tensor_or_a_compiled_function_has_the_digest_of_its_content():
    source = """
import numba, torch
weights, double = torch.tensor([8.0]), numba.njit(lambda x: 2 * x)
def agent(task):
    return double(weights)
"""
    changes = ("", ""), ("", ""), ("8.0", "9.0"), ("2 * x", "3 * x")
    first, again, *others = (digest_in_notebook(source.replace(*each)) for each in changes)
    assert first == again and len({first, *others}) == 3


SCRIPT = """
import dataclasses, functools, sys
import aoi_gym, config

config.AGE = 3

@functools.cache
def price():
    return 3

@dataclasses.dataclass(frozen=True)
class Clock(aoi_gym.Model):
    actions = ("idle", "send")
    def start(self):
        return 1
    def step(self, age, action, chance):
        return (1, price()) if action else (min(age + 1, 9), age)

def from_age(task, extra):
    print("training", file=sys.stderr)
    return lambda observations: observations[:, 0] >= config.AGE + extra

print("the script runs")
squared = aoi_gym.System(1, 1, age_cap=9, penalty=lambda age: age**2)
agents = {"mine": functools.partial(from_age, extra=0)}
result = aoi_gym.benchmark(agents, [Clock(), squared], seeds=1, steps=10, out="study")
print(result.rows[0]["cost"], result.rows[1]["error"])
"""


@pytest.mark.slow
def test_a_script_with_no_guard_runs_once_and_resumes(tmp_path):
    def run(source):
        (tmp_path / "script.py").write_text(source)
        command = [sys.executable, "script.py"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        first_line, cost, error = done.stdout.rsplit(maxsplit=2)
        assert (first_line, error) == ("the script runs", "None"), done.stderr
        return float(cost), done.stderr.count("training")

    (tmp_path / "config.py").write_text("AGE = 1")
    assert run(SCRIPT) == (pytest.approx(2), 2)
    assert run(f"# Edited.\n{SCRIPT.replace('return 3', 'return 6')}") == (pytest.approx(3), 1)


def test_a_setting_that_is_changed_in_an_imported_module_changes_the_agent(tmp_path, monkeypatch):
    (tmp_path / "my_settings.py").write_text("AGE = 1")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "my_settings", raising=False)
    import my_settings

    before = pack(lambda: my_settings.AGE, "It")
    my_settings.AGE = 2
    after = pack(lambda: my_settings.AGE, "It")
    assert (before.open()(), after.open()()) == (1, 2) and before.digest != after.digest


@pytest.mark.slow
def test_a_result_with_a_damaged_objective_is_run_again(jobs_run, tmp_path, no_page):
    first = study(out=tmp_path, discount=0.9)
    path = min((tmp_path / "results").iterdir())
    path.write_text(path.read_text().replace('"discount": 0.9', '"discount": "much"'))
    with pytest.warns(AoIWarning, match="is damaged"):
        assert study(out=tmp_path, discount=0.9).standings == first.standings
    assert len(jobs_run) == 3
