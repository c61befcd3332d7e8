"""The least discounted cost: the expected sum of discountᵗ · cost from the start."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

from aoi_gym.arrays import weighted_sum
from aoi_gym.errors import InputError, is_number
from aoi_gym.exact.objectives.values import OptimalValues
from aoi_gym.exact.pricing import solved_by
from aoi_gym.exact.scorer import Figures, OtherCriterion
from aoi_gym.mdp.solvers.markov import pair_shares_of
from aoi_gym.solution import Solution, SolverOptions
from aoi_gym.views.base import Solved, View


class Discounted(OtherCriterion):
    def __init__(self, view: View, discount: Any, options: SolverOptions | None = None) -> None:
        super().__init__(view, options)
        if not (is_number(discount) and 0 < discount < 1):
            hint = " Leave it out for the average cost." if discount == 1 else ""
            raise InputError(f"discount is {discount!r}: give a number between 0 and 1.{hint}")
        self.discount = float(discount)
        self.name = f"{view.name}, with a discount of {self.discount:.12g}"

    def cost_of(self, solution: Solution) -> float:
        return solution.discounted_cost

    def baselines(self) -> dict[str, Figures]:
        return self._baselines

    @cached_property
    def _baselines(self) -> dict[str, Figures]:
        form = self.view.explicit_form()
        policies = form.baselines()
        return {
            name: Figures(averages, form.discounted_cost(policies[name], self.discount))
            for name, averages in self.view.baselines().items()
        }

    def _solve(self) -> Solved:
        q_values = OptimalValues(self.view, self.options, self.discount)
        form, values = q_values.solved()
        probabilities = form.always(values.actions)
        solved = solved_by(form, probabilities, pair_shares_of(form.mdp, probabilities), [])

        # The solver's figures are per step, and a run has 1 / (1 − discount) steps on average.
        optimum = values.optimum
        steps = 1 / (1 - self.discount)
        cost = float(values.q_values[0].min())
        solution = replace(
            solved.solution,
            discounted_cost=cost,
            policy=form.policy(probabilities, as_actions=True),
            lower_bound=min(optimum.lower_bound * steps, cost),
            upper_bound=math.inf if form.hidden else max(optimum.upper_bound * steps, cost),
            method=optimum.method,
            iterations=optimum.iterations,
            _q_values=q_values,
        )
        return solved._replace(
            solution=solution,
            size=optimum.mean_absolute_cost * steps,
            share_at_cap=weighted_sum(optimum.shares, form.at_cap()),
        )
