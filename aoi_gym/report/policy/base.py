"""What the reports may ask about a problem's policies, without knowing its kind."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats
from aoi_gym.exact.scorer import Scorer
from aoi_gym.report.text import CostTerms, Table
from aoi_gym.solution import Policy, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from aoi_gym.exact.evaluation import Evaluation

# Draws one panel of a figure. The caller counts the drawings, and then makes that many panels.
Drawing = Callable[["Axes"], None]


class PolicyReport:
    """Shows a problem's optimal policy, and a learned one beside it.

    This base class shows nothing. Each kind of problem has a subclass, which overrides what it can
    show. Printing a table must not load Matplotlib, so a subclass imports that only to draw.
    """

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.view = scorer.view

    @property
    def first_step_note(self) -> str:
        """A sentence for a table, if the optimum's actions may change with the clock."""
        horizon = self.scorer.objective.horizon
        return f"These are the actions with all {horizon:,} steps left." if horizon else ""

    def tables(self, learned: Policy | None, result: "Evaluation | None") -> list[Table]:
        """The optimal policy in words, beside a learned policy if one is given with its result."""
        return []

    def solution_tables(self, solution: Solution) -> list[Table]:
        """A solution's policy in words. It may be for limits or a discount."""
        return []

    def run_panels(self, learned: Policy, result: "Evaluation", occupancy: Any) -> list[Drawing]:
        """The panels beside a run's learning curve. The problem may have no optimum."""
        return []

    def optimum_panels(self, learned: Policy | None) -> list[Drawing]:
        """The optimal policy, marked where ``learned`` differs. The problem has an optimum."""
        return []

    def value_panels(self, values_at: Callable[[Any], Floats]) -> list[Drawing]:
        """The values that a function gives for observations, as costs."""
        return []

    @cached_property
    def shows_returns(self) -> bool:
        """Whether values are drawn as returns, which are minus the costs. It may be set."""
        return False

    @property
    def value_terms(self) -> CostTerms:
        return CostTerms(self.scorer.objective.cost_key, self.shows_returns)

    @property
    def value_name(self) -> str:
        """What a state's value is under this objective."""
        terms = self.value_terms
        if terms.key == "average_cost":
            return f"relative value, as a {terms.noun}"
        return f"expected {terms.name}"
