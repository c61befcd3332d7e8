"""The least expected cost of the first so many steps, perhaps discounted."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import AoIWarning
from aoi_gym.exact.evaluator import Evaluator, Performance
from aoi_gym.exact.objectives.base import as_warnings
from aoi_gym.exact.objectives.total import Total, performance_of, start_warnings
from aoi_gym.exact.objectives.values import (
    ActionValues,
    by_steps_left,
)
from aoi_gym.exact.solver import Solver
from aoi_gym.mdp.checked_policy import has_clock, has_memory
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.solvers.episodes import episode_within
from aoi_gym.mdp.solvers.induction import Induction
from aoi_gym.solution import NO_AVERAGES, Policy, Solution, SolverOptions, cancellation_warnings

# A bound on the relative rounding error that one step of the induction adds.
_STEP_ERROR = 1e-15


class HorizonValues(ActionValues):
    """The optimal values and actions with any number of steps left."""

    horizon: int

    def __init__(self, form: ExplicitForm, horizon: int, discount: float) -> None:
        self.horizon = horizon
        self.discount = discount
        self.form = form.for_steps(horizon)
        form = self.form
        self.induction = Induction(form.mdp, discount, form.costs_by_step(discount), form.preferred)
        self.induction.check_work(horizon)
        self._further: HorizonValues | None = None

    def table(self, observations: Any, steps_left: int) -> tuple[ExplicitForm, Floats]:
        # An observation may be older than any that the start leads to in time.
        values = self._further or self
        form = values.form.for_steps(steps_left, observations)
        if form is not values.form:
            values = self._further = HorizonValues(form, self.horizon, self.discount)
        return values.form, values.form.mdp._by_state(values.induction.q_values(steps_left))

    @cached_property
    def first_actions(self) -> Ints:
        return self.induction.actions(self.horizon)

    @cached_property
    def cost_with_no_clock(self) -> float:
        """Of the policy that always acts as the optimum does with the whole horizon left."""
        return self.induction.cost_of(self.form.always(self.first_actions), self.horizon)


@dataclass(frozen=True, eq=False, repr=False)
class PolicyWithClock:
    """The optimal action at each observation, with ``steps_left`` steps left."""

    values: HorizonValues

    def __call__(self, observations: Any, steps_left: Any = None) -> Ints:
        return by_steps_left(self._actions, observations, steps_left, self.values.horizon)

    def _actions(self, observations: Any, steps_left: int) -> Ints:
        values = self.values
        is_first = steps_left == values.horizon
        actions = values.first_actions if is_first else values.induction.actions(steps_left)
        states = values.form.any_states(observations)
        return np.where(states >= 0, actions[states], 0)


@dataclass(frozen=True, kw_only=True)
class Horizon(Total):
    horizon: int = field()

    def title(self, problem_name: str) -> str:
        return (
            f"{super().title(problem_name)}, over {self.horizon:,} step{'s' * (self.horizon > 1)}"
        )

    def solve(self, solver: Solver, options: SolverOptions) -> Solution:
        values = HorizonValues(solver.explicit_form(options.method), self.horizon, self.discount)
        form = values.form
        cost = float(form.mdp._at_start(values.induction.values(self.horizon)))
        size = self._size(values, cost, options.tolerance)
        error = _STEP_ERROR * (self.horizon + 100) * size

        # A system's thresholds are those of the first step. A model's policy waits to be asked for.
        has_thresholds = form.preferred is not None
        actions = values.first_actions if has_thresholds else np.zeros(len(form.mdp.states), int)
        solution = form.solution(form.always(actions), None)
        return solution._with(
            policy=None if form.hidden else PolicyWithClock(values),
            discounted_cost=cost if self.discount < 1 else None,
            lower_bound=cost - error,
            upper_bound=math.inf if form.hidden else cost + error,
            method="backward induction",
            iterations=self.horizon,
            _cost=cost,
            _cost_key=self.cost_key,
            _size=size,
            _warnings=(
                *solution._warnings,
                *start_warnings(solver),
                *cancellation_warnings(cost, size, "total"),
            ),
            _bound_name="lower bound",
            _q_values=values,
        )

    def _size(self, values: HorizonValues, cost: float, tolerance: float) -> float:
        """The optimum with all signs dropped, where that may be so much larger that it matters."""
        form = values.form
        if not form.mdp.costs.min() < 0 < form.mdp.costs.max():
            return abs(cost)
        most = self.horizon * np.abs(form.mdp.costs).max()
        if _STEP_ERROR * (self.horizon + 100) * most <= tolerance * abs(cost):
            return abs(cost)
        return max(values.induction.size(self.horizon), abs(cost))

    def exact(self, solver: Solver, policy: Policy) -> Performance:
        states = solver.states_within(self.horizon)
        episode = episode_within(states, policy, self.horizon, self.discount)
        return performance_of(solver, episode, states.observations, states.masks)

    def baselines(self, evaluator: Evaluator) -> dict[str, Performance]:
        values = HorizonValues(evaluator.solver.explicit_form(), self.horizon, self.discount)
        return {
            name: Performance(NO_AVERAGES, values.induction.cost_of(probabilities, self.horizon))
            for name, probabilities in evaluator.baseline_probabilities(values.form).items()
        }

    def note_on(self, policy: Policy, cost: float, solution: Solution) -> str:
        if has_clock(policy) or has_memory(policy) or not solution.exact:
            return ""
        cost = min(solution._q_values.cost_with_no_clock, cost)
        if cost - solution.cost <= max(solution._resolution, 1e-5 * abs(cost)):
            return ""
        known = (
            f"a return of {0.0 - cost:.6g}" if solution._has_rewards else f"a cost of {cost:.6g}"
        )
        return (
            "The policy has no clock (a parameter steps_left), and the optimum has one, so the "
            f"optimum may be out of its reach. Without a clock, {known} is known to be possible."
        )

    def warnings(self, solver: Solver, solution: Solution) -> list[AoIWarning]:
        # Ages start at 1 and rise by 1 a step, so a cap above the horizon hides nothing.
        if self.horizon < (solver.age_cap or math.inf):
            return as_warnings(None, *solution._warnings)
        return super().warnings(solver, solution)
