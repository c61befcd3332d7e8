"""Differential Q-learning: the average-reward form of Q-learning, with one row per observation.

After a slot with reward r, from s by action a to s',

    error = r − ρ + max Q(s', ·) − Q(s, a)
    Q(s, a) += α·error        ρ += β·error

where ρ estimates the best reward per slot. There is no discount. Both step sizes fall as 1/n.
The method is from Wan, Naik and Sutton, "Learning and Planning in Average-Reward Markov Decision
Processes" (2021).
"""

import numpy as np
from numba import njit

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.learn.task import Task
from aoi_gym.mdp.row_index import RowIndex
from aoi_gym.mdp.tables import LookupPolicy

# The chance of taking the action that is not greedy.
EXPLORATION = 0.15
# α = FORGETTING / (FORGETTING + n). At 1 it would average all targets, the early wrong ones too.
FORGETTING = 12.0
# The final policy idles only where it has tried both actions this often. Elsewhere it sends.
ENOUGH_TRIES = 20


def train(task: Task) -> LookupPolicy:
    copies = int(np.clip(task.steps // 20_000, 1, 4096))
    envs = task.make_vec(copies, max_episode_steps=None)
    observations, info = envs.reset(seed=task.seed * 4096)
    generator = np.random.default_rng([task.seed, 1])
    index = RowIndex(observations.shape[1])
    q, tries, gain = np.zeros((1024, 2)), np.zeros((1024, 2)), 0.0

    def greedy_policy() -> LookupPolicy:
        known = np.flatnonzero(np.minimum(tries[:, 0], tries[:, 1]) >= ENOUGH_TRIES)
        return LookupPolicy(index.rows[known], q[known, 1] >= q[known, 0])

    states = index.add(observations)
    rounds = -(-task.steps // copies)
    for played in range(rounds):
        sends = choose(q, states, info["action_mask"], generator.random(copies))
        observations, rewards, _, _, info = envs.step(sends)
        following = index.add(observations)
        if index.count > len(q):
            q, tries = (np.pad(table, [(0, index.count), (0, 0)]) for table in (q, tries))
        beta = FORGETTING / (1000 + (played + FORGETTING) * copies)
        gain = update(q, tries, gain, beta, states, sends, rewards, following, info["action_mask"])
        states = following
        if played % (rounds // 100 + 1) == 0:
            task.report((played + 1) * copies, greedy_policy())
    return greedy_policy()


@njit(cache=True)
def choose(q: Floats, states: Ints, masks: Ints, draws: Floats) -> Bools:
    """Mostly the greedy action, and never a masked one."""
    sends = np.empty(len(states), np.bool_)
    for i, state in enumerate(states):
        greedy = q[state, 1] >= q[state, 0]
        sends[i] = (masks[i, 1] == 1) & (greedy ^ (draws[i] < EXPLORATION))
    return sends


@njit(cache=True)
def update(
    q: Floats,
    tries: Floats,
    gain: float,
    beta: float,
    states: Ints,
    sends: Bools,
    rewards: Floats,
    following: Ints,
    masks: Ints,
) -> float:
    """Learn from one slot of each env. Returns the new ρ."""
    for i, state in enumerate(states):
        action, after = int(sends[i]), following[i]
        # Where sending is masked, both terms are the value of idling.
        best = max(q[after, 0], q[after, masks[i, 1]])
        error = rewards[i] - gain + best - q[state, action]
        q[state, action] += FORGETTING / (FORGETTING + tries[state, action]) * error
        tries[state, action] += 1
        gain += beta * error
    return gain
