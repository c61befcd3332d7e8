import csv
import json

import numpy as np
import pytest

from aoi_gym import System, evaluate, policies, save_system
from aoi_gym.exact.breakdown import choices
from aoi_gym.exact.evaluation import measure
from aoi_gym.files import to_json
from aoi_gym.learn import jobs
from aoi_gym.report import speed
from aoi_gym.report.bench import write_report
from aoi_gym.report.comparison import reference_rows
from aoi_gym.report.statistics import estimate

NAMES = ["<b>x</b>", "=1+1", "a|b_$c$"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    planned = jobs.plan(
        dict.fromkeys(NAMES, System(0.4, 0.4, 2, 30)), ["tabular"], [0, 1], {"tabular": 2000}
    )
    write_report(
        folder, [json.loads(to_json(jobs.execute(job))) for job in planned], {"<i>": "<script>"}, {}
    )
    return folder


def test_users_text_stays_text_in_csv_markdown_and_latex(report):
    rows = list(csv.DictReader((report / "results.csv").read_text().splitlines()))
    assert [row["scenario"] for row in rows[::2]] == ["<b>x</b>", "'=1+1", "a|b_$c$"]
    assert float(rows[0]["score"]) < 1
    assert r"| \<b\>x\</b\> |" in (report / "tables.md").read_text()
    assert r"a\textbar{}b\_\$c\$ &" in (report / "tables.tex").read_text()


def test_the_page_is_self_contained_and_users_text_stays_text(report, page):
    page.goto((report / "report.html").as_uri())
    assert page.locator("section h2").all_inner_texts() == NAMES
    assert page.locator("b, i, script").count() == 0
    assert (
        page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth > 0)")
        == [True] * 4
    )


def test_the_bootstrap_resamples_within_scenarios():
    assert estimate([[0, 0, 0, 0], [1, 1, 1, 1]]) == (0.5, 0.5, 0.5)
    assert estimate([[-90, 1, 2, 70]]).iqm == 1.5
    assert estimate([[1], [0, 2]]) == (1, None, None)
    iqm, low, high = estimate(list(np.random.default_rng(0).normal(size=(4, 100))))
    # The interquartile mean of n normal values has a standard error of about 1.09 / √n.
    assert low < iqm < high
    assert high - low == pytest.approx(2 * 1.96 * 1.09 / 20, rel=0.2)


@pytest.mark.parametrize("information", ["full", "local"])
def test_the_regret_by_state_adds_up_to_the_gap(information):
    system = System(0.4, 0.4, 2, 25, information=information)
    for policy in policies.random(system, 0.7), policies.zero_wait_1(system):
        result, occupancy = measure(system, policy)
        total = sum(choice.regret_sending + choice.regret_waiting for choice in choices(occupancy))
        assert total == pytest.approx(result.average_cost - result.optimum, abs=1e-5)


def test_baselines_are_ranked_under_the_systems_own_cap():
    system = System(0.4, 0.1, 2, 50)
    listed = {row["policy"]: row["average_age"] for row in reference_rows(system)}
    for name, policy in (
        ("Zero-Wait-1", policies.zero_wait_1(system)),
        ("Zero-Wait-2", policies.zero_wait_2(system)),
        ("Wait-1 (β = 7)", policies.wait_1(system, 7)),
    ):
        assert listed[name] == pytest.approx(evaluate(system, policy).average_age)


def test_the_peers_solve_the_same_problem():
    # The peer's timer raises if its policy is not optimal here. No time is asserted.
    mdp = speed.build_mdp(System(0.4, 0.2, 2, 15))
    assert all(speed._peer_solver(mdp, method)() > 0 for method in ("vi", "mpi"))


def test_a_scenario_file_keeps_its_name(cli, tmp_path):
    save_system(System(0.4, 0.4), tmp_path / "=1+1.json")
    code, out, _ = cli("bench --system =1+1.json --agent tabular --steps 100 --seeds 1")
    assert code == 0
    assert "=1+1" in out
