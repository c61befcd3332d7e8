"""Each mistake in a user's model gets an error that says where it is, and what to change."""

import dataclasses
import math
import random

import gymnasium as gym
import numpy as np
import pytest
from support import Machine

from aoi_gym import InputError, TooLargeError, solve
from aoi_gym.mdp.definition import enumeration

GENERATOR = np.random.default_rng(0)


def draws_for_ever(chance, probability):
    while not chance.flip(probability):
        pass
    return (0,), 0


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        (lambda chance: ((chance.flip(-0.1),), 0), "given -0.1: give a probability"),
        (lambda chance: ((chance.flip(math.nan),), 0), "given nan"),
        (lambda chance: ((chance.choose([1.2, -0.2]),), 0), "negative probability"),
        (lambda chance: ((chance.choose([0.5, 0.4]),), 0), "sum to 0.9: make"),
        (lambda chance: ((0,), math.nan), "NaN.*finite number"),
        (lambda chance: ((0,), None), "cost is None"),
        (lambda chance: (0,), "return the next state and the cost"),
        (lambda chance: ([0], 0), "unhashable: use tuples"),
        (lambda chance: ((-1,), 0), "no action is allowed"),
        (lambda chance: ((0, 0), 0), "length 2.*pad it"),
        (lambda chance: (("worn",), 0), "define observe"),
        (lambda chance: ((int(random.random() < 1e-9),), 0), "did not come from chance"),
        (lambda chance: ((0,), np.random.default_rng().random()), "did not come from chance"),
        (lambda chance: draws_for_ever(chance, 0.5), "without end.*bound the loop"),
        (lambda chance: draws_for_ever(chance, 0), "without end.*bound the loop"),
        (lambda chance: ((0,), sum(chance.flip(0.5) for _ in range(40))), "fewer draws"),
    ],
)
def test_a_mistake_is_named_with_its_state_and_action(mistake, named, monkeypatch):
    class Faulty(Machine):
        def allowed(self, state):
            return (state != (-1,),) * 2

        def step(self, state, action, chance):
            wrong = (state, action) == ((7,), 1)
            return mistake(chance) if wrong else super().step(state, action, chance)

    monkeypatch.setattr(enumeration, "MAX_STEP_OUTCOMES", 5000)
    with pytest.raises(InputError, match=rf"state \(7,\), action 1 \('repair'\).*{named}"):
        solve(Faulty())


def test_a_generator_of_the_users_own_is_found_however_seldom_it_matters():
    class Faulty(Machine):
        def step(self, state, action, chance):
            return (int(GENERATOR.random() < 1e-9),), 0

    with pytest.raises(InputError, match="did not come from chance"):
        gym.make("AoI/Model-v0", model=Faulty())


@pytest.mark.parametrize("frozen", [False, True])
def test_a_mutated_state_is_named(frozen):
    kind = dataclasses.make_dataclass("Level", ["level"], unsafe_hash=not frozen, frozen=frozen)

    class Faulty(Machine):
        def start(self):
            return kind(0)

        def observe(self, state):
            return (state.level,)

        def step(self, state, action, chance):
            state.level = 1
            return state, 0

    with pytest.raises(InputError, match=r"Level\(level=0\), action 0.*mutates.*return a new one"):
        solve(Faulty())


@pytest.mark.slow
def test_a_state_that_keeps_its_history_is_refused_before_it_fills_the_memory():
    class Faulty(Machine):
        def observe(self, state):
            return (0,)

        def step(self, state, action, chance):
            return (*state, 0), 0

    with pytest.raises(TooLargeError, match="characters in a state"):
        solve(Faulty())


def test_an_error_of_the_users_own_says_where():
    class Faulty(Machine):
        def step(self, state, action, chance):
            return (state[0] + 1,), 1 / (3 - state[0])

    with pytest.raises(ZeroDivisionError) as caught:
        solve(Faulty())
    assert "state (3,), action 0" in caught.value.__notes__[0]
    with pytest.raises(InputError, match="call the class"):
        solve(Machine)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: random.randrange(1000),
        lambda: int(np.random.default_rng().integers(2)),
        lambda: int(GENERATOR.random() < 1e-9),
    ],
)
def test_a_random_start_is_refused(draw):
    class Faulty(Machine):
        def start(self):
            return (draw(),)

        def step(self, state, action, chance):
            return state, 0

    for call in solve, lambda model: gym.make("AoI/Model-v0", model=model):
        with pytest.raises(InputError, match=r"start must not be random.*fixed state"):
            call(Faulty())
