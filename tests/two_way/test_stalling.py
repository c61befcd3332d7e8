import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from support import systems

from aoi_gym import System, TooLargeError, build_mdp, evaluate, policies, solve
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.two_way.evaluation.stalling import can_stall


@pytest.mark.parametrize("information", ["full", "local"])
@pytest.mark.parametrize("cap", [50, 5000, None])
def test_which_policies_can_stall(cap, information):
    system = System(0.4, 0.4, 2, cap, information=information)
    generator = np.random.default_rng(0)
    assert can_stall(system, lambda seen: seen[:, 0] < 30)
    assert can_stall(system, lambda seen: 0.5 ** seen[:, 0])
    assert can_stall(system, policies.random(system, 0))
    assert can_stall(system, policies.wait_1(system, 6000)) == (cap is not None)
    assert can_stall(system, lambda seen: seen[:, 0] % 7 == 0) == (cap is not None)
    assert not can_stall(system, solve(system).policy)
    assert not can_stall(system, policies.random(system, 1e-4))
    assert not can_stall(system, lambda seen: generator.random(len(seen)) < 0.02)
    assert not can_stall(system, lambda seen: (seen[:, 0] < 30) | (seen[:, 0] > 40))


def test_a_stall_that_the_start_never_leads_to():
    system = System(None, None, 1, 50, "fixed:2", "uniform:1-3")

    def policy(seen):
        return seen[:, 0] < 30

    assert evaluate(system, policy).average_age < 4
    assert can_stall(system, policy)


def test_a_local_policy_that_one_late_update_silences():
    system = System(0.4, 0.4, 2, information="local")
    assert can_stall(system, lambda seen: seen[:, 0] - seen[:, -1] != 17)


def test_a_table_that_ends_is_judged_by_the_ages_that_it_has():
    for last, stalls in (1, False), (0, True):
        table = np.append(np.ones(30), np.full(1000, last))
        assert can_stall(System(0.4, 0.4), lambda s, t=table: t[s[:, 0].astype(int)]) == stalls


@given(systems, st.integers(0, 1000))
def test_it_agrees_with_the_closed_classes_of_the_whole_chain(system, seed):
    mdp = build_mdp(system)
    sends = (np.random.default_rng(seed).random(len(mdp.states)) < 0.5) & mdp.masks[:, 1]
    idle, send = mdp.transitions
    chain = (idle * ~sends[:, None] + send * sends[:, None]).tocsr()
    chain.eliminate_zeros()
    label, edges = connected_components(chain, connection="strong")[1], chain.tocoo()
    left = label[edges.row[label[edges.row] != label[edges.col]]]
    silent = set(label) - set(left) - set(label[sends])
    assert can_stall(system, LookupPolicy(mdp.states, sends)) == bool(silent)


@pytest.mark.slow
def test_a_long_wait_is_not_taken_for_silence():
    system = System(None, None, 1, None, "fixed:1", "fixed:1")
    result = evaluate(system, lambda seen: seen[:, 0] % 4200 == 0, method="exact")
    assert (result.average_age, result.can_stall) == (pytest.approx((1 + 4201) / 2), False)
    with pytest.raises(TooLargeError, match="slots deep"):
        evaluate(system, policies.wait_1(system, 10**7), method="exact")
