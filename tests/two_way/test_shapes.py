"""A compiled kernel checks no index, so arrays of the wrong shape must be stopped before it."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

from aoi_gym import InputError, System
from aoi_gym.envs import DiscreteObservation
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.mdp.solvers.markov import long_run
from aoi_gym.two_way.dynamics.batch import SystemBatch
from aoi_gym.two_way.dynamics.observation import observe
from aoi_gym.two_way.dynamics.slot import hazards_of, rules_of, start_states
from aoi_gym.two_way.dynamics.transitions import successors
from aoi_gym.two_way.solvers.compact_model import CompactModel

SYSTEM = System(0.4, 0.4, 2, 6)
RULES, HAZARDS = rules_of(SYSTEM), hazards_of(SYSTEM)
STATES = start_states(RULES, 3)


def batch(**replaced):
    made = SystemBatch(SYSTEM, np.zeros(3, np.uint64))
    vars(made).update(replaced)
    return made


def numbered(observations):
    return DiscreteObservation(gym.make("AoI/TwoPacket-v0", system=SYSTEM)).observation(
        observations
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: RowIndex(3).add(np.ones((2, 4))),
        lambda: RowIndex(3).find(np.ones((2, 2))),
        lambda: RowIndex(3).find(np.ones(3)),
        lambda: numbered(np.ones((2, 9))),
        lambda: long_run(sparse.csr_array(np.ones((2, 3)))),
        lambda: observe(SYSTEM, STATES[:, :-1]),
        lambda: successors(STATES[:, :-1], np.ones(3, bool), RULES, HAZARDS),
        lambda: successors(STATES, np.ones(2, bool), RULES, HAZARDS),
        lambda: successors(STATES, np.ones(3, bool), RULES, HAZARDS[:1]),
        lambda: batch().step(np.ones(2, int)),
        lambda: batch().step_to_choice(np.ones((3, 1), int), 5),
        lambda: batch(streams=np.zeros(2, np.uint64)).step(np.ones(3, int)),
        lambda: batch(states=STATES[:, :-1]).step(np.ones(3, int)),
        lambda: CompactModel(SYSTEM, 6).follow(np.zeros(2, int)),
        lambda: CompactModel(SYSTEM, 6).improve(1.0, np.zeros(2), may_stop=False),
    ],
)
def test_a_wrong_shape_is_refused(call):
    with pytest.raises(InputError, match="shape"):
        call()


def test_play_to_a_choice_prices_any_age_with_no_cap():
    late = SystemBatch(System(None, None, 1, None, "fixed:3", "fixed:2"), np.zeros(1, np.uint64))
    late.states[:, 0] = 50_000
    _, rewards, _, slots = late.step_to_choice(np.ones(1, int), 100)
    assert (slots[0], -rewards[0]) == (5, 50_001 + 50_002 + 50_003 + 50_004 + 2)
