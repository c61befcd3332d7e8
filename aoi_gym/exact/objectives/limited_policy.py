"""A policy that reaches the optimum under limits, once that optimum and its prices are known."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import TooLargeError
from aoi_gym.exact.price_search import Crossing
from aoi_gym.exact.solver import Solver
from aoi_gym.mdp.explicit_form import ExplicitForm
from aoi_gym.mdp.solvers import mixing
from aoi_gym.mdp.solvers.markov import pair_shares_of
from aoi_gym.solution import Averages, Policy, Solution, Usage

_SLOW_SWITCHING = (
    "The optimum divides its time between regions that it seldom leaves: its policy crosses "
    "between them with probabilities under 1e-7. So only a very long run has its averages."
)
_NO_POLICY = (
    "A controller can reach this cost by drawing one of several policies at the start, and keeping "
    "to it. No policy that sees only the state was found to do so, so the result has none."
)

IsOptimal = Callable[[Solution], bool]


def first_optimal(
    form: ExplicitForm, proposals: Iterable[Floats], names: list[str], is_optimal: IsOptimal
) -> tuple[Solution, Floats] | None:
    """The first of these policies that proves optimal, and its probabilities."""
    for probabilities in proposals:
        pair_shares = pair_shares_of(form.mdp, probabilities)
        solution = form.solution(probabilities, pair_shares, names)
        if is_optimal(solution):
            is_rare = (probabilities < 1e-7) & (pair_shares > 0)
            if is_rare.any() and mixing.random_choices(pair_shares) > len(names):
                solution = solution._with(_warnings=(*solution._warnings, _SLOW_SWITCHING))
            return solution, probabilities
    return None


def without_policy(solution: Solution) -> Solution:
    """Its cost is then only a lower bound for a policy."""
    return solution._with(policy=None, exact=False, _warnings=solution._warnings or (_NO_POLICY,))


def meeting_one_limit(
    solver: Solver, method: str, crossing: Crossing, is_optimal: IsOptimal
) -> Solution:
    """Mix the two optima at a limit's price."""
    above, below = crossing.above, crossing.below
    if above.policy is None or below.policy is None:
        # The state is hidden, which those two warn of.
        return without_policy(_weighted_mean(crossing))
    form = None
    with suppress(TooLargeError):
        form = solver.explicit_form(method)
    if form is None or form.hidden:
        return _mixed_in_every_state(solver, crossing)

    while True:
        ends = [form.probabilities_of(p) for p in (above.policy, below.policy)]
        if all(map(form.suffices, ends)):
            usage = form.usage(crossing.name)
            proposals = mixing.mixtures_of_two(form.mdp, ends[0], ends[1], usage, crossing.limit)
            # No randomness is needed where the limit is met exactly, or costs nothing.
            needs_none = is_optimal(below)
            found = first_optimal(
                form, ends[1:] if needs_none else proposals, list(below._usage), is_optimal
            )
            if found is None:
                return without_policy(_weighted_mean(crossing))
            solution, probabilities = found
            if form.suffices(probabilities):
                return solution
        form = form.extended()


def _weighted_mean(crossing: Crossing) -> Solution:
    """The averages of drawing one of the two optima at the start."""
    above, below = crossing.above, crossing.below
    most, least = above._usage[crossing.name].mean, below._usage[crossing.name].mean
    weight = max(crossing.limit - least, 0) / (most - least)

    def mean(of_above: tuple[float, ...], of_below: tuple[float, ...]) -> list[float]:
        return [
            weight * first + (1 - weight) * second if math.isfinite(second) else second
            for first, second in zip(of_above, of_below, strict=True)
        ]

    averages = Averages(*mean(Averages.of(above), Averages.of(below)))
    usage = {name: Usage(*mean(above._usage[name], used)) for name, used in below._usage.items()}
    return above._with(**averages.as_fields(), _usage=usage)


@dataclass(frozen=True, eq=False)
class _Mixture:
    """In each step, follows the second of two policies with probability ``weight``."""

    first: Policy
    second: Policy
    weight: float

    def __call__(self, observations: Floats) -> Floats:
        first = self.first(observations)
        return first + self.weight * (self.second(observations) - first)


def _mixed_in_every_state(solver: Solver, crossing: Crossing) -> Solution:
    """Without an explicit form, one probability serves wherever the two optima differ."""
    above, below = crossing.above, crossing.below

    def policy(weight: float) -> Policy:
        return _Mixture(above.policy, below.policy, weight)  # type: ignore[arg-type]

    def excess(weight: float) -> float:
        return solver.usage(solver.occupancy(policy(weight)), crossing.name).mean - crossing.limit

    weight = mixing.root_between_0_and_1(excess, precision=1e-9) if excess(1) < 0 else 1.0
    occupancy = solver.occupancy(policy(weight))
    return above._with(
        **occupancy.averages().as_fields(),
        policy=policy(weight),
        waits=None,
        _usage={name: solver.usage(occupancy, name) for name in below._usage},
        _size=occupancy.mean_absolute_cost,
        _share_at_cap=float(np.sum(occupancy.ages[solver.age_cap or len(occupancy.ages) :])),
    )
