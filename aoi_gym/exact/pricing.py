"""Solving an explicit form with prices on what its steps use, and what it can use at the least."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, weighted_sum
from aoi_gym.errors import unreachable_limit
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.solvers.optimum import Optimum, optimise
from aoi_gym.solution import Solution, SolverOptions
from aoi_gym.views.base import Solved


def solve_finely(mdp: MDP, options: SolverOptions, preferred: Any = None) -> Optimum:
    return optimise(mdp, options.finer(), preferred)


def solved_by(
    form: ExplicitForm, probabilities: Floats, pair_shares: Floats, names: Iterable[str]
) -> Solved:
    """A policy as a solution, with its usage of the named quantities. It has no bounds yet."""
    thresholds, threshold_form = form.thresholds(probabilities)
    solution = Solution(
        system=form.mdp.system,
        **form.averages(pair_shares).as_fields(),
        thresholds=thresholds,
        threshold_form=threshold_form,
        policy=form.policy(probabilities),
        exact=not form.hidden,
        lower_bound=-math.inf,
        upper_bound=math.inf,
        method="",
        iterations=0,
    )
    return Solved(
        solution,
        usage={name: form.long_run_usage(name, pair_shares) for name in names},
        size=weighted_sum(pair_shares, np.abs(form.mdp.costs)),
        share_at_cap=weighted_sum(pair_shares, form.at_cap()[:, None]),
        cautions=(form.hidden,) if form.hidden else (),
    )


def priced_optimum(
    form: ExplicitForm, prices: Mapping[str, float], options: SolverOptions
) -> Solved:
    optimum = solve_finely(form.priced(prices), options, form.preferred)
    probabilities = form.always(optimum.actions)
    solved = solved_by(form, probabilities, optimum.shares[:, None] * probabilities, prices)
    solution = replace(
        solved.solution,
        lower_bound=optimum.lower_bound,
        method=optimum.method,
        iterations=optimum.iterations,
    )
    return solved._replace(solution=solution)


def check_limits(form: ExplicitForm, limits: Mapping[str, float], options: SolverOptions) -> None:
    """Raise ``InputError`` at the first limit that cannot be kept together with those before it."""
    names = list(limits)
    for index, name in enumerate(names):
        earlier = names[:index]
        mdp = form.mdp._with_costs(form.usage(name))
        if earlier:
            # This import loads SciPy's optimisers, which a plain solve does not need.
            from aoi_gym.mdp.solvers.linear_program import optimise_within

            pair_shares = optimise_within(
                mdp,
                np.array([form.usage(other) for other in earlier]),
                np.array([limits[other] for other in earlier]),
                lambda priced: solve_finely(priced, options),
            ).pair_shares
        else:
            optimum = solve_finely(mdp, options)
            pair_shares = optimum.shares[:, None] * form.always(optimum.actions)
        least = form.long_run_usage(name, pair_shares)
        if not least.keeps(limits[name], slack=1e-9):
            condition = f", within the limit on {' and on '.join(earlier)}," if earlier else ""
            raise unreachable_limit(name, limits[name], least.mean, condition)
