"""Small textbook models on which floating point goes wrong unless a solver takes care."""

import math
import random
from dataclasses import dataclass, field
from typing import NamedTuple

import aoi_gym


@dataclass(frozen=True)
class Retry(aoi_gym.Model):
    """A send resets the age half the time. `panic` always does, at a price that nobody pays."""

    price: float = 150
    top: int = 100
    growth: float = 1
    panic: float | None = None
    actions = ("idle", "send", "panic")

    def start(self):
        return 1

    def allowed(self, age):
        return True, True, self.panic is not None

    def step(self, age, action, chance):
        cost = sum(self.growth**i for i in range(age))
        if action == 2:
            return 1, cost + self.panic
        fresh = action == 1 and chance.flip(0.5)
        return 1 if fresh else min(age + 1, self.top), cost + self.price * action


@dataclass(frozen=True)
class TwoCosts(aoi_gym.Model):
    """Poll one of two sources. One's cost is the square of its age, and the other's 3^age."""

    actions = ("first", "second")

    def start(self):
        return 1, 1

    def step(self, ages, action, chance):
        later = [min(age + 1, 20) for age in ages]
        if chance.flip((0.65, 0.8)[action]):
            later[action] = 1
        return tuple(later), ages[0] ** 2 + 3 ** ages[1]


@dataclass(frozen=True)
class Overflow(aoi_gym.Model):
    """A queue that costs 1 in each slot in which it is full."""

    size: int = 30
    actions = ("slow", "fast")

    def start(self):
        return 0

    def step(self, queue, action, chance):
        move = chance.choose((0.5, 0.3, 0.2) if action else (0.4, 0.4, 0.2)) - 1
        return min(max(queue + move, 0), self.size), float(queue == self.size)


@dataclass(frozen=True)
class Herd(aoi_gym.Model):
    """Two stable crowds, with rare crossings. It starts in the one that matters less."""

    size: int = 200
    actions = ("watch",)

    def start(self):
        return 0

    def step(self, count, action, chance):
        up = 0.4 if count > 0.45 * self.size else 0.1
        down, up = (0.5 - up) * (count > 0), up * (count < self.size)
        return count - 1 + chance.choose((down, 1 - down - up, up)), count / self.size


@dataclass(frozen=True)
class Priced(aoi_gym.Model):
    """Two of these compare equal, though their costs differ."""

    price: float = field(default=1.0, compare=False)
    actions = ("pay",)

    def start(self):
        return 0

    def step(self, state, action, chance):
        return 0, self.price


class Working(NamedTuple):
    days: int


class Broken(NamedTuple):
    days: int


class TwoKinds(aoi_gym.Model):
    """Working(0) == Broken(0) in Python, and they are different states."""

    actions = ("wait",)

    def start(self):
        return Working(0)

    def observe(self, state):
        return isinstance(state, Broken), state.days

    def step(self, state, action, chance):
        if isinstance(state, Broken):
            return Working(0), 9.0
        return Broken(0) if chance.flip(0.25) else Working(0), 1.0


class RandomStart(aoi_gym.Model):
    actions = ("stay",)

    def start(self):
        return random.randrange(1000)

    def step(self, state, action, chance):
        return state, state


@dataclass(frozen=True)
class RiverSwim(aoi_gym.Model):
    """After Strehl and Littman. The only large reward is upstream, at the far bank."""

    length: int = 6
    actions = ("left", "right")

    def start(self):
        return 0

    def step(self, place, action, chance):
        if action == 0:
            return max(place - 1, 0), -0.005 * (place == 0)
        if place == self.length - 1:
            return place - 1 + chance.choose((0.4, 0.6)), -1
        moves = (0, 0.4, 0.6) if place == 0 else (0.05, 0.6, 0.35)
        return place - 1 + chance.choose(moves), 0


@dataclass(frozen=True)
class ExponentialSources(aoi_gym.Model):
    """One source is polled in each slot, and each costs 3^age."""

    success: tuple = (0.9, 0.8, 0.7)
    cap: int = 20
    actions = ("first", "second", "third")

    def start(self):
        return 1, 1, 1

    def step(self, ages, action, chance):
        following = [min(age + 1, self.cap) for age in ages]
        if chance.flip(self.success[action]):
            following[action] = 1
        return tuple(following), sum(3.0**age for age in ages)


@dataclass(frozen=True)
class Aloha(aoi_gym.Model):
    """Slotted ALOHA. The state, and the cost, is the number of users with a packet to repeat."""

    users: int = 200
    arrival: float = 0.001
    retries: tuple = (0.05,)

    @property
    def actions(self):
        return [f"retry with {retry}" for retry in self.retries]

    def start(self):
        return 0

    def row(self, backlog, action):
        """Entry i is the probability that the backlog changes by i − 1."""
        idle, retry = self.users - backlog, self.retries[action]
        new = [
            math.comb(idle, k) * self.arrival**k * (1 - self.arrival) ** (idle - k)
            for k in range(min(idle, 12) + 1)
        ] + [0, 0]
        none = (1 - retry) ** backlog
        one = backlog * retry * (1 - retry) ** (backlog - 1)
        row = [new[0] * one, new[0] * (1 - one) + new[1] * none, new[1] * (1 - none), *new[2:]]
        return [probability / sum(row) for probability in row]

    def step(self, backlog, action, chance):
        return backlog - 1 + chance.choose(self.row(backlog, action)), backlog
