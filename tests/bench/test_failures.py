"""A failed run never improves its agent's rank."""

import csv
import json

import pytest

from aoi_gym import System
from aoi_gym.bench import figures, jobs, standings
from aoi_gym.bench.report import Report

# On one-slow-v1, sending from age 8 is optimal, and from age 1 is zero-wait.
AGENTS = """
from pathlib import Path

from aoi_gym.errors import NotApplicableError

def steady(task):
    return lambda seen: seen[:, 0] >= 1

def flaky(task):
    if task.seed == 0:
        return lambda seen: seen[:, 0] >= 8
    if Path("trouble").exists():
        raise ERROR("diverged")
    return steady(task)
"""
COMMAND = "bench --scenario one-slow-v1 --agent a.py:steady --agent a.py:flaky --seeds 2 --json"


@pytest.mark.slow
@pytest.mark.parametrize("error", ["RuntimeError", "NotApplicableError"])
def test_a_failed_seed_is_marked_until_it_succeeds(cli, tmp_path, jobs_run, no_page, error):
    (tmp_path / "a.py").write_text(AGENTS.replace("ERROR", error))
    (tmp_path / "trouble").touch()
    folder = tmp_path / "runs/bench"

    for command, exit_code in (COMMAND, 1), (COMMAND, 1), ("bench --report --json", 0):
        code, out, _ = cli(command)
        report = json.loads(out)
        assert code == exit_code
        assert list(report["scores"]) == ["a.py:steady"]
        assert "diverged" in report["failures"]["one-slow-v1, a.py:flaky, seed 1"]
        assert report["not_applicable"] == {}
        (budget,) = report["budgets"]
        assert budget["failed"] == {"a.py:flaky": ["one-slow-v1"]}
        assert budget["beats"] == {"a.py:steady": {}}
        assert "not ranked: 1 of 2 runs failed" in (folder / "tables.md").read_text()
        rows = csv.DictReader((folder / "results.csv").read_text().splitlines())
        flaky_rows = [row for row in rows if row["agent"] == "a.py:flaky"]
        assert [row["ranked"] for row in flaky_rows] == ["False", "False"]
        assert [bool(row["error"]) for row in flaky_rows] == [False, True]
    assert [str(job) for job in jobs_run[4:]] == ["one-slow-v1, a.py:flaky, seed 1"]

    (tmp_path / "trouble").unlink()
    for command in COMMAND, "bench --report --json":
        code, out, _ = cli(command)
        report = json.loads(out)
        assert code == 0
        assert report["failures"] == {}
        assert report["scores"]["a.py:flaky"]["iqm"] == pytest.approx(0.5)
    assert list(folder.glob("failures/*")) == []


@pytest.mark.slow
def test_fixing_an_agent_does_not_rank_its_earlier_version(cli, tmp_path, jobs_run, no_page):
    (tmp_path / "trouble").touch()
    versions = [
        "def flaky(task): raise RuntimeError('a typo')",
        AGENTS.replace("ERROR", "RuntimeError"),
        AGENTS.replace("trouble", "calm"),
    ]
    codes = []
    for source in versions:
        (tmp_path / "a.py").write_text(source)
        cli("bench --scenario one-slow-v1 --agent a.py:flaky --seeds 2")
        codes.append(jobs_run[-1].code)

    report = json.loads(cli("bench --report --json")[1])
    assert list(report["scores"]) == ["a.py:flaky"]
    # The first version has no figure that could mislead, and is left out.
    assert report["budgets"][0]["failed"] == {f"a.py:flaky ({codes[1]})": ["one-slow-v1"]}


@pytest.fixture(scope="module")
def records():
    """Agents a, b and c on scenarios s and t. At 1,000 steps, one of c's runs on t fails."""
    (job,) = jobs.plan({"s": System(0.4, 0.4, 2, 30)}, {"tabular": [2000]}, [0])
    finished = jobs.execute(job)
    records = []
    for steps in 10, 1000:
        for scenario in "st":
            for agent, score in ("a", 0.2), ("b", 0.4), ("c", 1.0):
                for seed in 0, 1:
                    identity = {"scenario": scenario, "agent": agent, "steps": steps, "seed": seed}
                    records.append(finished | identity | {"score": score, "average_cost": -score})
    records[-1] = job.record(error="diverged") | identity
    return records


def test_a_summary_does_not_drop_the_scenario_on_which_an_agent_failed(records):
    report = Report(records, {"first": ["s"], "second": ["t"]})
    tables = {table.title: table.rows for table in report.tables}
    unranked = "not ranked: 1 of 2 runs failed"
    assert tables["Score at 1,000 steps"] == [
        ["s", "0.200", "0.400", "1.000"],
        ["t", "0.200", "0.400", unranked],
        ["group: first", "0.200", "0.400", "1.000"],
        ["group: second", "0.200", "0.400", "not ranked"],
        ["all scenarios", "0.200", "0.400", "not ranked"],
    ]
    assert tables["Gap to the optimum at 1,000 steps"][1][3] == unranked
    assert tables["Regret of learning at 1,000 steps"][1][3] == unranked
    assert tables["Probability of beating at 1,000 steps"] == [
        ["a", "–", "0.00"],
        ["b", "1.00", "–"],
        ["c (1 of 4 runs failed)", "not ranked", "not ranked"],
    ]
    assert tables["Runs at 1,000 steps"][2][:2] == ["c (1 of 4 runs failed)", "3"]
    assert tables["Score by budget"][2] == ["c", "1.000", "not ranked: 1 of 4 runs failed"]

    data = report.as_dict()
    assert list(data["scores"]) == ["a", "b"]
    assert data["failures"] == {"t, c, seed 1, 1,000 steps": "diverged"}
    unranked_runs = [run for run in data["runs"] if not run["ranked"]]
    assert [(run["scenario"], run["agent"], run["steps"]) for run in unranked_runs] == [
        ("t", "c", 1000)
    ]


def test_failing_on_every_seed_of_a_scenario_is_no_better(records):
    all_failed = [*records[:-2], records[-1] | {"seed": 0}, records[-1]]
    assert list(Report(all_failed, {}).as_dict()["scores"]) == ["a", "b"]


def test_the_figures_give_a_failed_agent_a_mark_and_no_score(records):
    small, large = standings.by_budget(records)
    (panel,) = figures.ranking_figure(large, "abc").axes
    texts = [text.get_text() for text in panel.texts]
    assert texts == ["0.400", "0.200", "not ranked: 1 of 4 runs failed", "not competing"]

    figure = figures.ladder_figure(standings.ladders_of([small, large]), "abc", records)
    lines = figure.axes[0].lines
    perfect = [
        x for line in lines if line.get_marker() == "o" for x, y in line.get_xydata() if y == 1
    ]
    crosses = [x for line in lines if line.get_marker() == "x" for x in line.get_xdata()]
    assert perfect == pytest.approx([10], rel=0.1)
    assert crosses == pytest.approx([1000], rel=0.1)
    assert "not ranked" in figure.legends[0].get_texts()[2].get_text()


@pytest.mark.slow
def test_the_page_shows_no_curve_of_a_failed_agent(records, tmp_path):
    Report([record for record in records if record["steps"] == 1000], {}).write(tmp_path)
    _, first, second = (tmp_path / "report.html").read_text().split('class="scenario"')
    assert ">c</td>" in first
    assert ">c</td>" not in second
    assert "c is not shown, as 1 of 2 runs failed" in second


@pytest.mark.slow
def test_the_page_still_marks_a_failure_at_another_budget_than_the_verdicts(records, tmp_path):
    Report(records, {}).write(tmp_path)
    overview, _, second = (tmp_path / "report.html").read_text().split('class="scenario"')
    assert "not ranked: 1 of 2 runs failed" in overview
    assert "At 10 steps" in second and "At 1,000 steps" not in second
    assert ">c</td>" in second
