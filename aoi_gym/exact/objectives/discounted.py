"""The least discounted cost: the expected sum of discountᵗ · cost from the start."""

import math
from dataclasses import dataclass

from aoi_gym.arrays import weighted_sum
from aoi_gym.errors import InputError, TooLargeError, is_number
from aoi_gym.exact.evaluator import CHAIN_TOO_LARGE, EvaluationOptions, Evaluator, Performance
from aoi_gym.exact.objectives.base import Objective
from aoi_gym.exact.objectives.values import OptimalValues
from aoi_gym.exact.solver import Solver
from aoi_gym.mdp.playing.simulation import simulate_discounted
from aoi_gym.mdp.solvers.markov import pair_shares_of
from aoi_gym.solution import Policy, Solution, SolverOptions


@dataclass(frozen=True)
class Discounted(Objective):
    discount: float
    cost_key = "discounted_cost"

    def __post_init__(self) -> None:
        discount = self.discount
        if not (is_number(discount) and 0 < discount < 1):
            hint = " Leave it out for the average cost." if discount == 1 else ""
            raise InputError(f"discount is {discount!r}: give a number between 0 and 1.{hint}")
        object.__setattr__(self, "discount", float(discount))

    def title(self, problem_name: str) -> str:
        return f"{problem_name}, with a discount of {self.discount:.12g}"

    def solve(self, solver: Solver, options: SolverOptions) -> Solution:
        q_values = OptimalValues(solver, options, self.discount)
        form, values = q_values.solved()
        probabilities = form.always(values.actions)

        # The solver's results are per step, and a run has 1 / (1 − discount) steps on average.
        optimum = values.optimum
        steps = 1 / (1 - self.discount)
        cost = float(form.mdp._at_start(values.q_values.min(axis=1)))
        return form.solution(probabilities, pair_shares_of(form.mdp, probabilities))._with(
            discounted_cost=cost,
            lower_bound=min(optimum.lower_bound * steps, cost),
            upper_bound=math.inf if form.hidden else max(optimum.upper_bound * steps, cost),
            method=optimum.method,
            iterations=optimum.iterations,
            _cost_key=self.cost_key,
            _size=optimum.mean_absolute_cost * steps,
            _share_at_cap=weighted_sum(optimum.shares, form.at_cap()),
            _bound_name="lower bound",
            _q_values=q_values,
        )

    def evaluate(
        self, evaluator: Evaluator, policy: Policy, options: EvaluationOptions
    ) -> Performance:
        """It is exact if the long run is, unless it needs a larger chain."""
        long_run = evaluator.long_run(policy, options)._replace(warnings=())
        if not long_run.why_simulated:
            try:
                return long_run._replace(
                    cost=evaluator.solver.discounted_cost(policy, self.discount)
                )
            except TooLargeError:
                if options.method == "exact":
                    raise
        setup = evaluator.simulation()
        simulation = simulate_discounted(setup, policy, self.discount, options.steps, options.seed)
        return long_run._replace(
            cost=simulation.cost,
            standard_error=simulation.standard_error,
            doubt=simulation.warning or (long_run.doubt and f"in the long run, {long_run.doubt}"),
            why_simulated=long_run.why_simulated or CHAIN_TOO_LARGE,
        )

    def baselines(self, evaluator: Evaluator) -> dict[str, Performance]:
        form = evaluator.solver.explicit_form()
        policies = evaluator.baseline_probabilities()
        return {
            name: long_run._replace(cost=form.discounted_cost(policies[name], self.discount))
            for name, long_run in evaluator.baselines().items()
        }
