"""Differential Q-learning: the average-reward form of Q-learning, with one row per observation.

After a step of τ slots with total reward r, from s by action a to s',

    error = r − ρ·τ + max Q(s', ·) − Q(s, a)
    Q(s, a) += α·error        ρ += β·error

where ρ estimates the best reward per slot. There is no discount. Both step sizes fall as 1/n.
"""

import numpy as np
from numba import njit

from aoi_gym.exact.tables import LookupPolicy
from aoi_gym.learn.task import Task
from aoi_gym.model.arrays import Bools, Floats, Ints
from aoi_gym.model.row_index import RowIndex

EXPLORATION = 0.2
# α = FORGETTING / (FORGETTING + n). Above 1, it forgets the early targets, which were wrong.
FORGETTING = 4.0
# The final policy idles only where it has tried both actions this often. Elsewhere it sends.
ENOUGH_TRIES = 20


def train(task: Task) -> LookupPolicy:
    envs = task._experience(int(np.clip(task.steps // 20_000, 1, 2048)))
    generator = np.random.default_rng(task.seed)
    index = RowIndex(envs.observations.shape[1])
    q, tries = np.zeros((1024, 2)), np.zeros((1024, 2))
    gain, reported = 0.0, 0

    def greedy_policy() -> LookupPolicy:
        known = np.flatnonzero(tries[: index.count].min(axis=1) >= ENOUGH_TRIES)
        return LookupPolicy(index.rows[known], q[known, 1] >= q[known, 0])

    states = index.add(envs.observations)
    while envs.steps < task.steps:
        sends = choose(q, states, envs.can_send, generator.random(envs.copies))
        played = envs.steps
        observations, rewards, can_send, slots = envs.step(sends)
        following = index.add(observations)
        if index.count > len(q):
            q, tries = (np.pad(table, [(0, index.count), (0, 0)]) for table in (q, tries))
        gain = update(q, tries, gain, played, states, sends, rewards, slots, following, can_send)
        states = following
        if envs.steps - reported >= task.steps / 100:
            reported = envs.steps
            task.report(envs.steps, greedy_policy())
    return greedy_policy()


@njit
def choose(q: Floats, states: Ints, can_send: Bools, draws: Floats) -> Bools:
    """ε-greedy among the allowed actions."""
    sends = np.empty(len(states), np.bool_)
    for i, state in enumerate(states):
        greedy = q[state, 1] >= q[state, 0]
        sends[i] = can_send[i] & (greedy ^ (draws[i] < EXPLORATION / 2))
    return sends


@njit
def update(
    q: Floats,
    tries: Floats,
    gain: float,
    played: int,
    states: Ints,
    sends: Bools,
    rewards: Floats,
    slots: Ints,
    following: Ints,
    can_send: Bools,
) -> float:
    """Learn from one step of each env, after ``played`` slots in all. Returns the new ρ."""
    for i, state in enumerate(states):
        action, after = int(sends[i]), following[i]
        best = max(q[after, 0], q[after, 1]) if can_send[i] else q[after, 0]
        error = rewards[i] - gain * slots[i] + best - q[state, action]
        q[state, action] += FORGETTING / (FORGETTING + tries[state, action]) * error
        tries[state, action] += 1
        played += slots[i]
        gain += FORGETTING / (1000 + played) * error
    return gain
