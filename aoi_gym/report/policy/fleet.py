"""A fleet's policy: how old each member gets, and how often it is asked."""

from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from aoi_gym.exact.fleet.evaluator import FleetEvaluator
from aoi_gym.exact.objectives.average import AVERAGE
from aoi_gym.exact.problems import evaluator_of
from aoi_gym.report.figures import COLOURS, legend_below, whole_number_ticks
from aoi_gym.report.policy.base import Drawing, PolicyReport
from aoi_gym.report.text import Table, number, percent
from aoi_gym.solution import Policy, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from aoi_gym.exact.evaluation import Evaluation

_MAX_ROWS = 12
# The keys of a fleet's figures by member, with their names.
_LABELS = {"member_ages": "mean age", "request_shares": "share of the requests"}


class FleetPolicyReport(PolicyReport):
    """Sets a policy beside the index policy, member by member."""

    def tables(self, learned: Policy | None, result: "Evaluation | None") -> list[Table]:
        if self.scorer.objective != AVERAGE:
            return []
        count = self.view.members
        columns = {"weight": [f"{weight:g}" for weight in self.view.problem.weights or ()]}
        for key, label in _LABELS.items():
            for name, values in self._by_policy(key, result).items():
                cells = map(
                    percent if key == "request_shares" else partial(number, digits=2), values
                )
                columns[f"{label}: {name}"] = list(cells)
        shown = range(min(count, _MAX_ROWS))
        rows = [[str(member), *(cells[member] for cells in columns.values())] for member in shown]
        note = f"These are the first {_MAX_ROWS} of {count:,}." if count > _MAX_ROWS else ""
        return [Table("The members", ["member", *columns], rows, note)]

    def solution_tables(self, solution: Solution) -> list[Table]:
        header = ["lower bound", "price of a request", "upper bound"]
        figures = solution.lower_bound, solution.prices["send"], solution.upper_bound
        note = "The upper bound is the index policy's simulated cost, plus three standard errors."
        bounds = Table("The optimum lies between", header, [list(map(number, figures))], note)
        return [bounds, *self.tables(None, None)]

    def run_panels(self, learned: Policy, result: "Evaluation", occupancy: Any) -> list[Drawing]:
        figures = {label: self._by_policy(key, result) for key, label in _LABELS.items()}
        return [partial(_draw_members, label, each) for label, each in figures.items() if each]

    def _by_policy(self, key: str, result: "Evaluation | None") -> dict[str, Any]:
        """One figure for each member, under the learned policy and the index policy."""
        index_policy = cast(FleetEvaluator, evaluator_of(self.view)).index_policy
        figures = {
            "learned": getattr(result, key, None),
            "index": index_policy and index_policy.occupancy.by_member[key],
        }
        return {name: values for name, values in figures.items() if values is not None}


def _draw_members(label: str, by_policy: dict[str, Any], panel: "Axes") -> None:
    for name, values in by_policy.items():
        size = float(np.clip(50 / len(values) ** 0.6, 1, 6))
        if name == "learned":
            panel.plot(values, "o", color=COLOURS[0], markersize=size, label=name)
        else:
            style: Any = {"color": COLOURS[1], "fillstyle": "none", "markersize": 1.6 * size}
            panel.plot(values, "s", label="index policy", **style)
    panel.set(title=f"Each member's {label}", xlabel="member", ylim=(0, 1.05 * panel.get_ylim()[1]))
    whole_number_ticks(panel.xaxis)
    legend_below(panel)
