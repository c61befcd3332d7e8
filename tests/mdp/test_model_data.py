import json
import sys

import gymnasium as gym
import pytest

from aoi_gym import InputError, solve
from aoi_gym.loading import load_named
from aoi_gym.mdp.definition.model_data import incomplete_values, model_named
from aoi_gym.stored_problems import problem_from_dict, problem_to_dict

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

@dataclasses.dataclass(frozen=True, slots=True)
class Uncompared(Base):
    price: float = dataclasses.field(default=1, compare=False)
    label: str = "plain"
    def cost(self): return self.price + len(self.label)

@dataclasses.dataclass
class Rescaled(Base):
    price: float = 1
    def __post_init__(self): self.price *= 10
    def cost(self): return self.price

@dataclasses.dataclass
class Doubled(Base):
    price: float = 1
    def __post_init__(self): self.total = 2 * self.price
    def cost(self): return self.total

@dataclasses.dataclass
class Shaped(Base):
    shape: object = abs
    delay: aoi_gym.Delay = aoi_gym.Delay.geometric(0.5)
    def cost(self): return self.shape(-self.delay.mean)

class Optional(Base):
    def __init__(self, taxed=True):
        if taxed:
            self.tax = 3
    def cost(self): return getattr(self, "tax", 0)

@dataclasses.dataclass(frozen=True)
class Harvesting(aoi_gym.models.Harvesting):
    tariff: float = 1

@dataclasses.dataclass(frozen=True)
class Aged(aoi_gym.models.AgeModel):
    age_cap: int = 5
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "stored.py").write_text(STORED)
    return tmp_path / "stored.py"


def stored_form(model):
    return json.loads(json.dumps(problem_to_dict(model)))


@pytest.mark.parametrize(
    ("name", "fields", "cost"),
    [
        ("Typed", {"array": (3, 4), "listed": [5], "mode": "BAD"}, 13),
        ("Derived", {"percent": 25, "scale": 8}, 2),
        ("Uncompared", {"price": 7, "label": "not stored"}, 17),
        ("Rescaled", {"price": 2}, 20),
        ("Shaped", {}, 2),
    ],
)
@pytest.mark.parametrize("edit", ["", "# A comment."])
def test_a_stored_model_comes_back_as_it_was(file, name, fields, cost, edit):
    model = model_named(f"{file}:{name}", fields)
    solution = solve(model)
    data = json.loads(json.dumps(solution.as_dict()["system"]))
    file.write_text(STORED + edit)
    assert solve(problem_from_dict(data)).average_cost == solution.average_cost == cost


def test_the_stored_form_is_as_released(file):
    data = stored_form(model_named(f"{file}:Typed", {"array": (3, float("inf")), "listed": [(5,)]}))
    assert len(data.pop("source")) == 12
    assert data == {
        "model": f"{file}:Typed",
        "fields": {
            "array": {"array": {"list": [3.0, {"float": "inf"}]}, "dtype": "float64"},
            "listed": {"list": [[5]]},
            "mode": {"enum": "GOOD"},
        },
    }
    assert stored_form(model_named(f"{file}:Doubled", {}))["attributes"] == {"total": 2}


def test_an_edited_dataclass_computes_its_attributes_anew(file):
    data = stored_form(model_named(f"{file}:Doubled", {"price": 5}))
    file.write_text(STORED.replace("2 * self.price", "3 * self.price"))
    assert problem_from_dict(data).cost() == 15


@pytest.mark.parametrize("edit", ["", "# A comment."])
def test_a_value_that_a_file_cannot_hold_is_not_replaced_by_the_default(file, edit):
    data = stored_form(load_named(f"{file}:Shaped")(shape=round))
    assert incomplete_values(data) == ["shape"]
    file.write_text(STORED + edit)
    with pytest.raises(InputError, match="shape was <built-in function round>, which a file"):
        problem_from_dict(data)


def test_an_attribute_that_the_stored_model_lacked_is_not_added(file):
    with pytest.raises(InputError, match="Optional sets tax"):
        problem_from_dict(stored_form(model_named(f"{file}:Optional", {"taxed": False})))


@pytest.mark.parametrize("name", ["Harvesting", "Aged"])
def test_a_subclass_of_our_classes_is_a_users_model(file, name):
    model = model_named(f"{file}:{name}", {"age_cap": 7})
    data = stored_form(model)
    assert data["model"] == f"{file}:{name}"
    assert data["source"]
    assert problem_from_dict(data) == model


@pytest.mark.parametrize(
    "array", [{"array": [1], "dtype": "O"}, {"array": [1], "dtype": "?!"}, {"float": "x"}, {}]
)
def test_a_damaged_value_is_named(file, array):
    data = {"model": f"{file}:Typed", "fields": {"array": array}, "source": None}
    with pytest.raises(InputError, match="The model's array"):
        problem_from_dict(data)


def test_a_field_that_cannot_be_changed_is_named(file):
    with pytest.raises(InputError, match="does not keep its arguments"):
        gym.make("AoI/Model-v0", model=model_named(f"{file}:Derived", {}), scale=2)
    with pytest.raises(InputError, match="one of GOOD, BAD"):
        gym.make("AoI/Model-v0", model=model_named(f"{file}:Typed", {}), mode="UGLY")
