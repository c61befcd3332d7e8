"""What is to be minimised, and the gap and the score that measure a policy against it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from aoi_gym.errors import AoIWarning, CapWarning, ConvergenceError, TooLargeError
from aoi_gym.solution import Averages, Solution, SolverOptions, Usage
from aoi_gym.views.base import Solved, View

_NO_OPTIMUM = "There is no optimum to measure against, so no gap or score."
# A simulated baseline gives a score only if it is this many standard errors above the optimum, and
# this share of it. A smaller share may be no more than what the runs remember of their start.
_APART_IN_ERRORS = 10
_APART_AS_SHARE = 1e-4


class Figures(NamedTuple):
    """A policy under a criterion.

    Attributes:
        averages: Its long run.
        cost: What the criterion minimises.
        usage: The long-run mean of each limited quantity.
        feasible: Whether those keep their limits.
        standard_error: Of the cost, if that was simulated.
    """

    averages: Averages
    cost: float
    usage: Mapping[str, float] = {}
    feasible: bool = True
    standard_error: float = 0.0


class Criterion:
    """The least average cost of a problem. Subclasses add limits or a discount.

    Attributes:
        view: The problem.
        options: How ``solve`` goes about it.
        name: The problem and the criterion on one line.
        limits: The most that each limited quantity may be.
        discount: 1 if there is none.
    """

    discount = 1.0

    def __init__(self, view: View, options: SolverOptions | None = None) -> None:
        self.view = view
        self.options = options or SolverOptions()
        self.name = view.name
        self.limits: dict[str, float] = {}

    def solve(self) -> Solution:
        """The optimum. Raises if the problem is past what the solvers can do."""
        return self.view.solve(*self.options)

    def solution(self) -> Solution | None:
        """The optimum to measure against, or None if there is none."""
        return self.view.solution()

    def references(self) -> dict[str, Figures]:
        """The optimum, the baselines and any other policy worth comparing with."""
        return {name: self.figures(long_run) for name, long_run in self.view.references().items()}

    def baselines(self) -> dict[str, Figures]:
        return {name: self.figures(long_run) for name, long_run in self.view.baselines().items()}

    def figures(self, averages: Averages, usage: Mapping[str, Usage] | None = None) -> Figures:
        """From a policy's long run, and its usage of each limited quantity."""
        usage = usage or {}
        feasible = all(used.keeps(self.limits[name]) for name, used in usage.items())
        means = {name: used.mean for name, used in usage.items()}
        return Figures(averages, averages.cost, means, feasible, averages.standard_error)

    def cost_of(self, solution: Solution) -> float:
        return solution.average_cost

    def resolution(self) -> float:
        """How far apart two costs near the optimum may be, and still count as equal."""
        return self.view.cost_resolution()

    def warnings(self, solution: Solution | None) -> list[AoIWarning]:
        """All that makes the optimum a poor reference."""
        advice = self.view.cap_advice(quick=solution is None)
        cautions = self._cautions(solution) if solution else [self._no_optimum()]
        return [*([CapWarning(advice)] if advice else []), *map(AoIWarning, cautions)]

    def _cautions(self, solution: Solution) -> list[str]:
        return self.view.cautions(solution)

    def _no_optimum(self) -> str:
        return f"{_NO_OPTIMUM} {self.view.no_optimum}"

    def best_baseline(self) -> Figures | None:
        """The policy that has score 0, if there is one."""
        if self.solution() is None:
            return None
        feasible = [figures for figures in self.baselines().values() if figures.feasible]
        best = min(feasible, key=lambda figures: figures.cost, default=None)
        if best and not best.standard_error:
            self.check_not_below_optimum(best.cost)
        return best

    def is_baseline_lost_in_noise(self) -> bool:
        """Whether the best baseline is simulated, and not clearly apart from the optimum."""
        solution, baseline = self.solution(), self.best_baseline()
        if not (solution and baseline and baseline.standard_error):
            return False
        optimum = self.cost_of(solution)
        noise = max(_APART_IN_ERRORS * baseline.standard_error, _APART_AS_SHARE * abs(optimum))
        return baseline.cost - optimum <= noise

    def gap_and_score(self, figures: Figures) -> dict[str, Any]:
        """A policy's ``gap``, ``score`` and ``score_error``. ``Evaluation`` says what they mean."""
        result: dict[str, Any] = dict.fromkeys(["gap", "score", "score_error"])
        solution = self.solution()
        if solution is None or not figures.feasible:
            return result
        optimum = self.cost_of(solution)
        resolution = self.resolution()

        excess = figures.cost - optimum if abs(figures.cost - optimum) > resolution else 0.0
        if excess == 0:
            result["gap"] = 0.0
        else:
            result["gap"] = excess / abs(optimum) if abs(optimum) > resolution else math.inf

        baseline = self.best_baseline()
        if (
            not baseline
            or baseline.cost - optimum <= 10 * resolution
            or self.is_baseline_lost_in_noise()
        ):
            return result
        if abs(figures.cost - baseline.cost) <= resolution:
            return result | {"score": 0.0, "score_error": 0.0}
        distance = baseline.cost - optimum
        share_left = excess / distance
        from_baseline = share_left * baseline.standard_error if math.isfinite(excess) else 0
        error = math.hypot(figures.standard_error, from_baseline) / distance
        return result | {"score": 1 - share_left, "score_error": error}

    def check_not_below_optimum(self, exact_cost: float) -> None:
        """Raise if a policy's exact cost is clearly below the optimum, as one must be wrong."""
        solution = self.solution()
        if solution is None:
            return
        shortfall = solution.lower_bound - exact_cost
        if shortfall > 1e-6 * abs(solution.lower_bound) + self.resolution():
            raise ConvergenceError(
                f"A policy's exact cost, {exact_cost:.9g}, is below the optimum, "
                f"{self.cost_of(solution):.9g} ({self.name}), so one of the two is wrong. That is "
                "a fault in aoi-gym: please report it, with the problem and the policy."
            )


class OtherCriterion(Criterion):
    """A criterion whose optimum the view does not know. A subclass writes ``_solve``."""

    _solved: Solved | None = None
    _obstacle = ""

    def _solve(self) -> Solved:
        raise NotImplementedError

    def _result(self) -> Solved:
        self._solved = self._solved or self._solve()
        return self._solved

    def solve(self) -> Solution:
        return self._result().solution

    def solution(self) -> Solution | None:
        if not self._obstacle:
            try:
                return self.solve()
            except (TooLargeError, ConvergenceError) as obstacle:
                self._obstacle = str(obstacle)
        return None

    def references(self) -> dict[str, Figures]:
        solution = self.solve()
        optimum = Figures(Averages.of(solution), self.cost_of(solution), solution.usage)
        return {"optimum" if solution.exact else "lower bound": optimum} | self.baselines()

    def resolution(self) -> float:
        solved = self._result()
        return abs(self.cost_of(solved.solution) - solved.solution.lower_bound) + 1e-9 * solved.size

    def warnings(self, solution: Solution | None) -> list[AoIWarning]:
        warnings = super().warnings(solution)
        cap = self.view.age_cap
        if solution is None or cap is None or any(isinstance(w, CapWarning) for w in warnings):
            return warnings
        # A limit makes the waits longer, so a cap that is enough without it may not be with it.
        share = self._result().share_at_cap
        if share > 0.01:
            message = (
                f"The optimum ({self.name}) spends {share:.0%} of its steps at or near the age cap "
                f"of {cap}, which so hides part of its age: raise age_cap."
            )
            warnings.append(CapWarning(message))
        return warnings

    def _cautions(self, solution: Solution) -> list[str]:
        return list(self._result().cautions)

    def _no_optimum(self) -> str:
        return f"{_NO_OPTIMUM} {self._obstacle}"
