"""Solves a Q-network's last layer by least squares, from all the steps in a replay buffer.

Gradient steps leave the weights at the mercy of the last batches. With the hidden layers fixed,
each action's value is linear in the last of them, and one linear system gives the weights at which

    δ = r − ρ·τ + γ·Q(s', a') − Q(s, a)

is uncorrelated with every hidden unit, for each action a. Here a' is the greedy action, τ is the
step's length in slots, and ρ is the mean reward per slot. The idea is from Levine, Zahavy,
Mankowitz, Tamar and Mannor, "Shallow Updates for Deep Reinforcement Learning" (2017).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints

# A penalty, worth about this many steps, holds the weights near those that training gave.
RIDGE_STEPS = 100


class Steps(NamedTuple):
    """n steps. ``before`` and ``after`` are the k hidden units, the last of which is always 1.

    A step's own discount, if it has one, is a factor in ``after``.
    """

    before: Floats
    actions: Ints
    rewards: Floats
    slots: Floats
    after: Floats
    next_masks: Bools


def solve_last_layer(
    batches: Iterable[Steps], trained: Floats, greedy: Floats, discount: float
) -> Floats:
    """The weights that give the action values of a greedy policy, shape (actions, k).

    Args:
        batches: All the steps, a part at a time.
        trained: The weights that training gave, in the same shape.
        greedy: The weights by which a' is chosen.
        discount: γ.
    """
    action_count, unit_count = trained.shape
    matrix = np.zeros((action_count, unit_count, action_count, unit_count))
    reward_sums = np.zeros(trained.shape)
    slot_sums = np.zeros(trained.shape)
    for steps in batches:
        next_values = steps.after @ greedy.T.astype(np.float32)
        next_actions = np.where(steps.next_masks, next_values, -np.inf).argmax(axis=1)
        pairs = steps.actions * action_count + next_actions
        for pair in np.unique(pairs):
            action, next_action = divmod(pair, action_count)
            rows = np.flatnonzero(pairs == pair)
            before = steps.before[rows]
            matrix[action, :, action] += before.T @ before
            matrix[action, :, next_action] -= discount * (before.T @ steps.after[rows])
            reward_sums[action] += before.T @ steps.rewards[rows]
            slot_sums[action] += before.T @ steps.slots[rows]

    square = matrix.reshape(trained.size, trained.size)
    errors = reward_sums.ravel() - square @ trained.ravel()
    slots = slot_sums.ravel()
    ridge = RIDGE_STEPS * np.eye(trained.size)
    change, change_per_rho = np.linalg.solve(square + ridge, np.column_stack([errors, slots])).T
    # ρ is the one at which the mean value over all slots stays as it was.
    rho = (slots @ change) / (slots @ change_per_rho)
    return trained + (change - rho * change_per_rho).reshape(trained.shape)
