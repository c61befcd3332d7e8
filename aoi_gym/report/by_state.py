"""Figures that belong to each state: values, Whittle indices, and a policy's random choices."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError
from aoi_gym.exact.index_table import WhittleIndices
from aoi_gym.exact.problems import evaluator_of
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.report.text import CostTerms, Table, number
from aoi_gym.solution import Solution
from aoi_gym.views.base import View

_MAX_ROWS = 20


@dataclass(frozen=True)
class ByState:
    """Some figures at each of some observations.

    Attributes:
        title: What they are.
        columns: The names of the observation's entries.
        observations: Shape (n, d).
        figures: Each has shape (n,), and a name.
        facts: What else to put in the plain data.
    """

    title: str
    columns: tuple[str, ...]
    observations: Floats
    figures: dict[str, Floats]
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(self.observations)

    def _order(self) -> np.ndarray:
        # lexsort sorts by its last key first, so the first column changes fastest.
        return np.lexsort(self.observations.T)

    def as_dict(self) -> dict[str, Any]:
        order = self._order()
        figures = {name: values[order] for name, values in self.figures.items()}
        return (
            self.facts
            | {"columns": self.columns, "observations": self.observations[order]}
            | figures
        )

    def table(self) -> Table:
        """The first rows, without the columns that are 0 in all of them."""
        shown = self._order()[:_MAX_ROWS]
        columns = np.flatnonzero(self.observations[shown].any(axis=0)).tolist() or [0]
        rows = [
            [f"{self.observations[row, column]:.7g}" for column in columns]
            + [number(float(values[row])) for values in self.figures.values()]
            for row in shown
        ]
        notes = []
        if len(columns) < len(self.columns):
            notes.append("The observation's other entries are 0.")
        if len(shown) < self.count:
            notes.append(f"These are {len(shown)} of {self.count:,} states, and --json has all.")
        header = [self.columns[column] for column in columns] + list(self.figures)
        return Table(self.title, header, rows, " ".join(notes))


def values_table(view: View, solution: Solution) -> ByState:
    if solution.policy is None:
        raise InputError("The solution has no policy, so no values: drop --values.")
    observations, *_ = evaluator_of(view).observations_for(solution.policy)
    q_values = solution.q_values(observations)
    terms = CostTerms(solution._cost_key, view.has_rewards)
    figures = {"value": terms.shown(q_values.min(axis=1))}
    figures |= {
        f"Q({action})": terms.shown(column)
        for action, column in zip(view.actions, q_values.T, strict=True)
    }
    kind = "relative values" if terms.key == "average_cost" else f"{terms.name}s"
    return ByState(f"The optimal {kind}", view.columns, observations, figures)


def indices_table(view: View, indices: WhittleIndices) -> ByState:
    observations = indices.observations
    verdict = "indexable" if indices.indexable else "not indexable"
    title = f"Whittle indices: the problem is {verdict}"
    figures = {"index": indices(observations)}
    return ByState(title, view.columns, observations, figures, {"indexable": indices.indexable})


def random_choices(view: View, solution: Solution) -> ByState:
    """Where a solution's policy is randomised, and the probability of each action there."""
    observations: Floats = np.empty((0, len(view.columns)))
    probabilities: Floats = np.empty((0, len(view.actions)))
    if solution.policy is not None:
        observations, masks, _ = evaluator_of(view).observations_for(solution.policy)
        probabilities = CheckedPolicy(solution.policy).at_choices(observations, masks)
    is_random = probabilities.max(axis=1, initial=0) < 1
    figures = {
        f"P({action})": column
        for action, column in zip(view.actions, probabilities[is_random].T, strict=True)
    }
    title = "Where the policy chooses at random"
    return ByState(title, view.columns, observations[is_random], figures)
