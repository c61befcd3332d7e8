"""Benchmarks in real processes, and on a real Dask cluster."""

import csv
import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys

import pytest
from support import AOI_GYM, ROOT, free_port, is_listening, wait_until

from aoi_gym import benchmark
from aoi_gym.bench import jobs, suite, workers

pytestmark = pytest.mark.slow

COMMAND = (
    "bench --scenario two-even-v1 --agent tabular --agent dqn --steps 3000 --seeds 2 --workers 1"
)
AGENTS = """
import multiprocessing
import os

calls = []

def good(task):
    print("chatter")
    calls.append(task.seed)
    assert len(calls) == 1, "a run has met the state of another"
    return lambda seen: seen[:, 0] >= 8

def broken(task):
    raise RuntimeError("no luck")

def crashing(task):
    os._exit(9)

def unsuited(task):
    from aoi_gym.errors import NotApplicableError
    raise NotApplicableError("no links")

def crashing_once(task):
    if task.seed == 1:
        os._exit(9)
    return lambda seen: seen[:, 0] >= 8

def with_a_child(task):
    child = multiprocessing.get_context("fork").Process()
    child.start()
    child.join()
    return lambda seen: seen[:, 0] >= 8
"""
MANUAL = (ROOT / "docs/benchmark.md").read_text(encoding="utf-8")
# What each of the manual's two recipes puts in the environment of Dask's workers.
SHELL_SETTING, SLURM_SETTING = re.findall(r"export (DASK_\w+)=(\w+)", MANUAL)
FIGURES = "average_cost", "score", "steps_used", "learning_regret", "fallback_share", "curve"


def figures_of(records):
    return {(run["agent"], run["seed"]): [run[name] for name in FIGURES] for run in records}


def stored_figures(folder):
    return figures_of(json.loads(path.read_text()) for path in folder.glob("results/*.json"))


@pytest.fixture(scope="module")
def undisturbed():
    """The figures of COMMAND's runs, from this process and with no workers."""
    scenarios = {"two-even-v1": suite.scenario("two-even-v1")}
    planned = jobs.plan(scenarios, {"tabular": [3000], "dqn": [3000]}, [0, 1])
    return figures_of(map(jobs.execute, planned))


def test_a_killed_benchmark_resumes(cli, tmp_path, undisturbed, no_page):
    command = [*AOI_GYM, *COMMAND.split(), "--out", tmp_path]
    process = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        wait_until(lambda: any(tmp_path.glob("results/*.json")))
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    times = {path: path.stat().st_mtime_ns for path in tmp_path.glob("results/*.json")}
    assert 0 < len(times) < 4

    code, _, err = cli(COMMAND, "--out", tmp_path)
    assert code == 0
    assert f"{len(times)} done already" in err
    assert times == {path: path.stat().st_mtime_ns for path in times}
    assert stored_figures(tmp_path) == undisturbed
    assert len(list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))) == 4


@pytest.fixture
def dask_address(tmp_path):
    """A scheduler with two workers, set as in the manual, which start in a folder of their own."""
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    worker = f"worker {address} --nthreads 1 {local}"
    # So a job that kills its worker fails at once, and does not go on to kill the other.
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    environment.update([SHELL_SETTING])
    cluster = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments.split()],
            cwd=elsewhere,
            env=environment,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        for arguments in (f"scheduler --port {port} {local}", worker, worker)
    ]
    try:
        wait_until(lambda: is_listening(port))
        yield address
    finally:
        for process in cluster:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def test_a_dask_cluster_gives_the_same_results_and_marks_failures(
    cli, tmp_path, dask_address, undisturbed, no_page
):
    from distributed import Client

    with Client(dask_address) as client:
        client.wait_for_workers(2, timeout=120)
        assert cli(COMMAND, "--out", "out", "--scheduler", dask_address)[0] == 0
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert len(counts) == 2
    assert sum(counts.values()) == 4
    assert stored_figures(tmp_path / "out") == undisturbed

    # No worker could import this function. It is zero-wait, whose score is 0.
    sent = {"eager": lambda task: lambda observations: observations[:, 0] > 0}
    result = benchmark(sent, "one-slow-v1", seeds=1, steps=10, scheduler=dask_address)
    assert result.standings["eager"].iqm == 0

    (tmp_path / "a.py").write_text(AGENTS)
    line = "bench --scenario one-slow-v1 --agent a.py:with_a_child --seeds 1 --out out --scheduler"
    code, _, err = cli(line, dask_address)
    assert code == 0, err

    line = "bench --scenario one-slow-v1 --agent a.py:crashing_once --json --scheduler"
    assert cli(line, dask_address, "--seeds", 1)[0] == 0
    assert cli(line, dask_address, "--seeds", 2)[0] == 1
    report = json.loads(cli("bench --report --json")[1])
    assert "KilledWorker" in report["failures"]["one-slow-v1, a.py:crashing_once, seed 1"]
    assert report["scores"] == {}


def test_a_daemon_workers_failure_names_the_manuals_cure(tmp_path, monkeypatch):
    (tmp_path / "a.py").write_text(AGENTS)
    scenarios = {"s": suite.scenario("one-slow-v1")}
    (job,) = jobs.plan(scenarios, {f"{tmp_path}/a.py:with_a_child": [10]}, [0])
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert SHELL_SETTING == SLURM_SETTING
    assert "=".join(SHELL_SETTING) in workers._execute_on_dask(job)["error"]


def test_users_agents_join_and_failures_stop_nothing(cli, tmp_path):
    (tmp_path / "my_agents.py").write_text(AGENTS)
    agents = [f"my_agents:{name}" for name in ("broken", "crashing", "unsuited")]
    for folder, age in ("a", 8), ("b", 1):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "agent.py").write_text(AGENTS.replace("8", str(age)))
        agents.append(f"{folder}/agent.py:good")
    flags = [f"--agent={agent}" for agent in agents]

    code, out, _ = cli("bench --scenario one-slow-v1 --seeds 1 --json", *flags)
    report = json.loads(out)
    assert code == 1
    assert [run["score"] for run in report["runs"]] == [1, 0]
    assert report["runs"][0]["thresholds_right"]
    assert report["not_applicable"] == {"one-slow-v1, my_agents:unsuited": "no links"}
    raised, died = report["failures"].values()
    assert "no luck" in raised
    assert "exit code 9" in died
    assert "no luck" in (tmp_path / "runs/bench/report.html").read_text()
    assert len(list(tmp_path.glob("runs/bench/failures/*.json"))) == 2


def test_each_run_of_a_users_agent_has_a_process_of_its_own(cli, tmp_path, no_page):
    (tmp_path / "a.py").write_text(AGENTS)
    code, _, err = cli("bench --scenario one-slow-v1 --agent a.py:good --seeds 2 --workers 1")
    assert code == 0, err
