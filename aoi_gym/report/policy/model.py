"""A ``Model``'s policy: over the model's own charts, or else state by state."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from textwrap import fill
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import REFUSALS
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.model.evaluator import ModelEvaluator
from aoi_gym.exact.model.solver import ModelSolver
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.scorer import Scorer
from aoi_gym.mdp.checked_policy import CheckedPolicy, has_memory
from aoi_gym.report.figures import COLOURS, legend_below, name_actions, plain
from aoi_gym.report.policy.base import Drawing, PolicyReport
from aoi_gym.report.policy.chart_text import symbols_table, thresholds_table
from aoi_gym.report.policy.plane import Plane
from aoi_gym.report.structure import simplest_thresholds
from aoi_gym.report.text import Table, number
from aoi_gym.solution import Policy, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from aoi_gym.exact.evaluation import Evaluation

_MAX_SHOWN_STATES = 14
_MAX_LABEL = 32


class ModelPolicyReport(PolicyReport):
    """Shows a policy over each of the model's charts, or else in the commonest states.

    A policy of None stands for the optimal one.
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
        return " (first step)" if self.scorer.objective.horizon else ""

    @cached_property
    def _planes(self) -> list[Plane]:
        planes = (Plane(self.solver, chart) for chart in self.view.problem.charts())
        return [plane for plane in planes if plane.acts.any()]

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
        for plane in self._planes:
            chart = plane.chart
            grids = {
                name: plane.spread(self._actions_at(plane.states, policy), -1)
                for name, policy in policies.items()
            }
            # Along an imported grid, a threshold means nothing.
            if len(view.actions) == 2 and not view.labels:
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

    @cached_property
    def shows_returns(self) -> bool:
        costs = self.solver.form.mdp.costs
        return self.view.has_rewards or bool(costs.min() < 0 and costs.max() <= 0)

    def value_panels(self, values_at: Callable[[Any], Floats]) -> list[Drawing]:
        from aoi_gym.report.policy.chart_pictures import draw_value_line, draw_values

        mdp = self.solver.form.mdp
        name = self.value_name + self._title_remark

        def values_of(numbers: Ints) -> Floats:
            return self.value_terms.shown(values_at(mdp.states[numbers]))

        if planes := self._planes:
            return [
                partial(
                    draw_values,
                    plane,
                    f"{name}: {plane.chart.title}" if len(planes) > 1 and plane.is_grid else name,
                    plane.spread(values_of(plane.states), np.nan),
                )
                for plane in planes
            ]
        if len(self.view.columns) == 1:
            numbers: Ints = np.flatnonzero(~mdp.terminal)
            numbers = numbers[np.argsort(mdp.states[numbers, 0])]
            x_name = "state" if self.view.labels else self.view.columns[0]
            xs = mdp.states[numbers, 0]
            return [partial(draw_value_line, name, x_name, xs, values_of(numbers))]
        numbers = self._commonest_states(self._optimal_shares)
        return [partial(self._draw_state_values, name, numbers, values_of(numbers))]

    def _chart_panels(self, learned: Policy | None) -> list[Drawing]:
        """A panel for each chart in which more than one action is taken, or else for all.

        Each sets the optimum against the learned policy, or with none against the best baseline.
        """
        from aoi_gym.report.policy.chart_pictures import Rival, draw_actions

        other = self._best_baseline() if learned is None else learned
        drawings: list[Drawing] = []
        with_several_actions = []
        for plane in self._planes:
            optimal, others = (
                plane.spread(self._all_actions_at(plane.states, each), False)
                for each in (None, other)
            )
            title = plane.chart.title + self._title_remark
            rival = Rival(others, is_baseline=learned is None)
            drawings.append(partial(draw_actions, plane, title, optimal, rival))
            if (optimal | others).any(axis=(0, 1)).sum() > 1:
                with_several_actions.append(drawings[-1])
        return with_several_actions or drawings

    def _best_baseline(self) -> Policy | None:
        best = self.scorer.best_baseline()
        names = (name for name, each in self.scorer.baselines.items() if each is best)
        return cast(ModelEvaluator, self.scorer.evaluator).baseline_policies.get(next(names, ""))

    def _actions_at(self, numbers: Ints, policy: Policy | None) -> Ints:
        """The likeliest action in these states."""
        if policy is None and self.scorer.objective == AVERAGE:
            return self.solver.by_state().actions[numbers]
        return self._probabilities_at(numbers, policy).argmax(axis=1)

    def _all_actions_at(self, numbers: Ints, policy: Policy | None) -> Bools:
        """By state and action: all that are optimal, or all the policy's likeliest."""
        if policy is not None:
            probabilities = self._probabilities_at(numbers, policy)
            return np.isclose(probabilities, probabilities.max(axis=1, keepdims=True))
        if self.scorer.objective == AVERAGE:
            return self.solver.by_state().regrets[numbers] == 0
        try:
            return self.scorer.solve().optimal_actions(self.solver.form.mdp.states[numbers])
        except REFUSALS:
            # Under limits the values are a further problem, which must not cost a run its figure.
            return self._probabilities_at(numbers, None) > 0

    def _probabilities_at(self, numbers: Ints, policy: Policy | None) -> Floats:
        mdp = self.solver.form.mdp
        shown: Any = self.scorer.solve().policy if policy is None else policy
        checked = CheckedPolicy(shown, self.scorer.objective.horizon)
        return checked.at_choices(mdp.states[numbers], mdp.masks[numbers])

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

    def _draw_states(self, learned: Policy | None, its_shares: Any, panel: "Axes") -> None:
        """Mark each policy's action in the commonest states, with one row for each state."""
        view = self.view
        numbers = self._commonest_states(np.maximum(self._optimal_shares, its_shares))
        if learned is not None:
            panel.plot(*np.nonzero(self._all_actions_at(numbers, learned).T), "o", label="learned")
        panel.plot(
            *np.nonzero(self._all_actions_at(numbers, None).T),
            "s",
            label="optimal",
            color=COLOURS[1],
            markerfacecolor="none",
            markersize=11,
        )
        self._label_rows(panel, numbers)
        name_actions(panel.xaxis, view.actions, most=6)
        panel.set(title=f"Common states{self._title_remark}", xlabel="action")
        panel.set_xlim(-0.5, len(view.actions) - 0.5)
        legend_below(panel)

    def _draw_state_values(self, name: str, numbers: Ints, values: Floats, panel: "Axes") -> None:
        bars = panel.barh(range(len(numbers)), np.where(np.isfinite(values), values, 0))
        panel.bar_label(bars, [number(value, 2) for value in values], padding=2, size=8)
        self._label_rows(panel, numbers)
        panel.set(title="Common states", xlabel=name)
        panel.margins(x=0.15)

    def _label_rows(self, panel: "Axes", numbers: Ints) -> None:
        """Give each of these states a row, with the first at the top."""
        states = [self.solver.enumeration.states[each] for each in numbers]
        axis_label, labels = _axis_labels(states)
        panel.set_yticks(range(len(numbers)), map(plain, labels), size=8)
        panel.set_ylabel(fill(plain(axis_label), 40), size=9)
        panel.set_ylim(max(len(numbers), 1) - 0.5, -0.6)

    def _draw_action_shares(self, occupancy: Any, panel: "Axes") -> None:
        panel.barh([plain(name) for name in self.view.actions], occupancy.action_shares)
        panel.set(title="The learned policy", xlabel="share of steps")


def _shares_of(occupancy: Any) -> Any:
    """By state. A simulated occupancy does not know its states' numbers."""
    return 0 if occupancy.pair_shares is None else occupancy.pair_shares.sum(axis=1)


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
