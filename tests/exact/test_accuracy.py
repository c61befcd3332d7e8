"""Each result is right to 1e-6 of its own size, or raises, and under 2% raise.

AOI_GYM_MODELS sets how many random models of each kind are drawn.
"""

import decimal
import os
from dataclasses import dataclass

import numpy as np
import pytest
from exact_fractions import gains_by_policy

from aoi_gym import ConvergenceError, Model, evaluate, solve
from aoi_gym.exact.problems import view_of
from aoi_gym.mdp.solvers import policy_iteration

MODELS = int(os.environ.get("AOI_GYM_MODELS", 60))
pytestmark = [pytest.mark.filterwarnings("ignore:.*absorbing state"), pytest.mark.slow]


def assert_right(model, optimum, policy, policy_cost):
    view = view_of(model)
    best = solve(view)
    assert best.average_cost == pytest.approx(float(optimum), rel=1e-6, abs=1e-300)
    assert best.lower_bound <= optimum <= best.upper_bound + 1e-300
    result = evaluate(view, lambda states: policy[states[:, 0].astype(int)], method="exact")
    assert result.average_cost == pytest.approx(float(policy_cost), rel=1e-6, abs=1e-300)
    if abs(optimum) > 1e-250:
        gap = float((policy_cost - optimum) / abs(optimum))
        assert result.gap == pytest.approx(gap, rel=1e-6, abs=1e-6)


def assert_few_raise(check, count):
    raised = []
    for seed in range(count):
        try:
            check(np.random.default_rng(seed))
        except ConvergenceError:
            raised.append(seed)
        except AssertionError as error:
            error.add_note(f"The seed was {seed}.")
            raise
    print(f"{len(raised)} of {count} raised: {raised}")
    assert len(raised) < 0.02 * count


@dataclass
class Tables(Model):
    moves: np.ndarray
    costs: np.ndarray

    @property
    def actions(self):
        return range(self.costs.shape[1])

    def start(self):
        return 0

    def step(self, state, action, chance):
        return chance.choose(self.moves[state][action].tolist()), self.costs[state, action]


def check_small_model(generator):
    size, actions = [(2, 3), (3, 2), (3, 3), (4, 2), (5, 2)][generator.integers(5)]
    shape = (size, actions, size)
    moves = 10 ** generator.uniform(-20, 0, shape)
    # Few outcomes make traps, periods and several closed classes.
    moves *= generator.random(shape) < generator.choice([0.2, 0.5, 1])
    np.put_along_axis(moves, generator.integers(size, size=(size, actions, 1)), 1, axis=2)
    if generator.random() < 0.3:
        moves[-2:] = np.eye(size)[-2:, None]
    moves /= moves.sum(axis=2, keepdims=True)
    signs = generator.choice([[1], [1, 1, 0], [1, -1], [-1]][generator.integers(4)], shape[:2])
    costs = signs * 10 ** generator.uniform(-10, 10, shape[:2])

    gains = gains_by_policy(moves.tolist(), costs.tolist())
    policy = generator.integers(actions, size=size)
    assert_right(Tables(moves, costs), min(gains.values()), policy, gains[tuple(policy)])


@pytest.mark.parametrize("first_digits", ["many", "a float's"])
def test_small_models_over_20_orders_of_magnitude_match_exact_fractions(first_digits, monkeypatch):
    if first_digits != "many":
        # So they are solved as a large model would be.
        monkeypatch.setattr(policy_iteration, "_TINY_STATES", 0)
    assert_few_raise(check_small_model, MODELS)


@dataclass
class BirthDeath(Model):
    """The cost rises with the state, so the best action is the one that goes down more often."""

    up: list
    down: list
    costs: list
    # By state and action: what the probability of going down is multiplied by.
    efforts: list
    actions: tuple

    def start(self):
        return 0

    def step(self, state, action, chance):
        up, down = self.up[state], self.down[state] * self.efforts[state][action]
        return state - 1 + chance.choose((down, 1 - up - down, up)), self.costs[state]

    def closed_form(self, policy):
        """By detailed balance, in decimals that cannot overflow."""
        number = decimal.Decimal
        weights = [number(1)]
        for state in range(1, len(self.up)):
            down = self.down[state] * self.efforts[state][policy[state]]
            weights.append(weights[-1] * number(self.up[state - 1]) / number(down))
        total = sum(weight * number(cost) for weight, cost in zip(weights, self.costs, strict=True))
        return total / sum(weights)


def check_birth_and_death(generator, size=None):
    size = size or int(np.exp(generator.uniform(np.log(20), np.log(2000))))
    actions = generator.integers(1, 3)
    # Stretches that drift up or down make regions with very rare crossings.
    ends = np.sort(generator.integers(size, size=generator.integers(4)))
    drifts = generator.uniform(-1.5, 1.5, 4)[np.searchsorted(ends, np.arange(size))]
    log_odds = drifts + generator.choice([0, 0.5]) * generator.normal(size=size)
    pace = 0.5 * 10 ** -generator.uniform(0, generator.choice([0, 3]), size)
    up = pace / (1 + np.exp(-log_odds))
    down = pace - up
    up[-1] = down[0] = 0
    places = np.arange(size) / (size - 1)
    costs = [places, 10 ** (20 * places), 1.0 * (places > 0.9)][generator.integers(3)]
    efforts = generator.uniform(0.8, 1, (size, actions))

    model = BirthDeath(up.tolist(), down.tolist(), costs.tolist(), efforts.tolist(), range(actions))
    policy = generator.integers(actions, size=size)
    optimum = model.closed_form(efforts.argmax(axis=1))
    assert_right(model, optimum, policy, model.closed_form(policy))


def test_birth_and_death_chains_match_their_closed_form():
    assert_few_raise(check_birth_and_death, MODELS // 3)


def test_birth_and_death_chains_of_5000_states_match_their_closed_form():
    assert_few_raise(lambda generator: check_birth_and_death(generator, 5000), MODELS // 15)
