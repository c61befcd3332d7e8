"""The least discounted cost: the expected sum of discountᵗ · cost from the start."""

import math
from dataclasses import dataclass, field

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
    discount: float = field()

    def __post_init__(self) -> None:
        discount = self.discount
        if not (is_number(discount) and 0 < discount < 1):
            hint = " Leave it out for the average cost." if discount == 1 else ""
            raise InputError(f"discount is {discount!r}: give a number between 0 and 1.{hint}")
        object.__setattr__(self, "discount", float(discount))

    def title(self, problem_name: str) -> str:
        return f"{problem_name}, with a discount of {self.discount:.12g}"

    def solve(self, solver: Solver, options: SolverOptions) -> Solution:
        return solution_of(OptimalValues(solver, options, self.discount), self.cost_key)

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
        policies = evaluator.baseline_probabilities(form)
        return {
            name: long_run._replace(cost=form.discounted_cost(policies[name], self.discount))
            for name, long_run in evaluator.baselines().items()
        }


def solution_of(q_values: OptimalValues, cost_key: str) -> Solution:
    """The optimum of an objective whose cost is the value of the start."""
    form, values = q_values.solved()
    probabilities = form.always(values.actions)
    # Value iteration takes the largest problems, where the long run may take far longer than it.
    has_long_run = values.shares is not None and not q_values.solver.ends
    solution = form.solution(
        probabilities, pair_shares_of(form.mdp, probabilities) if has_long_run else None
    )
    cost = float(form.mdp._at_start(values.q_values.min(axis=1)))
    lower_bound, upper_bound = values.bounds
    return solution._with(
        discounted_cost=cost if q_values.discount < 1 else None,
        lower_bound=min(lower_bound, cost),
        upper_bound=math.inf if form.hidden else max(upper_bound, cost),
        method=values.method,
        iterations=values.iterations,
        _cost=cost,
        _cost_key=cost_key,
        _size=values.size,
        _share_at_cap=0.0 if values.shares is None else weighted_sum(values.shares, form.at_cap()),
        _bound_name="lower bound",
        _q_values=q_values,
    )
