import json
import shutil
import sys

import numpy as np
import pytest
from support import DATA, ROOT
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import aoi_gym
from aoi_gym import System, models
from aoi_gym.bench import suite

AGENT = """
def at_level_3(task):
    envs = task.make_vec(10)
    envs.reset(seed=task.seed)
    for _ in range(task.steps // 10):
        envs.step([1] * 10)
    return lambda seen: seen[:, 0] >= 3
"""
MACHINE = (ROOT / "agents" / "machine.py").read_text() + AGENT
FLAGS = "--model machine.py:Machine --set wear=0.5 --agent machine.py:at_level_3 --steps 100 --json"


def cost(level, wear=0.5):
    """Of repairing at this level, from one cycle."""
    return (6 + sum(range(level)) / wear) / (1 + level / wear)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "machine.py").write_text(MACHINE)
    return tmp_path / "machine.py"


@pytest.mark.slow
@pytest.mark.filterwarnings("always:The model's file")
def test_a_users_model_is_trained_and_evaluated(cli, tmp_path, machine):
    trained = json.loads(cli(f"train {FLAGS} --out run")[1])
    best = min(map(cost, range(1, 10)))
    assert (trained["average_cost"], trained["optimum"]) == pytest.approx((cost(3), best))
    # Repairing a new machine leaves it as it was, so each time loses 6 less the optimum.
    assert trained["steps_used"] == 100
    assert trained["learning_regret"] == pytest.approx(100 * (6 - best))
    log = EventAccumulator(str(tmp_path / "run/tensorboard")).Reload()
    assert log.Scalars("exact/average_cost")[-1].value == pytest.approx(cost(3))

    def evaluated(*flags):
        code, out, err = cli("evaluate run --json", *flags)
        return code or json.loads(out)["average_cost"], err

    assert evaluated() == (
        pytest.approx(cost(3)),
        f"Importing the run's model, {machine}:Machine.\n",
    )
    machine.write_text(MACHINE.replace("6.0", "13.0"))
    figure, err = evaluated()
    assert (figure, "has changed" in err) == (pytest.approx(cost(3) + 1), True)

    machine.unlink()
    assert aoi_gym.load_policy("run")(np.array([[2], [3]])).ravel().tolist()[-1] == 1
    assert json.loads(cli("evaluate run --json")[1])["stored"]
    (tmp_path / "moved.py").write_text(MACHINE)
    assert evaluated("--model", "moved.py:Machine") == (pytest.approx(cost(3)), "")
    assert "its own system only" in evaluated("--model", "moved.py:Machine", "--set", "wear=1")[1]


@pytest.mark.slow
def test_a_users_model_is_benchmarked_and_an_edit_is_run_anew(cli, tmp_path, machine):
    for price, expected in ("6.0", cost(3)), ("13.0", cost(3) + 1):
        machine.write_text(MACHINE.replace("6.0", price) + "del Machine.baselines")
        (run,) = json.loads(cli(f"bench {FLAGS} --seeds 1")[1])["runs"]
        assert (run["scenario"], run["average_cost"]) == ("Machine", pytest.approx(expected))
    machine.unlink()
    # With no baselines there is no score, so the gaps are shown.
    out = cli("bench --report")[1]
    assert "Machine (2)" in out
    assert f"{cost(3) / cost(2) - 1:.3%}" in out


@pytest.mark.filterwarnings("ignore::aoi_gym.errors.AoIWarning")
@pytest.mark.slow
def test_a_system_past_the_solver_trains_with_no_gap_or_score(cli, tmp_path, monkeypatch):
    (tmp_path / "zero.py").write_text(
        "def wait(task):\n"
        "    envs = task.make_vec(2); envs.reset(seed=0); envs.step([0, 1])\n"
        "    return lambda seen: seen[:, 1:3].sum(axis=1) + seen[:, 3:5].sum(axis=1) == 0"
    )
    flags = "--packets 2 --request-delay fixed:200 --update-delay fixed:200 --age-cap 700"
    flags += " --agent zero.py:wait --json"
    trained = json.loads(cli(f"train {flags} --out run")[1])
    (benched,) = json.loads(cli(f"bench {flags} --seeds 1")[1])["runs"]
    for result in trained, benched:
        # One request at a time: the age runs from 200 to 599.
        assert result["average_cost"] == pytest.approx(399.5)
        assert [result[name] for name in ("gap", "score", "learning_regret")] == [None] * 3
    assert "no gap or score" in cli("evaluate run")[1]
    assert (tmp_path / "run/figure.png").exists()


@pytest.mark.slow
def test_a_deadline_at_the_cap_is_not_erased(cli, tmp_path):
    capped, free = System(0.4, 0.4, 2, 20), System(0.4, 0.4, 2)
    aoi_gym.train(capped, lambda task: aoi_gym.solve(capped).policy, out=tmp_path / "run")
    truth = aoi_gym.evaluate(free, aoi_gym.solve(free).policy)
    for deadline in 19, 20, 35:
        _, out, err = cli(f"evaluate run --json --deadline {deadline}")
        result = json.loads(out)["deadline_probability"]
        assert result == pytest.approx(truth.deadline_probability(deadline), rel=1e-3)
        assert (f"a cap of {deadline + 1}" in err) == (deadline >= 20)


def test_a_policy_that_can_stall_is_reported(cli, tmp_path):
    (tmp_path / "a.py").write_text("def early(task): return lambda seen: seen[:, 0] < 30")
    flags = "--request-delay fixed:1 --update-delay fixed:2 --age-cap 50 --agent a.py:early"
    assert "The policy can stall" in cli(f"train {flags} --out run")[1]
    assert json.loads((tmp_path / "run/results.json").read_text())["can_stall"]


def test_the_models_of_the_suite_keep_their_meaning():
    assert suite.GROUPS["models"] == {
        "fading-v1": models.Fading(0.7, (0.9, 0.05), (0.9, 0.9), 0, 0.1, 2, 40),
        "replacing-v1": models.Replacing(0.4, 0.2, 40),
        "timeout-v1": models.Timeout([0, 1], [0.6, 0.2, *[0] * 9, 0.2], 0.1, 0, 60),
        "harvesting-v1": models.Harvesting(0.8, 0.8, 0.1, 5, 60),
        "scheduling-v1": models.Scheduling((0.9, 0.6, 0.2), (4, 1, 1), 30),
    }
    assert suite.GROUPS["classic"] == {
        "estimation-v1": models.Estimation(1.69, 0.8, 20, 100),
        "mismatch-v1": models.Mismatch(0.2, 0.8, 100, 800),
        "access-v1": models.AccessControl(10),
        "lost-sales-v1": models.LostSales(2, 4),
        "riverswim-v1": models.RiverSwim(6),
    }


def test_version_2_runs_and_benchmarks_open(cli, tmp_path):
    stored = json.loads((DATA / "v2/model/results.json").read_text())
    result = json.loads(cli("evaluate --json", DATA / "v2/model")[1])
    assert result["average_cost"] == pytest.approx(stored["average_cost"], abs=1e-9)
    shutil.copytree(DATA / "v2/bench", tmp_path / "bench")
    report = json.loads(cli("bench --report --json --out bench")[1])
    (run,) = report["runs"]
    assert (run["score"], run["steps_used"]) == (stored["score"], 20_000)
    assert len(report["not_applicable"]) == 1
