"""Every objective is used in the same way, by ``solve``, by a run and by a benchmark's job."""

import pickle
import warnings
from dataclasses import replace

import pytest
from hard_models import Retry

from aoi_gym import System, evaluate, models, solve
from aoi_gym.bench import jobs
from aoi_gym.exact.problems import objective_of, view_of
from aoi_gym.learn.loop import make_settings, run_agent

KEYWORDS = [{}, {"discount": 0.9}, {"limits": {"send": 0.3}}]


def from_age_4(observations):
    return observations[:, 0] >= 4


def agent(task):
    task.report(task.steps // 2, from_age_4)
    return from_age_4


@pytest.mark.parametrize("problem", [System(0.4, 0.3, 1, 40), models.Harvesting(age_cap=20)])
@pytest.mark.parametrize("keywords", KEYWORDS, ids=str)
def test_a_run_is_measured_by_the_objective_of_its_settings(problem, keywords):
    expected = evaluate(problem, from_age_4, **keywords)
    assert expected.optimum == solve(problem, **keywords).cost
    assert expected.cost == (expected.discounted_cost or expected.average_cost)

    settings = make_settings(problem, agent, 0, 100, objective_of(**keywords))
    assert pickle.loads(pickle.dumps(settings)) == settings
    run = run_agent(settings, agent)
    assert run.result == expected
    assert [point.gap for point in run.curve] == [expected.gap] * 2


def test_a_job_carries_its_objective_to_a_worker():
    system = System(0.4, 0.3, 1, 40)
    (job,) = jobs.plan({"a": system}, {f"{__file__}:agent": [100]}, [0])
    job = pickle.loads(pickle.dumps(replace(job, objective=objective_of(discount=0.9))))
    assert jobs.execute(job)["gap"] == evaluate(system, from_age_4, discount=0.9).gap


def test_a_solutions_warnings_do_not_depend_on_what_was_solved_before():
    def warnings_of(view, keywords):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            solve(view, **keywords)
        return [str(each.message) for each in caught]

    cases = [*KEYWORDS, {"method": "rvi"}, {"limits": {"send": 1}}]
    for problem in Retry(top=15), System(0.4, 0.1, 1, 12):
        alone = [warnings_of(view_of(problem), keywords) for keywords in cases]
        shared = view_of(problem)
        assert [warnings_of(shared, keywords) for keywords in cases * 2] == alone * 2
        assert alone[0]


def test_changing_a_solution_does_not_change_the_next():
    system = System(0.4, 0.2)
    solve(system).thresholds[0] = 99
    assert solve(system).thresholds == {0: 3}
