"""The paper's two transition tables, case by case, against the explicit MDP and the envs."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest

from aoi_gym import System, build_mdp

G, M, CAP = 0.3, 0.6, 6


def up(age):
    return min(age + 1, CAP)


def one_packet(state, action):
    match state, action:
        case (d, 0, 0, 0), 0:
            return [(1, (up(d), 0, 0, 0))]
        case ((d, 0, 0, 0), 1) | ((d, 1, 0, 0), 0):
            return [(G, (up(d), 0, 1, 0)), (1 - G, (up(d), 1, 0, 0))]
        case (d, 0, 1, s), 0:
            return [(M, (up(s), 0, 0, 0)), (1 - M, (up(d), 0, 1, up(s)))]


def two_packet(state, action):
    match state, action:
        case (d, 0, 0, 0, 0, 0, 0), 0:
            return [(1, (up(d), 0, 0, 0, 0, 0, 0))]
        case ((d, 0, 0, 0, 0, 0, 0), 1) | ((d, 0, 1, 0, 0, 0, 0), 0):
            return [(G, (up(d), 0, 0, 0, 1, 0, 0)), (1 - G, (up(d), 0, 1, 0, 0, 0, 0))]
        case ((d, 1, 1, 0, 0, 0, 0), 0) | ((d, 0, 1, 0, 0, 0, 0), 1):
            return [(G, (up(d), 0, 1, 0, 1, 0, 0)), (1 - G, (up(d), 1, 1, 0, 0, 0, 0))]
        case ((d, 0, 1, 0, 1, 0, s), 0) | ((d, 0, 0, 0, 1, 0, s), 1):
            return [
                ((1 - G) * (1 - M), (up(d), 0, 1, 0, 1, 0, up(s))),
                (G * (1 - M), (up(d), 0, 0, 1, 1, 0, up(s))),
                ((1 - G) * M, (up(s), 0, 1, 0, 0, 0, 0)),
                (G * M, (up(s), 0, 0, 0, 1, 0, 0)),
            ]
        case (d, 0, 0, 1, 1, b, s), 0:
            return [(M, (up(s), 0, 0, 0, 1, 0, up(b))), (1 - M, (up(d), 0, 0, 1, 1, up(b), up(s)))]
        case (d, 0, 0, 0, 1, 0, s), 0:
            return [(1 - M, (up(d), 0, 0, 0, 1, 0, up(s))), (M, (up(s), 0, 0, 0, 0, 0, 0))]


def law(table, state, action):
    found = Counter()
    for chance, following in table(state, action) or table(state, 0):
        found[following] += chance
    return found


def states_of(mdp):
    return [tuple(state) for state in mdp.states.astype(int).tolist()]


SYSTEMS = [("AoI/OnePacket-v0", 1, one_packet), ("AoI/TwoPacket-v0", 2, two_packet)]


@pytest.mark.parametrize(("name", "packets", "table"), SYSTEMS)
def test_the_mdp_is_the_table(name, packets, table):
    mdp = build_mdp(System(G, M, packets, CAP))
    states = states_of(mdp)
    assert states[0] == (1,) + (0,) * (len(states[0]) - 1)
    for number, state in enumerate(states):
        for action in 0, 1:
            row, expected = mdp.transitions[action][[number]], law(table, state, action)
            found = {states[target]: p for target, p in zip(row.indices, row.data, strict=True)}
            assert found == pytest.approx(expected)
            assert mdp.masks[number, action] == (table(state, action) is not None)
            cost = sum(p * following[0] for following, p in expected.items())
            assert mdp.costs[number, action] == pytest.approx(cost)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "packets", "table"), SYSTEMS)
def test_the_envs_are_the_table(name, packets, table):
    settings = {"gamma": G, "mu": M, "age_cap": CAP}
    env, envs = gym.make(name, **settings), gym.make_vec(name, 3000, **settings)
    env.reset(seed=0), envs.reset(seed=0)
    for state in states_of(build_mdp(env.unwrapped.system)):
        for action in 0, 1:
            expected = law(table, state, action)
            _, info = envs.reset(options={"state": state})
            assert info["action_mask"][0, action] == (table(state, action) is not None)
            observations, rewards, *_ = envs.step(np.full(3000, action))
            found = Counter(map(tuple, observations.astype(int).tolist()))
            assert {s: n / 3000 for s, n in found.items()} == pytest.approx(expected, abs=0.045)
            assert np.array_equal(rewards, -observations[:, 0])
            env.reset(options={"state": state})
            assert tuple(env.step(action)[0]) in expected


def test_the_papers_two_packet_system_has_23576_states():
    assert len(build_mdp(System(0.4, 0.2, 2, 50)).states) == 23_576
