import json

import gymnasium as gym
import pytest

from aoi_gym import InputError, solve
from aoi_gym.exact.problems import problem_from_dict
from aoi_gym.mdp.model_data import model_named

STORED = """
import dataclasses, enum, numpy as np, aoi_gym
Mode = enum.Enum("Mode", "GOOD BAD")

class Base(aoi_gym.Model):
    actions = ("only",)
    def start(self): return 0
    def step(self, state, action, chance): return 0, self.cost()

@dataclasses.dataclass
class Typed(Base):
    array: np.ndarray = dataclasses.field(default_factory=lambda: np.ones(2))
    listed: list = dataclasses.field(default_factory=list)
    mode: Mode = Mode.GOOD
    def cost(self): return (2 * self.array)[0] + sum(self.listed + [self.mode.value])

class Derived(Base):
    def __init__(self, percent=50, scale=1):
        self.percent, self.factors = percent / 100, {1: [scale]}
    def cost(self): return self.percent * self.factors[1][0]
"""


def test_a_stored_model_comes_back_as_it_was(tmp_path):
    (tmp_path / "stored.py").write_text(STORED)
    typed = model_named(
        f"{tmp_path}/stored.py:Typed", {"array": (3, 4), "listed": [5], "mode": "BAD"}
    )
    derived = model_named(f"{tmp_path}/stored.py:Derived", {"percent": 25, "scale": 8})
    for model, cost in (typed, 13), (derived, 2):
        data = json.loads(json.dumps(solve(model).as_dict()["system"]))
        assert solve(problem_from_dict(data)).average_cost == solve(model).average_cost == cost
    with pytest.raises(InputError, match="does not keep its arguments"):
        gym.make("AoI/Model-v0", model=derived, scale=2)
    with pytest.raises(InputError, match="one of GOOD, BAD"):
        gym.make("AoI/Model-v0", model=typed, mode="UGLY")
