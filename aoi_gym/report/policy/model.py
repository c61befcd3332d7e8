"""A ``Model``'s policy: over the model's own charts, or else state by state."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from textwrap import fill
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.model.evaluator import ModelEvaluator
from aoi_gym.exact.model.solver import ModelSolver
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.scorer import Scorer
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.mdp.definition.model import Chart
from aoi_gym.report.figures import COLOURS, legend_below, plain, whole_number_ticks
from aoi_gym.report.policy.base import Drawing, PolicyReport
from aoi_gym.report.policy.chart_text import is_one_row, symbols_table, thresholds_table
from aoi_gym.report.structure import simplest_thresholds
from aoi_gym.report.text import Table, number
from aoi_gym.solution import Policy, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    from aoi_gym.exact.evaluation import Evaluation

_MAX_SHOWN_STATES = 14
_MAX_TICKS = 9
_MAX_LABEL = 32
# The light colours come first, since black crosses show best on them.
_ACTION_COLOURS = ("#56b4e9", "#e69f00", COLOURS[2], COLOURS[3], "#f0e442", COLOURS[0], COLOURS[1])
_IDLE_COLOUR = "#dfe5ec"

# Marks some cells of a chart, given its xs, its ys and a grid of bools. Returns legend entries.
Marks = Callable[["Axes", Ints, Ints, Bools], list[Any]]


class ModelPolicyReport(PolicyReport):
    """Shows a policy as grids of actions, one for each ``Chart``, or in the commonest states.

    A grid has a row for each of the chart's y and a column for each x. It holds −1 where the model
    has no such state. A policy of None stands for the optimal one.
    """

    def __init__(self, scorer: Scorer) -> None:
        super().__init__(scorer)
        self.solver = cast(ModelSolver, scorer.solver)

    def tables(self, learned: Policy | None, result: "Evaluation | None") -> list[Table]:
        if not self._knows_optimum:
            return []
        policies: dict[str, Policy | None] = {}
        if learned is not None and not has_memory(learned):
            policies["learned"] = learned
        policies["optimal"] = None
        return self._noted(self._chart_tables(policies) or [self._states_table(policies)])

    def solution_tables(self, solution: Solution) -> list[Table]:
        tables = self.tables(None, None)
        has_charts = bool(self.view.problem.charts())
        # The numbers of states are labels, along which a threshold means nothing.
        if solution.policy is None or has_charts or self.view.labels:
            return tables
        thresholds = simplest_thresholds(self.view, solution.policy)
        return [*self._noted([thresholds.table()]), *tables] if thresholds else tables

    @property
    def _title_remark(self) -> str:
        """A picture has one action for each state, where the optimum may have several."""
        if self.scorer.objective.limits:
            return " (likeliest actions)"
        return " (first step)" if self.scorer.objective.horizon else ""

    def _noted(self, tables: list[Table]) -> list[Table]:
        return [
            replace(each, note=f"{each.note} {self.first_step_note}".strip()) for each in tables
        ]

    @cached_property
    def _knows_optimum(self) -> bool:
        """Where the observation hides the state, only the average cost's actions are kept."""
        solution = self.scorer.solution()
        return bool(solution and (solution.policy or self.scorer.objective == AVERAGE))

    @cached_property
    def _optimal_shares(self) -> Floats:
        """The share of the steps that the optimum spends in each state."""
        if self.scorer.objective == AVERAGE:
            return self.solver.by_state().shares
        _, performance = measure(self.scorer, self.scorer.solve().policy)
        return np.zeros(len(self.solver.form.mdp.states)) + _shares_of(performance.occupancy)

    def _chart_tables(self, policies: dict[str, Policy | None]) -> list[Table]:
        view = self.view
        tables = []
        for chart in view.problem.charts():
            grids = {name: self._grid(chart, policy) for name, policy in policies.items()}
            if (grids["optimal"] < 0).all():
                continue
            if len(view.actions) == 2:
                tables.append(thresholds_table(chart, grids))
            else:
                tables.append(symbols_table(chart, grids, view.actions))
        return tables

    def run_panels(self, learned: Policy, result: "Evaluation", occupancy: Any) -> list[Drawing]:
        if not self._knows_optimum or has_memory(learned):
            return [partial(self._draw_action_shares, occupancy)]
        return self._chart_panels(learned) or [
            partial(self._draw_states, learned, _shares_of(occupancy))
        ]

    def optimum_panels(self, learned: Policy | None) -> list[Drawing]:
        if not self._knows_optimum:
            return []
        return self._chart_panels(learned) or [partial(self._draw_states, learned, 0)]

    def _chart_panels(self, learned: Policy | None) -> list[Drawing]:
        """A panel for each chart in which more than one action is taken.

        Each sets the optimum against the learned policy, or with none against the best baseline.
        """
        mark = _hatch if learned is None else _cross
        rival = self._best_baseline() if learned is None else learned
        drawings: list[Drawing] = []
        for chart in self.view.problem.charts():
            optimal, other = self._grid(chart, None), self._grid(chart, rival)
            if len({*optimal.flat, *other.flat} - {-1}) > 1:
                drawings.append(partial(self._draw_chart, chart, optimal, other, mark))
        return drawings

    def _best_baseline(self) -> Policy | None:
        best = self.scorer.best_baseline()
        names = (name for name, each in self.scorer.baselines.items() if each is best)
        return cast(ModelEvaluator, self.scorer.evaluator).baseline_policies.get(next(names, ""))

    def _grid(self, chart: Chart, policy: Policy | None) -> Ints:
        number_of = self.solver.enumeration.number_of
        numbers = [[number_of(chart.state_at(x, y)) for x in chart.xs] for y in chart.ys]
        # As a float, None is NaN.
        grid = np.nan_to_num(np.array(numbers, float), nan=-1).astype(int)
        grid[self.solver.form.mdp.terminal[grid]] = -1
        grid[grid >= 0] = self._actions_at(grid[grid >= 0], policy)
        return grid

    def _actions_at(self, numbers: Ints, policy: Policy | None) -> Ints:
        """The likeliest action in these states."""
        if policy is None and self.scorer.objective == AVERAGE:
            return self.solver.by_state().actions[numbers]
        mdp = self.solver.form.mdp
        shown: Any = self.scorer.solve().policy if policy is None else policy
        checked = CheckedPolicy(shown, self.scorer.objective.horizon)
        return checked.at_choices(mdp.states[numbers], mdp.masks[numbers]).argmax(1)

    def _commonest_states(self, shares: Floats) -> Ints:
        """The states with a choice that have the greatest shares, sorted by observation."""
        mdp = self.solver.form.mdp
        with_choice = np.flatnonzero(mdp.masks.sum(axis=1) > 1)
        numbers = with_choice[np.argsort(-shares[with_choice], kind="stable")][:_MAX_SHOWN_STATES]
        # lexsort sorts by its last key first.
        return numbers[np.lexsort(mdp.states[numbers].T[::-1])]

    def _states_table(self, policies: dict[str, Policy | None]) -> Table:
        solver = self.solver
        shares = self._optimal_shares
        numbers = self._commonest_states(shares)
        columns = [self._actions_at(numbers, policy) for policy in policies.values()]
        rows = []
        for row, state in enumerate(numbers):
            action_names = [solver.actions[actions[row]] for actions in columns]
            label = _state_label(solver.enumeration.states[state])
            rows.append([label, *action_names, number(shares[state])])

        shows_all = len(numbers) == np.count_nonzero(solver.form.mdp.masks.sum(axis=1) > 1)
        title = "The action in each state" if shows_all else "The action in the commonest states"
        return Table(title, ["state", *policies, "share of steps under the optimum"], rows)

    def _draw_chart(
        self, chart: Chart, optimal: Ints, other: Ints, mark: Marks, panel: "Axes"
    ) -> None:
        """Colour each state by its optimal action, and mark it if the other policy's differs."""
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        width = _interesting_width(optimal)
        optimal = optimal[:, :width]
        xs = _place_on(panel.xaxis, chart.xs[:width])
        ys = _place_on(panel.yaxis, chart.ys)
        colours = _action_colours(len(self.view.actions))
        panel.pcolormesh(
            _cell_edges(xs),
            _cell_edges(ys),
            np.ma.masked_less(optimal, 0),
            cmap=ListedColormap(colours),
            vmin=-0.5,
            vmax=len(colours) - 0.5,
        )
        handles: list[Any] = [
            Patch(color=colours[action], label=plain(self.view.actions[action]))
            for action in np.unique(optimal[optimal >= 0])
        ]
        handles += mark(panel, xs, ys, other[:, :width] != optimal)

        panel.grid(False)
        panel.set_title(fill(plain(chart.title) + self._title_remark, 44), fontsize=10)
        panel.set(xlabel=plain(chart.x), ylabel=plain(chart.y))
        if is_one_row(chart):
            panel.set_yticks([])
        legend_below(panel, handles)

    def _draw_states(self, learned: Policy | None, its_shares: Any, panel: "Axes") -> None:
        """Mark each policy's action in the commonest states, with one row for each state."""
        view = self.view
        numbers = self._commonest_states(np.maximum(self._optimal_shares, its_shares))
        rows = np.arange(len(numbers))
        if learned is not None:
            panel.plot(self._actions_at(numbers, learned), rows, "o", label="learned")
        panel.plot(
            self._actions_at(numbers, None),
            rows,
            "s",
            label="optimal",
            color=COLOURS[1],
            markerfacecolor="none",
            markersize=11,
        )

        axis_label, labels = _axis_labels(
            [self.solver.enumeration.states[each] for each in numbers]
        )
        panel.set_yticks(rows, map(plain, labels), size=8)
        panel.set_ylabel(fill(plain(axis_label), 40), size=9)
        panel.set_xticks(range(len(view.actions)), [plain(name) for name in view.actions])
        panel.set(title=f"Common states{self._title_remark}", xlabel="action")
        panel.set_xlim(-0.5, len(view.actions) - 0.5)
        # The first state is at the top.
        panel.set_ylim(max(len(rows), 1) - 0.5, -0.6)
        legend_below(panel)

    def _draw_action_shares(self, occupancy: Any, panel: "Axes") -> None:
        panel.barh([plain(name) for name in self.view.actions], occupancy.action_shares)
        panel.set(title="The learned policy", xlabel="share of steps")


def _shares_of(occupancy: Any) -> Any:
    """By state. A simulated occupancy does not know its states' numbers."""
    return 0 if occupancy.pair_shares is None else occupancy.pair_shares.sum(axis=1)


def _cross(panel: "Axes", xs: Ints, ys: Ints, marked: Bools) -> list[Any]:
    rows, columns = np.nonzero(marked)
    panel.plot(xs[columns], ys[rows], "kx", markersize=min(5, 120 / max(marked.shape)))
    # The legend's cross is of full size, however small those on the chart are.
    return panel.plot([], [], "kx", label="agent differs")


def _hatch(panel: "Axes", xs: Ints, ys: Ints, marked: Bools) -> list[Any]:
    """A baseline differs over whole regions, which crosses would clutter."""
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import Patch, Rectangle

    if not marked.any():
        return []
    style: Any = {"facecolor": "none", "edgecolor": "#22272e", "linewidth": 0, "hatch": "///"}
    cells = [Rectangle((xs[x] - 0.5, ys[y] - 0.5), 1, 1) for y, x in np.argwhere(marked)]
    panel.add_collection(PatchCollection(cells, **style), autolim=False)
    return [Patch(label="baseline differs", **style)]


def _state_label(state: Any) -> str:
    """A state on one short line, with a named tuple's field names and without NumPy's types."""
    fields = state._asdict() if hasattr(state, "_asdict") else {}
    text = ", ".join(f"{name}={value}" for name, value in fields.items()) or repr(state)
    return re.sub(r"np\.\w+\((.*?)\)", r"\1", text)[:60]


def _axis_labels(states: Sequence[Any]) -> tuple[str, list[str]]:
    """An axis's label, and one short line for each state. Long ones leave their names to it."""
    axis_label = "state"
    labels = [_state_label(state) for state in states]
    names = {getattr(state, "_fields", None) for state in states}
    if (
        max(map(len, labels), default=0) > _MAX_LABEL
        and len(names) == 1
        and (fields := names.pop())
    ):
        axis_label = f"({', '.join(fields)})"
        labels = [_state_label(tuple(state)) for state in states]
    return axis_label, [
        label if len(label) <= _MAX_LABEL else label[: _MAX_LABEL - 1] + "…" for label in labels
    ]


def _interesting_width(grid: Ints) -> int:
    """How many columns to draw. Far past the last change of action there is little to see."""
    left = grid[:, :-1]
    right = grid[:, 1:]
    action_changes = (left != right) & (left >= 0) & (right >= 0)
    last_change = int(np.flatnonzero(action_changes.any(axis=0)).max(initial=0))
    return max(2 * last_change + 2, 12)


def _place_on(axis: "Axis", values: Sequence[int]) -> Ints:
    """Set an axis's ticks, and return where the values lie on it, each 1 from the last."""
    if (np.diff(values) == 1).all():
        whole_number_ticks(axis, min_n_ticks=1)
        return np.array(values)
    places = np.arange(len(values))
    ticks = places[:: len(values) // _MAX_TICKS + 1]
    axis.set_ticks(ticks, [str(values[place]) for place in ticks])
    return places


def _cell_edges(centres: Ints) -> Floats:
    return np.append(centres - 0.5, centres[-1] + 0.5)


def _action_colours(count: int) -> list[str]:
    if count == 2:
        return [_IDLE_COLOUR, _ACTION_COLOURS[0]]
    if count <= len(_ACTION_COLOURS):
        return list(_ACTION_COLOURS[:count])
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    return [to_hex(colour) for colour in colormaps["turbo"](np.linspace(0.15, 0.9, count))]
