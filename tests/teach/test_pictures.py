"""What the pictures of policies and values show, read back from their panels."""

import math

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.quiver import Quiver

import aoi_gym
from aoi_gym import System, models, solve
from aoi_gym.teach import compare, display, show_policy, show_values

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def panels_in_place_of_pictures(monkeypatch):
    monkeypatch.setattr(display.Picture, "from_figure", lambda figure, _: figure.axes)


def line(panel, label):
    (found,) = [each for each in panel.lines if each.get_label() == label]
    return list(zip(*(np.asarray(each).tolist() for each in found.get_data()), strict=True))


def arrows_at(panel, x, y):
    """For each colour of arrow, their directions as a reader sees them."""
    down = -1 if panel.yaxis_inverted() else 1
    names = {(1, 0): "right", (-1, 0): "left", (0, down): "up", (0, -down): "down"}
    return [
        {
            names[np.sign(across), np.sign(up)]
            for *cell, across, up in zip(each.X, each.Y, each.U, each.V, strict=True)
            if cell == [x, y]
        }
        for each in panel.collections
        if isinstance(each, Quiver)
    ]


def texts(panel):
    return {text.get_position(): text.get_text() for text in panel.texts}


def test_the_gambler_shows_the_books_ties_and_chances():
    (panel,) = show_policy(models.Gambler())
    dots = line(panel, "optimal, with all ties")
    assert [action + 1 for capital, action in dots if capital == 51] == [1, 49]
    assert [action + 1 for capital, action in dots if capital == 64] == [11, 14, 36]
    (panel,) = show_values(models.Gambler())
    assert panel.lines[0].get_ydata()[[24, 49, 74]] == pytest.approx([0.16, 0.4, 0.64])


def test_the_cliff_has_its_grid_its_ties_and_a_policys_own_values():
    cliff = gym.make("CliffWalking-v1")
    (panel,) = show_policy(cliff)
    assert arrows_at(panel, 0, 3) == [{"up"}]
    assert arrows_at(panel, 4, 1) == [{"right", "down"}]
    assert arrows_at(panel, 4, 3) == [set()]

    def along_the_top(states):
        return np.where(states % 12 == 11, 2, np.where(states > 11, 0, 1))

    (panel,) = show_policy(cliff, along_the_top)
    assert arrows_at(panel, 4, 1) == [{"right", "down"}, set(), {"up"}]
    assert arrows_at(panel, 4, 0) == [{"right", "down"}, {"right"}, set()]
    assert texts(show_values(cliff)[0])[0, 3] == "−13.0"
    assert texts(show_values(cliff, along_the_top)[0])[0, 3] == "−17.0"
    with pytest.warns(aoi_gym.AoIWarning, match="may never end"):
        assert texts(show_values(cliff, lambda states: 0 * states)[0])[0, 3] == "−inf"


def test_an_arrow_on_ice_points_where_the_action_aims():
    (panel,) = show_policy(gym.make("FrozenLake-v1"), discount=0.99, horizon=math.inf)
    assert arrows_at(panel, 2, 1) == [{"left", "right"}]
    assert arrows_at(panel, 2, 3) == [{"down"}]


@pytest.mark.parametrize("upwards", [1, -1])
def test_up_is_drawn_up_whichever_way_a_model_counts_its_rows(upwards):
    class Room(aoi_gym.EpisodicModel):
        actions = ("up", "down", "left", "right")

        def start(self):
            return 0, 0

        def is_terminal(self, state):
            return state == (0, 2 * upwards)

        def step(self, state, action, chance):
            move = [(0, upwards), (0, -upwards), (-1, 0), (1, 0)][action]
            return tuple(np.clip(np.add(state, move), -2, 2).tolist()), 1

        def charts(self):
            sides = range(-2, 3)
            return [aoi_gym.Chart("Go", "x", sides, "y", sides, lambda x, y: (x, y))]

    assert arrows_at(show_policy(Room())[0], 0, 0) == [{"up"}]


def test_a_discounted_optimum_is_no_mistake_under_its_own_objective():
    system = System(1, 0.1)
    policy = solve(system, discount=0.9).policy
    assert line(show_policy(system, policy, discount=0.9)[0], "policy differs") == []
    ages = [age for age, _ in line(show_policy(system, policy)[0], "policy differs")]
    assert ages == [4, 5, 6, 7]
    assert compare(system, {"mine": policy}, discount=0.9).table.rows[-1][-2] == "0.000%"


def test_either_way_of_breaking_a_tie_is_no_mistake():
    twins = models.Scheduling((0.5, 0.5), (1, 1), age_cap=8)
    for oldest in lambda ages: ages[:, 1] > ages[:, 0], lambda ages: ages[:, 1] >= ages[:, 0]:
        (panel,) = show_policy(twins, oldest)
        assert len(panel.lines[0].get_xdata()) == 0
        assert "a split cell is a tie" in [each.get_text() for each in panel.get_legend().texts]


def test_a_systems_values_are_a_line_by_age():
    system = System(0.4, 0.3, age_cap=30)
    (panel,) = show_values(system, horizon=1)
    # With one step left the age rises by 1, as no sample can arrive so soon.
    assert line(panel, "nothing in flight")[:3] == [(1, 2), (2, 3), (3, 4)]


def test_a_chart_is_drawn_even_if_it_has_one_action_throughout():
    (panel,) = show_policy(models.Gambler(heads=0.55, goal=20))
    assert line(panel, "optimal, with all ties") == [(capital, 0) for capital in range(1, 20)]


def test_arrays_on_a_grid_give_the_books_figure_3_5():
    transitions, rewards = np.zeros((25, 4, 25)), np.zeros((25, 4))
    for state, action in np.ndindex(25, 4):
        cell = np.add(divmod(state, 5), [(-1, 0), (1, 0), (0, -1), (0, 1)][action])
        step = (5 * cell[0] + cell[1], 0) if cell.min() >= 0 and cell.max() < 5 else (state, -1)
        target, rewards[state, action] = {1: (21, 10), 3: (13, 5)}.get(state, step)
        transitions[state, action, target] = 1
    world = aoi_gym.from_arrays(transitions, rewards=rewards, grid=(5, 5))
    shown = texts(show_values(world, discount=0.9)[0])
    assert [shown[column, 0] for column in range(5)] == ["22.0", "24.4", "22.0", "19.4", "17.5"]
    assert texts(show_values(world, discount=0.9, as_returns=False)[0])[1, 0] == "−24.4"
    (panel,) = show_policy(world, discount=0.9)
    assert arrows_at(panel, 0, 4) == [{"up", "right"}]
    assert arrows_at(panel, 1, 0) == [{"up", "down", "left", "right"}]
    with pytest.raises(aoi_gym.InputError, match=r"grid is \(4, 5\).* 25 states"):
        aoi_gym.from_arrays(transitions, rewards=rewards, grid=(4, 5))


@pytest.mark.parametrize("fields", [(1, 1, 3, 1), (0.5, 1, 2, 9), (1, 0.5, 2, 2)])
def test_a_system_at_the_ends_of_its_ranges_has_values(fields):
    (panel,) = show_values(System(*fields), discount=0.9)
    assert line(panel, "nothing in flight")[0][1] == pytest.approx(
        solve(System(*fields), discount=0.9).cost
    )


def test_an_optimum_under_limits_is_drawn_even_if_its_values_cannot_be_found(monkeypatch):
    def give_up(*arguments):
        raise aoi_gym.ConvergenceError("too hard")

    monkeypatch.setattr(aoi_gym.Solution, "optimal_actions", give_up)
    (panel,) = show_policy(models.Estimation(), limits={"send": 0.3})
    assert [each.get_text() for each in panel.get_legend().texts][:2] == ["idle", "send"]
