"""Any function of the observation as a table, which is how a user's policy is stored."""

from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, are_labels
from aoi_gym.errors import ConvergenceError, TooLargeError
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.objectives.values import checked_steps_left
from aoi_gym.exact.scorer import Scorer
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, as_batch, has_memory
from aoi_gym.mdp.lookup import LookupPolicy
from aoi_gym.solution import Policy

# Two answers for one observation count as the same if no probability differs by more.
_TOLERANCE = 1e-4
# A policy with a clock has a row for each state at each step, and is stored up to so many.
_MAX_CLOCK_ROWS = 5_000_000


class TablePolicy(LookupPolicy, LearnedPolicy):
    """A ``LookupPolicy`` that has ``predict``."""

    @property
    def _takes_labels(self) -> bool:  # type: ignore[override]
        return are_labels(self.observations)


class ClockTablePolicy:
    """A table whose last column is the steps left. By default those are the most that it has."""

    def __init__(self, table: TablePolicy) -> None:
        self.table = table
        self.column_count = table.column_count - 1
        self._horizon = int(table.observations[:, -1].max(initial=1))

    def __call__(self, observations: Floats, steps_left: Any = None) -> Floats:
        labels = are_labels(self.table.observations[:, :-1])
        batch = as_batch(observations, self.column_count, labels=labels)
        clock = np.full(len(batch), checked_steps_left(steps_left, self._horizon))
        return self.table(np.column_stack([batch, clock]))


def tabulate(scorer: Scorer, policy: Policy) -> TablePolicy | ClockTablePolicy | None:
    """A table of every answer that the policy gives during its exact evaluation.

    That includes observations which the start never leads to, such as those that ``can_stall``
    asks about. So the table's evaluation is the policy's, in every figure.

    Returns:
        None if the policy has no exact evaluation, or if no table can hold it.
    """
    if has_memory(policy):
        return None
    view, horizon = scorer.view, scorer.objective.horizon
    checked_policy = CheckedPolicy(policy, horizon)
    has_clock = bool(horizon) and checked_policy.has_clock
    dtype = np.int64 if view.labels else np.float32
    asked = [np.empty((0, len(view.columns) + has_clock), dtype)]
    answered: list[Floats] = [np.empty((0, len(view.actions)))]
    row_count = 0

    def recording_policy(
        observations: Floats, action_masks: Bools, steps_left: Any = None
    ) -> Floats:
        nonlocal row_count
        rows = as_batch(observations, len(view.columns), labels=bool(view.labels))
        row_count += len(rows)
        if has_clock and row_count > _MAX_CLOCK_ROWS:
            raise TooLargeError
        clock = np.full((len(rows), int(has_clock)), steps_left or 0, dtype)
        asked.append(np.hstack([rows, clock]))
        checked_policy.steps_left = steps_left
        answered.append(checked_policy(rows, action_masks))
        return answered[-1]

    def without_clock(observations: Floats, action_masks: Bools) -> Floats:
        return recording_policy(observations, action_masks)

    try:
        measure(scorer, recording_policy if has_clock else without_clock, method="exact")
        if horizon and has_clock and view.labels:
            # An imported problem's table has every state at every step, if there is room.
            mdp = scorer.solver.explicit_form().mdp
            has_room = row_count + horizon * len(mdp.states) <= _MAX_CLOCK_ROWS
            for steps_left in range(1, horizon + 1) if has_room else ():
                CheckedPolicy(recording_policy, steps_left).at_choices(mdp.states, mdp.masks)
    except (TooLargeError, ConvergenceError, UnrepeatableError):
        return None

    answers = np.concatenate(answered)
    observations, first_asked, table_rows = np.unique(
        np.concatenate(asked), axis=0, return_index=True, return_inverse=True
    )
    probabilities = answers[first_asked]
    if len(view.actions) == 2:
        probabilities = probabilities[:, 1]
    # With more actions, states that share an observation may differ in their masks, and so in
    # their answers.
    elif not np.allclose(probabilities[table_rows.ravel()], answers, rtol=0, atol=_TOLERANCE):
        return None
    table = TablePolicy(observations, probabilities)
    return ClockTablePolicy(table) if has_clock else table
