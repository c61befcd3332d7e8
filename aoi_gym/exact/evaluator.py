"""A policy's long run: from its Markov chain if that is possible, and otherwise by simulation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_gym.errors import ConvergenceError, InputError, TooLargeError
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.playing.simulation import simulate_discounted
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Averages, Policy, Usage
from aoi_gym.views.base import View

_TOO_LARGE = "The policy's chain is too large."


class EvaluationOptions(NamedTuple):
    """The arguments of ``evaluate`` that say how to evaluate, and not what."""

    method: str
    steps: int
    seed: int


class LongRun(NamedTuple):
    """What an exact evaluation or a simulation found.

    Attributes:
        occupancy: Where the policy spends its time.
        averages: Its long-run means.
        usage: Those of the quantities that were asked for.
        can_stall: As in ``Evaluation``.
        discounted_cost: If that was asked for. The next three are then about that.
        standard_error: Of the cost.
        warning: Why a simulated cost cannot be trusted, if it cannot.
        why_simulated: Empty for an exact evaluation.
    """

    occupancy: Occupancy
    averages: Averages
    usage: dict[str, Usage]
    can_stall: bool | None
    discounted_cost: float | None = None
    standard_error: float = 0.0
    warning: str = ""
    why_simulated: str = ""


def long_run_of(
    view: View, policy: Policy, quantities: Sequence[str], options: EvaluationOptions
) -> LongRun:
    """Exactly if that is wanted and possible, and otherwise by simulation."""
    simulated = partial(_simulated, view, policy, quantities, options)
    if options.method == "exact" and has_memory(policy):
        raise InputError("A policy with memory cannot be evaluated exactly: use method='simulate'.")
    if has_memory(policy):
        return simulated("The policy has memory.")
    if options.method == "simulate":
        return simulated("That was asked for.")

    try:
        occupancy = view.occupancy(policy)
    except (TooLargeError, ConvergenceError, UnrepeatableError) as obstacle:
        if options.method == "exact":
            raise
        long_run = simulated(_TOO_LARGE if isinstance(obstacle, TooLargeError) else str(obstacle))
        if isinstance(obstacle, ConvergenceError):
            return long_run._replace(warning="the chain settles too slowly for any simulation")
        return long_run
    usage = {name: view.usage(occupancy, name) for name in quantities}
    return LongRun(occupancy, occupancy.averages(), usage, view.can_stall(policy))


def with_discounted_cost(
    long_run: LongRun, view: View, policy: Policy, discount: float, options: EvaluationOptions
) -> LongRun:
    """The discounted cost is exact if the long run is, unless it needs a larger chain."""
    if not long_run.why_simulated:
        try:
            return long_run._replace(discounted_cost=view.discounted_cost(policy, discount))
        except TooLargeError:
            if options.method == "exact":
                raise
    simulation = simulate_discounted(
        view.simulation(), policy, discount, options.steps, options.seed
    )
    return long_run._replace(
        discounted_cost=simulation.cost,
        standard_error=simulation.standard_error,
        warning=simulation.warning or (long_run.warning and f"in the long run, {long_run.warning}"),
        why_simulated=long_run.why_simulated or _TOO_LARGE,
    )


def _simulated(
    view: View, policy: Policy, quantities: Sequence[str], options: EvaluationOptions, reason: str
) -> LongRun:
    setup = view.simulation()
    if quantities:
        setup = replace(setup, usage=partial(view.usage_now, names=quantities))
    simulation = view.simulate(setup, policy, options.steps, options.seed)
    occupancy = simulation.visits.occupancy()
    long_run = LongRun(
        occupancy=occupancy,
        averages=view.simulated_averages(occupancy, simulation.cost),
        usage=dict(zip(quantities, simulation.usage, strict=True)),
        can_stall=view.can_stall(policy) if _is_function(policy, occupancy) else None,
        standard_error=simulation.standard_error,
        why_simulated=reason,
    )
    return long_run._replace(warning=simulation.warning or _missed_event(view, long_run))


def _missed_event(view: View, long_run: LongRun) -> str:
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
