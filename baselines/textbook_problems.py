"""Six textbook problems. Random actions alone do not explore three of them well enough.

They are among the problems on which the built-in agents are tuned.
"""

from dataclasses import dataclass

import numpy as np

from aoi_gym import Model


@dataclass(frozen=True)
class Engine(Model):
    """When to replace a bus engine, whose upkeep grows with its mileage."""

    actions = ("keep", "replace")

    def start(self):
        return 0

    def step(self, mileage, action, chance):
        if action == 1:
            mileage = 0
        cost = 0.005 * mileage + 10 * action
        return min(mileage + chance.choose((0.35, 0.6, 0.05)), 89), cost

    def baselines(self):
        return {"replace at 80": lambda seen: seen[:, 0] >= 80}


@dataclass(frozen=True)
class ServiceRate(Model):
    """How fast to serve a queue, when speed costs more than in proportion."""

    actions = ("fast", "medium", "slow")

    def start(self):
        return 0

    def step(self, queue, action, chance):
        served = queue > 0 and chance.flip((0.8, 0.5, 0.2)[action])
        cost = queue + (24, 6, 0)[action]
        return min(queue - served + chance.flip(0.4), 60), cost

    def baselines(self):
        return {"medium when busy": lambda seen: np.where(seen[:, 0] > 0, 1, 2)}


@dataclass(frozen=True)
class Routing(Model):
    """Which of two queues, a quick and a slow one, a job joins."""

    actions = ("quick", "slow")

    def start(self):
        return 0, 0

    def step(self, queues, action, chance):
        lengths = list(queues)
        if chance.flip(0.55):
            lengths[action] = min(lengths[action] + 1, 40)
        for queue, rate in enumerate((0.55, 0.15)):
            lengths[queue] -= lengths[queue] > 0 and chance.flip(rate)
        return tuple(lengths), sum(queues)

    def baselines(self):
        return {"the shorter queue": lambda seen: seen[:, 1] < seen[:, 0]}


@dataclass(frozen=True)
class Backlog(Model):
    """A stock that may go below 0, with a fixed charge for each order."""

    actions = tuple(f"order {4 * lots}" for lots in range(7))

    def start(self):
        return 0

    def allowed(self, stock):
        return [stock + 4 * lots <= 40 for lots in range(7)]

    def step(self, stock, action, chance):
        stock = max(stock + 4 * action - chance.poisson(4, 15), -30)
        return stock, 40 * (action > 0) + max(stock, 0) + 9 * max(-stock, 0)

    def baselines(self):
        return {"order 8 below 4": lambda seen: 2 * (seen[:, 0] < 4)}


@dataclass(frozen=True)
class Forest(Model):
    """When to fell a forest that gains in value and may burn."""

    actions = ("fell", "grow")

    def start(self):
        return 0

    def step(self, years, action, chance):
        if action == 0:
            return 0, 500 - 20_000 / (1 + np.exp(5 - years / 3))
        return 0 if chance.flip(0.02) else min(years + 1, 50), 0.0

    def baselines(self):
        return {"fell at 10 years": lambda seen: seen[:, 0] < 10}


@dataclass(frozen=True)
class Cliff(Model):
    """A slippery walk along a cliff. The goal pays 10, and leads back to the start."""

    actions = ("up", "right", "down", "left")

    def start(self):
        return 0, 0

    def step(self, place, action, chance):
        if chance.flip(0.1):
            action = chance.choose([0.25] * 4)
        across, up = ((0, 1), (1, 0), (0, -1), (-1, 0))[action]
        column = min(max(place[0] + across, 0), 7)
        row = min(max(place[1] + up, 0), 3)
        if row == 0 and column > 0:
            return (0, 0), -10 if column == 7 else 20
        return (column, row), 0

    def baselines(self):
        def along_the_edge(seen):
            return np.select([seen[:, 1] == 0, seen[:, 0] == 7, seen[:, 1] > 1], [0, 2, 2], 1)

        return {"along the edge": along_the_edge}


TEXTBOOK = {
    "engine": Engine(),
    "service-rate": ServiceRate(),
    "routing": Routing(),
    "backlog": Backlog(),
    "forest": Forest(),
    "cliff": Cliff(),
}
