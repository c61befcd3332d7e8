"""The least long-run average cost."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from aoi_gym.arrays import Floats
from aoi_gym.errors import AoIWarning
from aoi_gym.exact.evaluator import EvaluationOptions, Evaluator, Performance
from aoi_gym.exact.objectives.base import Objective, as_warnings
from aoi_gym.exact.objectives.values import OptimalValues, checked_steps_left
from aoi_gym.exact.solver import Solver
from aoi_gym.solution import Policy, Solution, SolverOptions

if TYPE_CHECKING:
    from aoi_gym.exact.scorer import Scorer


@dataclass(frozen=True)
class Average(Objective):
    def title(self, problem_name: str) -> str:
        return problem_name

    def solve(self, solver: Solver, options: SolverOptions) -> Solution:
        return solver.optimum(options)._with(_q_values=OptimalValues(solver, options))

    def evaluate(
        self, evaluator: Evaluator, policy: Policy, options: EvaluationOptions
    ) -> Performance:
        return evaluator.long_run(policy, options)

    def baselines(self, evaluator: Evaluator) -> dict[str, Performance]:
        return evaluator.baselines()

    def references(self, evaluator: Evaluator) -> dict[str, Performance]:
        return evaluator.references()

    def regrets(self, scorer: "Scorer", observations: Any, steps_left: Any = None) -> Floats:
        checked_steps_left(steps_left, None)
        return scorer.solver.regrets(observations)

    def warnings(self, solver: Solver, solution: Solution) -> list[AoIWarning]:
        # The advice is about this very optimum, so its time at the cap would add nothing.
        return as_warnings(solver.cap_advice(solution), *solution._warnings)


AVERAGE = Average()
