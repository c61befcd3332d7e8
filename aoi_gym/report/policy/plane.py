"""A ``Chart`` laid over a model's MDP: which state each cell is, and where each action leads."""

from collections.abc import Sequence
from functools import cached_property
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import dijkstra

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.exact.model.solver import ModelSolver
from aoi_gym.mdp.definition.model import Chart
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.report.figures import plain, whole_number_ticks
from aoi_gym.report.policy.chart_text import is_one_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_DIRECTIONS = {"up", "down", "left", "right"}, {"north", "south", "west", "east"}
_STEPS = {(1, 0), (-1, 0), (0, 1), (0, -1)}
_MAX_TICKS = 9


class Plane:
    """Its arrays have a row for each of the chart's y, and a column for each x.

    Attributes:
        numbers: Each cell's state, or −1 if that cannot be reached.
        ends: The cells whose state is terminal.
        acts: The cells with any other state.
        starts: The cell in which every episode starts, if there is one.
    """

    def __init__(self, solver: ModelSolver, chart: Chart) -> None:
        self.chart = chart
        self.actions = solver.actions
        self._mdp = mdp = solver.form.mdp
        self._is_imported = isinstance(solver.problem, TableModel)
        number_of = solver.enumeration.number_of
        found = [[number_of(chart.state_at(x, y)) for x in chart.xs] for y in chart.ys]
        # As a float, None is NaN.
        self.numbers: Ints = np.nan_to_num(np.array(found, float), nan=-1).astype(int)
        if isinstance(solver.problem, TableModel) and solver.problem.origin:
            # An env's table also lists states that no run reaches, as the cells of a cliff are.
            graph = mdp._chain(mdp.masks.astype(float))
            steps = dijkstra(graph, indices=np.flatnonzero(mdp.starts), min_only=True)
            self.numbers[np.isinf(steps[self.numbers])] = -1
        self.ends: Bools = (self.numbers >= 0) & mdp.terminal[self.numbers]
        self.acts: Bools = (self.numbers >= 0) & ~self.ends
        self.starts: Bools = self.acts & (mdp.starts[self.numbers] == 1)

    @cached_property
    def is_grid(self) -> bool:
        """Whether the actions move about on it.

        That is so if they are named as the four directions, or if an imported problem has one that
        moves in each.
        """
        names = {name.lower() for name in self.actions}
        if any(each <= names for each in _DIRECTIONS):
            return True
        return self._is_imported and set(map(tuple, self.moves.tolist())) >= _STEPS

    @property
    def states(self) -> Ints:
        """The numbers of the states in which an action is taken."""
        return self.numbers[self.acts]

    def spread(self, by_state: np.ndarray, elsewhere: float) -> np.ndarray:
        """An entry or a row for each of ``states``, each put in its cell."""
        cells = np.full((*self.acts.shape, *by_state.shape[1:]), elsewhere, by_state.dtype)
        cells[self.acts] = by_state
        return cells

    @cached_property
    def moves(self) -> Floats:
        """Shape (actions, 2): −1, 0 or 1 along x and y, by the mean step to a neighbouring cell."""
        pairs = self._mdp._pairs
        places = np.full((len(self._mdp.states), 2), np.nan)
        places[self.numbers[self.numbers >= 0]] = np.argwhere(self.numbers >= 0)[:, ::-1]
        outcomes = pairs.transitions.tocoo()
        steps = places[outcomes.col] - places[pairs.states[outcomes.row]]
        is_near = np.abs(steps).max(axis=1) == 1
        sums = np.zeros((len(self.actions), 2))
        weighted = steps[is_near] * outcomes.data[is_near, None]
        np.add.at(sums, pairs.actions[outcomes.row[is_near]], weighted)
        # A slippery floor or a wind adds a smaller step to the side.
        is_main = np.abs(sums) > 0.6 * np.abs(sums).max(axis=1, keepdims=True)
        return np.sign(sums) * is_main

    def set_axes(self, panel: "Axes", title: str, width: int | None = None) -> tuple[Ints, Ints]:
        """Label a panel for the first so many columns, and return where its cells lie on it."""
        chart = self.chart
        xs, ys = _place_on(panel.xaxis, chart.xs[:width]), _place_on(panel.yaxis, chart.ys)
        panel.grid(False)
        panel.set_title(fill(plain(title), 44), fontsize=10)
        panel.set(xlabel=plain(chart.x), ylabel=plain(chart.y))
        panel.set(xlim=cell_edges(xs)[[0, -1]], ylim=cell_edges(ys)[[0, -1]])
        if is_one_row(chart):
            panel.set_yticks([])
        if self.is_grid:
            panel.set_aspect("equal")
            upwards = np.isin(np.char.lower(self.actions), ("up", "north"))
            if self.moves[upwards, 1].sum() < 0 or (self._is_imported and not upwards.any()):
                panel.invert_yaxis()
        return xs, ys


def cell_edges(centres: Ints) -> Floats:
    return np.append(centres - 0.5, centres[-1] + 0.5)


def _place_on(axis: "Axis", values: Sequence[int]) -> Ints:
    """Set an axis's ticks, and return where the values lie on it, each 1 from the last."""
    if (np.diff(values) == 1).all():
        whole_number_ticks(axis, min_n_ticks=1)
        return np.array(values)
    places = np.arange(len(values))
    ticks = places[:: len(values) // _MAX_TICKS + 1]
    axis.set_ticks(ticks, [str(values[place]) for place in ticks])
    return places
