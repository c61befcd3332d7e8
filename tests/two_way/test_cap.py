from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import links

from aoi_gym import CapWarning, System, TooLargeError, evaluate, policies, solve
from aoi_gym.two_way import cap as caps
from aoi_gym.two_way.cap import cap_advice, quick_cap_advice, sufficient_cap
from aoi_gym.two_way.solvers import compact


def both(law, packets=2, **fields):
    return System(packets=packets, request_delay=law, update_delay=law, **fields)


def hidden(system, cap):
    capped, true = solve(replace(system, age_cap=cap)), solve(system)
    return 1 - min(capped.average_age / true.average_age, capped.average_cost / true.average_cost)


@pytest.fixture
def sweeps(monkeypatch):
    """The operations in a sweep of each model that is solved."""
    works, iterate = [], compact._policy_iteration

    def counted(model, margin):
        works.append(compact.sweep_work(model.system, model.horizon))
        return iterate(model, margin)

    monkeypatch.setattr(compact, "_policy_iteration", counted)
    return works


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "erasing", "enough"),
    [
        (System(0.9, 0.9, penalty="deadline:20"), 20, 30),
        (System(0.4, 0.4, 2, penalty="deadline:100"), 50, 110),
        (System(0.9, 0.9, penalty="deadline:1000"), 1000, 1040),
        (both("fixed:2", penalty="deadline:100"), 50, 110),
        (System(0.9, 0.9, penalty=[0] * 70 + [1]), 70, 80),
        (System(0.9, 0.9, penalty=lambda ages: 100 + np.maximum(ages - 300, 0)), 300, 320),
        (System(0.4, 0.4, 2, request_cost=2000, information="local"), 60, 70),
    ],
    ids=str,
)
def test_a_cap_must_not_erase_the_penalty(system, erasing, enough):
    assert sufficient_cap(system) == enough
    for advise in cap_advice, quick_cap_advice:
        advice = advise(replace(system, age_cap=erasing))
        assert "never sending" in advice and f"A cap of {enough} is enough" in advice
        assert advise(replace(system, age_cap=enough)) is None
    for cap, free in (erasing, True), (enough, False):
        capped = replace(system, age_cap=cap, information="full")
        assert (evaluate(capped, policies.random(capped, 0)).gap == 0) == free


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"penalty": "deadline:100"}, "never sending"),
        ({"penalty": "deadline:100", "request_cost": 1000}, "A cap of 110"),
        ({"penalty": "exp:0.6"}, "decides the cost"),
        ({"request_delay": "uniform:200-500", "update_delay": "uniform:200-500"}, "about 9.%"),
        ({"request_delay": "uniform:1-80", "update_delay": "uniform:1-80"}, "is enough"),
        ({"mu": 1e-9}, "Use no cap"),
    ],
    ids=str,
)
def test_an_env_warns_without_a_long_solve(fields, words, sweeps):
    with pytest.warns(CapWarning, match=words):
        gym.make("AoI/KPacket-v0", **fields)
    assert sum(sweeps) < 10_000_000


def test_the_default_envs_solve_nothing(sweeps):
    assert [quick_cap_advice(System(0.4, 0.4, packets, 50)) for packets in (1, 2, 3)] == [None] * 3
    assert sweeps == []


@pytest.mark.slow
def test_solve_warns_where_only_the_capped_system_is_small_enough():
    with pytest.warns(CapWarning, match="The age cap of 3 hides about 100%"):
        solve(System(0.5, 1e-9, 2, 3))


def test_slow_links_get_no_more_than_they_need():
    system = System(0.5, 0.01, 2)
    assert sufficient_cap(system) == 880
    assert hidden(system, 800) > 0.001 > hidden(system, 880)


@given(links | st.sampled_from(["geometric:0.03", "fixed:9", [0.99, *[0] * 9, 0.01]]), links)
def test_a_cap_that_is_passed_without_solving_hides_under_one_percent(one, other):
    for request, update, packets in (one, other, 1), (other, one, 2), (one, other, 3):
        system = System(None, None, packets, None, request, update)
        assert hidden(system, int(np.ceil(caps._ample_cap(system)))) < 0.01


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.lists(
        st.sampled_from(["geometric:0.05", "geometric:0.9", "uniform:1-14", "fixed:11"]),
        min_size=2,
        max_size=2,
    ),
    st.integers(1, 3),
    st.sampled_from(["linear", "quadratic", "exp:0.02", "deadline:15"]),
    st.sampled_from([0, 0.5]),
)
def test_a_cap_found_with_longer_slots_is_safe(laws, packets, penalty, price):
    system = System(None, None, packets, None, *laws, penalty, price)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(caps, "_WORK", 10_000)
        cap = sufficient_cap(system)
    assert hidden(system, cap) < 0.001
    assert cap <= 2 * sufficient_cap(system) + 10


@pytest.mark.parametrize(("law", "oldest"), [("uniform:1-200", 500), ("fixed:200", 400)])
def test_a_system_past_the_solver_gets_a_cap_and_is_refused_before_any_sweep(law, oldest, sweeps):
    cap = sufficient_cap(both(law))
    assert oldest <= cap <= 600
    sweeps.clear()
    for system in both(law), both(law, age_cap=cap):
        with pytest.raises(TooLargeError, match="longer slots"):
            solve(system)
    assert sweeps == []
