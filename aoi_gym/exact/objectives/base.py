"""What every objective does. ``docs/code.md`` says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats
from aoi_gym.errors import AoIWarning, CapWarning, InputError
from aoi_gym.exact.evaluator import EvaluationOptions, Evaluator, Performance
from aoi_gym.exact.solver import Solver
from aoi_gym.solution import Policy, Solution, SolverOptions

if TYPE_CHECKING:
    from aoi_gym.exact.scorer import Scorer


class Objective(ABC):
    """What is to be minimised, in any problem.

    A subclass is a frozen dataclass of its parameters. It holds no problem and no results, so it
    can be compared, and sent to a worker. ``Scorer`` keeps what it computes.

    Attributes:
        cost_key: The key of its value in JSON. With spaces, it heads a column of a table.
        discount: 1 if there is none.
        horizon: The steps that count, or None for all.
        limits: The most that each limited quantity may be.
    """

    discount: float = 1.0
    horizon: int | None = None
    limits: Mapping[str, float] = MappingProxyType({})

    @property
    def cost_key(self) -> str:
        return "discounted_cost" if self.discount < 1 else "average_cost"

    @abstractmethod
    def title(self, problem_name: str) -> str:
        """The problem and this objective on one line."""

    def check(self, solver: Solver) -> None:  # noqa: B027
        """Raise ``InputError`` if it has no meaning in this problem. It must not solve."""

    @abstractmethod
    def solve(self, solver: Solver, options: SolverOptions) -> Solution:
        """The optimum. Raises one of ``REFUSALS`` if that is past what the solvers can do."""

    @abstractmethod
    def evaluate(
        self, evaluator: Evaluator, policy: Policy, options: EvaluationOptions
    ) -> Performance:
        """How a policy does."""

    @abstractmethod
    def baselines(self, evaluator: Evaluator) -> dict[str, Performance]:
        """How each policy does that may have score 0."""

    def references(self, evaluator: Evaluator) -> dict[str, Performance]:
        """The policies to show beside the optimum: the baselines, and perhaps others."""
        return self.baselines(evaluator)

    def regrets(self, scorer: "Scorer", observations: Any, steps_left: Any = None) -> Floats:
        """Shape (n, actions): Q*(s, a) − min Q*(s, ·)."""
        values = scorer.solve()._q_values
        if values is None:
            raise InputError(f"There is no regret for {scorer.name}: use another objective.")
        return values.regrets(observations, steps_left)

    def note_on(self, policy: Policy, cost: float, solution: Solution) -> str:
        """What else to know of the gap to this optimum of a policy with this cost, if anything."""
        return ""

    def warnings(self, solver: Solver, solution: Solution) -> list[AoIWarning]:
        """All that makes this objective's optimum a poor reference."""
        advice = solver.cap_advice()
        # A limit makes the waits longer, so a cap that is enough without it may not be with it.
        if not advice and solution._share_at_cap > 0.01:
            advice = (
                f"The optimum ({self.title(solver.name)}) spends {solution._share_at_cap:.0%} of "
                f"its steps at or near the age cap of {solver.age_cap}, which so hides part of its "
                "age: raise age_cap."
            )
        return as_warnings(advice, *solution._warnings)


def as_warnings(cap_advice: str | None, *messages: str) -> list[AoIWarning]:
    """Any advice on the age cap, and then the other messages, each in its category."""
    others = [AoIWarning(message) for message in messages]
    return [CapWarning(cap_advice), *others] if cap_advice else others
