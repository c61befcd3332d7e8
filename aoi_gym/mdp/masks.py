"""What a masked action does: it acts as the first action that the state allows."""

import numpy as np

from aoi_gym.arrays import Bools, Ints


def effective_actions(masks: Bools) -> Ints:
    """The action that each action really takes, in each state.

    Args:
        masks: Shape (n, actions). Which actions each state allows, of which there is at least one.

    Returns:
        Shape (n, actions). An allowed action is itself, and a masked one is the first allowed one.

    Example:
        >>> effective_actions(np.array([[True, True, False], [False, True, True]])).tolist()
        [[0, 1, 0], [1, 1, 2]]
    """
    actions = np.arange(masks.shape[1])
    first_allowed = masks.argmax(axis=1, keepdims=True)
    return np.where(masks, actions, first_allowed)
