"""A user's model or agent keeps its results when it moves, and never gets another's."""

import hashlib
import json
import shutil

import pytest

import aoi_gym
from aoi_gym.loading import load_named

pytestmark = pytest.mark.usefixtures("no_page")

MODEL = """
from dataclasses import dataclass
from pathlib import Path

import aoi_gym

from .settings.prices import SCRAP_PRICE

REPAIR_PRICE = float(Path(__file__).with_name("price.txt").read_text())

@dataclass(frozen=True)
class Machine(aoi_gym.Model):
    wear: float = 0.5
    actions = ("run", "repair", "scrap")

    def start(self):
        return (0,)

    def step(self, state, action, chance):
        with Path("steps.log").open("a") as log:
            log.write(f"{state} {action}\\n")
        (level,) = state
        if action:
            return (0,), REPAIR_PRICE if action == 1 else SCRAP_PRICE
        return (min(level + chance.flip(self.wear), 3),), level
"""
AGENT = """
from pathlib import Path

def scrap(task):
    level = int(Path(__file__).with_name("level.txt").read_text())
    return lambda seen: [[1, 0, 0] if row[0] < level else [0, 0, 1] for row in seen]
"""


def make_project(folder, scrap_price=20, repair_price=2, level=2):
    (folder / "settings").mkdir(parents=True)
    (folder / "machine.py").write_text(MODEL)
    (folder / "settings/prices.py").write_text(f"SCRAP_PRICE = {scrap_price}")
    (folder / "price.txt").write_text(f"{repair_price}")
    (folder / "agent.py").write_text(AGENT)
    (folder / "level.txt").write_text(f"{level}")
    return folder


def cost(scrap_price=20, level=2):
    """Of scrapping at this level, from one cycle. The machine stays two slots at each level."""
    return (scrap_price + 2 * sum(range(level))) / (1 + 2 * level)


@pytest.fixture
def bench(cli, jobs_run):
    """Benchmarks a project's model with the agents of some projects, and returns the runs."""

    def run(project, *agent_projects, seeds=1):
        agents = [f"--agent={folder}/agent.py:scrap" for folder in agent_projects or [project]]
        model = f"--model={project}/machine.py:Machine"
        code, out, err = cli(f"bench --json --steps 10 --seeds {seeds}", model, *agents)
        assert code == 0, err
        return json.loads(out)["runs"]

    return run


def reported(cli, *keys):
    runs = json.loads(cli("bench --report --json")[1])["runs"]
    return sorted(tuple(run[key] for key in keys) for run in runs)


def store_as_release_0_2(folder):
    """That release stored no digest of the imports, and named a file by these six keys."""
    for path in list(folder.glob("results/*.json")):
        record = json.loads(path.read_text())
        record["system"].pop("imports", None)
        keys = "scenario", "system", "agent", "seed", "steps", "code"
        identity = json.dumps({key: record[key] for key in keys}, indent=2)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:12]
        path.unlink()
        path.with_name(f"{path.stem[:-12]}{digest}.json").write_text(json.dumps(record))


@pytest.mark.slow
@pytest.mark.parametrize("released", [False, True])
def test_a_moved_project_keeps_its_results(cli, tmp_path, bench, jobs_run, released):
    old = make_project(tmp_path / "old")
    bench(old)
    if released:
        store_as_release_0_2(tmp_path / "runs/bench")
    bench(old)
    new = old.rename(tmp_path / "new")
    (run,) = bench(new)
    assert len(jobs_run) == 1
    assert run["average_cost"] == pytest.approx(cost())

    bench(new, seeds=2)
    assert len(jobs_run) == 2
    agent = f"{new}/agent.py:scrap"
    expected = [("Machine", agent, 0), ("Machine", agent, 1)]
    assert reported(cli, "scenario", "agent", "seed") == expected


def test_a_copied_model_keeps_its_results(tmp_path, bench, jobs_run):
    original = make_project(tmp_path / "original")
    bench(original)
    bench(shutil.copytree(original, tmp_path / "copy"), original)
    assert len(jobs_run) == 1


def test_a_run_that_a_release_repeated_after_a_move_counts_once(cli, tmp_path, bench):
    old = make_project(tmp_path / "old")
    bench(old)
    first_results = (tmp_path / "runs/bench").rename(tmp_path / "first")
    bench(old.rename(tmp_path / "new"))
    shutil.copytree(first_results, tmp_path / "runs/bench", dirs_exist_ok=True)
    store_as_release_0_2(tmp_path / "runs/bench")
    assert reported(cli, "scenario", "seed") == [("Machine", 0)]


@pytest.mark.parametrize("released", [False, True])
def test_models_that_import_different_files_share_nothing(cli, tmp_path, bench, released):
    # The optimum never scraps, so it is the same for both.
    first = make_project(tmp_path / "first", scrap_price=20)
    second = make_project(tmp_path / "second", scrap_price=30)
    bench(first)
    if released:
        store_as_release_0_2(tmp_path / "runs/bench")
    (run,) = bench(second, first)
    assert run["average_cost"] == pytest.approx(cost(scrap_price=30))
    assert reported(cli, "scenario") == [("Machine",), ("Machine (2)",)]


def test_models_that_read_different_data_share_nothing(cli, tmp_path, bench):
    first = make_project(tmp_path / "first", repair_price=2)
    second = make_project(tmp_path / "second", repair_price=1)
    optima = [bench(project, first)[0]["optimum"] for project in (first, second)]
    assert optima == pytest.approx([2 / 3, 1 / 3])
    assert reported(cli, "scenario") == [("Machine",), ("Machine (2)",)]


def test_agents_with_one_text_in_two_folders_keep_their_own_results(tmp_path, bench, jobs_run):
    for level in 2, 3:
        make_project(tmp_path / "old" / f"at_{level}", level=level)
    bench(tmp_path / "old/at_2")
    bench(tmp_path / "old/at_2", tmp_path / "old/at_3")
    new = (tmp_path / "old").rename(tmp_path / "new")
    runs = bench(new / "at_2", new / "at_2", new / "at_3")
    assert [run["average_cost"] for run in runs] == pytest.approx([cost(level=2), cost(level=3)])
    assert len(jobs_run) == 2


def test_an_agent_is_the_same_by_any_path_to_its_file(tmp_path, bench, jobs_run):
    project = make_project(tmp_path / "project")
    bench(project)
    bench(project, "./project")
    assert len(jobs_run) == 1


def test_a_run_enumerates_a_users_model_once(tmp_path, bench):
    project = make_project(tmp_path / "project")
    log = tmp_path / "steps.log"
    aoi_gym.build_mdp(load_named(f"{project}/machine.py:Machine")())
    one_enumeration = log.read_text()
    log.unlink()
    bench(project)
    assert log.read_text() == one_enumeration
