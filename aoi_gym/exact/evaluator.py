"""A policy's long run: from its Markov chain if that is possible, and otherwise by simulation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import REFUSALS, ConvergenceError, InputError, TooLargeError
from aoi_gym.exact.solver import Solver
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.playing.simulation import Simulation, SimulationSetup, simulate
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Averages, Policy, Usage, cancellation_warnings
from aoi_gym.views.base import View

CHAIN_TOO_LARGE = "The policy's chain is too large."


class EvaluationOptions(NamedTuple):
    """The arguments of ``evaluate`` that say how to evaluate, and not what."""

    method: str
    steps: int
    seed: int


class Performance(NamedTuple):
    """How a policy does under an objective. A baseline may have only the first few attributes.

    Attributes:
        averages: Its long-run means.
        cost: The objective's value.
        usage: The long-run mean of each quantity that was asked for.
        feasible: Whether it keeps the objective's limits.
        standard_error: Of the cost.
        doubt: Why a simulated cost cannot be trusted, if it cannot, as the end of a sentence.
        why_simulated: Empty for an exact evaluation.
        occupancy: Where it spends its time.
        can_stall: As in ``Evaluation``.
        warnings: What else a user must know to read the cost rightly.
        episode_length, end_probability: As in ``Evaluation``.
    """

    averages: Averages
    cost: float
    usage: Mapping[str, Usage] = {}
    feasible: bool = True
    standard_error: float = 0.0
    doubt: str = ""
    why_simulated: str = ""
    occupancy: Any = None
    can_stall: bool | None = None
    warnings: tuple[str, ...] = ()
    episode_length: float | None = None
    end_probability: float | None = None


def exact_or_simulated(
    policy: Policy,
    method: str,
    exact: Callable[[], Performance],
    simulated: Callable[[str], Performance],
) -> Performance:
    """The first if that is wanted and possible. Otherwise the second, which is told the reason."""
    if method == "exact" and has_memory(policy):
        raise InputError("A policy with memory cannot be evaluated exactly: use method='simulate'.")
    if has_memory(policy):
        return simulated("The policy has memory.")
    if method == "simulate":
        return simulated("That was asked for.")

    try:
        return exact()
    except (*REFUSALS, UnrepeatableError) as error:
        if method == "exact":
            raise
        result = simulated(CHAIN_TOO_LARGE if isinstance(error, TooLargeError) else str(error))
        if isinstance(error, ConvergenceError):
            return result._replace(doubt="the chain settles too slowly for any simulation")
        return result


class Evaluator(ABC):
    """Measures the policies of a problem, which it plays by its view and solves by its solver.

    A new kind of problem writes the abstract methods. The others have a default.

    Attributes:
        baseline_name: What has score 0.
        no_baselines: Why there are none, where that is so.
        is_always_simulated: Whether no policy has an exact evaluation.
        warnings: What a user should know before any policy is measured.
    """

    baseline_name = "baseline"
    no_baselines = "the model has no baselines"
    is_always_simulated = False
    warnings: tuple[str, ...] = ()

    def __init__(self, view: View, solver: Solver) -> None:
        self.view = view
        self.solver = solver

    def __reduce__(self) -> tuple[Any, ...]:
        """What it has computed does not go to another process."""
        return type(self), (self.view, self.solver)

    @abstractmethod
    def baselines(self, quantities: Sequence[str] = ()) -> dict[str, Performance]:
        """The long run of each policy that may have score 0."""

    def baselines_within(self, limits: Mapping[str, float]) -> dict[str, Performance]:
        """Further baselines, which are made to keep these limits."""
        return {}

    def baseline_probabilities(self, form: Any) -> dict[str, Floats]:
        """The same policies, by state and action of an explicit form of the solver's."""
        return {}

    def references(self) -> dict[str, Performance]:
        """The baselines, and any other policy worth comparing with."""
        return self.baselines()

    def long_run(
        self, policy: Policy, options: EvaluationOptions, quantities: Sequence[str] = ()
    ) -> Performance:
        """The average cost: exactly if that is wanted and possible, and else by simulation."""

        def exact() -> Performance:
            performance = self._exact(self.solver.occupancy(policy), quantities)
            return performance._replace(can_stall=self.can_stall(policy))

        simulated = partial(self._simulated, policy, options, quantities)
        return exact_or_simulated(policy, options.method, exact, simulated)

    def _exact(self, occupancy: Occupancy, quantities: Sequence[str]) -> Performance:
        return Performance(
            occupancy.averages(),
            occupancy.cost,
            usage={name: self.solver.usage(occupancy, name) for name in quantities},
            occupancy=occupancy,
            warnings=cancellation_warnings(occupancy.cost, occupancy.mean_absolute_cost),
        )

    def _simulated(
        self, policy: Policy, options: EvaluationOptions, quantities: Sequence[str], reason: str
    ) -> Performance:
        setup = self.simulation()
        if quantities:
            setup = replace(setup, usage=partial(self.view.usage_now, names=quantities))
        simulation = self.simulate(setup, policy, options.steps, options.seed)
        occupancy = simulation.visits.occupancy()
        result = Performance(
            self.simulated_averages(occupancy, simulation.cost),
            simulation.cost,
            usage=dict(zip(quantities, simulation.usage, strict=True)),
            standard_error=simulation.standard_error,
            why_simulated=reason,
            occupancy=occupancy,
            can_stall=self.can_stall(policy) if _is_function(policy, occupancy) else None,
        )
        return result._replace(doubt=simulation.warning or self._missed_event(result))

    def _missed_event(self, result: Performance) -> str:
        """What the exact solver shows to be missing from a simulation that looks sound."""
        if result.can_stall and result.averages.request_rate:
            return "the policy can stop sending for good, which the runs were too short to show"
        if self.risks_trap(result.occupancy):
            return "the policy risks a trap, which the runs may be too short to meet"
        best = self.solver.known_optimum()
        if best and best.lower_bound - result.cost > 4 * result.standard_error + best._resolution:
            return "it is below the optimum, so the runs have missed a rare event"
        return ""

    @abstractmethod
    def simulation(self) -> SimulationSetup:
        """How to simulate a policy. Its visit counter has a method ``occupancy()``."""

    def simulate(self, setup: SimulationSetup, policy: Policy, steps: int, seed: int) -> Simulation:
        """The policy's average cost, from about ``steps`` slots."""
        return simulate(setup, policy, steps, seed)

    def simulated_averages(self, occupancy: Occupancy, cost: float) -> Averages:
        """The counted averages, with the simulation's better estimate of the cost."""
        return occupancy.averages()._replace(cost=cost)

    def risks_trap(self, occupancy: Occupancy) -> bool:
        """Whether a policy takes an action that may raise the best average cost for good."""
        return False

    def can_stall(self, policy: Policy) -> bool | None:
        """Whether a policy without memory can stop sending for good, if that has a meaning."""
        return None

    def details(self, occupancy: Occupancy, policy: Policy) -> dict[str, Any]:
        """The attributes of ``Evaluation`` that depend on the kind of problem."""
        return {}

    def losses(self, occupancy: Occupancy) -> list[dict[str, Any]]:
        """Each mistake's ``situation``, ``age`` (or None), ``mistake`` and ``regret`` a slot."""
        return []

    def named_losses(self, mdp: Any, losses: Floats, optimal: Ints) -> list[dict[str, Any]]:
        """The same from the regret by state and action of an MDP, and its best actions."""
        return [
            {
                "situation": self.situation(mdp, state),
                "age": None,
                "mistake": self.view.actions[action],
                "optimal": self.view.actions[optimal[state]],
                "regret": float(losses[state, action]),
            }
            for state, action in np.argwhere(losses > 0).tolist()
        ]

    def situation(self, mdp: Any, state: int) -> str:
        """A state in words: the entries of its observation that are not 0."""
        entries = zip(self.view.columns, mdp.states[state], strict=True)
        return ", ".join(f"{name} {value:g}" for name, value in entries if value)

    def observations_for(self, policy: Policy) -> tuple[Floats, Bools, str]:
        """The observations and masks at which to read a policy, and a note if they are not all."""
        mdp = self.solver.mdp()
        return mdp.states, mdp.masks, ""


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
