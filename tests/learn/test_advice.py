import json
import shlex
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


def wait_1_gap(beta):
    ages = [aoi_gym.closed_form.wait_1(1, 0.2, threshold) for threshold in (beta, 4, 1)]
    return ages[0] / ages[1] - 1, (ages[2] - ages[0]) / (ages[2] - ages[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "verdict"),
    [
        (4, "an optimal policy."),
        (1, "{gap:.3%} above the optimum, which is about as good as the best zero-wait policy."),
        (2, "{gap:.3%} above the optimum. That is {score:.1%} of the way"),
        (20, "{gap:.3%} above the optimum, which is worse than the best zero-wait policy."),
    ],
)
def test_the_command_ends_with_a_verdict_the_files_and_a_command(cli, tmp_path, beta, verdict):
    (tmp_path / "a.py").write_text(f"def wait(task): return lambda seen: seen[:, 0] >= {beta}")
    _, out, _ = cli("train --gamma 1 --mu 0.2 --age-cap 150 --agent a.py:wait --out", "my run")
    gap, score = wait_1_gap(beta)
    (line,) = [line for line in out.splitlines() if line.startswith("Verdict: a.py:wait learned")]
    assert verdict.format(gap=gap, score=score) in line
    assert "my run/figure.png is a figure" in out
    program, command, folder = shlex.split(out.splitlines()[-1])
    assert (program, cli(command, folder)[0]) == ("aoi-gym", 0)


def test_thresholds_that_a_policy_nearly_keeps_come_with_how_nearly(cli, tmp_path):
    # It sends with probability 0.1 at age 3, and for certain from age 4.
    agent = "def wait(task): return lambda seen: (seen[:, 0] >= 4) + 0.1 * (seen[:, 0] == 3)"
    (tmp_path / "a.py").write_text(agent)
    out = cli("train --gamma 1 --mu 1 --age-cap 10 --agent a.py:wait")[1]
    # A cycle has a choice at the ages 1, 2 and 3, and at 4 nine times in ten.
    assert f"keeps to these ages in {1 - 0.1 / 3.9:.1%} of its choices" in out


def test_a_policy_that_waits_at_the_cap_is_told_so():
    (message,) = said(SYSTEM, lambda seen: (seen[:, 0] >= 8) & (seen[:, 0] < 100))
    assert "costs 100.0000" in message
    assert "it reaches age 100, waits there, and never sends again" in message


def test_a_model_with_no_action_named_send_is_not_said_to_stop_sending():
    model = aoi_gym.models.Scheduling((0.9, 0.9), (1, 1), age_cap=12)
    (message,) = said(model, lambda ages: 0 * ages[:, 0])
    assert "Try more steps" in message
