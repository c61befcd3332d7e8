import json
import os
import signal
import subprocess
import time

import pytest
from support import AOI_GYM, wait_until

import aoi_gym
from aoi_gym import System
from aoi_gym.learn import interrupts

pytestmark = pytest.mark.filterwarnings("ignore:Training was interrupted")

SLOW = System(1, 0.1, 1, 100)
LINE = "train --scenario one-slow-v1 --agent agent.py:train --json --out run"
AGENT = """
import os, time

def train(task):
    while not os.path.exists("hurry"):
        task.report(task.steps // 2, lambda batch: batch[:, 0] >= 5)
        time.sleep(0.02)
    return lambda batch: batch[:, 0] >= 8
"""


def wait_for(age):
    return lambda batch: batch[:, 0] >= age


def stopped(task):
    task.report(1, wait_for(5))
    raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.filterwarnings("always:The run in")
@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=str)
def test_a_killed_run_opens_and_the_same_command_runs_again(cli, tmp_path, sent):
    (tmp_path / "agent.py").write_text(AGENT)
    process = subprocess.Popen([*AOI_GYM, *LINE.split()], stdout=subprocess.PIPE, cwd=tmp_path)
    try:
        wait_until((tmp_path / "run/unfinished.json").exists)
        code, _, err = cli(LINE)
        assert (code, "still going" in err) == (2, True)
        process.send_signal(sent)
        out = process.communicate(timeout=120)[0]
    finally:
        process.kill()
    if sent != signal.SIGKILL:
        assert (process.returncode, json.loads(out)["interrupted"]) == (130, True)

    def opened(folder):
        code, out, err = cli("evaluate --json", folder)
        result = json.loads(out)
        assert (code, "unfinished" in err) == (0, result["unfinished"])
        return result["thresholds"]["0"], result["unfinished"]

    assert opened("run") == (5, True)
    assert "differs in its seed" in cli(LINE, "--seed", 1)[2]
    (tmp_path / "hurry").touch()
    assert cli(LINE)[0] == 0
    assert (opened("run"), opened("run/earlier/001")) == ((8, False), (5, True))
    assert "never overwritten" in cli(LINE)[2]


def test_a_run_that_is_cut_short_says_how_many_steps_it_used():
    def agent(task):
        env = task.make_env()
        env.reset()
        for _ in range(7):
            env.step(0)
        task.report(7, wait_for(5))
        raise KeyboardInterrupt

    with pytest.warns(aoi_gym.AoIWarning, match="interrupted after 7 of its 1,000 env steps"):
        assert aoi_gym.train(SLOW, agent, steps=1000).interrupted


def test_a_second_start_that_learns_nothing_leaves_the_first_as_it_was(tmp_path):
    def agent(task):
        return 1 / 0 if before else stopped(task)

    def files():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = None
    assert aoi_gym.train(SLOW, agent, out=tmp_path).interrupted
    before = files()
    with pytest.raises(ZeroDivisionError):
        aoi_gym.train(SLOW, agent, out=tmp_path)
    assert files() == before


def test_an_agent_that_fails_late_leaves_its_last_policy(tmp_path):
    with pytest.raises(ZeroDivisionError):
        aoi_gym.train(SLOW, lambda task: task.report(1, wait_for(6)) or 1 / 0, out=tmp_path)
    with pytest.warns(UserWarning, match="unfinished"):
        assert aoi_gym.evaluate(SLOW, aoi_gym.load_policy(tmp_path)).thresholds == {0: 6}


def test_a_signal_does_not_wait_for_a_report_that_never_comes(monkeypatch):
    def agent(task):
        task.report(1, wait_for(5))
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(60)

    monkeypatch.setattr(interrupts, "_WAIT_SECONDS", 0.05)
    handler = signal.getsignal(signal.SIGTERM)
    run = aoi_gym.train(SLOW, agent)
    assert (run.interrupted, run.result.thresholds, run.seconds < 30) == (True, {0: 5}, True)
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_signal_that_comes_too_late_to_stop_the_training_is_not_lost_in_silence():
    def agent(task):
        task.report(1, wait_for(5))
        signal.raise_signal(signal.SIGINT)
        return wait_for(8)

    with pytest.warns(aoi_gym.AoIWarning, match="signal to stop came as training ended"):
        run = aoi_gym.train(SLOW, agent, steps=10)
    assert run.result.gap == 0 and not run.interrupted
