"""The flags for limits, discounts, values, structure, indices and sweeps."""

import json

import pytest
from support import ROOT

SYSTEM = "--gamma 0.4 --mu 0.2"


def test_a_limit(cli):
    best = json.loads(cli(f"solve {SYSTEM} --limit send=0.05 --json")[1])
    assert best["average_cost"] == pytest.approx(14.622518)
    assert best["prices"] == {"send": pytest.approx(197.549640)}
    assert [row["feasible"] for row in best["baselines"]] == [True, False, True]
    assert best["random_choices"]["observations"] == [[17, 0, 0, 0]]
    _, text, _ = cli(f"solve {SYSTEM} --limit send=0.05")
    assert all(part in text for part in ("14.6225", "197.5496", "over the limit", "P(send)"))


def test_a_discount_with_values(cli):
    best = json.loads(cli("solve --model RiverSwim --discount 0.95 --values --json")[1])
    assert best["discounted_cost"] == best["values"]["value"][0] == pytest.approx(-4.6693)
    assert [row["discounted_cost"] for row in best["baselines"]] == pytest.approx([-4.6693, -0.1])
    assert "−4.6693" in cli("solve --model RiverSwim --discount 0.95 --values")[1]


def test_indices_and_thresholds(cli):
    flags = f"solve {SYSTEM} --whittle --thresholds age=send"
    best = json.loads(cli(f"{flags} --json")[1])
    assert best["whittle"]["indexable"]
    assert best["whittle"]["index"][:3] == pytest.approx([-10, -2.3, 5.76])
    assert best["thresholds_along"]["rows"][0]["threshold"] == 3
    assert "the problem is indexable" in cli(flags)[1]


def test_solve_prints_the_thresholds_of_a_model_that_has_no_charts(cli):
    _, text, _ = cli(f"solve --model {ROOT / 'agents/machine.py'}:Machine")
    lines = text[text.index("takes the action 'repair'") :].splitlines()
    assert lines[3].split() == ["2", "yes"]


@pytest.mark.slow
def test_evaluate_takes_a_limit_or_a_discount(cli):
    assert cli(f"train {SYSTEM} --age-cap 60 --agent tabular --steps 5000 --out run")[0] == 0
    limited = json.loads(cli("evaluate run --limit send=0.001 --json")[1])
    assert (limited["feasible"], limited["gap"]) == (False, None)
    discounted = json.loads(cli("evaluate run --discount 0.9 --json")[1])
    assert discounted["optimum"] == pytest.approx(59.7331, abs=1e-3)
    assert discounted["discounted_cost"] >= discounted["optimum"] - 1e-9
    assert "discounted cost" in cli("evaluate run --discount 0.9")[1]


def test_a_sweep_needs_no_flag_for_what_it_varies_and_outlives_a_bad_point(cli):
    code, text, errors = cli("solve --gamma 0.4 --vary mu=0:0.4:3 --vary packets=1,2 --json")
    points = json.loads(text)["points"]
    assert code == 1 and "2 of 6 points failed" in errors
    assert [point["mu"] for point in points[::2]] == [0, 0.2, 0.4]
    assert points[-1]["optimum"] == pytest.approx(5.067138)


@pytest.mark.filterwarnings("always:The sweep was interrupted")
def test_ctrl_c_ends_a_command_that_sweeps(cli, tmp_path, monkeypatch):
    from aoi_gym.report.sweep import _Runner

    def row(runner, point, solved=_Runner.row):
        if point["mu"] > 0.3:
            raise KeyboardInterrupt
        return solved(runner, point)

    monkeypatch.setattr(_Runner, "row", row)
    line = "solve --gamma 0.4 --vary mu=0.1,0.2,0.7"
    code, text, errors = cli(line, "--out", "out")
    assert code == 130 and "9.7854" in text and " 0.7 " not in text
    assert "interrupted after 2 of 3 points" in text and "interrupted after 2 of 3" in errors
    *_, last_done, undone = (tmp_path / "out/sweep.csv").read_text().splitlines()
    assert last_done.startswith("0.2,9.785") and undone.startswith("0.7,,,The sweep was interr")
    printed = json.loads(cli(line, "--json")[1])
    assert (len(printed["points"]), printed["interrupted"]) == (2, True)


@pytest.mark.parametrize(
    ("flags", "values"),
    [
        (f"{SYSTEM} --vary age-cap=60:80:3", [60, 70, 80]),
        (f"{SYSTEM} --vary penalty=linear,deadline:8", ["linear", "deadline:8"]),
        (f"{SYSTEM} --vary update_delay=[0.5,0.5],[1]", [[0.5, 0.5], [1]]),
        ("--model RiverSwim --vary discount=0.1:0.3:3", [0.1, 0.2, 0.3]),
    ],
)
def test_the_forms_of_vary(cli, flags, values):
    code, text, _ = cli(f"solve {flags} --json")
    assert code == 0
    assert [next(iter(point.values())) for point in json.loads(text)["points"]] == values


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--limit send", "give NAME=VALUE"),
        ("--limit send=few", "'few': give a number"),
        ("--limit send=0.1 --limit send=0.2", "twice"),
        ("--limit idle=0.5", "can reach is 0.8666666667"),
        ("--discount 1", "Leave it out"),
        ("--vary mu=0.1:0.9", "FIRST:LAST:COUNT"),
        ("--vary mu=0.1:0.9:1e9", "at most 100,000"),
        ("--vary mu=", "one or more"),
        ("--vary nu=1,2", "'nu' is not a field"),
        ("--vary mu=0.1,0.2 --whittle", "drop --vary"),
        ("--out folder", "add --vary"),
    ],
)
def test_bad_flags(cli, flags, message):
    code, _, errors = cli(f"solve {SYSTEM} {flags}")
    assert code == 2 and message in errors


def test_thresholds_may_be_asked_for_several_actions(cli):
    flags = "solve --model AccessControl --thresholds free=accept --thresholds priority=reject"
    out = cli(flags)[1]
    assert "the action 'accept'" in out and "the action 'reject'" in out
    assert "with --json, give it once" in cli(flags, "--json")[2]
