import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import pytest
from support import AOI_GYM, DATA, free_port, is_listening, wait_until

from aoi_gym import System
from aoi_gym.bench import jobs, suite
from aoi_gym.bench import workers as running
from aoi_gym.learn.agents import registry

FLAGS = (
    "bench --scenario two-even-v1 --agent tabular --agent dqn --steps 3000 --seeds 2 --workers 1"
)
AGENTS = """
import os

def good(task):
    print("chatter")
    return lambda seen: seen[:, 0] >= 8

def broken(task):
    raise RuntimeError("no luck")

def crashing(task):
    os._exit(9)

def unsuited(task):
    from aoi_gym.errors import NotApplicableError
    raise NotApplicableError("no links")
"""


def results(folder):
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    return [row | {"seconds": None} for row in rows]


def in_this_process(planned, workers):
    return ((job, jobs.execute(job)) for job in planned)


def bench(folder, *more):
    done = subprocess.run(
        [*AOI_GYM, *FLAGS.split(), "--out", folder, *more],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    bench(folder)
    assert len(results(folder)) == 4
    return results(folder)


def test_a_killed_benchmark_resumes(tmp_path, undisturbed):
    command = [*AOI_GYM, *FLAGS.split(), "--out", tmp_path]
    process = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: any(tmp_path.glob("results/*.json")))
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/*.json")}
    assert 0 < len(kept) < 4
    assert f"{len(kept)} done already" in bench(tmp_path).stderr
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert results(tmp_path) == undisturbed


def test_a_dask_cluster_gives_the_same_results(tmp_path, undisturbed):
    port, elsewhere = free_port(), tmp_path / "elsewhere"
    elsewhere.mkdir()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0",
    )
    lines = [
        f"scheduler --port {port} {local}",
        *[f"worker {address} --nthreads 1 --no-nanny {local}"] * 2,
    ]
    cluster = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *line.split()], cwd=elsewhere, stderr=subprocess.DEVNULL
        )
        for line in lines
    ]
    try:
        from distributed import Client

        wait_until(lambda: is_listening(port))
        with Client(address) as client:
            client.wait_for_workers(2, timeout=120)
            bench(tmp_path / "out", "--scheduler", address)
            counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    assert (len(counts), sum(counts.values())) == (2, 4)
    assert results(tmp_path / "out") == undisturbed


def test_users_agents_join_and_failures_stop_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_agents.py").write_text(AGENTS)
    named = [f"my_agents:{name}" for name in ("broken", "crashing", "unsuited")]
    for folder, age in ("a", 8), ("b", 1):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "agent.py").write_text(AGENTS.replace("8", str(age)))
        named.append(f"{folder}/agent.py:good")
    code, out, _ = cli(
        "bench --scenario one-slow-v1 --seeds 1 --json", *(f"--agent={name}" for name in named)
    )
    found = json.loads(out)
    assert (code, [run["score"] for run in found["runs"]]) == (1, [1, 0])
    assert found["not_applicable"] == {"one-slow-v1, my_agents:unsuited": "no links"}
    assert len(found["failures"]) == 2
    assert found["runs"][0]["thresholds_right"]
    errors = " ".join(found["failures"].values())
    assert "no luck" in errors
    assert "exit code 9" in errors
    assert "no luck" in (tmp_path / "runs/bench/report.html").read_text()


def test_a_changed_setting_never_finds_an_old_result(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def path(system=System(0.4, 0.4, 1, 50), agent="edited:good", seed=0, steps=10):  # noqa: B008
        return jobs.plan({"s": system}, {agent: [steps]}, [seed])[0].path(tmp_path)

    (tmp_path / "edited.py").write_text(AGENTS)
    paths = [
        path(),
        path(System(0.4, 0.41, 1, 50)),
        path(agent="tabular"),
        path(seed=1),
        path(steps=11),
    ]
    assert path() == paths[0]
    (tmp_path / "edited.py").write_text(AGENTS.replace("8", "9"))
    assert len({*paths, path()}) == 6


def test_an_earlier_revisions_result_is_kept_and_reported(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(
        registry.BUILT_IN, "tabular", replace(registry.BUILT_IN["tabular"], revision=9)
    )
    monkeypatch.setattr(running, "_in_processes", in_this_process)
    folder = shutil.copytree(DATA / "v1" / "bench", tmp_path / "bench")
    (old,) = folder.glob("results/*.json")
    before = old.read_bytes()
    line = "bench --scenario one-close-v1 --agent tabular --steps 100000 --seeds 1 --out bench"
    assert "0.817" in cli("bench --report --out bench")[1]
    assert "1 to do" in cli(line)[2]
    new, earlier = results(folder)
    assert (new["agent"], earlier["agent"]) == ("tabular", "tabular (revision 1)")
    assert (float(earlier["score"]), earlier["steps_used"]) == (json.loads(before)["score"], "")
    assert old.read_bytes() == before

    assert "1 done already" in cli(line)[2]
    next(path for path in folder.glob("results/*.json") if path != old).write_text("{")
    assert "1 to do" in cli(line)[2]
    assert results(folder) == [new, earlier]


def test_a_version_1_result_of_the_same_code_is_not_run_again(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(
        registry.BUILT_IN, "tabular", replace(registry.BUILT_IN["tabular"], revision=1)
    )
    shutil.copytree(DATA / "v1" / "bench", tmp_path / "bench")
    line = "bench --scenario one-close-v1 --agent tabular --steps 100000 --seeds 1 --out bench"
    assert "1 done already" in cli(line)[2]
    assert "not counted" in (tmp_path / "bench/tables.md").read_text()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {agent: {10**6} for agent in suite.AGENTS}),
        ("--agent stock", {"stock": {10**6}}),
        ("--ladder --agent a.py:good", {"a.py:good": {10**4, 10**5, 10**6, 10**7}}),
        ("--ladder", {key: {*suite.LADDER} for key in suite.AGENTS} | {"stock": {10**4, 10**5}}),
    ],
)
def test_every_agent_gets_the_same_budgets(cli, tmp_path, monkeypatch, flags, expected):
    (tmp_path / "a.py").write_text(AGENTS)
    asked = {}

    def note(planned, workers):
        for job in planned:
            asked.setdefault(job.settings.agent, set()).add(job.settings.steps)
        return ()

    monkeypatch.setattr(running, "_in_processes", note)
    assert cli(f"bench --scenario two-even-v1 {flags}")[0] == 0
    assert asked == expected


def test_the_suite_keeps_its_meaning():
    listed = [(s.packets, s.gamma, s.mu, s.age_cap) for s in suite.PAPER.values()]
    assert listed == [
        (1, 1, 0.1, 100),
        (1, 0.4, 0.2, 50),
        (2, 0.4, 0.2, 50),
        (2, 0.4, 0.4, 50),
        (2, 0.7, 0.5, 50),
        (2, 0.4, 0.8, 50),
    ]
