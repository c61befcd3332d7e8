"""Eight problems on which no built-in agent was tuned.

They were written down before the agents were last tuned, and run once afterwards. To keep them a
fair test, never choose an agent's settings by its results here.

The first three end. The next three hide their best reward behind a long run of choices.
"""

from dataclasses import dataclass

import numpy as np

from aoi_gym import EpisodicModel, Model


@dataclass(frozen=True)
class Parking(EpisodicModel):
    """Take a free space, and walk from it, or drive on. After the last space is a dear garage."""

    actions = ("drive on", "park")

    def start(self):
        return 60, False

    def is_terminal(self, state):
        return state[0] == 0

    def allowed(self, state):
        return True, state[1]

    def step(self, state, action, chance):
        distance, _ = state
        if action == 1:
            return (0, False), distance
        return (distance - 1, chance.flip(0.15)), 50 * (distance == 1)

    def baselines(self):
        return {"the first space within 30": lambda seen: seen[:, 0] <= 30}


@dataclass(frozen=True)
class Windy(EpisodicModel):
    """Sutton and Barto's windy grid, with gusts. Each step to the goal costs 1."""

    actions = ("up", "right", "down", "left")
    time_limit = 200

    def start(self):
        return 0, 3

    def is_terminal(self, place):
        return place == (7, 3)

    def step(self, place, action, chance):
        across, up = ((0, 1), (1, 0), (0, -1), (-1, 0))[action]
        wind = (0, 0, 0, 1, 1, 1, 2, 2, 1, 0)[place[0]]
        if wind:
            wind += chance.choose((1 / 3, 1 / 3, 1 / 3)) - 1
        return (min(max(place[0] + across, 0), 9), min(max(place[1] + up + wind, 0), 6)), 1


@dataclass(frozen=True)
class Pig(EpisodicModel):
    """The dice game, played alone: reach 40 in few turns. A roll of 1 loses the turn's points."""

    actions = ("roll", "bank")

    def start(self):
        return 0, 0

    def is_terminal(self, state):
        return sum(state) >= 40

    def allowed(self, state):
        return True, state[1] > 0

    def step(self, state, action, chance):
        banked, at_risk = state
        if action == 1:
            return (banked + at_risk, 0), 0
        pips = 1 + chance.choose([1 / 6] * 6)
        return (banked, 0 if pips == 1 else at_risk + pips), int(at_risk == 0)

    def baselines(self):
        return {"bank at 10": lambda seen: seen[:, 1] >= 10}


@dataclass(frozen=True)
class Lock(Model):
    """Twelve right keys in a row pay 30. A wrong key starts again, and giving up pays a little."""

    actions = ("give up", "a", "b", "c")

    def start(self):
        return 0

    def step(self, right_keys, action, chance):
        if self.actions[action] != "bbacccabacba"[right_keys] or chance.flip(0.02):
            return 0, -0.2 * (action == 0)
        return (0, -30) if right_keys == 11 else (right_keys + 1, 0)

    def baselines(self):
        return {"give up": lambda seen: np.zeros(len(seen))}


@dataclass(frozen=True)
class Hill(Model):
    """A weak cart must swing to and fro to leave a valley. The top pays 50, and pushes cost."""

    actions = ("left", "coast", "right")

    def start(self):
        return 0, 0

    def step(self, state, action, chance):
        place, speed = state
        push = 0 if chance.flip(0.1) else action - 1
        speed += push - int(np.sign(place)) * (abs(place) // 16)
        speed -= int(np.sign(speed)) * chance.flip(abs(speed) / 40)
        speed = min(max(speed, -16), 16)
        if place + speed >= 70:
            return (0, 0), -50
        return (max(place + speed, -80), speed), 0.1 * (action != 1)

    def baselines(self):
        return {"coast": lambda seen: np.ones(len(seen))}


@dataclass(frozen=True)
class Fishery(Model):
    """A small stock grows slowly. Only after years without a catch does it yield the most."""

    actions = ("rest", "one boat", "three boats")

    def start(self):
        return 5

    def step(self, stock, action, chance):
        boats = (0, 1, 3)[action]
        catch = min(boats, stock - 1)
        stock -= catch
        growth = 0.15 + 2.5 * (stock / 80) ** 2 * (1 - stock / 80) * 4
        stock += int(growth) + chance.flip(growth % 1)
        return min(stock, 80), 0.05 * boats - catch

    def baselines(self):
        return {"keep 10": lambda seen: 1 * (seen[:, 0] > 10)}


@dataclass(frozen=True)
class Battery(Model):
    """Buy and sell power at a price that wanders. A fifth of what is stored is lost on selling."""

    actions = ("buy", "keep", "sell")

    def start(self):
        return 0, 5

    def allowed(self, state):
        return state[0] < 12, True, state[0] > 0

    def step(self, state, action, chance):
        charge, price = state
        cost = (price, 0, -0.8 * price)[action]
        price += chance.choose((0.15, 0.2, 0.3, 0.2, 0.15)) - 2
        return (charge + 1 - action, min(max(price, 1), 12)), cost

    def baselines(self):
        return {"buy below 6": lambda seen: np.where(seen[:, 1] < 6, 0, 2)}


@dataclass(frozen=True)
class Crossing(Model):
    """Which of two roads has the green light. While the light changes, no car passes."""

    actions = ("keep", "change")

    def start(self):
        return 0, 0, 0

    def step(self, state, action, chance):
        *queues, green = state
        cost = sum(queues)
        if action == 0:
            queues[green] = max(queues[green] - 1, 0)
        for road, rate in enumerate((0.45, 0.25)):
            queues[road] = min(queues[road] + chance.flip(rate), 25)
        return (*queues, green ^ action), cost

    def baselines(self):
        def for_a_longer_queue(seen):
            return (seen[:, 0] - seen[:, 1]) * (2 * seen[:, 2] - 1) > 1

        return {"change for a queue longer by 2": for_a_longer_queue}


HELD_OUT = {
    "parking": Parking(),
    "windy": Windy(),
    "pig": Pig(),
    "lock": Lock(),
    "hill": Hill(),
    "fishery": Fishery(),
    "battery": Battery(),
    "crossing": Crossing(),
}
