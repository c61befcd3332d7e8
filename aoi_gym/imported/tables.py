"""From a user's outcomes to a ``TransitionTable``, with errors that name the place of a fault."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, TooLargeError
from aoi_gym.mdp.transition_table import TransitionTable

MAX_STATES = 10_000_000
MAX_OUTCOMES = 1_000_000_000
# Probabilities must sum to 1 this nearly, and are scaled unless they do so to rounding.
_SUM_TOLERANCE = 1e-6
_ROUNDING = 1e-13


class Outcomes(NamedTuple):
    """The outcomes of each state and action, in order of state, and then of action.

    Attributes:
        counts: Shape (states, actions): how many each pair has.
        targets: The next state of each.
        probabilities: The probability of each.
        costs: The cost of each.
    """

    counts: Ints
    targets: Ints
    probabilities: Floats
    costs: Floats

    def pairs(self) -> Ints:
        """For each outcome, state · actions + action."""
        return np.repeat(np.arange(self.counts.size, dtype=np.int32), self.counts.ravel())

    def only(self, kept: Bools) -> "Outcomes":
        if kept.all():
            return self
        counts = np.bincount(self.pairs()[kept], minlength=self.counts.size)
        shaped = counts.reshape(self.counts.shape)
        return Outcomes(shaped, self.targets[kept], self.probabilities[kept], self.costs[kept])


def check_size(states: int, outcomes: int) -> None:
    if states > MAX_STATES or outcomes > MAX_OUTCOMES:
        raise TooLargeError(
            f"The problem has {states:,} states and {outcomes:,} transitions: give at most "
            f"{MAX_STATES:,} and {MAX_OUTCOMES:,}."
        )


def checked_table(
    source: str,
    outcomes: Outcomes,
    allowed: Bools,
    starts: Floats,
    terminal: Bools,
    labels: Ints | None = None,
) -> TransitionTable:
    """The table. The outcomes of masked actions and of terminal states are not read.

    Args:
        source: What an error calls the outcomes.
        outcomes: As the user gave them.
        allowed: Shape (states, actions).
        starts: A distribution that has been checked.
        terminal: By state.
        labels: The observation of each state. By default, its number.
    """
    size = len(terminal)
    is_read = allowed & ~terminal[:, None]
    for state in np.flatnonzero(~is_read.any(axis=1) & ~terminal):
        raise InputError(f"State {state} allows no action: allow one, or make it terminal.")
    is_read_outcome = np.repeat(is_read.ravel(), outcomes.counts.ravel())
    outcomes = outcomes.only(is_read_outcome & (outcomes.probabilities != 0))
    counts, targets, probabilities, costs = _checked(source, outcomes, is_read)

    if terminal.any():
        ends = np.flatnonzero(terminal)
        places = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)[ends, 0]
        targets = np.insert(targets, places, ends)
        probabilities = np.insert(probabilities, places, 1.0)
        costs = np.insert(costs, places, 0.0)
        counts = counts.copy()
        counts[ends, 0] = 1
    return TransitionTable(
        observations=(np.arange(size) if labels is None else labels).astype(np.int64)[:, None],
        masks=counts > 0,
        starts=starts,
        terminal=terminal,
        firsts=np.append(0, np.cumsum(counts)).astype(np.int32),
        targets=targets.astype(np.int32, copy=False),
        probabilities=probabilities,
        costs=costs,
    )


def check_targets(source: str, outcomes: Outcomes) -> None:
    targets, size = outcomes.targets, len(outcomes.counts)
    for outcome in np.flatnonzero((targets < 0) | (targets >= size)):
        raise InputError(
            f"{_place(source, outcomes, outcomes.pairs()[outcome])} leads to {targets[outcome]}: "
            f"give a state from 0 to {size - 1}."
        )


def _place(source: str, outcomes: Outcomes, pair: Any) -> str:
    state, action = divmod(int(pair), outcomes.counts.shape[1])
    return f"In {source}, state {state}, action {action}"


def _checked(source: str, outcomes: Outcomes, is_read: Bools) -> Outcomes:
    """The outcomes, with probabilities that sum to 1."""
    counts, targets, probabilities, costs = outcomes
    check_targets(source, outcomes)
    pairs = outcomes.pairs()
    place = partial(_place, source, outcomes)
    checks = [
        (
            "probability",
            probabilities,
            (probabilities >= 0) & (probabilities < 2),
            "one from 0 to 1",
        ),
        ("reward or cost", costs, np.isfinite(costs), "a finite number"),
    ]
    for name, numbers, is_valid, wanted in checks:
        for outcome in np.flatnonzero(~is_valid):
            number = numbers[outcome]
            shown = "NaN (nan)" if np.isnan(number) else "infinite" if np.isinf(number) else number
            raise InputError(
                f"{place(pairs[outcome])}, next state {targets[outcome]}: the {name} is {shown}: "
                f"give {wanted}."
            )

    totals = np.bincount(pairs, probabilities, counts.size)
    errors = np.abs(totals - 1) * is_read.ravel()
    for pair in np.flatnonzero(errors > _SUM_TOLERANCE):
        other_fix = "" if totals[pair] else ", or mask the action, or make the state terminal"
        raise InputError(
            f"{place(pair)}: the probabilities sum to {totals[pair]:.9g}: make them sum to "
            f"1{other_fix}."
        )
    if errors.max() > _ROUNDING:
        return outcomes._replace(probabilities=probabilities / totals[pairs])
    return outcomes


def start_distribution(name: str, start: Any, size: int) -> Floats:
    """From a state, a probability for each state, or a dict of those."""
    wanted = f"give a state from 0 to {size - 1}, or a probability for each of the {size:,} states"
    try:
        if isinstance(start, Mapping):
            states = state_numbers(name, list(start), size)
            distribution = np.bincount(states, list(start.values()), size).astype(float)
        elif np.ndim(start) == 0:
            distribution = np.bincount(state_numbers(name, [start], size), [1.0], size).astype(
                float
            )
        else:
            distribution = np.array(start, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {start!r:.60}: {wanted}.") from None
    if distribution.shape != (size,):
        raise InputError(f"{name} has shape {distribution.shape}: {wanted}.")
    for state in np.flatnonzero(~(distribution >= 0)):
        raise InputError(f"{name}[{state}] is {distribution[state]}: give a probability.")
    total = distribution.sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(f"The probabilities in {name} sum to {total:.9g}: make them sum to 1.")
    return distribution / total if abs(total - 1) > _ROUNDING else distribution


def state_numbers(name: str, states: Any, size: int) -> Ints:
    numbers = np.asarray(states)
    is_whole = numbers.ndim == 1 and (numbers.dtype.kind in "iu" or numbers.size == 0)
    if not (is_whole and ((numbers >= 0) & (numbers < size)).all()):
        raise InputError(f"{name} is {states!r:.60}: give states from 0 to {size - 1}.")
    return numbers.astype(np.int64)


def grid_of(shape: Any, size: int) -> dict[str, Ints]:
    """The states row by row, in the form of ``TableModel.grids``."""
    try:
        rows, columns = shape
        return {"The action in each cell": np.arange(size).reshape(rows, columns)}
    except (TypeError, ValueError):
        raise InputError(
            f"grid is {shape!r:.60}: give (rows, columns), with a cell for each of the "
            f"{size:,} states."
        ) from None
