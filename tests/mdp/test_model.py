import math
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from support import Machine, assert_mean, limit_from_start

import aoi_gym
from aoi_gym import InputError, Model, TooLargeError, build_mdp, evaluate, regret, solve
from aoi_gym.envs import DictObservation, DiscreteObservation, RecordRegret, ScaledObservation
from aoi_gym.errors import AoIWarning
from aoi_gym.exact.problems import solver_of, view_of
from aoi_gym.mdp.definition import enumeration
from aoi_gym.mdp.playing.direct_batch import DirectBatch
from aoi_gym.mdp.solvers import policy_iteration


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


pytestmark = pytest.mark.filterwarnings("ignore:.*absorbing state")


@pytest.mark.slow
@given(random_models())
def test_the_optimum_is_the_linear_programs(model):
    best, found = best_by_linear_program(model), solve(model)
    assert found.average_cost == pytest.approx(best, abs=1e-6)
    assert found.lower_bound - 1e-8 <= best <= found.upper_bound + 1e-8
    assert evaluate(model, found.policy).gap == 0


@pytest.mark.slow
@given(random_models(), st.booleans())
def test_any_policy_matches_dense_algebra(model, deterministic):
    generator, rows = np.random.default_rng(0), np.arange(len(model.masks))
    probabilities = generator.dirichlet(np.ones(model.masks.shape[1]), len(rows))
    answers = probabilities.argmax(axis=1) if deterministic else probabilities
    taken = np.eye(probabilities.shape[1])[answers] if deterministic else probabilities.copy()
    taken[rows, model.masks.argmax(axis=1)] += (taken * ~model.masks).sum(axis=1)
    taken *= model.masks
    shares = limit_from_start(np.einsum("sa,sat->st", taken, model.moves))
    result = evaluate(model, lambda seen: answers[seen[:, 0].astype(int)])
    assert result.exact
    assert result.average_cost == pytest.approx(
        shares @ (taken * model.costs).sum(axis=1), abs=1e-7
    )
    if solver_of(model).by_state().one_gain:
        met = np.flatnonzero(shares > 1e-12)
        lost = shares[met] @ regret(model, met[:, None], answers[met])
        assert lost == pytest.approx(result.average_cost - result.optimum, abs=1e-5)


@pytest.mark.slow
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
    assert evaluate(Machine(wear), found.policy).score == 1


def test_a_model_without_baselines_has_no_score():
    class Unscored(Machine):
        baselines = Model.baselines

    assert evaluate(Unscored(), solve(Unscored()).policy).score is None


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
    monkeypatch.setattr(policy_iteration, "MAX_WORK", 1)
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


@pytest.mark.slow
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


def test_a_long_enumeration_shows_its_progress(capsys):
    class Ring(Fork):
        def step(self, state, action, chance):
            return (2 * state + action) % 70_001, 0

    assert len(build_mdp(Ring()).states) == 70_001
    out, err = capsys.readouterr()
    assert (out, "enumerating the states of Ring" in err) == ("", True)


@pytest.mark.parametrize("risk", [1e-4, 1e-7])
def test_a_simulation_that_may_miss_a_trap_says_so(risk):
    class Trap(Fork):
        def step(self, state, action, chance):
            return (1, 10) if state or (action and chance.flip(risk)) else (0, 1 - action)

    with pytest.warns(AoIWarning, match="cannot be trusted"):
        evaluate(Trap(), lambda seen: np.ones(len(seen)), method="simulate", steps=20_000)
