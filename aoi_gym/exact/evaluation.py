"""``evaluate``: the long-run cost of any policy, beside the optimum."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
from aoi_gym.exact.scoring import check_not_below_optimum, gap_and_score
from aoi_gym.exact.solver import warn_about
from aoi_gym.exact.view import View
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.occupancy import Occupancy
from aoi_gym.mdp.simulation import simulate
from aoi_gym.solution import Averages, OptionalFloat, Policy, Thresholds


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A policy's long run from the start state, as ``evaluate`` returns it.

    Attributes:
        average_cost: The cost per slot. Infinite if, with no cap, the policy may stop sending.
        average_age: The mean age. None for a model without ages.
        request_rate: Requests per slot. None for a model with no action named ``"send"``.
        gap: The cost less the optimum, as a share of the optimum's size. None with no optimum.
        score: 0 for the best baseline and 1 for the optimum. None if those two are equal, or one
            is missing. A system's baselines are the zero-wait policies, which ask again at once.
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
        doubt: The same as ``warning``, under the name that stored results use.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=0.4, mu=0.4, packets=2)
        >>> result = aoi_gym.evaluate(system, aoi_gym.solve(system).policy)
        >>> result.gap, result.score, result.exact, result.warning
        (0.0, 1.0, True, '')
    """

    average_cost: float
    average_age: OptionalFloat
    request_rate: OptionalFloat
    gap: OptionalFloat
    score: float | None
    exact: bool
    standard_error: float
    optimum: OptionalFloat
    optimum_exact: bool
    mean_peak_age: float | None
    age_distribution: Floats = field(repr=False, compare=False)
    thresholds: Thresholds
    threshold_form: bool
    can_stall: bool | None = None
    doubt: str = ""
    _age_cap: int | None = field(default=None, repr=False, compare=False)
    _why_simulated: str = field(default="", repr=False, compare=False)

    @property
    def warning(self) -> str:
        """Why a simulated cost and its standard error cannot be trusted. Empty if they can."""
        return self.doubt

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain data."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return public | {"age_distribution": self.age_distribution.tolist()}

    def deadline_probability(self, deadline: int) -> float:
        """The share of slots with an age above a deadline.

        Args:
            deadline: A whole number of slots.

        Returns:
            The share, from 0 to 1. A ``CapWarning`` says if the age cap hides some of it. For
            a system with no cap or a large one, the error may be up to 1e-9, however small it is.

        Raises:
            InputError: If the model has no ages.
        """
        deadline = check_whole("deadline", deadline, 0)
        if self.average_age is None:
            raise InputError("The model has no ages, so no deadline can be missed: drop it.")
        cap = self._age_cap
        share_at_cap = self.age_distribution[cap:].sum() if cap and deadline >= cap else 0
        if share_at_cap:
            warnings.warn(
                f"The age cap of {cap} hides every age above the deadline of {deadline}: the true "
                f"probability is up to {share_at_cap:.2g}. Use a cap of {deadline + 1} or more.",
                CapWarning,
                stacklevel=2,
            )
        late = float(self.age_distribution[deadline + 1 :].sum())
        if math.isinf(self.average_age):
            # The distribution leaves out the runs that stop sending, which are always late.
            late += 1 - self.age_distribution.sum()
        return late


def evaluate(
    system: Problem | View,
    policy: Any,
    *,
    method: str = "auto",
    steps: int = 2_000_000,
    seed: int = 0,
) -> Evaluation:
    """Find a policy's long-run average cost, and measure it against the optimum.

    Args:
        system: The ``System`` or ``Model`` to run it on.
        policy: A function from observations, shape (n, d), to probabilities, shape (n, actions),
            or to shape (n,): with two actions the probability of action 1, and with more the
            action. If it has a parameter ``action_masks``, it is given those too. A policy with
            memory also has ``reset(n)``; it then sees every slot of n runs in order, and is
            simulated. A Stable-Baselines3 model or a torch module acts greedily.
        method: ``"exact"``, ``"simulate"``, or ``"auto"``, which is exact unless the policy's
            Markov chain is too large, or it samples its own actions.
        steps: Slots to count in a simulation.
        seed: Seeds a simulation.

    Returns:
        An ``Evaluation``, with the cost, the gap to the optimum and the score.

    Raises:
        InputError: If the policy's answers cannot be used, or an argument is wrong.
        TooLargeError: If ``method`` is ``"exact"``, and the chain is too large.
        ConvergenceError: If ``method`` is ``"exact"``, and the chain cannot be solved.

    Warns:
        AoIWarning: If the cost had to be simulated, or a figure needs care in reading.

    Example:
        >>> import aoi_gym
        >>> system = aoi_gym.System(gamma=1, mu=0.1)
        >>> result = aoi_gym.evaluate(system, lambda observations: observations[:, 0] >= 5)
        >>> round(result.average_age, 2), round(result.optimum, 2), round(result.score, 2)
        (18.7, 18.53, 0.7)
    """
    view = view_of(system)
    result, occupancy = measure(view, policy, method=method, steps=steps, seed=seed)
    warn_about(view, view.solution())
    if method == "auto" and not result.exact:
        warnings.warn(
            f"The cost is simulated: {result.average_cost:.6g}, with a standard error of "
            f"{result.standard_error:.2g}. {result._why_simulated}",
            AoIWarning,
            stacklevel=2,
        )
    cancellation = occupancy.cancellation_warning()
    if result.exact and cancellation:
        warnings.warn(cancellation, AoIWarning, stacklevel=2)
    warn_if_unreliable(result)
    return result


def warn_if_unreliable(result: Evaluation) -> None:
    if result.warning:
        warnings.warn(
            f"The simulated cost of {result.average_cost:.6g} and its error cannot be trusted: "
            f"{result.warning}. Raise steps, or evaluate exactly if the policy allows it.",
            AoIWarning,
            stacklevel=3,
        )


class _LongRun(NamedTuple):
    """What an exact evaluation or a simulation found. ``why_simulated`` is empty for the first."""

    occupancy: Occupancy
    averages: Averages
    can_stall: bool | None
    standard_error: float = 0.0
    warning: str = ""
    why_simulated: str = ""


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
    steps = check_whole("steps", steps, 1)
    seed = check_whole("seed", seed, 0)
    policy = as_policy(view, policy)
    solution = view.solution()

    long_run = _long_run(view, policy, method, steps, seed)
    occupancy = long_run.occupancy
    exact = not long_run.why_simulated
    if exact:
        check_not_below_optimum(view, occupancy.cost)
    thresholds, threshold_form = view.thresholds(occupancy, policy)
    gap, score = gap_and_score(view, long_run.averages.cost)
    result = Evaluation(
        **long_run.averages.as_fields(),
        gap=gap,
        score=score,
        exact=exact,
        standard_error=long_run.standard_error,
        optimum=solution.average_cost if solution else None,
        optimum_exact=bool(solution and solution.exact),
        mean_peak_age=occupancy.mean_peak_age,
        age_distribution=occupancy.ages,
        thresholds=thresholds,
        threshold_form=threshold_form,
        can_stall=long_run.can_stall,
        doubt=long_run.warning,
        _age_cap=view.age_cap,
        _why_simulated=long_run.why_simulated,
    )
    return result, occupancy


def _long_run(view: View, policy: Policy, method: str, steps: int, seed: int) -> _LongRun:
    """Exactly if that is wanted and possible, and otherwise by simulation."""
    if method == "exact" and has_memory(policy):
        raise InputError("A policy with memory cannot be evaluated exactly: use method='simulate'.")
    if has_memory(policy):
        return _simulated(view, policy, steps, seed, "The policy has memory.")
    if method == "simulate":
        return _simulated(view, policy, steps, seed, "That was asked for.")

    try:
        occupancy = view.occupancy(policy)
    except (TooLargeError, ConvergenceError, UnrepeatableError) as obstacle:
        if method == "exact":
            raise
        is_large = isinstance(obstacle, TooLargeError)
        reason = "The policy's chain is too large." if is_large else str(obstacle)
        long_run = _simulated(view, policy, steps, seed, reason)
        if isinstance(obstacle, ConvergenceError):
            return long_run._replace(warning="the chain settles too slowly for any simulation")
        return long_run
    return _LongRun(occupancy, occupancy.averages(), view.can_stall(policy))


def _simulated(view: View, policy: Policy, steps: int, seed: int, reason: str) -> _LongRun:
    cost, standard_error, warning, visit_counter = simulate(view.simulation(), policy, steps, seed)
    occupancy = visit_counter.occupancy()
    averages = view.simulated_averages(occupancy, cost)
    can_stall = view.can_stall(policy) if _is_function(policy, occupancy) else None
    long_run = _LongRun(occupancy, averages, can_stall, standard_error, why_simulated=reason)
    return long_run._replace(warning=warning or _missed_event(view, long_run))


def _missed_event(view: View, long_run: _LongRun) -> str:
    """What the exact solver shows to be missing from a simulation that looks sound, if anything."""
    if long_run.can_stall and long_run.averages.request_rate:
        return "the policy can stop sending for good, which the runs were too short to show"
    if view.risks_trap(long_run.occupancy):
        return "the policy risks a trap, which the runs may be too short to meet"
    solution = view.solution()
    if solution:
        shortfall = solution.lower_bound - long_run.averages.cost
        if shortfall > 4 * long_run.standard_error + view.cost_resolution():
            return "it is below the optimum, so the runs have missed a rare event"
    return ""


def _is_function(policy: Policy, occupancy: Occupancy) -> bool:
    """Whether a simulated policy gave one answer at each of its commonest observations."""
    if has_memory(policy):
        return False
    rows = np.argsort(-occupancy.shares)[:256]
    try:
        CheckedPolicy(policy).check_repeatable(
            occupancy.observations[rows], occupancy.masks[rows], occupancy.probabilities[rows]
        )
    except UnrepeatableError:
        return False
    return True
