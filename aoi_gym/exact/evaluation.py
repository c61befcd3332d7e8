"""``evaluate``: the long-run cost of any policy, beside the optimum."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import (
    AoIWarning,
    CapWarning,
    ConvergenceError,
    InputError,
    TooLargeError,
    check_whole,
)
from aoi_gym.exact.adapters.policy import as_policy
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.scoring import gap_and_score
from aoi_gym.exact.solver import warn_about
from aoi_gym.exact.view import Occupancy, View
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.simulation import simulate
from aoi_gym.solution import Figure, Policy, Thresholds


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A policy's long run from the start state.

    Attributes:
        average_cost: The cost per slot. Infinite if, with no cap, the policy may stop sending.
        average_age: The mean age. None for a model without ages.
        request_rate: Requests per slot. None for a model with no action named ``"send"``.
        gap: The cost less the optimum, as a share of the optimum's size. None with no optimum.
        score: 0 for the best baseline and 1 for the optimum. None if those two are equal, or one
            is missing. A system's baselines are the zero-wait policies.
        exact: False if the figures were simulated.
        standard_error: Of ``average_cost``. 0 if exact.
        optimum: The optimal cost. None if the problem is past the solvers' limits.
        optimum_exact: False if ``optimum`` is only a lower bound, so that the true score may be
            higher and the true gap lower.
        mean_peak_age: The mean age in the last slot before a delivery. None if there is none.
        age_distribution: Entry d is the share of slots with age d.
        thresholds: As in ``Solution``: the ages by which the policy has sent half the time. A
            number of updates that the policy never meets with an idle request link is left out.
        threshold_form: Whether those thresholds explain 99.9% of the choices that they cover.
        can_stall: Whether some valid state leads the policy to stop sending for good, even if the
            start does not. None if the policy has memory or samples, or the model has no ages.
        doubt: Empty, or why the simulation cannot support its figure and its error.
    """

    average_cost: float
    average_age: Figure
    request_rate: Figure
    gap: Figure
    score: float | None
    exact: bool
    standard_error: float
    optimum: Figure
    optimum_exact: bool
    mean_peak_age: float | None
    age_distribution: Floats = field(repr=False, compare=False)
    thresholds: Thresholds
    threshold_form: bool
    can_stall: bool | None = None
    doubt: str = ""
    _age_cap: int | None = field(default=None, repr=False, compare=False)
    _why_simulated: str = field(default="", repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain data."""
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return public | {"age_distribution": self.age_distribution.tolist()}

    def deadline_probability(self, deadline: int) -> float:
        """The share of slots with an age above ``deadline``. It warns if the cap hides that."""
        deadline, cap = check_whole("deadline", deadline, 0), self._age_cap
        if self.average_age is None:
            raise InputError("The model has no ages, so no deadline can be missed: drop it.")
        if cap and deadline >= cap and (capped := self.age_distribution[cap:].sum()):
            warnings.warn(
                f"The age cap of {cap} hides every age above the deadline of {deadline}: the true "
                f"probability is up to {capped:.2g}. Use a cap of {deadline + 1} or more.",
                CapWarning,
                stacklevel=2,
            )
        late = float(self.age_distribution[deadline + 1 :].sum())
        return late + (1 - self.age_distribution.sum() if math.isinf(self.average_age) else 0)


def evaluate(
    system: Problem | View,
    policy: Any,
    *,
    method: str = "auto",
    steps: int = 2_000_000,
    seed: int = 0,
) -> Evaluation:
    """Measure a policy against the optimum.

    Args:
        system: The ``System`` or ``Model`` to run it on.
        policy: A function from observations, shape (n, d), to probabilities, shape (n, actions),
            or to shape (n,): with two actions the probability of action 1, and with more the
            action. If it has a parameter ``action_masks``, it is given those too. A policy with
            memory also has ``reset(n)``; it then sees every slot of n runs in order, and is
            simulated. A Stable-Baselines3 model or a torch module acts greedily.
        method: ``"exact"``, ``"simulate"``, or ``"auto"``, which is exact unless the policy's
            chain is too large, or it samples its own actions.
        steps: Slots to count in a simulation.
        seed: Seeds a simulation.
    """
    view = view_of(system)
    result, _ = measure(view, policy, method=method, steps=steps, seed=seed)
    warn_about(view, view.solution())
    if method == "auto" and not result.exact:
        warnings.warn(
            f"The cost is simulated: {result.average_cost:.6g}, with a standard error of "
            f"{result.standard_error:.2g}. {result._why_simulated}",
            AoIWarning,
            stacklevel=2,
        )
    warn_if_unreliable(result)
    return result


def warn_if_unreliable(result: Evaluation) -> None:
    if result.doubt:
        warnings.warn(
            f"The simulated cost of {result.average_cost:.6g} and its error cannot be trusted: "
            f"{result.doubt}. Raise steps, or evaluate exactly if the policy allows it.",
            AoIWarning,
            stacklevel=3,
        )


def measure(
    system: Problem | View,
    policy: Any,
    *,
    method: str = "auto",
    steps: int = 2_000_000,
    seed: int = 0,
) -> tuple[Evaluation, Occupancy]:
    """``evaluate`` without its warnings, and with the occupancy behind the result."""
    view = view_of(system)
    if method not in ("auto", "exact", "simulate"):
        raise InputError(f"method is {method!r}: give 'auto', 'exact' or 'simulate'.")
    steps, seed = check_whole("steps", steps, 1), check_whole("seed", seed, 0)
    policy, solution = as_policy(view, policy), view.solution()
    if method == "exact" and has_memory(policy):
        raise InputError("A policy with memory cannot be evaluated exactly: use method='simulate'.")

    occupancy, error, doubt, why = None, 0.0, "", "The policy has memory."
    if method != "simulate" and not has_memory(policy):
        try:
            occupancy = view.occupancy(policy)
        except (TooLargeError, ConvergenceError, UnrepeatableError) as obstacle:
            if method == "exact":
                raise
            large = isinstance(obstacle, TooLargeError)
            why = "The policy's chain is too large." if large else str(obstacle)
    exact = occupancy is not None
    if occupancy is None:
        cost, error, doubt, tally = simulate(view.simulation(), policy, steps, seed)
        occupancy = tally.occupancy()
        averages = view.simulated_averages(occupancy, cost)
    else:
        averages = occupancy.averages()

    can_stall = view.can_stall(policy) if exact or _is_function(policy, occupancy) else None
    if can_stall and not (exact or doubt) and averages.request_rate:
        doubt = "the policy can stop sending for good, which the runs were too short to show"
    if not (exact or doubt):
        doubt = view.doubt(occupancy)
    if solution and not (exact or doubt) and solution.lower_bound - cost > 4 * error + view.noise():
        doubt = "it is below the optimum, so the runs have missed a rare event"
    thresholds, regular = view.thresholds(occupancy, policy)
    gap, score = gap_and_score(view, averages.cost)
    result = Evaluation(
        **averages.as_fields(),
        gap=gap,
        score=score,
        exact=exact,
        standard_error=error,
        optimum=solution and solution.average_cost,
        optimum_exact=bool(solution and solution.exact),
        mean_peak_age=occupancy.mean_peak_age(),
        age_distribution=occupancy.ages,
        thresholds=thresholds,
        threshold_form=regular,
        can_stall=can_stall,
        doubt=doubt,
        _age_cap=view.age_cap,
        _why_simulated=why,
    )
    return result, occupancy


def _is_function(policy: Policy, occupancy: Occupancy) -> bool:
    """Whether a simulated policy gave one answer at each of its commonest observations."""
    if has_memory(policy):
        return False
    rows = np.argsort(-occupancy.shares)[:256]
    seen = occupancy.observations[rows], occupancy.masks[rows], occupancy.probabilities[rows]
    try:
        CheckedPolicy(policy).check_repeatable(*seen)
    except UnrepeatableError:
        return False
    return True
