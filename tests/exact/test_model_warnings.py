"""Models whose optimum is right and may still mislead, because of a clip, a cap or an end."""

from dataclasses import dataclass
from fractions import Fraction

import pytest
from exact_fractions import gain_of_chain
from hard_models import Retry
from support import close_to

from aoi_gym import (
    AoIWarning,
    CapWarning,
    InputError,
    Model,
    solve,
)
from aoi_gym.models import AgeModel, Timeout

pytestmark = pytest.mark.filterwarnings("error")


def test_an_optimum_that_rests_at_a_clip_is_warned_of():
    with pytest.warns(AoIWarning, match=r"one absorbing state, 15.*a clip.*the problem ends"):
        assert solve(Retry(top=15)).average_cost == 15


@dataclass(frozen=True)
class AgeAndCoin(Model):
    top: int
    actions = ("idle", "reset")

    def start(self):
        return 1, False

    def step(self, state, action, chance):
        age, _ = state
        return (1 if action else min(age + 1, self.top), chance.flip(0.5)), age + 100 * action


@pytest.mark.filterwarnings("error")
def test_a_clip_is_warned_of_while_another_part_of_the_state_goes_on():
    with pytest.warns(
        AoIWarning, match="entry 0 of the observation stays at its highest value, 10"
    ):
        assert solve(AgeAndCoin(top=10)).average_cost == close_to(10)
    assert solve(AgeAndCoin(top=100)).average_cost == close_to((14 + 1) / 2 + 100 / 14)


@dataclass(frozen=True)
class Lake(Model):
    """A slippery grid that ends in a hole or at the goal, whose one reward is all the cost."""

    side: int
    actions = ("right", "down", "left", "up")

    def start(self):
        return 0, 0

    def step(self, cell, action, chance):
        goal = (self.side - 1, self.side - 1)
        if cell in (goal, (1, 1), (3, 2)):
            return cell, 0
        across, down = [(1, 0), (0, 1), (-1, 0), (0, -1)][(action + chance.flip(0.3)) % 4]
        after = tuple(min(max(x, 0), self.side - 1) for x in (cell[0] + across, cell[1] + down))
        return after, -1 if after == goal else 0


@pytest.mark.parametrize("side", [4, 25])
def test_a_problem_that_ends_has_the_optimum_0_and_a_warning(side):
    with pytest.warns(AoIWarning, match="absorbing state.*the problem ends"):
        best = solve(Lake(side))
    assert (best.lower_bound, best.average_cost, best.upper_bound) == (0, 0, 0)


def test_costs_that_cancel_are_warned_of():
    class Seesaw(Model):
        actions = ("rock",)

        def start(self):
            return 0

        def step(self, state, action, chance):
            return (state + 1) % 3, (1e10, -1e10, 3e-10)[state]

    with pytest.warns(AoIWarning, match="nearly cancel"):
        best = solve(Seesaw())
    chain = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    assert (
        best.lower_bound <= gain_of_chain(chain, [1e10, -1e10, Fraction(3e-10)]) <= best.upper_bound
    )


@dataclass(frozen=True)
class Lossy(AgeModel):
    age_cap: int
    actions = ("idle", "send")

    def start(self):
        return 1

    def step(self, age, action, chance):
        return 1 if action and chance.flip(0.1) else min(age + 1, self.age_cap), age


def test_a_users_age_model_is_told_what_its_cap_hides():
    # The age is geometric with mean 10, of which a cap c hides the share 0.9^c.
    with pytest.warns(CapWarning, match=f"cap of 15 hides about {0.9**15:.1%}"):
        assert solve(Lossy(15)).average_age == close_to(10 * (1 - 0.9**15))
    assert solve(Lossy(60)).average_age == close_to(10 * (1 - 0.9**60))


def test_an_age_model_may_hold_its_cap_in_the_class_but_must_keep_to_it():
    class Fixed(AgeModel):
        age_cap = 15
        actions = Lossy.actions
        start = Lossy.start
        step = Lossy.step

    class Unclipped(Fixed):
        def step(self, age, action, chance):
            return min(age + 1, 20), age

    with pytest.warns(CapWarning, match=f"hides about {0.9**15:.1%}"):
        solve(Fixed())
    with pytest.raises(InputError, match="has the age 16, and age_cap is 15"):
        solve(Unclipped())
    del Fixed.age_cap
    with pytest.raises(InputError, match="age_cap is None"):
        solve(Fixed())


@dataclass(frozen=True)
class Exponential(AgeModel):
    """With no cap, the mean cost is the sum of 0.7 · 0.3^(age − 1) · 3^age, which is 21."""

    age_cap: int
    actions = ("idle", "send")

    def start(self):
        return 1

    def step(self, age, action, chance):
        return 1 if action and chance.flip(0.7) else min(age + 1, self.age_cap), 3.0**age


@pytest.mark.filterwarnings("error")
def test_a_cap_that_hides_little_age_and_much_cost_is_warned_of():
    for cap in 10, 20, 38:
        with pytest.warns(CapWarning, match=f"cap of {cap} moves the optimal cost"):
            assert solve(Exponential(cap)).average_cost < 0.99 * 21
    assert solve(Exponential(50)).average_cost == pytest.approx(21, rel=0.01)


@dataclass(frozen=True)
class Channel(AgeModel):
    """A sensor on a channel that is good or bad. Its optimum always sends."""

    age_cap: int
    actions = ("idle", "send")

    def start(self):
        return 1, True

    def step(self, state, action, chance):
        age, good = state
        arrives = action == 1 and chance.flip(0.9 if good else 0.3)
        good = good if chance.flip(0.8) else not good
        return (1 if arrives else min(age + 1, self.age_cap), good), age


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (Channel(2000), 1.890547),
        pytest.param(Timeout(age_cap=10_000), 4.071452, marks=pytest.mark.slow),
    ],
)
def test_a_cap_so_high_that_the_ages_underflow_gets_no_warning(model, optimum):
    assert solve(model).average_cost == close_to(optimum)
