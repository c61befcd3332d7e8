"""The gap and the score: a policy measured against a problem's optimum and its baselines."""

import math
from functools import cached_property
from typing import Any

from aoi_gym.arrays import Floats
from aoi_gym.errors import REFUSALS, AoIWarning, ConvergenceError, computed_once
from aoi_gym.exact.evaluator import Evaluator, Performance
from aoi_gym.exact.objectives.base import Objective, as_warnings
from aoi_gym.solution import NO_AVERAGES, Averages, Solution, SolverOptions

# A simulated baseline gives a score only if it is this many standard errors above the optimum, and
# this share of it. A smaller share may be no more than what the runs remember of their start.
_APART_IN_ERRORS = 10
_APART_AS_SHARE = 1e-4


class Scorer:
    """One problem under one objective. It finds the optimum and the baselines at most once.

    Attributes:
        view, solver, evaluator: The problem's.
        objective: What is minimised.
        name: The problem and the objective on one line.
        no_optimum: Why ``solution`` gave None.
    """

    def __init__(self, evaluator: Evaluator, objective: Objective, options: SolverOptions) -> None:
        self.view, self.solver, self.evaluator = evaluator.view, evaluator.solver, evaluator
        objective.check(self.solver)
        self.objective = objective
        self.name = objective.title(self.view.name)
        self.no_optimum = ""
        self._options = options

    def __deepcopy__(self, memo: Any) -> "Scorer":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the problem and the objective go to another process, which solves for itself."""
        return Scorer, (self.evaluator, self.objective, self._options)

    @computed_once
    def solve(self) -> Solution:
        """The optimum. Raises if the problem is past what the solvers can do."""
        return self.objective.solve(self.solver, self._options)

    def solution(self) -> Solution | None:
        """The optimum to measure against, or None if there is none."""
        try:
            return self.solve()
        except REFUSALS as refusal:
            self.no_optimum = str(refusal)
            return None

    @cached_property
    def baselines(self) -> dict[str, Performance]:
        return self.objective.baselines(self.evaluator)

    def references(self) -> dict[str, Performance]:
        """The optimum, the baselines and any other policy worth comparing with."""
        best = self.solve()
        averages = Averages.of(best)
        if self.view.cost_is_age and best.average_age is None and averages is not NO_AVERAGES:
            averages = averages._replace(age=best.average_cost)
        optimum = Performance(averages, best.cost, best._usage)
        others = self.objective.references(self.evaluator)
        return {"optimum" if best.exact else best._bound_name: optimum} | others

    def warnings(self) -> list[AoIWarning]:
        """All that makes the optimum a poor reference."""
        if solution := self.solution():
            return self.objective.warnings(self.solver, solution)
        missing = f"There is no optimum to measure against, so no gap or score. {self.no_optimum}"
        return as_warnings(self.solver.cap_advice(quick=True), missing)

    def baseline_warning(self) -> str:
        """The same for a simulated baseline. Empty if it is sound."""
        if self.is_baseline_lost_in_noise():
            return (
                "There is no score, as the simulated baseline cannot be told from the lower bound "
                f"({self.name}): read the gap."
            )
        baseline = self.best_baseline()
        doubt = baseline.doubt if baseline else ""
        return doubt and f"No score can be trusted. Under the baseline, {doubt}."

    def best_baseline(self) -> Performance | None:
        """The policy that has score 0, if there is one."""
        if self.solution() is None:
            return None
        # A baseline whose total is infinite would give every other policy a score of 1.
        feasible = [
            each for each in self.baselines.values() if each.feasible and each.cost < math.inf
        ]
        best = min(feasible, key=lambda each: each.cost, default=None)
        if best:
            self.check_not_below_optimum(best)
        return best

    def is_baseline_lost_in_noise(self) -> bool:
        """Whether the best baseline is simulated, and not clearly apart from the optimum."""
        baseline = self.best_baseline()
        if not (baseline and baseline.standard_error):
            return False
        optimum = self.solve().cost
        noise = max(_APART_IN_ERRORS * baseline.standard_error, _APART_AS_SHARE * abs(optimum))
        return baseline.cost - optimum <= noise

    def regrets(self, observations: Any, steps_left: Any = None) -> Floats:
        """Shape (n, actions). Raises ``InputError`` where there is no exact optimum."""
        return self.objective.regrets(self, observations, steps_left)

    def gap_and_score(self, policy: Performance) -> dict[str, Any]:
        """A policy's ``gap``, ``score`` and ``score_error``. ``Evaluation`` says what they mean."""
        result: dict[str, Any] = dict.fromkeys(["gap", "score", "score_error"])
        best = self.solution()
        if best is None or not policy.feasible or math.isnan(policy.cost):
            return result
        resolution = best._resolution
        excess = policy.cost - best.cost if abs(policy.cost - best.cost) > resolution else 0.0
        if excess == 0:
            result["gap"] = 0.0
        else:
            result["gap"] = excess / abs(best.cost) if abs(best.cost) > resolution else math.inf

        baseline = self.best_baseline()
        distance = baseline.cost - best.cost if baseline else 0
        if not baseline or distance <= 10 * resolution or self.is_baseline_lost_in_noise():
            return result
        if abs(policy.cost - baseline.cost) <= resolution:
            return result | {"score": 0.0, "score_error": 0.0}
        share_left = excess / distance
        from_baseline = share_left * baseline.standard_error if math.isfinite(excess) else 0
        error = math.hypot(policy.standard_error, from_baseline) / distance
        return result | {"score": 1 - share_left, "score_error": error}

    def penalised(self, policy: Performance) -> Performance:
        """With twice each limit's price added for the usage above it, and so feasible."""
        best = self.solution()
        if policy.feasible or best is None:
            return policy
        penalty = sum(
            2 * best.prices[name] * max(policy.usage[name].mean - limit, 0)
            for name, limit in self.objective.limits.items()
        )
        return policy._replace(cost=policy.cost + penalty, feasible=True)

    def check_not_below_optimum(self, policy: Performance) -> None:
        """Raise if a policy's exact cost is clearly below the optimum, as one must be wrong."""
        best = self.solution()
        if best is None or policy.why_simulated or not policy.feasible:
            return
        if best.lower_bound - policy.cost > 1e-6 * abs(best.lower_bound) + best._resolution:
            raise ConvergenceError(
                f"A policy's exact cost, {policy.cost:.9g}, is below the optimum, {best.cost:.9g} "
                f"({self.name}), so one of the two is wrong. That is a fault in aoi-gym: please "
                "report it, with the problem and the policy."
            )
