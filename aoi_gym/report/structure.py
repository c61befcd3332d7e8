"""``thresholds_along``: whether a policy is a threshold in one column of the observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.adapters.policy import as_policy
from aoi_gym.arrays import Bools, Floats
from aoi_gym.errors import InputError
from aoi_gym.exact.problems import ProblemOrEnv, evaluator_of, view_of
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.mdp.lookup import warning_of_missing_observations
from aoi_gym.report.text import Table
from aoi_gym.solution import Policy
from aoi_gym.views.base import View

# A longer table shows no structure at a glance.
_MAX_LINES_SHOWN = 24
_MAX_RANDOM_VALUES_SHOWN = 2


class ThresholdRow(NamedTuple):
    """A policy along one column, at one setting of the others.

    Attributes:
        setting: The other columns' values, by name.
        threshold: The least value at which the action is the likeliest one. None is never.
        threshold_form: Whether it is so at every larger value too.
        probabilities: The action's probability at each value where that is neither 0 nor 1.
    """

    setting: dict[str, float]
    threshold: float | None
    threshold_form: bool
    probabilities: dict[float, float]


@dataclass(frozen=True, repr=False)
class ThresholdTable:
    """What ``thresholds_along`` returns. It prints as a table.

    Attributes:
        column: The name of the column.
        action: The name of the action.
        rows: One for each setting of the other columns at which the action is a choice.
        note: Which states were counted, if not all were.
        ends: For each row, the last value up to which the action is taken without a break.
    """

    column: str
    action: str
    rows: tuple[ThresholdRow, ...]
    note: str
    ends: tuple[float, ...]

    @property
    def threshold_form(self) -> bool:
        """Whether every row has that form."""
        return all(row.threshold_form for row in self.rows)

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain data."""
        rows = [row._asdict() for row in self.rows]
        names = {"column": self.column, "action": self.action}
        return names | {"rows": rows, "note": self.note, "threshold_form": self.threshold_form}

    def table(self) -> Table:
        """The rows as text, without the columns that never change."""
        names = self.rows[0].setting if self.rows else {}
        varying = [name for name in names if len({row.setting[name] for row in self.rows}) > 1]
        is_random = any(row.probabilities for row in self.rows)
        lines = []
        for row, end in zip(self.rows, self.ends, strict=True):
            line = [f"{row.setting[name]:.7g}" for name in varying]
            if row.threshold is None:
                line += ["never", "–"]
            else:
                always = "yes" if row.threshold_form else f"no, it stops after {end:.7g}"
                line += [f"{row.threshold:.7g}", always]
            lines.append([*line, _random_text(row.probabilities)] if is_random else line)
        header = [*varying, f"least {self.column}", "also at all higher values"]
        header += ["at random"] if is_random else []
        note = f"{'A threshold is where it becomes the likeliest action. ' * is_random}{self.note}"
        return Table(
            f"Where the policy takes the action {self.action!r}", header, lines, note.strip()
        )

    def __repr__(self) -> str:
        return str(self.table())


def _random_text(probabilities: dict[float, float]) -> str:
    if len(probabilities) > _MAX_RANDOM_VALUES_SHOWN:
        return f"at {len(probabilities)} values"
    parts = (f"{share:.4g} of the time at {value:.7g}" for value, share in probabilities.items())
    return ", ".join(parts) or "–"


def thresholds_along(
    problem: ProblemOrEnv | View, policy: Any, column: str | int, action: str | int
) -> ThresholdTable:
    """Find the least value of one column of the observation at which a policy takes an action.

    There is one such threshold for each setting of the other columns. Only the states that offer a
    choice of that action count. They are all that can be reached. For a system whose states cannot
    all be listed, the table's note says which count. A randomised policy counts as taking its
    likeliest action.

    Args:
        problem: A ``System`` or a ``Model``.
        policy: A policy without memory, as ``evaluate`` takes it.
        column: The column's name or index. A model's columns have the names of its observation's
            fields if that is a NamedTuple, and otherwise ``"observation_0"`` and so on.
        action: The action's name or index.

    Returns:
        An object that prints as a table. Each of its ``rows`` has a ``setting`` of the other
        columns, the ``threshold``, which is None for never, and ``threshold_form``: whether the
        action is taken at every larger value too. Its own ``threshold_form`` covers all rows, and
        ``as_dict()`` gives plain data.

    Raises:
        InputError: If the column or the action is unknown, or the policy cannot be used.
        TooLargeError: If a model has too many states.

    Example:
        >>> import aoi_gym
        >>> model = aoi_gym.models.AccessControl()
        >>> best = aoi_gym.solve(model)
        >>> print(aoi_gym.thresholds_along(model, best.policy, "free", "accept"))
        Where the policy takes the action 'accept'
        priority  least free  also at all higher values
               1       never                          –
               2           4                        yes
               4           1                        yes
               8           1                        yes
    """
    view = view_of(problem)
    column_index = _index_of("column", column, view.columns)
    action_index = _index_of("action", action, view.actions)
    policy = as_policy(view, policy)
    if has_memory(policy):
        raise InputError("The policy has memory, so no thresholds: give one that has none.")
    with warning_of_missing_observations():
        return _Answers(view, policy).along(column_index, action_index)


def simplest_thresholds(view: View, policy: Policy) -> ThresholdTable | None:
    """The shortest table that tells the whole of a policy that takes two actions, if one does."""
    answers = _Answers(view, policy)
    actions = np.flatnonzero(answers.probabilities.any(axis=0)).tolist()
    if len(actions) != 2:
        return None
    tables = [
        answers.along(column, action)
        for column in range(len(view.columns))
        if answers.setting_count(column) <= min(_MAX_LINES_SHOWN, len(answers.observations) / 2)
        for action in reversed(actions)
    ]
    fitting = [table for table in tables if table.threshold_form]
    return min(fitting, key=lambda table: len(table.rows), default=None)


def _index_of(kind: str, given: Any, names: Sequence[str]) -> int:
    if isinstance(given, str) and given in names:
        return names.index(given)
    if isinstance(given, Integral) and not isinstance(given, bool) and 0 <= int(given) < len(names):
        return int(given)
    raise InputError(
        f"{kind} is {given!r:.60}: give one of {', '.join(names)}, or an index from 0 to "
        f"{len(names) - 1}."
    )


class _Answers:
    """A policy's probabilities at each observation that offers a choice."""

    def __init__(self, view: View, policy: Policy) -> None:
        self.view = view
        observations, masks, self.note = evaluator_of(view).observations_for(policy)
        has_choice = masks.sum(axis=1) > 1
        self.observations: Floats = observations[has_choice]
        self.masks: Bools = masks[has_choice]
        checked_policy = CheckedPolicy(policy)
        self.probabilities = checked_policy(self.observations, self.masks)
        checked_policy.check_repeatable(self.observations, self.masks, self.probabilities)

    def setting_count(self, column: int) -> int:
        return len(np.unique(np.delete(self.observations, column, axis=1), axis=0))

    def along(self, column: int, action: int) -> ThresholdTable:
        names = list(self.view.columns)
        name = names.pop(column)
        allowed = np.flatnonzero(self.masks[:, action])
        settings = np.delete(self.observations[allowed], column, axis=1)
        # lexsort sorts by its last key first.
        order = np.lexsort([self.observations[allowed, column], *settings.T[::-1]])
        firsts = np.flatnonzero(np.diff(settings[order], axis=0).any(axis=1)) + 1

        rows = []
        ends = []
        for group in np.split(order, firsts) if allowed.size else []:
            values = self.observations[allowed[group], column]
            probabilities = self.probabilities[allowed[group]]
            own = probabilities[:, action]
            takes = own == probabilities.max(axis=1)
            first = int(takes.argmax())
            is_random = np.flatnonzero((own > 0) & (own < 1))
            row = ThresholdRow(
                setting=dict(zip(names, map(_plain, settings[group[0]]), strict=True)),
                threshold=_plain(values[first]) if takes.any() else None,
                threshold_form=bool(takes[first:].all() or not takes.any()),
                probabilities={_plain(values[each]): float(own[each]) for each in is_random},
            )
            rows.append(row)
            unbroken = int(np.cumprod(takes[first:]).sum())
            ends.append(_plain(values[first + unbroken - 1]))
        return ThresholdTable(name, self.view.actions[action], tuple(rows), self.note, tuple(ends))


def _plain(value: np.floating) -> float:
    """A float32 as a whole number, or as the shortest decimal that stands for it."""
    return int(value) if value.is_integer() else float(str(value))
