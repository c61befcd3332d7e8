import dataclasses
import math
import random
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import assert_mean, limit_from_start

import aoi_gym
from aoi_gym import InputError, Model, TooLargeError, build_mdp, evaluate, regret, solve
from aoi_gym.envs import DictObservation, DiscreteObservation, RecordRegret, ScaledObservation
from aoi_gym.errors import AoIWarning
from aoi_gym.exact.problems import view_of
from aoi_gym.mdp import enumeration
from aoi_gym.mdp.direct_batch import DirectBatch
from aoi_gym.mdp.solvers import optimum


@dataclass(frozen=True)
class Machine(Model):
    wear: float = 0.2
    actions = ("run", "repair")

    def start(self):
        return (0,)

    def step(self, state, action, chance):
        (level,) = state
        if action == 1:
            return (0,), 6.0
        return (min(level + chance.flip(self.wear), 9),), level


@dataclass
class Tables(Model):
    """Any MDP. Its fields are arrays, so it is not hashable."""

    moves: np.ndarray
    costs: np.ndarray
    masks: np.ndarray

    @property
    def actions(self):
        return "abcd"[: self.masks.shape[1]].replace("", " ").split()

    def start(self):
        return 0

    def allowed(self, state):
        return self.masks[state]

    def step(self, state, action, chance):
        after = chance.choose(self.moves[state, action])
        return after, self.costs[state, action] + (2 if chance.flip(0.2) else -0.5)


@st.composite
def random_models(draw):
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, actions, period = (
        draw(st.integers(1, 12)),
        draw(st.integers(2, 4)),
        draw(st.integers(1, 3)),
    )
    size *= period
    phase = np.arange(size) % period
    moves = generator.random((size, actions, size)) ** 4
    moves *= (phase[:, None, None] + 1) % period == phase
    # Few outcomes make traps and several recurrent classes.
    moves *= moves >= np.sort(moves)[..., -min(draw(st.sampled_from([1, 2, 5])), size), None]
    masks = generator.random((size, actions)) < draw(st.sampled_from([0.3, 0.8, 1]))
    masks[np.arange(size), generator.integers(actions, size=size)] = True
    costs = generator.normal(2, 3, (size, actions))
    return Tables(moves / moves.sum(axis=2, keepdims=True), costs, masks)


def best_by_linear_program(model):
    """The greatest gain g of the start such that g ≤ P g and g + h ≤ c + P h for every action."""
    states, actions = np.nonzero(model.masks)
    own = np.eye(len(model.masks))[states]
    change = own - model.moves[states, actions]
    rows = np.block([[change, 0 * own], [own, change]])
    limits = np.append(0 * states, model.costs[states, actions])
    return -linprog(-np.eye(rows.shape[1])[0], rows, limits, bounds=(None, None)).fun


@given(random_models())
def test_the_optimum_is_the_linear_programs(model):
    best, found = best_by_linear_program(model), solve(model)
    assert found.average_cost == pytest.approx(best, abs=1e-6)
    assert found.lower_bound - 1e-8 <= best <= found.upper_bound + 1e-8
    assert evaluate(model, found.policy).gap == 0


@given(random_models(), st.booleans())
def test_any_policy_matches_dense_algebra(model, deterministic):
    generator, rows = np.random.default_rng(0), np.arange(len(model.masks))
    chances = generator.dirichlet(np.ones(model.masks.shape[1]), len(rows))
    answers = chances.argmax(axis=1) if deterministic else chances
    taken = np.eye(chances.shape[1])[answers] if deterministic else chances.copy()
    taken[rows, model.masks.argmax(axis=1)] += (taken * ~model.masks).sum(axis=1)
    taken *= model.masks
    shares = limit_from_start(np.einsum("sa,sat->st", taken, model.moves))
    result = evaluate(model, lambda seen: answers[seen[:, 0].astype(int)])
    assert result.exact
    assert result.average_cost == pytest.approx(
        shares @ (taken * model.costs).sum(axis=1), abs=1e-7
    )
    if view_of(model)._solved.optimum.one_gain:
        met = np.flatnonzero(shares > 1e-12)
        lost = shares[met] @ regret(model, met[:, None], answers[met])
        assert lost == pytest.approx(result.average_cost - result.optimum, abs=1e-5)


@given(random_models())
def test_the_table_and_step_give_one_trajectory(model):
    view, generator = view_of(model), np.random.default_rng(0)
    keys = generator.integers(2**64, size=8, dtype=np.uint64)
    batches = view.batch(keys.copy()), DirectBatch(view.checked, keys.copy())
    for _ in range(10):
        actions = generator.integers(len(model.actions), size=8)
        np.testing.assert_equal(*(batch.step(actions) for batch in batches))
        np.testing.assert_equal(*(batch.step_to_choice(actions - 1, 5) for batch in batches))


@pytest.mark.parametrize("wear", [0.2, 1, 1e-6])
def test_the_machine_has_its_closed_form(wear):
    # It runs for 1/wear steps at each level below the threshold, and is then repaired.
    best = min((6 + sum(range(limit)) / wear) / (1 + limit / wear) for limit in range(1, 10))
    found = solve(Machine(wear))
    assert found.average_cost == pytest.approx(best, rel=1e-6)
    assert (found.average_age, found.request_rate, found.thresholds) == (None, None, {})
    assert evaluate(Machine(wear), found.policy).score is None


class Fork(Model):
    actions = ("safe", "gamble")

    def start(self):
        return 0

    def step(self, state, action, chance):
        if state:
            return state, [0, 3, 1, 7][state]
        return (2 + chance.flip(0.5) if action else 1), 0


def test_where_the_best_cost_depends_on_the_start(monkeypatch):
    assert solve(Fork()).average_cost == pytest.approx(3)
    assert evaluate(Fork(), lambda seen: np.full(len(seen), 0.5)).average_cost == pytest.approx(3.5)
    assert regret(Fork(), [[0], [0]], [0, 1]).tolist() == [0, math.inf]
    with pytest.raises(aoi_gym.ConvergenceError, match="depend on the start"):
        solve(Fork(), "rvi", max_iterations=3000)
    monkeypatch.setattr(optimum, "MAX_FACTORED_STATES", 1)
    with pytest.raises(aoi_gym.ConvergenceError):
        solve(Fork(), max_iterations=3000)


def test_a_hidden_state_makes_the_optimum_a_lower_bound():
    class Blurred(Machine):
        def observe(self, state):
            return (state[0] // 3,)

    with pytest.warns(AoIWarning, match="lower bound"):
        found = solve(Blurred())
    assert (found.exact, found.policy) == (False, None)
    with pytest.warns(AoIWarning, match="share an observation"):
        result = evaluate(Blurred(), lambda seen: seen[:, 0] >= 1)
    assert (result.average_cost, result.optimum_exact) == (pytest.approx(21 / 16), False)
    with pytest.raises(InputError, match="tell all states apart"):
        regret(Blurred(), [[0]], [0])


def test_a_model_is_listed_once_and_again_when_it_changes():
    calls = []

    class Counted(Model):
        actions, price = ("only",), 1

        def start(self):
            return 0

        def step(self, state, action, chance):
            calls.append(state)
            return 0, self.price

    model = Counted()
    solve(model)
    before = len(calls)
    build_mdp(Counted()), gym.make_vec("AoI/Model-v0", 2, model=model), solve(Counted())
    assert len(calls) == before
    model.price = 2
    assert (solve(model).average_cost, solve(Counted()).average_cost) == (2, 1)


def test_rewards_are_the_costs_that_occurred_and_every_wrapper_fits():
    masks = np.array([[0, 1, 1], [1, 1, 0]], bool)
    model = Tables(np.full((2, 3, 2), 0.5), np.array([[9, 1, 4], [0, 0, 9]]), masks)
    env = RecordRegret(gym.make("AoI/Model-v0", model=model))
    seen = set()
    for seed in range(30):
        _, info = env.reset(seed=seed)
        assert info["action_mask"].tolist() == env.unwrapped.action_masks().tolist() == [0, 1, 1]
        _, reward, _, _, info = env.step(0)
        assert (info["action_masked"], info["regret"]) == (True, 0)
        seen.add(reward)
    assert seen == {-3, -0.5}
    env.reset()
    assert env.step(2)[4]["regret"] == pytest.approx(3)
    for wrap in ScaledObservation, DiscreteObservation, DictObservation:
        wrapped = wrap(gym.make("AoI/Model-v0", model=model))
        assert wrapped.reset(options={"state": 1})[0] in wrapped.observation_space
    strict = gym.make_vec("AoI/Model-v0", 2, model=model, strict=True)
    strict.reset(options=[None, {"state": 1}])
    with pytest.raises(InputError, match=r"2 \(c\) is masked"):
        strict.step([2, 2])
    with pytest.raises(InputError, match=r"3: give 0 \(a\), 1 \(b\) or 2 \(c\)"):
        strict.step([1, 3])
    with pytest.raises(InputError, match="7 cannot be reached"):
        env.reset(options={"state": 7})


class Queue(NamedTuple):
    phase: int
    backlog: int


class Endless(Model):
    actions = ("wait", "serve")

    def start(self):
        return Queue(0, 0)

    def step(self, state, action, chance):
        backlog = max(state.backlog + chance.flip(0.3) - (action and chance.flip(0.6)), 0)
        return Queue(1 - state.phase, backlog), backlog


def test_states_without_end_are_refused_and_still_simulated(monkeypatch):
    monkeypatch.setattr(enumeration, "MAX_STATES", 5000)
    with pytest.raises(TooLargeError, match=r"Queue\(.*action.*5,000 states, and backlog .* clip"):
        solve(Endless())
    with pytest.warns(AoIWarning, match="no gap or score|simulated"):
        result = evaluate(Endless(), lambda seen: np.ones(len(seen)), steps=60_000)
    assert (result.exact, result.gap, result.score, result.optimum) == (False, None, None, None)
    # A walk that rises with 0.3 · 0.4 and falls with 0.7 · 0.6 has a geometric law.
    assert abs(result.average_cost - 0.12 / 0.3) < 4 * result.standard_error < 0.06
    envs = gym.make_vec("AoI/Model-v0", 200, model=Endless())
    envs.reset(seed=0)
    assert_mean([envs.step(np.zeros(200, int))[0][:, 1] for _ in range(20)][-1], 6)


def test_a_long_listing_shows_its_progress(capsys):
    class Ring(Fork):
        def step(self, state, action, chance):
            return (2 * state + action) % 70_001, 0

    assert len(build_mdp(Ring()).states) == 70_001
    out, err = capsys.readouterr()
    assert (out, "listing the states of Ring" in err) == ("", True)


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


@pytest.mark.parametrize("risk", [1e-4, 1e-7])
def test_a_simulation_that_may_miss_a_trap_says_so(risk):
    class Trap(Fork):
        def step(self, state, action, chance):
            return (1, 10) if state or (action and chance.flip(risk)) else (0, 1 - action)

    with pytest.warns(AoIWarning, match="cannot be trusted"):
        evaluate(Trap(), lambda seen: np.ones(len(seen)), method="simulate", steps=20_000)
