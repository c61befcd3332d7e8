import math
import subprocess
import sys
from collections import namedtuple
from dataclasses import dataclass
from unittest.mock import Mock

import numpy as np
import pytest
from hard_models import Retry

import aoi_gym
from aoi_gym import InputError, Model, System, policies
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.problems import scorer_of, view_of
from aoi_gym.models import Estimation, Harvesting
from aoi_gym.report import comparison
from aoi_gym.report.figures import new_figure, png
from aoi_gym.report.policy import policy_report
from aoi_gym.report.policy.model import _axis_labels
from aoi_gym.report.run import run_figure
from aoi_gym.report.text import number, percent
from aoi_gym.teach import show_policy
from aoi_gym.views.base import View


@dataclass(frozen=True)
class TwoPrices(Model):
    """One state, in which each action has a price. The baseline pays the higher."""

    low: float
    high: float
    actions = ("cheap", "dear")

    def start(self):
        return (0,)

    def step(self, state, action, chance):
        return state, self.high if action else self.low

    def baselines(self):
        return {"spendthrift": always_action_1}


def always_action_1(observations):
    return np.ones(len(observations))


def figure_of(problem, policy):
    scorer = scorer_of(problem)
    result, performance = measure(scorer, policy)
    curve = [(0, result.gap), (1000, result.gap)]
    return run_figure("A run", curve, policy, result, performance.occupancy, scorer)


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (6.9e-13, "6.9e−13"),
        (-0.00012345678, "−0.0001235"),
        (2e22, "2e+22"),
        (0.0, "0.0000"),
        (-0.0, "0.0000"),
        (9.72913456, "9.7291"),
        (math.inf, "inf"),
        (None, "–"),
    ],
)
def test_a_cost_of_any_size_is_readable(value, text):
    assert number(value) == text


@pytest.mark.parametrize(("gap", "text"), [(0.0123, "1.230%"), (3e20, "3e+22%"), (1e-9, "0.000%")])
def test_a_gap_of_any_size_is_readable(gap, text):
    assert percent(gap) == text


@pytest.mark.parametrize(
    ("low", "high", "cells"),
    [
        (6.9e-13, 1.38e-12, [["6.9e−13", "0.000%"], ["1.38e−12", "100.000%"]]),
        (2e22, 2e30, [["2e+22", "0.000%"], ["2e+30", "1e+10%"]]),
    ],
)
def test_the_table_shows_tiny_and_huge_costs(low, high, cells):
    scorer = scorer_of(TwoPrices(low, high))
    table = comparison.comparison_table(scorer, comparison.reference_rows(scorer))
    assert [[row["average cost"], row["gap"]] for row in table.records()] == cells


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("low", "high"), [(1, 1e12), (0, 1)], ids=["huge", "infinite"])
def test_a_run_with_an_extreme_gap_has_a_figure(low, high):
    figure = figure_of(TwoPrices(low, high), always_action_1)
    assert png(figure, dpi=30).startswith(b"\x89PNG")


def test_a_systems_run_shows_both_policies_in_each_situation():
    system = System(0.4, 0.2, packets=2, age_cap=50)
    _, empty, one_update = figure_of(system, policies.wait_1(system, 6)).axes
    assert [empty.get_title(), one_update.get_title()] == [
        "Nothing in flight",
        "1 update in flight",
    ]

    def first_age_that_sends(line):
        ages, sends = line.get_xydata().T
        return ages[sends == 1].min()

    assert [first_age_that_sends(line) for line in empty.lines] == [6, 3]
    assert first_age_that_sends(one_update.lines[1]) == 13


def test_a_new_kind_of_problem_has_a_learning_curve_and_no_picture_of_its_policy():
    view = Mock(View, problem=object(), solver=Mock(), evaluator=Mock())
    view.ends, view.time_limit, view.has_rewards = False, None, False
    view.name = "a new kind"
    view.evaluator.view = view
    view.evaluator.baselines.return_value = {}
    assert policy_report(view).tables(None, None) == []

    figure = run_figure(
        "A run", [(0, 0.5)], always_action_1, Mock(gap=0.5), Mock(), scorer_of(view)
    )
    assert [panel.get_title() for panel in figure.axes] == ["Learning curve"]
    with pytest.raises(InputError, match="no such picture for a new kind"):
        show_policy(view)


class UncachedHarvesting(Harvesting):
    def cache_key(self):
        return None


@pytest.mark.parametrize(
    ("model", "titles"),
    [(UncachedHarvesting(), ["Send at this age"]), (Retry(), ["Common states"])],
    ids=["chart", "states"],
)
def test_the_optimum_is_drawn_from_a_view_that_has_solved_nothing_yet(model, titles):
    drawings = policy_report(view_of(model)).optimum_panels(learned=None)
    _, panels = new_figure(len(drawings))
    for draw, panel in zip(drawings, panels, strict=True):
        draw(panel)
    assert [panel.get_title() for panel in panels] == titles


def test_a_chart_is_hatched_where_the_baseline_differs():
    (draw,) = policy_report(view_of(Estimation())).optimum_panels(learned=None)
    _, (panel,) = new_figure()
    draw(panel)
    # The baseline always sends, and the optimum from age 3.
    cells = panel.collections[-1].get_paths()
    assert [cell.get_extents().intervalx.mean() for cell in cells] == [1, 2]


def test_long_states_keep_to_one_line_and_leave_their_names_to_the_axis():
    state = namedtuple("State", "age_at_the_sink energy_in_the_battery")
    assert _axis_labels([state(1, 0), state(2, 3)]) == (
        "(age_at_the_sink, energy_in_the_battery)",
        ["(1, 0)", "(2, 3)"],
    )
    assert len(_axis_labels([tuple(range(40))])[1][0]) == 32


@pytest.mark.slow
def test_printing_a_policy_does_not_load_matplotlib():
    script = """
import sys
from aoi_gym.cli import main
assert main(["solve", "--gamma", "0.4", "--mu", "0.2", "--packets", "2"]) == 0
assert "aoi_gym.views.model" not in sys.modules
assert main(["solve", "--model", "Timeout"]) == 0
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


class Orders(aoi_gym.Model):
    """Of its 41 actions, the best is the last in one state, and action 4 in the other."""

    actions = tuple(f"order {amount}" for amount in range(41))

    def start(self):
        return 0

    def step(self, state, action, chance):
        return 1 - state, 1 + abs(action - (4 if state else 40))

    def charts(self):
        return [aoi_gym.Chart("Order", "state", [0, 1, 2], "", [0], lambda x, y: x)]


def test_a_chart_with_more_actions_than_characters_shows_their_numbers():
    (table,) = policy_report(view_of(Orders())).tables(None, None)
    assert table.rows == [["40  4  ·"]]
    assert "4 is order 4, 40 is order 40, and" in table.note
