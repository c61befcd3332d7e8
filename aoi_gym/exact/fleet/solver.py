"""A ``Fleet``, which has a lower bound in place of an optimum."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import computed_once
from aoi_gym.exact.fleet.bound import IndexPolicy, find_bound
from aoi_gym.exact.fleet.members import Members, SolvedMembers
from aoi_gym.exact.fleet.one_packet import OnePacketMembers, has_closed_form
from aoi_gym.exact.solver import Solver
from aoi_gym.solution import DEFAULT_OPTIONS, Solution, SolverOptions
from aoi_gym.views.fleet import FleetView


class FleetSolution(Solution):
    """Its ``upper_bound`` takes a simulation, which is run when that is first read."""

    @property
    def upper_bound(self) -> float:
        return vars(self)["upper_bound"]()

    @upper_bound.setter
    def upper_bound(self, value: Any) -> None:
        vars(self)["upper_bound"] = value if callable(value) else partial(float, value)


class FleetSolver(Solver):
    """It is given the two functions of ``problems``: for its members, and for its upper bound."""

    def __init__(self, view: FleetView, solver_of: Any, evaluator_of: Any) -> None:
        self.problem = view.problem
        self.name = view.name
        self.actions = view.actions
        self._view = view
        self.solver_of = solver_of
        self._upper_bound = partial(_upper_bound, evaluator_of, view)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.solver_of, (self.problem,)

    @cached_property
    def members(self) -> Members:
        are_alike = len({view.columns for view in self._view.views}) == 1
        if are_alike and all(map(has_closed_form, self.problem.members)):
            return OnePacketMembers(self.problem.members, self.problem._shares)
        return SolvedMembers(list(map(self.solver_of, self._view.views)), self.problem)

    def optimum(self, options: SolverOptions = DEFAULT_OPTIONS) -> Solution:
        return self._default_bound() if options == DEFAULT_OPTIONS else self._bound(options)

    @computed_once
    def _default_bound(self) -> Solution:
        return self._bound(DEFAULT_OPTIONS)

    def _bound(self, options: SolverOptions) -> Solution:
        found = find_bound(self.problem, self.members, options)
        bound = FleetSolution(**vars(found))._with(upper_bound=self._upper_bound)
        price = bound.prices["send"]
        if savings := self.members.savings(price):
            return bound._with(policy=IndexPolicy(self.problem, price, savings))
        warning = (
            f"There is no index policy for {self.name}, as some member's observation hides its "
            "state, or its best cost depends on where it starts. The bound still holds."
        )
        return bound._with(_warnings=(warning,))

    def cap_advice(self, optimum: Solution | None = None, *, quick: bool = False) -> str | None:
        if quick or self.known_optimum() is None:
            return None
        # A member waits about 1 / rate slots for each request.
        for number, view in enumerate(self._view.views):
            if view.age_cap and (rate := self.rates[number]) * view.age_cap < 1.5:
                return (
                    f"At the bound, member {number} is asked only {rate:.2g} times a slot, so its "
                    f"age cap of {view.age_cap} hides part of its age: raise age_cap."
                )
        return None

    @cached_property
    def rates(self) -> Floats:
        """Each member's request rate at the bound. With no bound, they are taken to be equal."""
        solution = self.known_optimum()
        if solution is None:
            return np.full(self._view.members, self._view.channels / self._view.members)
        return self.members.optima(solution.prices["send"], DEFAULT_OPTIONS).rates


def _upper_bound(evaluator_of: Any, view: FleetView) -> float:
    """The index policy's simulated cost, plus three standard errors."""
    index_policy = evaluator_of(view).index_policy
    if index_policy is None or index_policy.doubt:
        return np.inf
    return index_policy.cost + 3 * index_policy.standard_error
