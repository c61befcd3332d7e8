"""``sweep`` and ``thresholds_along``."""

import csv
from dataclasses import dataclass
from itertools import count

import numpy as np
import pytest
from hard_models import Retry
from random_models import Matrices

from aoi_gym import (
    AoIWarning,
    CapWarning,
    InputError,
    System,
    closed_form,
    models,
    policies,
    solve,
    sweep,
    thresholds_along,
)
from aoi_gym.report.sweep import whole_sweep
from aoi_gym.report.sweep_figure import sweep_figure

SYSTEM = System(0.4, 0.4)


@pytest.mark.slow
def test_each_point_has_the_optimum_the_baselines_and_the_given_policies():
    grid = {"packets": (1, 2), "mu": np.array([0.1, 0.3])}
    rows = sweep(SYSTEM, grid, {"β = 5": lambda system: policies.wait_1(system, 5)})
    assert [(row["packets"], row["mu"]) for row in rows] == [(1, 0.1), (1, 0.3), (2, 0.1), (2, 0.3)]
    for row in rows:
        mu, packets = row["mu"], row["packets"]
        assert row == {
            "packets": packets,
            "mu": mu,
            "optimum": pytest.approx(solve(System(0.4, mu, packets)).average_cost, rel=1e-12),
            "Zero-Wait-1": pytest.approx(closed_form.zero_wait_1(0.4, mu)),
            "Zero-Wait-2": pytest.approx(closed_form.zero_wait_2(0.4, mu)) if packets > 1 else None,
            "β = 5": pytest.approx(closed_form.wait_1(0.4, mu, 5)),
        }


def test_a_limit_gives_the_trade_off_curve():
    rows = sweep(SYSTEM, {"limit.send": [0.1, 0.3]}, {"eager": policies.zero_wait})
    tight = {"optimum": 7.210498, "usage.send": 0.1, "price.send": 47.895024}
    # Sending in a sixth of the idle slots, cycles have a mean of 10 and a variance of 37.5.
    tight["thinned Zero-Wait-1"] = 2.5 + (37.5 + 100) / 20 - 0.5
    loose = {
        "thinned Zero-Wait-1": None,
        "optimum": 5.25,
        "usage.send": 0.2,
        "price.send": 0,
        "Zero-Wait-1": 5.25,
        "eager": 5.25,
    }
    assert rows[0] == pytest.approx({"limit.send": 0.1, "Zero-Wait-1": None, "eager": None} | tight)
    assert rows[1] == pytest.approx({"limit.send": 0.3} | loose)


def test_a_discount_may_be_given_or_varied():
    (given,) = sweep(models.RiverSwim(3), {"length": [6]}, discount=0.95)
    (varied,) = sweep(models.RiverSwim(), {"discount": [0.95]})
    for row in given, varied:
        assert row["optimum"] == pytest.approx(-4.669300, abs=5e-7)
        assert row["always left"] == pytest.approx(-0.005 / 0.05)


def test_points_with_the_same_fields_share_one_enumeration():
    calls = count()

    @dataclass(frozen=True)
    class Counted(Retry):
        def start(self):
            next(calls)
            return 1

    sweep(Counted(price=0, top=9), {"limit.send": [0.3]})
    for_one_point = next(calls)
    sweep(Counted(price=0, top=9), {"limit.send": [0.3, 0.4, 0.5]})
    assert next(calls) == 2 * for_one_point + 1


def test_a_point_that_fails_is_reported_and_loses_nothing_else(tmp_path):
    def fragile(system):
        return policies.wait_1(system, round(1 / (system.mu - 0.2)))

    with pytest.warns(AoIWarning, match="2 of 3 points failed, first at mu=2: mu is 2"):
        rows = sweep(SYSTEM, {"mu": [2, 0.2, 0.4]}, {"=$fragile$": fragile}, out=tmp_path)
    assert [row["optimum"] for row in rows] == [
        None,
        pytest.approx(9.7854, abs=1e-4),
        pytest.approx(5.25),
    ]
    assert "ZeroDivisionError" in rows[1]["error"] and rows[2]["error"] is None

    with (tmp_path / "sweep.csv").open() as file:
        saved = list(csv.DictReader(file))
    assert list(saved[0]) == ["mu", "optimum", "Zero-Wait-1", "'=$fragile$", "error"]
    assert float(saved[2]["optimum"]) == rows[2]["optimum"]
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "sweep.pdf").read_bytes().startswith(b"%PDF")


def interrupt_at(mu):
    def make_policy(system):
        if system.mu == mu:
            raise KeyboardInterrupt
        return policies.zero_wait(system)

    return {"eager": make_policy}


def test_ctrl_c_keeps_the_points_that_are_done_and_marks_the_others():
    grid = {"mu": [0.4, 0.5, 0.6]}
    with pytest.warns(AoIWarning, match="interrupted after 1 of 3 points") as caught:
        rows = sweep(SYSTEM, grid, interrupt_at(0.5))
    assert [warning.filename for warning in caught] == [__file__]
    assert [row["optimum"] for row in rows] == [pytest.approx(5.25), None, None]
    assert ["interrupted" in (row["error"] or "") for row in rows] == [False, True, True]
    with pytest.raises(KeyboardInterrupt):
        sweep(SYSTEM, grid, interrupt_at(0.4))


def test_ctrl_c_stops_a_job_that_needs_the_whole_sweep():
    @dataclass(frozen=True)
    class Interrupted(Retry):
        def start(self):
            if self.top == 8:
                raise KeyboardInterrupt
            return 1

    with pytest.warns(AoIWarning, match="interrupted"), pytest.raises(KeyboardInterrupt):
        whole_sweep(Interrupted(price=0, top=9), {"top": [9, 8]})


def test_warnings_are_kept_by_point_and_raised_once():
    with pytest.warns(CapWarning, match="2 of 3 points had a warning") as caught:
        rows = sweep(SYSTEM, {"age_cap": [5, 8, 60]})
    assert len(caught) == 1
    assert ["age cap of" in (row["warning"] or "") for row in rows] == [True, True, False]


def test_the_figure_draws_the_longer_list_across_and_in_order():
    rows = sweep(SYSTEM, {"packets": [1, 2], "mu": [0.5, 0.2, 0.3]})
    (panel,) = sweep_figure(rows, ["packets", "mu"], ["optimum"], "cost").axes
    for packets, line in zip((1, 2), panel.lines, strict=True):
        ages = [solve(System(0.4, mu, packets)).average_age for mu in (0.2, 0.3, 0.5)]
        assert line.get_xydata() == pytest.approx(np.column_stack([(0.2, 0.3, 0.5), ages]))


@pytest.mark.parametrize(
    ("grid", "keywords", "message"),
    [
        ({"nu": [1]}, {}, "'nu' is not a field of it: use gamma, mu"),
        ({"mu": 0.5}, {}, "values of mu are 0.5: give a list"),
        ({"mu": []}, {}, "give a list of one or more"),
        ({}, {}, "give a dict"),
        ({"mu": count()}, {}, "over 100,000 points"),
        ({"limit.power": [1]}, {}, "'power' is unknown"),
        ({"limit.send": [0.1]}, {"discount": 0.9}, "give one"),
        ({"mu": [0.5]}, {"limit": {}}, "'limit' is not a field of it: use method"),
        ({"mu": [0.5]}, {"policies": {"optimum": len}}, "rename it"),
        ({"mu": [0.5]}, {"policies": [len]}, "give a dict of names and functions"),
        ({"mu": [1], "gamma": [1], "packets": [1]}, {"out": "unused"}, "two at most"),
    ],
)
def test_a_mistake_that_all_points_share_is_refused_at_once(grid, keywords, message):
    with pytest.raises(InputError, match=message):
        sweep(SYSTEM, grid, **keywords)


@pytest.mark.parametrize("cap", [30, None])
def test_thresholds_along_finds_a_systems_thresholds(cap):
    system = System(0.4, 0.3, packets=2, age_cap=cap)
    policy = policies.threshold(system, {0: 3, 1: 7})
    by_age = thresholds_along(system, policy, "age", "send")
    assert by_age.rows[0].threshold == 3 and not any(by_age.rows[0].setting.values())
    # An update is at least a slot younger than the sink's sample, whether or not a run shows that.
    assert {
        row.threshold - row.setting["update_age_0"] for row in by_age.rows[1:20] if row.threshold
    } <= {1}
    assert bool(by_age.note) == (cap is None)
    by_update = thresholds_along(system, policy, "update_age_0", 1)
    assert by_update.threshold_form
    rows = [row for row in by_update.rows if row.setting["update_in_service"]]
    assert {row.threshold for row in rows if 14 < row.setting["age"] < 25} == {7}


def test_thresholds_along_says_where_the_form_breaks_and_where_the_policy_is_random():
    ring = Matrices([np.roll(np.eye(6), 1, axis=1)] * 2, np.zeros((6, 2)))
    answers = np.array([0, 0.25, 1, 0, 1, 1])
    table = thresholds_along(ring, lambda o: answers[o[:, 0].astype(int)], 0, "a1")
    assert table.as_dict()["rows"] == [
        {"setting": {}, "threshold": 2, "threshold_form": False, "probabilities": {1: 0.25}}
    ]
    assert table.table().rows == [["2", "no, it stops after 2", "0.25 of the time at 1"]]
    assert thresholds_along(ring, lambda o: o[:, 0] > 9, 0, 1).rows[0][1:3] == (None, True)


@pytest.mark.parametrize(
    ("column", "action", "message"),
    [("height", 1, "column is 'height': give one of age,"), (0, 2, "index from 0 to 1")],
)
def test_thresholds_along_lists_the_names_that_it_knows(column, action, message):
    with pytest.raises(InputError, match=message):
        thresholds_along(SYSTEM, policies.zero_wait(SYSTEM), column, action)
