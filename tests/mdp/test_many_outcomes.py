"""A model with few states may still have too many outcomes."""

import pytest

from aoi_gym import Model, TooLargeError, solve
from aoi_gym.mdp.definition import enumeration


class CarRental(Model):
    """Sutton and Barto's two car lots: 441 states, and over 10^8 outcomes when written so."""

    actions = tuple(f"move {cars}" for cars in range(-5, 6))
    calls = 0
    first = 10, 10

    def start(self):
        return self.first

    def allowed(self, state):
        return [-state[1] <= cars <= state[0] for cars in range(-5, 6)]

    def step(self, state, action, chance):
        CarRental.calls += 1
        moved = action - 5
        first = min(state[0] - moved, 20)
        second = min(state[1] + moved, 20)
        rented_first = chance.poisson(3, first)
        rented_second = chance.poisson(4, second)
        first -= rented_first
        second -= rented_second
        first += chance.poisson(3, 20 - first)
        second += chance.poisson(2, 20 - second)
        return (first, second), 2 * abs(moved) - 10 * (rented_first + rented_second)


@pytest.mark.slow
@pytest.mark.parametrize("first", [(10, 10), (0, 0)])
def test_the_car_rental_is_refused_early_and_for_its_outcomes(first, monkeypatch):
    monkeypatch.setattr(CarRental, "first", first)
    monkeypatch.setattr(CarRental, "calls", 0)
    with pytest.raises(TooLargeError, match=r"too many outcomes.*441 states.*chance\.pick"):
        solve(CarRental(), discount=0.9)
    assert CarRental.calls < enumeration.MAX_OUTCOMES / 20


EVENLY = [1 / 9000] * 9000


class WideStart(Model):
    """The start leads to any of 9,000 states, and the first ``wide`` of those do too."""

    actions = ("go",)

    def __init__(self, wide):
        self.wide = wide

    def start(self):
        return 0

    def step(self, state, action, chance):
        return chance.choose(EVENLY) if state < self.wide else 0, 1


def test_a_few_states_with_many_outcomes_are_no_reason_to_refuse(monkeypatch):
    assert solve(WideStart(wide=3)).average_cost == pytest.approx(1)

    monkeypatch.setattr(enumeration, "MAX_OUTCOMES", 20_000)
    with pytest.raises(TooLargeError, match="too many outcomes"):
        solve(WideStart(wide=4))
