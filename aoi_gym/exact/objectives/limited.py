"""The least average cost under limits on long-run averages.

A limit that binds has a price at which two deterministic optima tie, one on each side of it, and a
mixture of them meets it. ``price_search`` finds that price. Only where no single limit decides the
answer is the linear program needed. Either way, a policy is accepted only if its own Markov chain
shows that it keeps the limits, and that its cost is close to the lower bound.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.errors import ConvergenceError, InputError, is_number
from aoi_gym.exact.objectives.limited_policy import first_optimal, meeting_one_limit, without_policy
from aoi_gym.exact.price_search import SLACK, find_price
from aoi_gym.exact.pricing import check_limits, solve_finely, solved_by
from aoi_gym.exact.scorer import Figures, OtherCriterion
from aoi_gym.mdp.solvers.linear_program import optimise_within
from aoi_gym.mdp.solvers.mixing import mixtures_of_many
from aoi_gym.solution import Solution, SolverOptions
from aoi_gym.views.base import Solved, View

# The share to which a mixture must meet a limit, which is well within what `evaluate` allows.
_PRECISION = 1e-8


class _Proof(NamedTuple):
    """The fields of a ``Solution`` that are known before its policy is."""

    prices: dict[str, float]
    lower_bound: float
    method: str
    iterations: int


class Limited(OtherCriterion):
    def __init__(self, view: View, limits: Any, options: SolverOptions | None = None) -> None:
        super().__init__(view, options)
        self.limits = _checked(view, limits)
        stated = (f"{name} ≤ {limit:g}" for name, limit in self.limits.items())
        self.name = f"{view.name}, with {' and '.join(stated)}"
        self._no_prices = dict.fromkeys(self.limits, 0.0)

    def baselines(self) -> dict[str, Figures]:
        usage = {name: self.view.baseline_usage(name) for name in self.limits}
        return {
            baseline: self.figures(averages, {name: usage[name][baseline] for name in usage})
            for baseline, averages in self.view.baselines().items()
        }

    def resolution(self) -> float:
        # A policy may pass a limit by a little, and so save a little.
        solved = self._result()
        return super().resolution() + 1e-7 * _payments(solved, solved.solution.prices)

    def _cautions(self, solution: Solution) -> list[str]:
        binds = any(solution.prices.values())
        if binds and (solution.exact or self._result().cautions):
            return super()._cautions(solution)
        return self.view.cautions(solution) if self.view.solution() else []

    def _solve(self) -> Solved:
        free = self._free
        passed = [
            name for name, limit in self.limits.items() if not free.usage[name].keeps(limit, SLACK)
        ]
        if not passed:
            best = free.solution
            proof = _Proof(self._no_prices, best.lower_bound, best.method, best.iterations)
            return self._accepted(free, proof)
        for name in passed:
            self.view.check_limit(name, self.limits[name], self.options)
        for name in passed:
            solved = self._by_price_search(free, name)
            others = self.limits.keys() - {name}
            if all(solved.usage[other].keeps(self.limits[other], SLACK) for other in others):
                return solved
        return self.by_linear_program()

    @cached_property
    def _free(self) -> Solved:
        """The optimum without the limits."""
        return self._priced_optimum({})

    def _priced_optimum(self, prices: Mapping[str, float]) -> Solved:
        return self.view.priced_optimum(self._no_prices | dict(prices), self.options)

    def _by_price_search(self, free: Solved, name: str) -> Solved:
        """The optimum under this limit alone."""
        crossing = find_price(self._priced_optimum, free, name, self.limits[name])
        prices = self._no_prices | {name: crossing.price}
        proof = _Proof(prices, crossing.lower_bound, "price search", crossing.iterations)
        is_optimal = partial(self._is_optimal, proof, [name])
        solved = meeting_one_limit(self.view, self.options.method, crossing, is_optimal)
        return self._accepted(solved, proof, [name])

    def by_linear_program(self) -> Solved:
        form = self.view.explicit_form(self.options.method)
        finite = {name: limit for name, limit in self.limits.items() if limit < math.inf}
        check_limits(form, finite, self.options)
        usages = np.array([form.usage(name) for name in finite])
        limits = np.array(list(finite.values()))
        solve = partial(solve_finely, options=self.options, preferred=form.preferred)
        optimum = optimise_within(form.mdp, usages, limits, solve)

        prices = self._no_prices | dict(zip(finite, optimum.prices.tolist(), strict=True))
        proof = _Proof(prices, optimum.lower_bound, "linear program", optimum.iterations)
        names = list(self.limits)
        proposals = mixtures_of_many(form.mdp, optimum, usages, limits)
        if found := first_optimal(form, proposals, names, partial(self._is_optimal, proof, names)):
            return self._accepted(found[0], proof, names)
        any_policy = form.always(optimum.policies[0])
        solved = solved_by(form, any_policy, optimum.pair_shares, names)
        return self._accepted(without_policy(solved), proof, names)

    def _is_optimal(self, proof: _Proof, names: list[str], solved: Solved) -> bool:
        """Whether a policy keeps the named limits, at a cost that is close to the lower bound."""
        cost = solved.solution.average_cost
        # A policy that costs and uses nothing still ties with one that does, to its rounding.
        sizes = (each.size + _payments(each, proof.prices) for each in (solved, self._free))
        allowed = self.options.tolerance * abs(cost) + _PRECISION * next(filter(None, sizes), 0)
        keeps_limits = (solved.usage[name].keeps(self.limits[name], _PRECISION) for name in names)
        return cost - proof.lower_bound <= allowed and all(keeps_limits)

    def _accepted(self, solved: Solved, proof: _Proof, names: list[str] | None = None) -> Solved:
        solution = solved.solution
        cost = solution.average_cost
        if names and not self._is_optimal(proof, names, solved):
            raise ConvergenceError(
                f"No policy can be proved optimal ({self.name}): the least cost is between about "
                f"{proof.lower_bound:.9g} and {cost:.9g}. Raise tolerance."
            )
        solution = replace(
            solution,
            **proof._replace(lower_bound=min(proof.lower_bound, cost))._asdict(),
            upper_bound=cost + _PRECISION * solved.size if solution.exact else math.inf,
            usage={name: used.mean for name, used in solved.usage.items()},
        )
        return solved._replace(solution=solution)


def _payments(solved: Solved, prices: Mapping[str, float]) -> float:
    """What a policy's usage costs at the prices, with all signs dropped."""
    return sum(price * solved.usage[name].size for name, price in prices.items())


def _checked(view: View, limits: Any) -> dict[str, float]:
    if not isinstance(limits, Mapping):
        raise InputError(f'limits is {limits!r:.60}: give a dict, such as {{"send": 0.05}}.')
    for name, limit in limits.items():
        if name not in view.quantities():
            raise InputError(
                f"The limit {name!r} is unknown: give one of {', '.join(view.quantities())}."
            )
        if not (is_number(limit) and limit > -math.inf):
            raise InputError(f"The limit on {name} is {limit!r}: give a number.")
    return {name: float(limit) for name, limit in limits.items()}
