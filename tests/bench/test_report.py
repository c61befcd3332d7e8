import csv
from collections import defaultdict

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy import stats
from support import ROOT

from aoi_gym import System
from aoi_gym.bench import jobs, records
from aoi_gym.bench.figures import curves_figure, ranking_figure
from aoi_gym.bench.policy_tables import policy_tables
from aoi_gym.bench.report import Report
from aoi_gym.bench.selection import stored_results
from aoi_gym.bench.standings import by_budget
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
    unscored = runs[0] | {"score": None, "gap": 0.93}
    Report([unscored, *runs[1:], failure], {}).write(folder)
    return folder


@pytest.mark.slow
def test_users_text_stays_text_in_csv_markdown_and_latex(report):
    rows = list(csv.DictReader((report / "results.csv").read_text().splitlines()))
    assert [row["scenario"] for row in rows if row["seed"] == "1"] == [
        "<b>x</b>",
        "'=1+1",
        "a|b_$c$",
    ]
    assert float(rows[-1]["score"]) < 1
    assert r"| \<b\>x\</b\> |" in (report / "tables.md").read_text()
    assert r"a\textbar{}b\_\$c\$ &" in (report / "tables.tex").read_text()


@pytest.mark.slow
def test_the_page_is_self_contained_and_users_text_stays_text(report, page):
    page.goto((report / "report.html").as_uri())
    assert page.locator(".scenario summary").all_inner_texts() == NAMES
    assert page.locator("b, i, script").count() == 0
    expect(page.locator(".headline")).to_be_in_viewport()
    expect(page.locator(".warning")).to_be_in_viewport()
    assert "3 problems, of which 2 have a score" in page.inner_text("body")
    assert page.locator("table:visible").count() == 0
    page.get_by_text(NAMES[0], exact=True).last.click()
    assert "at once with nothing in flight; from age 2 with 1 update in flight" in page.inner_text(
        ".scenario"
    )
    page.set_viewport_size({"width": 390, "height": 844})
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.eval_on_selector_all("details", "all => all.forEach(each => each.open = true)")
    overflows = "all => all.map(each => each.scrollWidth - each.clientWidth)"
    assert set(page.eval_on_selector_all(".scroll", overflows)) == {0}
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(26, 26, 26)")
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


def test_a_curve_that_lacks_a_score_shows_the_gap(runs):
    run = runs[0] | {"curve": [{"steps": 2000, "score": None, "gap": 0.1}]}
    (panel,) = curves_figure({"tabular": [runs[1], run]}, ["tabular"]).axes
    assert panel.get_ylabel().startswith("gap")


def test_an_agent_that_does_not_compete_is_drawn_apart(runs):
    told = runs[0] | {"agent": "told", "knows_form": True, "score": 1}
    (standing,) = by_budget([told, runs[0] | {"score": 0.5}])
    (panel,) = ranking_figure(standing, ["told", "tabular"]).axes
    assert panel.get_yticklabels()[0].get_text() == "tabular"
    (remark,) = [text for text in panel.texts if text.get_text() == "not competing"]
    assert 0 < remark.get_position()[1] < 1


@pytest.mark.slow
def test_a_problem_is_shown_at_the_budget_of_the_verdict(runs, tmp_path, monkeypatch):
    monkeypatch.setattr("aoi_gym.bench.report._data_url", lambda figure: "data:,")
    budgets = [("a", 10), ("b", 10), ("a", 1000), ("c", 1000), ("d", 10)]
    made = [runs[0] | {"agent": agent, "steps": steps} for agent, steps in budgets]
    Report(made, {}).write(tmp_path)
    _, section = (tmp_path / "report.html").read_text().split('class="scenario"')
    ranked, larger = section.split("At 1,000 steps")
    assert "<h4>Learning curves</h4>" in ranked
    assert ">a</td>" in ranked
    assert ">a</td>" not in larger
    assert ">c</td>" in larger


@pytest.mark.parametrize(
    ("entry", "text"),
    [
        ({"age": 3, "mistake": "sends"}, "sends at age 3, s, where the optimum waits"),
        ({"age": 9, "mistake": "waits"}, "waits at age 9, s, where the optimum sends"),
        ({"mistake": "run", "optimal": "scrap"}, "run at s, where the optimum chooses scrap"),
        ({"mistake": "sends"}, "sends at s"),
    ],
)
def test_a_mistake_says_what_the_optimum_does(runs, entry, text):
    mistake = {"situation": "s", "age": None, "regret": 1} | entry
    table = policy_tables({"a": [runs[0] | {"regret": [mistake], "total_regret": 2}]})[-1]
    assert table.rows[0][-1] == f"50%: {text}"


TIGHT = np.array([-0.002, -0.001, 0, 0.001, 0.002])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scores", "phrases"),
    [
        ({"a": 0.5 + TIGHT, "b": 0.9 + TIGHT}, ["b leads", "0.400 above a", "over a is clear"]),
        ({"a": 0.9 + 30 * TIGHT, "b": 0.88 + 30 * TIGHT}, ["a leads", "over b may be luck"]),
        ({"a": [0.9, 0.91], "b": [0.1, 0.11]}, ["may be luck", "this benchmark has 2"]),
        ({"a": [1] * 4, "b": [1] * 4, "c": [0] * 4}, ["a and b share first", "over c is clear"]),
        ({"a": [-np.inf, 1, 1, 1, 1], "b": [0.5] * 5}, ["over b may be luck", "a is −inf"]),
        ({"a": [0.5] * 4, "b": [-np.inf] * 4}, ["far above b", "beats one of b 100%"]),
        ({"a": [0.9] * 4, "b": [0, -1, -99, -140]}, ["over b is clear"]),
        ({"a": [-2], "b": [-3]}, ["worse than the baseline"]),
        ({"a": [0.5], "told": [1]}, ["a scores 0.500", "no contest", "told does not compete"]),
        ({"a": [0.5], "spender": [1]}, ["a scores 0.500", "spender is not ranked"]),
        ({"spender": [1]}, ["no agent can be ranked"]),
    ],
)
def test_the_verdict_says_who_won_and_how_sure_that_is(runs, scores, phrases):
    made = [
        runs[0]
        | {"agent": agent, "score": float(score), "average_cost": 9 - score}
        | {"knows_form": agent == "told", "over_budget": agent == "spender"}
        for agent, own_scores in scores.items()
        for score in own_scores
    ]
    verdict = " ".join(Report(made, {}).verdict)
    assert [phrase for phrase in phrases if phrase not in verdict] == []


@pytest.mark.slow
def test_the_verdict_compares_like_with_like(runs):
    easy, hard = (runs[0] | {"scenario": name} for name in ("easy", "hard"))
    made = [easy | {"agent": "picky", "score": 1}, easy | {"score": 0.9}, hard | {"score": 0.1}]
    made.append(easy | {"agent": "rich", "score": 1, "steps": 10**6})
    headline, remark = Report(made, {}).verdict
    assert headline.startswith("At 2,000 steps, on 2 problems, tabular scores 0.500.")
    assert remark.endswith("same scenarios. It scores 1.000 on 1 of 2 scenarios.")

    unscored = easy | {"score": None}
    made = [unscored | {"agent": a, "average_cost": 1 + g, "gap": g} for a, g in enumerate([1, 0])]
    headline, *_ = Report(made, {}).verdict
    assert headline.endswith("on easy, 1 leads with a gap of 0.000%, against 100.000% for 0.")
    assert Report(made, {}).tables[0].rows[-1] == ["all scenarios", "100.000%", "0.000%"]

    headline, details = Report([each | {"gap": None} for each in made], {}).verdict
    assert headline.endswith("on easy, 1 wins most often.")
    assert details.startswith("1 has a mean cost of 1.0")


def test_the_printed_verdict_says_what_it_leaves_out(cli, tmp_path, jobs_run, no_page):
    rule = "def from_{0}(task): return lambda seen: seen[:, 0] >= {0}\n"
    (tmp_path / "a.py").write_text(rule.format(8) + rule.format(1))
    _, out, _ = cli(
        "bench --scenario two-zero-wait-v1 --scenario one-slow-v1 --seeds 1 "
        "--agent a.py:from_8 --agent a.py:from_1"
    )
    printed = " ".join(out.split())
    assert "on 1 of 2 problems, a.py:from_8 leads with a score of 1.000" in printed
    assert "On two-zero-wait-v1, which has no score, a.py:from_8 is 92.7% above" in printed
    assert "a.py:from_1 is" not in printed
    assert "leaves out two-zero-wait-v1, where there is no score" in printed
    assert "beats one of a.py:from_1 100% of the time" in printed
    assert "no contest" not in printed


def test_a_problem_has_no_score_unless_all_its_runs_have_one(runs):
    noisy = runs[0] | {"scenario": "noisy", "gap": "inf", "exact": False}
    made = [runs[0] | {"score": 0.5}, noisy | {"score": 40}, noisy | {"score": None}]
    headline, warning, _ = Report(made, {}).verdict
    assert "on 1 of 2 problems, tabular scores 0.500" in headline
    assert warning.endswith("tabular is infinitely far above the optimum (simulated).")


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


@pytest.mark.slow
def test_a_models_mistake_is_stored_with_the_optimal_action(cli, tmp_path, jobs_run, no_page):
    (tmp_path / "left.py").write_text("def train(task):\n    return lambda o: 0 * o[:, 0]\n")
    cli("bench --model RiverSwim --agent left.py:train --steps 1 --seeds 1 --out bench")
    (record,) = records.read_folder(tmp_path / "bench")
    assert [(each["mistake"], each["optimal"]) for each in record["regret"]] == [("left", "right")]
