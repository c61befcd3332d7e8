"""What a command plans, and which stored results it finds."""

import csv
import hashlib
import json
import shutil
from dataclasses import replace

import pytest
from support import DATA

from aoi_gym import System
from aoi_gym.bench import jobs, records, suite, workers
from aoi_gym.learn.agents import registry

pytestmark = pytest.mark.usefixtures("no_page")

AGENT = "def good(task): return lambda seen: seen[:, 0] >= 8"
VERSION_1_COMMAND = (
    "bench --scenario one-close-v1 --agent tabular --steps 100000 --seeds 1 --out bench"
)


def csv_rows(folder):
    rows = csv.DictReader((folder / "results.csv").read_text().splitlines())
    return [row | {"seconds": None} for row in rows]


def set_revision(monkeypatch, agent, revision):
    spec = replace(registry.BUILT_IN[agent], revision=revision)
    monkeypatch.setitem(registry.BUILT_IN, agent, spec)


def test_a_changed_setting_never_finds_an_old_result(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def name(mu=0.4, agent="edited:good", seed=0, steps=10):
        (job,) = jobs.plan({"s": System(0.4, mu, 1, 50)}, {agent: [steps]}, [seed])
        return records.file_name(job.identity)

    (tmp_path / "edited.py").write_text(AGENT)
    names = [name(), name(mu=0.41), name(agent="tabular"), name(seed=1), name(steps=11)]
    assert name() == names[0]
    (tmp_path / "edited.py").write_text(AGENT.replace("8", "9"))
    assert len({*names, name()}) == 6


IMPORTS_AGE = "from {} import AGE\ndef good(task): return lambda seen: seen[:, 0] >= AGE"


def test_an_edit_to_an_agents_helper_runs_it_again(cli, tmp_path, jobs_run):
    (tmp_path / "a.py").write_text(IMPORTS_AGE.format("ages"))
    scores = []
    for age in 8, 1, 8:
        (tmp_path / "ages.py").write_text(f"AGE = {age}")
        _, out, _ = cli("bench --scenario one-slow-v1 --agent a.py:good --seeds 1 --json")
        scores += [run["score"] for run in json.loads(out)["runs"]]
    assert scores == [1, 0, 1]
    assert len(jobs_run) == 2


@pytest.mark.parametrize(
    ("agent", "files"),
    [
        ("a.py:good", {"a.py": "from b import good", "b.py": "from c import *", "c.py": AGENT}),
        ("a.py:good", {"a.py": "from functools import partial\ngood = partial(print)"}),
        ("team.a:good", {"team/a.py": IMPORTS_AGE.format("shared"), "shared.py": "AGE = 8"}),
        ("team/a.py:good", {"team/a.py": IMPORTS_AGE.format("far"), "lib/far.py": "AGE = 8"}),
    ],
    ids=["passed on", "wrapped", "beside its package", "elsewhere on the path"],
)
def test_each_of_an_agents_files_is_part_of_its_version(tmp_path, monkeypatch, agent, files):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "team").mkdir()
    (tmp_path / "lib").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "lib")
    for name, source in files.items():
        (tmp_path / name).write_text(source)
    codes = {jobs.code_of(agent)}
    for name, source in files.items():
        (tmp_path / name).write_text(f"{source}\nEDITED = True")
        codes.add(jobs.code_of(agent))
    assert len(codes) == 1 + len(files)


def test_an_agent_with_no_helper_keeps_the_version_that_releases_gave_it(tmp_path):
    source = f"import numpy, aoi_gym\n{AGENT}".encode()
    (tmp_path / "a.py").write_bytes(source)
    (tmp_path / "unused.py").touch()
    assert jobs.code_of(f"{tmp_path}/a.py:good") == hashlib.sha256(source).hexdigest()[:12]


@pytest.mark.parametrize("path", sorted(DATA.glob("v*/bench/results/*.json")), ids=lambda p: p.name)
def test_a_run_keeps_the_file_name_that_a_release_gave_it(path):
    assert records.file_name(json.loads(path.read_text())) == path.name


@pytest.mark.slow
@pytest.mark.filterwarnings("always:.*is damaged")
def test_an_earlier_revisions_result_is_kept_and_reported(cli, tmp_path, monkeypatch, jobs_run):
    set_revision(monkeypatch, "tabular", 99)
    folder = shutil.copytree(DATA / "v1" / "bench", tmp_path / "bench")
    (old_path,) = folder.glob("results/*.json")
    old_content = old_path.read_bytes()
    assert "0.817" in cli("bench --report --out bench")[1]

    assert "1 to do" in cli(VERSION_1_COMMAND)[2]
    new, earlier = csv_rows(folder)
    assert new["agent"] == "tabular"
    assert earlier["agent"] == "tabular (revision 1)"
    assert float(earlier["score"]) == json.loads(old_content)["score"]
    assert earlier["steps_used"] == ""
    assert old_path.read_bytes() == old_content
    assert "1 done already" in cli(VERSION_1_COMMAND)[2]

    (new_path,) = set(folder.glob("results/*.json")) - {old_path}
    new_path.write_text("{")
    assert f"{new_path.name} is damaged" in cli("bench --report --out bench")[2]
    assert "1 to do" in cli(VERSION_1_COMMAND)[2]
    assert csv_rows(folder) == [new, earlier]


def test_a_version_1_result_of_the_same_code_is_not_run_again(cli, tmp_path, monkeypatch):
    set_revision(monkeypatch, "tabular", 1)
    shutil.copytree(DATA / "v1" / "bench", tmp_path / "bench")
    assert "1 done already" in cli(VERSION_1_COMMAND)[2]
    assert "not counted" in (tmp_path / "bench/tables.md").read_text()


def test_version_2_results_of_the_same_code_are_not_run_again(cli, tmp_path, monkeypatch):
    set_revision(monkeypatch, "tabular", 2)
    set_revision(monkeypatch, "plug-in", 1)
    shutil.copytree(DATA / "v2" / "bench", tmp_path / "bench")
    code, _, err = cli(
        "bench --model Harvesting --set battery=2 --age-cap 20 --agent tabular --agent plug-in "
        "--steps 20000 --seeds 1 --first-seed 100 --out bench"
    )
    assert code == 0
    assert "2 done already" in err


@pytest.mark.parametrize("command", [VERSION_1_COMMAND, "bench --report --out bench"])
def test_a_newer_releases_folder_is_refused_and_left_as_it_is(
    cli, tmp_path, monkeypatch, jobs_run, command
):
    set_revision(monkeypatch, "tabular", 1)
    folder = shutil.copytree(DATA / "v1" / "bench", tmp_path / "bench")
    (newer,) = folder.glob("results/*.json")
    newer.write_text(json.dumps({"format": records.FORMAT, "version": records.VERSION + 1}))
    shutil.copytree(DATA / "v2" / "bench", folder, dirs_exist_ok=True)
    (folder / "results.csv").write_text("the newer release's")

    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = contents()
    code, _, err = cli(command)
    assert code == 2
    assert f"{newer.name} was written by a newer release" in err
    assert jobs_run == []
    assert contents() == before


def test_a_folder_that_cannot_be_written_is_refused_before_any_run(cli, tmp_path, jobs_run):
    (tmp_path / "file").touch()
    code, _, err = cli(f"{VERSION_1_COMMAND} --out file/bench")
    assert (code, jobs_run) == (2, [])
    assert err.startswith("error: file/bench/report.html cannot be written (file is not a folder)")


def test_a_newer_result_that_appears_during_the_run_is_not_overwritten(tmp_path):
    (job,) = jobs.plan({"s": System(0.4, 0.4, 1, 50)}, {"tabular": [10]}, [0])
    path = tmp_path / "results" / records.file_name(job.identity)
    path.parent.mkdir()
    newer = json.dumps({"format": records.FORMAT, "version": records.VERSION + 1})
    path.write_text(newer)
    with pytest.raises(ValueError, match="newer release"):
        records.store(tmp_path, job.record(not_applicable="no links"))
    assert path.read_text() == newer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {agent: {10**6} for agent in suite.AGENTS}),
        ("--agent stock", {"stock": {10**6}}),
        ("--ladder --agent a.py:good", {"a.py:good": {10**4, 10**5, 10**6, 10**7}}),
        (
            "--ladder",
            {key: {*suite.LADDER} for key in suite.AGENTS} | {"plain": {*suite.LADDER[:3]}},
        ),
        ("--agent ppo --agent dqn --steps dqn=7 --steps 9", {"ppo": {9}, "dqn": {7}}),
    ],
)
def test_every_agent_gets_the_same_budgets(cli, tmp_path, monkeypatch, flags, expected):
    (tmp_path / "a.py").write_text(AGENT)
    budgets = {}

    def note_budgets(planned, worker_count):
        for job in planned:
            budgets.setdefault(job.agent, set()).add(job.steps)
            yield job, job.record(not_applicable="only the plan is tested")

    monkeypatch.setattr(workers, "_in_processes", note_budgets)
    assert cli(f"bench --scenario two-even-v1 {flags}")[0] == 0
    assert budgets == expected


def test_the_suite_keeps_its_meaning():
    settings = [(s.packets, s.gamma, s.mu, s.age_cap) for s in suite.PAPER.values()]
    assert settings == [
        (1, 1, 0.1, 100),
        (1, 0.4, 0.2, 50),
        (2, 0.4, 0.2, 50),
        (2, 0.4, 0.4, 50),
        (2, 0.7, 0.5, 50),
        (2, 0.4, 0.8, 50),
    ]
