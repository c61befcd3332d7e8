"""Problems that end, or that come as arrays, from the textbooks."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import poisson

import aoi_gym


@dataclass(frozen=True)
class Gambler(aoi_gym.EpisodicModel):
    """Sutton and Barto's gambler. Action i stakes i + 1, and reaching the goal gains 1."""

    heads: float = 0.4
    goal: int = 100
    capital: int = 50
    time_limit: int | None = None

    @property
    def actions(self):
        return tuple(f"stake {stake}" for stake in range(1, self.goal // 2 + 1))

    def start(self):
        return self.capital

    def is_terminal(self, capital):
        return capital in (0, self.goal)

    def allowed(self, capital):
        return np.arange(self.goal // 2) < min(capital, self.goal - capital)

    def step(self, capital, action, chance):
        capital += action + 1 if chance.flip(self.heads) else -action - 1
        return capital, -float(capital == self.goal)


@dataclass(frozen=True)
class AnyGambler(Gambler):
    """One who starts with any capital."""

    def starts(self):
        return dict.fromkeys(range(1, self.goal), 1 / (self.goal - 1))


@dataclass(frozen=True)
class Inventory(aoi_gym.Model):
    """Puterman's inventory."""

    stock: int = 0
    actions = ("0", "1", "2", "3")

    def start(self):
        return self.stock

    def allowed(self, stock):
        return [stock + order <= 3 for order in range(4)]

    def step(self, stock, order, chance):
        held = stock + order
        sold = min(held, chance.choose([0.25, 0.5, 0.25]))
        return held - sold, (4 + 2 * order) * (order > 0) + held - 8 * sold


def car_rental():
    """Sutton and Barto's lots: transitions, rewards and masks. A state is 21 · first + second."""

    def clipped(mean, most):
        return np.append(poisson.pmf(range(most), mean), poisson.sf(most - 1, mean))

    def lot(rentals, returns):
        comes_back = [clipped(returns, 20 - left) for left in range(21)]
        moves, rented = np.zeros((21, 21)), np.zeros(21)
        for cars in range(21):
            for count, probability in enumerate(clipped(rentals, cars)):
                rented[cars] += probability * count
                moves[cars, cars - count :] += probability * comes_back[cars - count]
        return moves, rented

    (first_moves, first_rented), (second_moves, second_rented) = lot(3, 3), lot(4, 2)
    first, second, moved = np.indices((21, 21, 11)).reshape(3, 441, 11)
    moved -= 5
    allowed = (-second <= moved) & (moved <= first)
    first, second = np.clip(first - moved, 0, 20), np.clip(second + moved, 0, 20)
    transitions = first_moves[first][..., None] * second_moves[second][..., None, :]
    rewards = 10 * (first_rented[first] + second_rented[second]) - 2 * abs(moved)
    return transitions.reshape(441, 11, 441), rewards, allowed


def random_policy(action_count):
    return lambda states: np.full((len(states), action_count), 1 / action_count)
