"""The problems on which the built-in agents are tuned, with seeds from 100 up.

Most lie near a scenario of the suite. The last few add shapes that the suite lacks.
"""

from dataclasses import dataclass

import gymnasium as gym
from textbook_problems import TEXTBOOK

from aoi_gym import EpisodicModel, Model, System, from_gymnasium, models


@dataclass(frozen=True)
class TwoAges(Model):
    """Poll one of two sources, whose costs grow with their ages at very different rates."""

    actions = ("first", "second")

    def start(self):
        return 1, 1

    def step(self, ages, action, chance):
        cost = 1.5 * ages[0] ** 2 + 2.8 ** ages[1]
        ages = [min(age + 1, 22) for age in ages]
        if chance.flip((0.6, 0.8)[action]):
            ages[action] = 1
        return tuple(ages), cost

    def baselines(self):
        return {"oldest first": lambda ages: ages[:, 1] >= ages[:, 0]}


@dataclass(frozen=True)
class Breakdown(Model):
    """A rare failure costs 300 times as much as a service. Clipped rewards would hide it."""

    actions = ("run", "service")

    def start(self):
        return 0

    def step(self, days, action, chance):
        if action == 1:
            return 0, 1.0
        if chance.flip(2e-7 * days**3):
            return 0, 300.0
        return min(days + 1, 100), 0.0

    def baselines(self):
        return {"every 6 days": lambda days: days[:, 0] >= 5}


@dataclass(frozen=True)
class SendFirst(Model):
    """The wait is action 1, and all costs are tiny."""

    actions = ("send", "idle")

    def start(self):
        return 1

    def step(self, age, action, chance):
        cost = 0.001 * (age + 60 * (action == 0))
        return 1 if action == 0 and chance.flip(0.7) else min(age + 1, 120), cost

    def baselines(self):
        return {"at age 5": lambda ages: ages[:, 0] < 5}


@dataclass(frozen=True)
class Maze(EpisodicModel):
    """A slippery way round two walls. Neighbouring places need opposite moves."""

    actions = ("up", "right", "down", "left")
    time_limit = 300

    def start(self):
        return 0, 0

    def is_terminal(self, place):
        return place == (8, 8)

    def step(self, place, action, chance):
        if chance.flip(0.2):
            action = chance.choose([0.25] * 4)
        across, up = ((0, 1), (1, 0), (0, -1), (-1, 0))[action]
        column, row = min(max(place[0] + across, 0), 8), min(max(place[1] + up, 0), 8)
        is_wall = (column == 2 and row < 7) or (column == 6 and row > 1)
        return place if is_wall else (column, row), 1


LAKE = ["SFFFFFF", "FFHFFFF", "FFFFFHF", "FHFFFFF", "FFFHFFH", "FFFFFFF", "HFFFHFG"]

TUNING = {
    "one-slow": System(0.9, 0.11, 1, 100),
    "one-close": System(0.45, 0.2, 1, 50),
    "two-slow": System(0.45, 0.21, 2, 50),
    "two-even": System(0.45, 0.4, 2, 50),
    "bursty": System(None, None, 2, 60, [0, 1], [0.82, *[0] * 9, 0.18]),
    "quadratic": System(0.45, 0.42, 2, 50, penalty="quadratic"),
    "priced": System(0.45, 0.4, 2, 50, request_cost=4),
    "local-even": System(0.42, 0.4, 2, 50, information="local"),
    "local-quick": System(0.65, 0.5, 2, 50, information="local"),
    "fading": models.Fading(gamma=0.65),
    "replacing": models.Replacing(gamma=0.42),
    "timeout": models.Timeout(loss=0.12),
    "harvesting": models.Harvesting(harvest=0.11),
    "scheduling": models.Scheduling((0.85, 0.6, 0.2), (4, 1.2, 1)),
    "estimation": models.Estimation(1.8, 0.78, 25),
    "retry": models.Estimation(1, 0.55, 170),
    "mismatch": models.Mismatch(0.22, 0.75, 110, 600),
    "access": models.AccessControl(12),
    "lost-sales": models.LostSales(2, 4.5),
    "riverswim": models.RiverSwim(7),
    "two-ages": TwoAges(),
    "breakdown": Breakdown(),
    "send-first": SendFirst(),
    "slow-link": System(0.45, 0.03, 1, 300),
    "very-slow": System(0.45, 0.021, 2, 420),
    "long-river": models.RiverSwim(25),
    **TEXTBOOK,
    "lake": from_gymnasium(gym.make("FrozenLake8x8-v1", desc=LAKE, max_episode_steps=150)),
    "taxi": from_gymnasium(gym.make("Taxi-v4", is_rainy=True, rainy_probability=0.7)),
    "dry-cliff": from_gymnasium(gym.make("CliffWalking-v1")),
    "gambler": models.Gambler(heads=0.35, goal=60),
    "maze": Maze(),
}
