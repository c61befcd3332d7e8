"""Names for the array types in signatures, and a few operations that all layers use."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]


def weighted_sum(weights: Floats, values: Floats) -> float:
    """The dot product of two vectors, on one thread.

    ``weights @ values`` hands a long vector to the threads of the linear algebra library. While
    another core is busy, waiting for them can take longer than solving a whole model.
    """
    return float(np.sum(weights * values))


def mean_over_actions(probabilities: Floats, by_action: Floats) -> Floats:
    """An action that is never taken adds nothing, even if its entry is infinite."""
    return np.einsum("ij,ij->i", probabilities, np.where(probabilities > 0, by_action, 0))


def are_labels(observations: np.ndarray) -> bool:
    """Whether these are the numbers of states, as an imported problem shows them.

    Inside the package they are one column of integers, and any other observation is a row of
    floats. A user's policy gets them in shape (n,).
    """
    return observations.dtype.kind in "iu" and observations.shape[1:] == (1,)


def effective_actions(masks: Bools) -> Ints:
    """The action that each action really takes: a masked one acts as the first allowed one.

    Args:
        masks: Shape (n, actions). Which actions each state allows, of which there is at least one.

    Returns:
        Shape (n, actions).

    Example:
        >>> effective_actions(np.array([[True, True, False], [False, True, True]])).tolist()
        [[0, 1, 0], [1, 1, 2]]
    """
    actions = np.arange(masks.shape[1])
    first_allowed = masks.argmax(axis=1, keepdims=True)
    return np.where(masks, actions, first_allowed)


def padded(table: np.ndarray, rows: int) -> np.ndarray:
    """A copy of the table, with rows of zeros added until it has so many."""
    padding = np.zeros((rows - len(table), *table.shape[1:]), table.dtype)
    return np.concatenate([table, padding])
