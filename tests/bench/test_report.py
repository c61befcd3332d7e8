import csv
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats
from support import ROOT

from aoi_gym import System
from aoi_gym.bench import jobs, records
from aoi_gym.bench.figures import curves_figure
from aoi_gym.bench.report import Report
from aoi_gym.bench.selection import stored_results
from aoi_gym.bench.statistics import coverage, estimate, probability_of_beating

NAMES = ["<b>x</b>", "=1+1", "a|b_$c$"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    planned = jobs.plan(dict.fromkeys(NAMES, System(0.4, 0.4, 2, 30)), {"tabular": [2000]}, [0, 1])
    for job in planned:
        records.store(folder, jobs.execute(job))
    return list(stored_results(folder, planned).values())


@pytest.fixture(scope="module")
def report(tmp_path_factory, runs):
    folder = tmp_path_factory.mktemp("report")
    failure = runs[0] | {"agent": "<i>", "error": "<script>"}
    Report([*runs, failure], {}).write(folder)
    return folder


@pytest.mark.slow
def test_users_text_stays_text_in_csv_markdown_and_latex(report):
    rows = list(csv.DictReader((report / "results.csv").read_text().splitlines()))
    assert [row["scenario"] for row in rows if row["seed"] == "1"] == [
        "<b>x</b>",
        "'=1+1",
        "a|b_$c$",
    ]
    assert float(rows[0]["score"]) < 1
    assert r"| \<b\>x\</b\> |" in (report / "tables.md").read_text()
    assert r"a\textbar{}b\_\$c\$ &" in (report / "tables.tex").read_text()


@pytest.mark.slow
def test_the_page_is_self_contained_and_users_text_stays_text(report, page):
    page.goto((report / "report.html").as_uri())
    assert page.locator("section h2").all_inner_texts() == NAMES
    assert page.locator("b, i, script").count() == 0
    assert "at once when empty; from age 2 with 1 update in flight" in page.inner_text("section")
    assert (
        page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth > 0)")
        == [True] * 4
    )


@pytest.mark.slow
def test_budgets_are_kept_apart_and_an_overspender_is_not_ranked(runs, tmp_path, no_page):
    def made(agent, steps, scores, **more):
        more |= {"scenario": "s", "agent": agent, "steps": steps}
        return [runs[0] | more | {"score": score, "average_cost": 9 - score} for score in scores]

    mixed = [
        *made("a", 10, [0, 0, 0, 0.8]),
        *made("b", 10, [0, 0.5]),
        *made("c", 10, [1], over_budget=True),
        *made("d", 10, [1], not_applicable="no links", knows_form=True),
        *made("a", 1000, [0.9]),
    ]
    report = Report(mixed, {})
    report.write(tmp_path)
    small, large, ladder = report.headline_tables
    assert (small.title, large.title) == ("Score at 10 steps", "Score at 1,000 steps")
    assert small.header[-1] == "d (knows the form)"
    assert small.rows[0] == ["s", "0.200", "0.250", "1.000 (over budget)", "does not apply"]
    assert small.rows[1][2:] == ["0.250", "not ranked", "–"]
    assert [(row[0], row[2]) for row in ladder.rows] == [("a", "0.900"), ("b", "–")]
    # Of the eight pairs, a wins two and ties three.
    assert report.as_dict()["budgets"][0]["beats"] == {"a": {"b": 3.5 / 8}, "b": {"a": 4.5 / 8}}
    assert report.as_dict()["scores"].keys() == {"a", "b"}
    assert (tmp_path / "ladder.png").exists()


@pytest.mark.slow
def test_one_bad_run_does_not_flatten_the_other_curves(runs):
    bad = runs[0] | {"agent": "bad", "curve": [{"steps": 2000, "score": -300}]}
    (panel,) = curves_figure({"tabular": runs[:1], "bad": [bad]}, ["tabular", "bad"]).axes
    assert np.ptp(panel.get_ylim()) < 2


def test_an_interval_needs_four_seeds_that_differ():
    assert estimate([[0, 0, 0, 0], [1, 1, 1, 1]]) == (0.5, None, None)
    assert estimate([[0.1, 0.2, 0.3]] * 3)[1:] == (None, None)
    assert estimate([[-90, 0.1, 0.2, 0.7]]).iqm == pytest.approx(0.15)
    iqm, low, high = estimate(list(np.random.default_rng(0).normal(size=(4, 100))))
    # The interquartile mean of n normal values has a standard error of about 1.09 / √n.
    assert low < iqm < high
    assert high - low == pytest.approx(2 * 2.36 * 1.09 / 20, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("scenarios", "seeds"), [(1, 4), (3, 4), (5, 5)])
def test_intervals_cover_the_truth_on_resampled_real_scores(scenarios, seeds):
    scores = defaultdict(lambda: defaultdict(list))
    for run in records.read_collection(ROOT / "runs/reference/paper"):
        if run.get("score") is not None:
            scores[run["agent"], run["steps"]][run["scenario"]].append(run["score"])
    cases = [list(by_scenario.values()) for by_scenario in scores.values()]
    full_cases = [pools for pools in cases if min(map(len, pools)) >= 5]
    trials = 400 // len(full_cases)
    counts = [coverage(pools, scenarios, seeds, trials) for pools in full_cases]
    covering, intervals = np.sum(counts, axis=0)
    assert covering >= 0.9 * intervals > 100


def test_the_probability_of_beating_is_the_mean_of_mann_whitneys_statistic():
    ours, theirs = np.random.default_rng(0).integers(4, size=(2, 3, 7))
    expected = stats.mannwhitneyu(theirs, ours, axis=1).statistic.mean() / 49
    assert probability_of_beating(ours, theirs) == pytest.approx(expected)
