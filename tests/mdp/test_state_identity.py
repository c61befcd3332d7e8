"""Which models count as the same, and which states."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import pytest
from hard_models import Broken, Priced, TwoKinds, Working
from support import Machine

from aoi_gym import AoIWarning, InputError, Model, build_mdp, evaluate, models, regret, solve
from aoi_gym.exact.problems import view_of


class OneState(Model):
    actions = ("only",)
    price = 1

    def start(self):
        return 0

    def step(self, state, action, chance):
        return 0, self.price + surcharge()


def surcharge():
    return 0


def test_models_that_compare_equal_are_solved_apart():
    assert Priced(1) == Priced(2)
    assert [solve(Priced(price)).average_cost for price in (1, 2, 3)] == [1, 2, 3]


def test_any_change_to_a_model_is_seen_by_the_next_call(monkeypatch):
    model = OneState()
    assert solve(model).average_cost == 1
    monkeypatch.setattr(OneState, "price", 2)
    assert solve(model).average_cost == 2
    monkeypatch.setitem(globals(), "surcharge", lambda: 10)
    assert evaluate(model, lambda observations: observations[:, 0]).average_cost == 12
    model.price = 3
    assert build_mdp(model).costs.tolist() == [[13]]
    envs = gym.make_vec("AoI/Model-v0", 2, model=model)
    envs.reset(seed=0)
    assert envs.step([0, 0])[1].tolist() == [-13, -13]


def test_a_cache_key_keeps_the_states_between_calls():
    calls = []

    class Keyed(OneState):
        def cache_key(self):
            return self.price

        def step(self, state, action, chance):
            calls.append(state)
            return super().step(state, action, chance)

    model = Keyed()
    solve(model)
    calls.clear()
    build_mdp(Keyed()), gym.make_vec("AoI/Model-v0", 2, model=model), solve(Keyed())
    assert calls == []
    model.price = 2
    assert (solve(model).average_cost, solve(Keyed()).average_cost) == (2, 1)
    model.price = [2]
    with pytest.raises(InputError, match=r"cache_key returned \[2\], which is unhashable"):
        solve(model)


def test_a_built_in_model_is_cached_and_its_subclass_is_not():
    class Mine(models.TwoWay):
        pass

    assert view_of(models.TwoWay()) is view_of(models.TwoWay())
    assert view_of(Mine()) is not view_of(Mine())


def test_attributes_that_are_not_fields_tell_models_apart():
    class Priced(Machine):
        def __init__(self, price):
            object.__setattr__(self, "price", price)

        def step(self, state, action, chance):
            return state, self.price

    class Slotted(Priced):
        __slots__ = ("price",)

    for kind in Priced, Slotted:
        assert [solve(kind(price)).average_cost for price in (1, 2)] == [1, 2]


def test_equal_tuples_of_two_types_are_two_states():
    assert solve(TwoKinds()).average_cost == pytest.approx(2.6)
    envs = gym.make_vec("AoI/Model-v0", 2, model=TwoKinds())
    observations, _ = envs.reset(options=[{"state": Broken(0)}, {"state": Working(0)}])
    assert observations[:, 0].tolist() == [1, 0]
    assert envs.step([0, 0])[1].tolist() == [-9, -1]


@dataclass(frozen=True)
class Box:
    content: object


Good = enum.IntEnum("Good", "STATE")
Bad = enum.IntEnum("Bad", "STATE")


@pytest.mark.parametrize(
    ("working", "broken"),
    [
        ((0,), Broken(0)),
        ((Working(0), 5), (Broken(0), 5)),
        (((0,), 5), (Broken(0), 5)),
        (Box((Working(0),)), Box((Broken(0),))),
        (frozenset([Working(0)]), frozenset([Broken(0)])),
        (Good.STATE, Bad.STATE),
        ((Good.STATE,), (Bad.STATE,)),
    ],
    ids=str,
)
def test_types_tell_states_apart_at_any_depth(working, broken):
    class Nested(TwoKinds):
        def start(self):
            return working

        def observe(self, state):
            return (state is broken,)

        def step(self, state, action, chance):
            if state is broken:
                return working, 9
            return broken if chance.flip(0.25) else working, 1

    assert working == broken
    assert solve(Nested()).average_cost == pytest.approx(2.6)


def test_two_types_with_one_observation_give_a_bound_at_the_right_cost():
    class Unseen(TwoKinds):
        observe = Model.observe

    with pytest.warns(AoIWarning, match=r"Working\(days=0\) and Broken\(days=0\) share an obs"):
        assert solve(Unseen()).average_cost == pytest.approx(2.6)


@pytest.mark.filterwarnings("error")
def test_a_named_start_and_plain_tuples_that_act_alike_are_one_state():
    class Wear(NamedTuple):
        level: int

    class Mixed(Machine):
        def start(self):
            return Wear(0)

    assert build_mdp(Mixed()).states.tolist() == build_mdp(Machine()).states.tolist()
    assert solve(Mixed()).exact


def test_states_that_round_to_one_observation_are_explained():
    @dataclass(frozen=True)
    class Belief(Model):
        digits: int
        actions = ("wait", "look")

        def start(self):
            return 1.0

        def step(self, belief, action, chance):
            if action == 1:
                return 1.0, 0.6
            return round(0.5 + 0.6 * (belief - 0.5), self.digits), 1 - belief

    with pytest.warns(AoIWarning, match="because it is a float32.*round the value in step"):
        assert solve(Belief(12)).policy is None
    with pytest.raises(InputError, match="float32"):
        regret(Belief(12), [[1]], [0])
    assert solve(Belief(5)).policy is not None
