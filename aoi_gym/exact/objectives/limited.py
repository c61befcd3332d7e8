"""The least average cost under limits on long-run averages.

A limit that binds has a price at which two deterministic optima tie, one on each side of it, and a
mixture of them meets it. ``price_search`` finds that price. Only where no single limit decides the
answer is the linear program needed. Either way, a policy is accepted only if its own Markov chain
shows that it keeps the limits, and that its cost is close to the lower bound.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_gym.errors import AoIWarning, ConvergenceError, InputError, is_number
from aoi_gym.exact.evaluator import EvaluationOptions, Evaluator, Performance
from aoi_gym.exact.objectives.base import Objective
from aoi_gym.exact.objectives.limited_policy import first_optimal, meeting_one_limit, without_policy
from aoi_gym.exact.objectives.values import OptimalValues
from aoi_gym.exact.price_search import SLACK, find_price
from aoi_gym.exact.solver import Solver
from aoi_gym.mdp.limits import check_limits, optimum_within
from aoi_gym.mdp.solvers.mixing import mixtures_of_many
from aoi_gym.solution import Policy, Solution, SolverOptions

# The share to which a mixture must meet a limit, which is well within what `evaluate` allows.
_PRECISION = 1e-8


@dataclass(frozen=True)
class Limited(Objective):
    limits: Mapping[str, float] = field(hash=False)

    def __post_init__(self) -> None:
        limits = self.limits
        if not isinstance(limits, Mapping):
            raise InputError(f'limits is {limits!r:.60}: give a dict, such as {{"send": 0.05}}.')
        for name, limit in limits.items():
            if not (is_number(limit) and limit > -math.inf):
                raise InputError(f"The limit on {name} is {limit!r}: give a number.")
        object.__setattr__(self, "limits", {name: float(limit) for name, limit in limits.items()})

    def title(self, problem_name: str) -> str:
        stated = (f"{name} ≤ {limit:g}" for name, limit in self.limits.items())
        return f"{problem_name}, with {' and '.join(stated)}"

    def check(self, solver: Solver) -> None:
        known = solver.quantities()
        for name in self.limits:
            if name not in known:
                raise InputError(f"The limit {name!r} is unknown: give one of {', '.join(known)}.")

    def solve(self, solver: Solver, options: SolverOptions) -> Solution:
        self.check(solver)
        return Search(self, solver, options).optimum()

    def evaluate(
        self, evaluator: Evaluator, policy: Policy, options: EvaluationOptions
    ) -> Performance:
        return self._judged(evaluator.long_run(policy, options, list(self.limits)))

    def baselines(self, evaluator: Evaluator) -> dict[str, Performance]:
        baselines = evaluator.baselines(list(self.limits)) | evaluator.baselines_within(self.limits)
        return {name: self._judged(long_run) for name, long_run in baselines.items()}

    def _judged(self, long_run: Performance) -> Performance:
        keeps = (long_run.usage[name].keeps(limit) for name, limit in self.limits.items())
        return long_run._replace(feasible=all(keeps))

    def warnings(self, solver: Solver, solution: Solution) -> list[AoIWarning]:
        if not any(solution.prices.values()):
            # No limit binds, so this is the plain optimum.
            plain = solver.known_optimum()
            solution = solution._with(_warnings=plain._warnings if plain else ())
        return super().warnings(solver, solution)


class _Proof(NamedTuple):
    """The fields of a ``Solution`` that are known before its policy is."""

    prices: dict[str, float]
    lower_bound: float
    method: str
    iterations: int


class Search:
    """The search for one problem's optimum under some limits."""

    def __init__(self, objective: Limited, solver: Solver, options: SolverOptions) -> None:
        self.limits = objective.limits
        self.name = objective.title(solver.name)
        self.solver = solver
        self.options = options
        self._no_prices = dict.fromkeys(self.limits, 0.0)
        # The optimum without the limits.
        self._free = self._priced_optimum({})

    def optimum(self) -> Solution:
        free = self._free
        passed = [
            name for name, limit in self.limits.items() if not free._usage[name].keeps(limit, SLACK)
        ]
        if not passed:
            proof = _Proof(self._no_prices, free.lower_bound, free.method, free.iterations)
            return self._accepted(free, proof)
        for name in passed:
            self.solver.check_limit(name, self.limits[name], self.options)
        for name in passed:
            solution = self._by_price_search(name)
            others = self.limits.keys() - {name}
            if all(solution._usage[other].keeps(self.limits[other], SLACK) for other in others):
                return solution
        return self.by_linear_program()

    def _priced_optimum(self, prices: Mapping[str, float]) -> Solution:
        return self.solver.priced_optimum(self._no_prices | dict(prices), self.options)

    def _by_price_search(self, name: str) -> Solution:
        """The optimum under this limit alone."""
        crossing = find_price(self._priced_optimum, self._free, name, self.limits[name])
        prices = self._no_prices | {name: crossing.price}
        proof = _Proof(prices, crossing.lower_bound, "price search", crossing.iterations)
        is_optimal = partial(self._is_optimal, proof, [name])
        solution = meeting_one_limit(self.solver, self.options.method, crossing, is_optimal)
        return self._accepted(solution, proof, [name])

    def by_linear_program(self) -> Solution:
        form = self.solver.explicit_form(self.options.method)
        finite = {name: limit for name, limit in self.limits.items() if limit < math.inf}
        check_limits(form, finite, self.options)
        optimum = optimum_within(form, finite, form.mdp, self.options)

        prices = self._no_prices | dict(zip(finite, optimum.prices.tolist(), strict=True))
        proof = _Proof(prices, optimum.lower_bound, "linear program", optimum.iterations)
        names = list(self.limits)
        usages = np.array([form.usage(name) for name in finite])
        proposals = mixtures_of_many(form.mdp, optimum, usages, np.array(list(finite.values())))
        if found := first_optimal(form, proposals, names, partial(self._is_optimal, proof, names)):
            return self._accepted(found[0], proof, names)
        solution = form.solution(form.always(optimum.policies[0]), optimum.pair_shares, names)
        return self._accepted(without_policy(solution), proof, names)

    def _is_optimal(self, proof: _Proof, names: list[str], solution: Solution) -> bool:
        """Whether a policy keeps the named limits, at a cost that is close to the lower bound."""
        cost = solution.average_cost
        # A policy that costs and uses nothing still ties with one that does, to its rounding.
        sizes = (each._size + _payments(each, proof.prices) for each in (solution, self._free))
        allowed = self.options.tolerance * abs(cost) + _PRECISION * next(filter(None, sizes), 0)
        keeps = (solution._usage[name].keeps(self.limits[name], _PRECISION) for name in names)
        return cost - proof.lower_bound <= allowed and all(keeps)

    def _accepted(
        self, solution: Solution, proof: _Proof, names: list[str] | None = None
    ) -> Solution:
        cost = solution.average_cost
        if names and not self._is_optimal(proof, names, solution):
            raise ConvergenceError(
                f"No policy can be proved optimal ({self.name}): the least cost is between about "
                f"{proof.lower_bound:.9g} and {cost:.9g}. Raise tolerance."
            )
        return solution._with(
            **proof._replace(lower_bound=min(proof.lower_bound, cost))._asdict(),
            upper_bound=cost + _PRECISION * solution._size if solution.exact else math.inf,
            usage={name: used.mean for name, used in solution._usage.items()},
            # A policy may pass a limit by a little, and so save a little.
            _error=1e-7 * _payments(solution, proof.prices),
            _bound_name="lower bound",
            # Actions tie at the true prices, which are known only so nearly.
            _q_values=OptimalValues(
                self.solver,
                self.options,
                prices=proof.prices,
                tie=1e-7 * sum(proof.prices.values()),
            ),
        )


def _payments(solution: Solution, prices: Mapping[str, float]) -> float:
    """What a policy's usage costs at the prices, with all signs dropped."""
    return sum(price * solution._usage[name].size for name, price in prices.items())
