"""A model that is given whole, as a table. ``from_arrays`` and ``from_gymnasium`` make these."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from aoi_gym.arrays import Ints
from aoi_gym.errors import UnknownFieldError
from aoi_gym.mdp.definition.model import Chance, Chart, EpisodicModel, Model, name_of
from aoi_gym.mdp.transition_table import TransitionTable


class Origin(Protocol):
    """The env that a table was read from, which can be made again with other arguments."""

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of those arguments."""

    def changed(self, model: "TableModel", changes: dict[str, Any]) -> "TableModel":
        """The model of the env with these arguments changed."""

    def as_data(self) -> dict[str, Any]:
        """The env's ID and arguments, as JSON."""


@dataclass(frozen=True, eq=False, repr=False)
class TableModel(Model):
    """Its states are the numbers from 0, and its observation is the state's number.

    Attributes:
        table: The problem. Its last states may be terminal copies, which show another's number.
        name: The problem on one line.
        actions: The actions' names.
        has_rewards: Whether the user gave rewards, and so expects to read returns.
        origin: None if it was given as arrays.
        grids: For a problem on a grid: by a title, each row and column's state.
    """

    table: TransitionTable
    name: str
    actions: tuple[str, ...] = field()
    has_rewards: bool
    origin: Origin | None = None
    grids: dict[str, Ints] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Model: {self.name}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TableModel) and self._as_data() == other._as_data()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: Any) -> "TableModel":
        """Nothing changes it, and Gymnasium copies an env's arguments."""
        return self

    @cached_property
    def digest(self) -> str:
        return digest_of(self.table)

    @property
    def fields(self) -> tuple[str, ...]:
        """The names that ``with_fields`` takes."""
        return self.origin.fields if self.origin else ()

    def with_fields(self, **changes: Any) -> "TableModel":
        for name in changes.keys() - set(self.fields):
            raise UnknownFieldError.of(self.name, name, self.fields)
        return self.origin.changed(self, changes) if self.origin and changes else self

    def start(self) -> int:
        return int(np.argmax(self.table.starts > 0))

    def step(self, state: int, action: int, chance: Chance) -> tuple[int, float]:
        table = self.table
        pair = state * len(self.actions) + action
        first, end = table.firsts[pair : pair + 2].tolist()
        outcome = first + chance.choose(table.probabilities[first:end].tolist())
        return table.targets.item(outcome), table.costs.item(outcome)

    def allowed(self, state: int) -> list[bool]:
        return self.table.masks[state].tolist()

    def observe(self, state: int) -> list[float]:
        return self.table.observations[state].tolist()

    def render(self, state: int) -> str:
        return str(self.table.observations.item(state))

    def charts(self) -> list[Chart]:
        def chart_of(title: str, grid: Ints) -> Chart:
            rows, columns = map(range, grid.shape)
            return Chart(title, "column", columns, "row", rows, lambda x, y: grid.item(y, x))

        return [chart_of(title, grid) for title, grid in self.grids.items()]

    def _as_data(self) -> dict[str, Any]:
        """All but the table, for which its digest stands."""
        data = {
            "table": self.digest,
            "name": self.name,
            "actions": list(self.actions),
            "rewards": self.has_rewards,
        }
        return data | (self.origin.as_data() if self.origin else {})


@dataclass(frozen=True, eq=False, repr=False)
class EpisodicTableModel(TableModel, EpisodicModel):
    """One that has terminal states, or a time limit."""

    time_limit: int | None = None

    def is_terminal(self, state: int) -> bool:
        return bool(self.table.terminal[state])

    def starts(self) -> dict[int, float]:
        starts = self.table.starts
        return {state: starts.item(state) for state in np.flatnonzero(starts).tolist()}

    def _as_data(self) -> dict[str, Any]:
        return super()._as_data() | {"time_limit": self.time_limit}


def table_model(table: TransitionTable, time_limit: int | None = None, **about: Any) -> TableModel:
    """The model of the right class. ``about`` has its other attributes."""
    if time_limit or table.terminal.any():
        return EpisodicTableModel(table, time_limit=time_limit, **about)
    return TableModel(table, **about)


def digest_of(table: TransitionTable) -> str:
    digest = hashlib.sha256()
    for array in table:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


@name_of.register
def _name_of_table(model: TableModel) -> str:
    return model.name
