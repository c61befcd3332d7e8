"""Whittle indices."""

import warnings

import numpy as np
import pytest
from hard_models import Retry
from random_models import Matrices, q_values, random_model

from aoi_gym import (
    AoIWarning,
    InputError,
    System,
    TooLargeError,
    build_mdp,
    closed_form,
    models,
    solve,
    whittle_indices,
)


def empty(ages):
    return [[age, 0, 0, 0] for age in ages]


def advantages(model, price, discount=1):
    """Q(action 1) − Q(action 0) in each state, by a textbook method."""
    return np.diff(q_values(model.transitions, model.costs + np.array([0, price]), discount))[:, 0]


def test_reference_values():
    index = whittle_indices(System(0.4, 0.2))
    assert index.indexable
    assert index(empty(range(1, 7))) == pytest.approx([-10, -2.3, 5.76, 14.308, 23.4464, 33.25712])
    assert index([[5, 1, 0, 0]]) == [-np.inf]


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "mu"), [(0.4, 0.2), (1, 0.1), (0.7, 0.9)])
def test_the_one_packet_system_has_the_indices_of_its_closed_form(gamma, mu):
    # At age β's index, Wait-1 costs the same with the thresholds β and β + 1.
    def request_rate(beta):
        return 1 / (1 / gamma + beta + (1 - mu) ** beta / mu)

    ages = [1, 2, 7, 30, 400]
    expected = [
        (closed_form.wait_1(gamma, mu, age + 1) - closed_form.wait_1(gamma, mu, age))
        / (request_rate(age) - request_rate(age + 1))
        for age in ages
    ]
    assert whittle_indices(System(gamma, mu))(empty(ages)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_each_index_of_a_random_model_is_where_the_best_action_changes(seed, monkeypatch):
    # The chain is then reduced anew several times on the way.
    monkeypatch.setattr("aoi_gym.mdp.solvers.whittle._MAX_SWITCHES", 7)
    model = random_model(np.random.default_rng(seed), 4 + 2 * seed, 2)
    index = whittle_indices(model)
    assert index.indexable
    indices = index(model.states)
    for price in *(indices - 1e-7), *(indices + 1e-7):
        assert ((advantages(model, price) < 0) == (price < indices)).all()


def test_indexability_agrees_with_a_scan_of_the_prices():
    verdicts = []
    # About one such model in thirty is not indexable. These seeds include three.
    for seed in 0, 20, 49, 55:
        model = random_model(np.random.default_rng(seed), 4, 2, successors=2)
        model.transitions = 0.99 * model.transitions + 0.01 / 4
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            index = whittle_indices(model)
        rests = np.array([advantages(model, price) > 0 for price in np.linspace(-3, 3, 400)])
        assert index.indexable == (np.diff(rests.astype(int), axis=0) >= 0).all()
        assert index.indexable != any("not indexable" in str(each.message) for each in caught)
        verdicts.append(index.indexable)
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize("seed", range(8))
def test_with_several_closed_classes_they_are_the_limit_of_discounted_indices(seed):
    model = random_model(np.random.default_rng(seed), 6, 2, successors=2)
    if seed % 2:
        # Action 0 freezes the state, as in the bandits of Gittins.
        model.transitions[1] = model.transitions[0]
        model.transitions[0] = np.eye(6)
    else:
        model.transitions[:, 4:] = np.eye(6)[4:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AoIWarning)
        states = build_mdp(model).states[:, 0].astype(int)
        indices = whittle_indices(model)(states[:, None])
    for state, index in zip(states, indices.clip(-50, 50), strict=True):
        assert index == -50 or advantages(model, index - 1e-3, 1 - 1e-6)[state] < 0
        assert index == 50 or advantages(model, index + 1e-3, 1 - 1e-6)[state] > 0


def test_the_compact_state_gives_the_indices_of_the_papers_state():
    system, model = System(0.5, 0.4, packets=2, age_cap=10), models.TwoWay(0.5, 0.4, 2, 10)
    in_system = whittle_indices(system)([[4, 0, 0, 0, 0, 0, 0], [9, 0, 0, 0, 1, 0, 3]])
    assert in_system == pytest.approx(whittle_indices(model)([[4, 0, 0, 0, 0], [9, 0, 1, 3, 0]]))


def test_a_river_that_takes_too_long_to_cross_for_floats():
    river = models.RiverSwim(40)
    mdp = build_mdp(river)
    transitions = [matrix.toarray() for matrix in mdp.transitions]
    indices = whittle_indices(river)(mdp.states)
    for state in 0, 20, 37, 38, 39:
        for sign in -1, 1:
            priced = Matrices(transitions, mdp.costs + np.array([0, indices[state] + sign * 1e-6]))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AoIWarning)
                assert solve(priced).q_values([[state]]).argmin() == (sign < 0)


@pytest.mark.parametrize("size", [8, 15])
def test_a_queue_in_which_an_admission_hardly_changes_the_later_ones(size):
    # So the advantages hardly change with the price, and the last indices are near −1e12 or below.
    def priced(price):
        serve = 0.9 * np.eye(size) + 0.1 * np.eye(size, k=-1)
        arrive = 0.1 * np.eye(size) + 0.9 * np.eye(size, k=1)
        serve[0, 0] = arrive[-1, -1] = 1
        return Queue([serve, serve @ arrive], 0.1 * np.arange(size)[:, None] + [0, price - 5])

    class Queue(Matrices):
        def allowed(self, state):
            return True, state < size - 1

    indices = whittle_indices(priced(0))([[0], [1], [2], [size - 2]])
    assert indices[-1] < -1e9
    for state, index in enumerate(indices[:3]):
        for sign in -1, 1:
            best = solve(priced(index + sign * 1e-5 * abs(index)))
            assert best.q_values([[state]]).argmin() == (sign < 0)


def test_problems_without_indices(monkeypatch):
    with pytest.raises(InputError, match="has 3 actions"):
        whittle_indices(Retry())
    with pytest.raises(InputError, match="local information"):
        whittle_indices(System(0.4, 0.4, packets=2, information="local"))
    monkeypatch.setattr("aoi_gym.mdp.solvers.whittle.MAX_WORK", 1e7)
    with pytest.raises(TooLargeError, match="would take too long on 100 states"):
        whittle_indices(models.Estimation())


@pytest.mark.parametrize("comes_back", [False, True])
def test_the_indices_of_a_rested_arm_come_with_a_warning(comes_back):
    # Playing pays 10, then 5, and then 1. Resting changes nothing.
    play = np.eye(3)[[1, 2, 0 if comes_back else 2]]
    arm = Matrices([np.eye(3), play], np.array([[0, -10], [0, -5], [0, -1]]))
    with pytest.warns(AoIWarning, match="(?s)cannot rank the states.*rested arm"):
        whittle_indices(arm)


@pytest.mark.filterwarnings("error")
def test_actions_that_tie_in_a_restless_arm_get_no_warning():
    assert whittle_indices(System(0.4, 0.4, packets=2)).indexable
