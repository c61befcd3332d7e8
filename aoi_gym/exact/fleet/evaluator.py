"""Measuring the policies of a ``Fleet``, which are all simulated."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.errors import REFUSALS, InputError
from aoi_gym.exact.evaluator import EvaluationOptions, Evaluator, Performance
from aoi_gym.exact.fleet.bound import IndexPolicy
from aoi_gym.exact.fleet.simulation import (
    Expectations,
    FleetVisitCounter,
    can_settle,
    simulate_fleet,
)
from aoi_gym.exact.fleet.solver import FleetSolver
from aoi_gym.exact.index_table import WhittleIndices
from aoi_gym.fleet import policies
from aoi_gym.fleet.batch import FleetBatch
from aoi_gym.mdp.playing.simulation import Simulation, SimulationSetup
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Averages, Policy
from aoi_gym.two_way.dynamics.observation import empty_states
from aoi_gym.two_way.dynamics.slot import AGE_CEILING
from aoi_gym.two_way.system import System
from aoi_gym.views.fleet import FleetView

# The reference policies are simulated for this many slots of members, from a seed of their own.
_REFERENCE_STEPS = 10_000_000
_REFERENCE_SEED = 2**32
_OLD_AGE = 2**20


class FleetEvaluator(Evaluator):
    no_baselines = "the baseline cannot be simulated for long enough"
    is_always_simulated = True
    view: FleetView
    solver: FleetSolver

    @property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        if can_settle(self.view.problem):
            return ()
        return (
            f"With {self.view.members:,} members, no simulation can settle within the limit on its "
            "work. Each will take minutes, and give a rough cost with no score. Use fewer members, "
            "or read the bound from solve, which needs no simulation.",
        )

    def baselines(self, quantities: Sequence[str] = ()) -> dict[str, Performance]:
        return self._baseline if can_settle(self.view.problem) else {}

    def references(self) -> dict[str, Performance]:
        return self._references

    @cached_property
    def index_policy(self) -> Performance | None:
        bound = self.solver.known_optimum()
        return self._reference(bound.policy) if bound and bound.policy else None

    @cached_property
    def _baseline(self) -> dict[str, Performance]:
        fleet = self.view.problem
        if fleet._has_ages:
            return {"oldest first": self._reference(policies.oldest_first(fleet))}
        return {"random requests": self._reference(policies.random_requests(fleet))}

    @cached_property
    def _references(self) -> dict[str, Performance]:
        fleet = self.view.problem
        by_name = {"index policy": self.index_policy}
        if fleet._has_ages:
            by_name["highest weighted age"] = self._reference(policies.highest_weighted_age(fleet))
        elif not fleet._firsts.any():
            # Equal members with no ages are the classical restless bandit.
            with suppress(*REFUSALS, InputError):
                indices = WhittleIndices(self.solver.solver_of(self.view.views[0]))
                whittle = policies.WhittlePolicy(fleet, {0: indices})
                by_name["highest Whittle index"] = self._reference(whittle)
        by_name["round robin"] = self._reference(policies.round_robin(fleet))
        by_name |= self._baseline
        return {
            f"{name} ({each.doubt})" if each.doubt else name: each
            for name, each in by_name.items()
            if each
        }

    def _reference(self, policy: Policy) -> Performance:
        return self.long_run(
            policy, EvaluationOptions("simulate", _REFERENCE_STEPS, _REFERENCE_SEED)
        )

    def simulation(self) -> SimulationSetup:
        setup = SimulationSetup(
            batch=self.view.batch,
            states=FleetBatch.observations,
            visit_counter=lambda: FleetVisitCounter(self.view.problem),
            checked=self.view.checked_policy,
            settling=self.view.members,
        )
        bound = self.solver.known_optimum()
        if bound is None or not isinstance(bound.policy, IndexPolicy):
            return setup
        return replace(setup, regrets=bound.policy.excess_costs, optimum=bound.average_cost)

    def simulate(self, setup: SimulationSetup, policy: Policy, steps: int, seed: int) -> Simulation:
        return simulate_fleet(setup, self._expectations, policy, steps, seed)

    @cached_property
    def _expectations(self) -> Expectations:
        old_states = {}
        unbounded = np.zeros(self.view.members, bool)
        for number, view in enumerate(self.view.views):
            if isinstance(view.problem, System) and view.age_cap is None:
                old_states[number] = empty_states(view.problem, np.array([_OLD_AGE]))[0]
                late, last = view.problem.penalty_at([AGE_CEILING // 2, AGE_CEILING])
                unbounded[number] = not math.isclose(late, last, rel_tol=1e-8) or math.isinf(last)
        return Expectations(self.solver.rates, old_states, unbounded, self.view.channels)

    def simulated_averages(self, occupancy: Occupancy, cost: float) -> Averages:
        averages = super().simulated_averages(occupancy, cost)
        return averages._replace(age=cost) if self.view.cost_is_age else averages

    def details(self, occupancy: Any, policy: Policy) -> dict[str, Any]:
        return super().details(occupancy, policy) | occupancy.by_member
