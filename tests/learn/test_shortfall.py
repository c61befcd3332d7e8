import json
import warnings

import pytest

import aoi_gym
from aoi_gym.models import AccessControl, Estimation

SYSTEM = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)


def said(problem, policy):
    with warnings.catch_warnings(record=True, action="always") as caught:
        aoi_gym.train(problem, lambda task: policy, steps=1000)
    return [str(warning.message) for warning in caught]


def test_a_run_that_is_worse_than_the_baseline_says_so():
    (message,) = said(SYSTEM, lambda seen: seen[:, 0] >= 30)
    assert "worse than the best zero-wait policy" in message
    assert "Try more steps than 1,000" in message
    (message,) = said(AccessControl(), lambda seen: seen[:, 0] < 0)
    assert "worse than the best baseline, at −2.18" in message


def test_a_good_score_does_not_hide_a_cost_of_many_times_the_optimum():
    model = Estimation(growth=1, success=1, request_cost=1000, age_cap=100)
    (message,) = said(model, lambda seen: seen[:, 0] >= 5)
    # A cycle of n slots costs (n + 1) / 2 + 1000 / n, which is least at n = 45.
    assert f"{203 / (23 + 1000 / 45):.3g} times the optimum" in message


@pytest.mark.parametrize("problem", [SYSTEM, AccessControl()])
def test_the_baseline_and_the_optimum_pass_in_silence(problem):
    assert said(problem, lambda seen: seen[:, 0] > 0) == []
    assert said(problem, aoi_gym.solve(problem).policy) == []


def test_the_command_says_it_last_and_leaves_its_json_whole(cli, tmp_path):
    (tmp_path / "a.py").write_text("def late(task): return lambda seen: seen[:, 0] >= 30")
    code, out, err = cli("train --scenario one-slow-v1 --agent a.py:late --json")
    assert (code, json.loads(out)["score"] < 0) == (0, True)
    assert err.splitlines()[-1].startswith("The learned policy costs")
