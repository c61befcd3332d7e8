"""``from_arrays``: a problem as the users of QuantEcon and pymdptoolbox have it."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.imported.tables import (
    Outcomes,
    check_size,
    checked_table,
    grid_of,
    start_distribution,
    state_numbers,
)
from aoi_gym.mdp.definition.model import Model
from aoi_gym.mdp.definition.table_model import table_model

_FORMS = (
    "give an array of shape (states, actions, states), or a list with a matrix of shape "
    "(states, states) for each action"
)


def from_arrays(
    transitions: Any,
    *,
    costs: Any = None,
    rewards: Any = None,
    allowed: Any = None,
    start: Any = 0,
    terminal: Any = None,
    grid: tuple[int, int] | None = None,
) -> Model:
    """Make a model of a Markov decision process that is given as arrays. They are copied.

    Its states are the numbers from 0. Its envs have ``Discrete`` observations, and a policy gets
    the states as integers of shape (n,).

    Args:
        transitions: An array of probabilities by state, action and next state, as in QuantEcon. Or
            a list with a dense or sparse matrix for each action, as in pymdptoolbox, or those as
            one array. With as many actions as states, only the list shows the order of the axes.
        costs: By state and action, by state alone, or by transition in either of the forms above.
            A cost of +∞ for a state and action masks that action.
        rewards: In place of ``costs``. Tables and figures then show returns.
        allowed: Booleans by state and action. By default, all actions are allowed.
        start: A state, or the probability of each, as an array or as a dict.
        terminal: The states that end an episode, as their numbers or as a boolean for each state.
            Their own transitions and rewards are not used. With none, the problem never ends.
        grid: The rows and columns of a grid whose cells are the states, row by row. Policies and
            values are then drawn on it.

    Returns:
        A ``Model``, which is an ``EpisodicModel`` if it has terminal states.

    Raises:
        InputError: If a shape does not fit or is ambiguous, a number is NaN, or some probabilities
            do not sum to 1. The message names the place.
        TooLargeError: If there are over 10,000,000 states.

    Example:
        >>> import aoi_gym
        >>> import numpy as np
        >>> stay, move = np.eye(2), np.array([[0.5, 0.5], [1, 0]])
        >>> model = aoi_gym.from_arrays([stay, move], rewards=[[0, 0], [1, 0]])
        >>> best = aoi_gym.solve(model, discount=0.9)
        >>> round(best.expected_return, 4), best.policy([0, 1]).tolist()
        (8.1818, [1, 0])
    """
    if (costs is None) == (rewards is None):
        raise InputError("Give either costs or rewards, and not both.")
    name, given, sign = ("costs", costs, 1) if rewards is None else ("rewards", rewards, -1)
    matrices = [_compressed(matrix) for matrix in _by_action("transitions", transitions)]
    shape = size, action_count = matrices[0].shape[0], len(matrices)
    check_size(size, sum(matrix.nnz for matrix in matrices))
    masks = _masks(allowed, shape)
    is_terminal = _terminal(terminal, size)
    grids = {} if grid is None else grid_of(grid, size)

    outcomes = _interleaved(matrices)
    del matrices
    if _dimensions(given) == 3:
        by_outcome = _by_outcome(name, given, outcomes)
    else:
        by_pair = _by_pair(name, given, shape)
        masks &= sign * by_pair != np.inf
        by_outcome = np.repeat(by_pair.ravel(), outcomes.counts.ravel())
        _warn_of_unpaid(name, by_pair, is_terminal)
    by_outcome *= sign
    starts = start_distribution("start", start, size)
    table = checked_table(
        "the arrays", outcomes._replace(costs=by_outcome), masks, starts, is_terminal
    )
    return table_model(
        table,
        name=f"arrays of {size:,} states and {action_count} actions",
        actions=tuple(f"action_{action}" for action in range(action_count)),
        has_rewards=sign < 0,
        grids=grids,
    )


def _is_list(value: Any) -> bool:
    """pymdptoolbox keeps sparse matrices in an array of objects."""
    is_objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1
    return is_objects or isinstance(value, list | tuple)


def _dimensions(value: Any) -> int:
    return 1 + _dimensions(value[0]) if _is_list(value) and len(value) else np.ndim(value)


def _numbers(name: str, value: Any) -> Any:
    """A dense array of floats, or the sparse one that was given."""
    if sparse.issparse(value):
        return value
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is not an array of numbers ({error!s:.120}): give rows of equal length."
        ) from None


def _by_action(name: str, value: Any) -> list[Any]:
    """A square matrix for each action."""
    if sparse.issparse(value):
        raise InputError(
            f"{name} is one sparse matrix, of shape {value.shape}: {_FORMS}. If its rows are the "
            "actions of each state in turn, give [Q[a::actions] for a in range(actions)]."
        )
    if _is_list(value) and any(hasattr(matrix, "shape") for matrix in value):
        matrices = [_numbers(f"{name}[{action}]", each) for action, each in enumerate(value)]
        size = matrices[0].shape[0] if matrices[0].ndim else 0
        for action, matrix in enumerate(matrices):
            if matrix.shape != (size, size) or not size:
                raise InputError(
                    f"{name}[{action}] has shape {matrix.shape}, and not {size, size}: {_FORMS}."
                )
        return matrices

    array = _numbers(name, value)
    if array.ndim != 3 or array.shape[2] not in array.shape[:2] or not array.size:
        raise InputError(f"{name} has shape {array.shape}: {_FORMS}.")
    if array.shape[0] == array.shape[1] > 1:
        ambiguity = (
            f"{name} has shape {array.shape}, so the order of its axes is ambiguous. To say which "
            f"it is, give a list of arrays: list(np.array({name})) if the action comes first, or "
            f"list(np.swapaxes({name}, 0, 1)) if the state does."
        )
        if not _is_list(value):
            raise InputError(ambiguity)
        warnings.warn(f"{ambiguity} It is read with the action first.", AoIWarning, stacklevel=3)
    return list(array if array.shape[1] == array.shape[2] else array.swapaxes(0, 1))


def _compressed(matrix: Any) -> sparse.csr_array:
    compressed = sparse.csr_array(matrix, dtype=float)
    if not compressed.has_canonical_format:
        # The user's own matrix must not change.
        compressed = compressed.copy()
        compressed.sum_duplicates()
    return compressed


def _interleaved(matrices: list[sparse.csr_array]) -> Outcomes:
    """The matrices' entries in order of state. They have no costs yet."""
    counts = np.column_stack([np.diff(matrix.indptr) for matrix in matrices])
    firsts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
    targets = np.empty(counts.sum(), np.int32)
    probabilities = np.empty(len(targets))
    for action, matrix in enumerate(matrices):
        shifts = np.repeat(firsts[:, action] - matrix.indptr[:-1], counts[:, action])
        places = np.arange(len(shifts)) + shifts
        targets[places] = matrix.indices[: len(places)]
        probabilities[places] = matrix.data[: len(places)]
    return Outcomes(counts, targets, probabilities, np.empty(0))


def _by_outcome(name: str, given: Any, outcomes: Outcomes) -> Floats:
    """From a number for each state, action and next state."""
    size, action_count = outcomes.counts.shape
    matrices = _by_action(name, given)
    if (matrices[0].shape[0], len(matrices)) != (size, action_count):
        raise InputError(
            f"{name} is for {matrices[0].shape[0]} states and {len(matrices)} actions, and "
            f"transitions for {size} and {action_count}: give them the same shape."
        )
    states, actions = np.divmod(outcomes.pairs(), action_count)
    numbers = np.zeros(len(states))
    for action, matrix in enumerate(matrices):
        if (own := actions == action).any():
            indexable = _compressed(matrix) if sparse.issparse(matrix) else matrix
            numbers[own] = indexable[states[own], outcomes.targets[own]]
    return numbers


def _by_pair(name: str, given: Any, shape: tuple[int, int]) -> Floats:
    """From a number for each state and action, or for each state."""
    numbers = _numbers(name, given)
    if numbers.shape not in (shape, shape[:1]):
        raise _wrong_shape(name, numbers.shape, shape, f", or {shape[:1]}, or that of transitions")
    numbers = numbers.toarray().astype(float) if sparse.issparse(numbers) else numbers
    return np.broadcast_to(numbers.reshape(shape[0], -1), shape)


def _masks(allowed: Any, shape: tuple[int, int]) -> Bools:
    if allowed is None:
        return np.ones(shape, bool)
    numbers = _numbers("allowed", allowed)
    if numbers.shape != shape or sparse.issparse(numbers):
        raise _wrong_shape("allowed", numbers.shape, shape, ", in a dense array")
    for state, action in np.argwhere((numbers != 0) & (numbers != 1)):
        raise InputError(f"allowed[{state}, {action}] is {numbers[state, action]}: give a boolean.")
    return numbers == 1


def _wrong_shape(name: str, shape: Any, wanted: tuple[int, int], others: str) -> InputError:
    hint = " It may need to be transposed." if shape == wanted[::-1] else ""
    return InputError(
        f"{name} has shape {shape}, and transitions has {wanted[0]} states and {wanted[1]} "
        f"actions: give shape {wanted}{others}.{hint}"
    )


def _terminal(terminal: Any, size: int) -> Bools:
    if isinstance(terminal, set | frozenset):
        terminal = list(terminal)
    given = np.atleast_1d([] if terminal is None else terminal)
    if given.dtype == bool:
        if given.shape != (size,):
            raise InputError(f"terminal has shape {given.shape}: give a boolean for each state.")
        return given.copy()
    counts = np.bincount(state_numbers("terminal", given.tolist(), size), minlength=size)
    if counts.max() > 1:
        raise InputError(
            f"terminal names state {counts.argmax()} twice: give each terminal state's number "
            "once, or booleans in place of 0 and 1."
        )
    return counts > 0


def _warn_of_unpaid(name: str, by_pair: Floats, terminal: Bools) -> None:
    own = by_pair[terminal]
    is_unpaid = (np.isfinite(own) & (own != 0)).any(axis=1)
    if is_unpaid.any():
        warnings.warn(
            f"State {np.flatnonzero(terminal)[is_unpaid.argmax()]} is terminal, so its own {name} "
            "are never paid: set them to 0, and put any that should count on the steps that lead "
            "there.",
            AoIWarning,
            stacklevel=3,
        )
