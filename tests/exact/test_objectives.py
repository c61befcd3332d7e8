"""Every objective is used in the same way, by ``solve``, by a run and by a benchmark's job."""

import pickle
import warnings
from dataclasses import dataclass, replace

import pytest
from hard_models import Retry

from aoi_gym import InputError, System, evaluate, models, solve
from aoi_gym.bench import jobs
from aoi_gym.exact.objectives.base import Objective
from aoi_gym.exact.problems import objective_of, scorer_of, view_of
from aoi_gym.learn.loop import make_settings, run_agent
from aoi_gym.report import comparison

KEYWORDS = [{}, {"discount": 0.9}, {"limits": {"send": 0.3}}, {"horizon": 9, "discount": 0.9}]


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
    assert expected.as_dict()[objective_of(view_of(problem), **keywords).cost_key] == expected.cost

    settings = make_settings(problem, agent, 0, 100, **keywords)
    assert pickle.loads(pickle.dumps(settings)) == settings
    run = run_agent(settings, agent)
    assert run.result == expected
    assert [point.gap for point in run.curve] == [expected.gap] * 2


def test_a_job_carries_its_objective_to_a_worker():
    system = System(0.4, 0.3, 1, 40)
    (job,) = jobs.plan({"a": system}, {f"{__file__}:agent": [100]}, [0], discount=0.9)
    job = pickle.loads(pickle.dumps(job))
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


@dataclass(frozen=True)
class Doubled(Objective):
    """An objective that the package knows nothing of."""

    cost_key = "doubled_cost"

    def title(self, problem_name):
        return f"{problem_name}, doubled"

    def solve(self, solver, options):
        best = solver.optimum(options)
        bounds = {"lower_bound": 2 * best.lower_bound, "upper_bound": 2 * best.upper_bound}
        return best._with(_cost=2 * best.cost, _cost_key=self.cost_key, **bounds)

    def evaluate(self, evaluator, policy, options):
        long_run = evaluator.long_run(policy, options)
        return long_run._replace(cost=2 * long_run.cost)

    def baselines(self, evaluator):
        return {
            name: each._replace(cost=2 * each.cost) for name, each in evaluator.baselines().items()
        }


@pytest.mark.parametrize("problem", [System(0.4, 0.3, 1, 40), models.Harvesting(age_cap=20)])
def test_a_new_objective_needs_no_change_to_results_or_tables(problem):
    scorer = scorer_of(problem, Doubled())
    plain, doubled = evaluate(problem, from_age_4), evaluate(scorer, from_age_4)
    assert (doubled.gap, doubled.score) == pytest.approx((plain.gap, plain.score))
    assert doubled.as_dict()["doubled_cost"] == 2 * plain.cost
    assert scorer.solve().as_dict()["doubled_cost"] == 2 * plain.optimum

    rows = [comparison.evaluation_row("mine", doubled), *comparison.reference_rows(scorer)]
    assert comparison.comparison_table(scorer, rows).header[1] == "doubled cost"
    with pytest.raises(InputError, match="has no values"):
        scorer.solve().values([[1, 0, 0, 0]])


@pytest.mark.parametrize(
    ("keywords", "key"), [({}, "average_cost"), ({"discount": 0.9}, "discounted_cost")]
)
def test_the_cost_follows_a_replaced_attribute(keywords, key):
    system = System(0.4, 0.2)
    for result in solve(system, **keywords), evaluate(system, from_age_4, **keywords):
        assert replace(result, **{key: 1.0}).cost == 1
