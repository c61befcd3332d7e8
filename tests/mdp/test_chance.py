import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import aoi_gym
from aoi_gym.mdp.draws import Draw


class Redraw(aoi_gym.Model):
    """Its next state, and its cost, is one draw."""

    actions = ("draw",)

    def __init__(self, draw):
        self.draw = draw

    def start(self):
        return 0

    def step(self, state, action, chance):
        drawn = self.draw(chance)
        return drawn, drawn


def law_of(draw):
    mdp = aoi_gym.build_mdp(Redraw(draw))
    row = mdp.transitions[0].toarray()[0]
    return {int(state): share for (state,), share in zip(mdp.states, row, strict=True) if share}


@pytest.mark.slow
@given(st.integers(0, 12), st.sampled_from([0, 0.06, 0.5, 0.9, 1]))
def test_a_binomial_has_the_textbooks_probabilities(n, p):
    expected = {k: math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)}
    possible = {k: share for k, share in expected.items() if share}
    assert law_of(lambda chance: chance.binomial(n, p)) == pytest.approx(possible)


def test_a_binomial_of_many_trials_is_solved():
    model = Redraw(lambda chance: chance.binomial(60, 0.3))
    assert aoi_gym.solve(model).average_cost == pytest.approx(18)


@pytest.mark.parametrize(("mean", "most"), [(5, 25), (2.5, 2), (3, 0)])
def test_the_highest_poisson_count_takes_the_whole_tail(mean, most):
    expected = {k: math.exp(-mean) * mean**k / math.factorial(k) for k in range(most)}
    expected[most] = 1 - sum(expected.values())
    assert law_of(lambda chance: chance.poisson(mean, most)) == pytest.approx(expected, abs=1e-12)


def test_pick_gives_the_keys():
    assert law_of(lambda chance: chance.pick({-3: 0.25, 7: 0, 5: 0.75})) == {-3: 0.25, 5: 0.75}


def test_draws_follow_the_same_laws():
    streams = np.random.default_rng(0).integers(2**63, size=4000).tolist()
    draws = [
        (chance.binomial(10, 0.3), chance.poisson(2, 30), chance.pick({-1: 0.2, 4: 0.8}))
        for chance in map(Draw, streams)
    ]
    assert np.mean(draws, axis=0) == pytest.approx([3, 2, 3], rel=0.04)
    assert np.cov(np.transpose(draws)) == pytest.approx(np.diag([2.1, 2, 4]), abs=0.25)


@pytest.mark.parametrize(
    ("draw", "named"),
    [
        (lambda chance: chance.binomial(2.5, 0.5), "binomial.*2.5"),
        (lambda chance: chance.binomial(3, 1.5), "binomial.*1.5"),
        (lambda chance: chance.poisson(math.nan, 3), "poisson.*nan"),
        (lambda chance: chance.poisson(1, 10**9), "poisson.*1000000000"),
        (lambda chance: chance.pick([0.5, 0.5]), "pick was given a list"),
        (lambda chance: chance.pick({1: 0.5, 2: 0.4}), "pick was given {1: 0.5"),
        (lambda chance: chance.choose({1: 0.5, 2: 0.5}), "chance.pick"),
        (lambda chance: chance.choose(sparse.csr_matrix([[0.5, 0.5]])), "chance.pick"),
    ],
)
def test_a_misused_draw_is_named(draw, named):
    with pytest.raises(aoi_gym.InputError, match=named):
        aoi_gym.solve(Redraw(draw))
    with pytest.raises(aoi_gym.InputError, match=named):
        gym.make("AoI/Model-v0", model=Redraw(draw))
