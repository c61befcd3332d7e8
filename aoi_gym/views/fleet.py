"""The view of a ``Fleet``. Its yardstick is a lower bound, and its policies are all simulated."""

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import AoIWarning, InputError
from aoi_gym.exact.fleet.bound import IndexPolicy, find_bound
from aoi_gym.exact.fleet.members import Members, SolvedMembers
from aoi_gym.exact.fleet.one_packet import OnePacketMembers, has_closed_form
from aoi_gym.exact.fleet.simulation import (
    Expectations,
    FleetVisitCounter,
    can_settle,
    simulate_fleet,
)
from aoi_gym.fleet import policies
from aoi_gym.fleet.batch import FleetBatch, Group
from aoi_gym.fleet.definition import Fleet, Member, with_any_fields
from aoi_gym.mdp.playing.simulation import Simulation, SimulationSetup
from aoi_gym.models.base import AgeModel
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Averages, Policy, Solution, SolverOptions
from aoi_gym.two_way.dynamics.batch import SystemBatch, all_but_links
from aoi_gym.two_way.dynamics.observation import empty_states
from aoi_gym.two_way.dynamics.slot import AGE_CEILING
from aoi_gym.two_way.system import System
from aoi_gym.views.base import View

# The reference policies are simulated for this many slots of members, from a seed of their own.
_REFERENCE_STEPS = 10_000_000
_REFERENCE_SEED = 2**32
_OLD_AGE = 2**20


class FleetSolution(Solution):
    """Its ``upper_bound`` takes a simulation, which is run when that is first read."""

    @property
    def upper_bound(self) -> float:
        return vars(self)["upper_bound"]()

    @upper_bound.setter
    def upper_bound(self, value: Any) -> None:
        vars(self)["upper_bound"] = value if callable(value) else partial(float, value)


class FleetView(View):
    """A fleet, with one view for each set of equal members."""

    env_id = "AoI/Fleet-v0"
    env_keyword = "fleet"
    is_always_simulated = True

    def __init__(self, fleet: Fleet, view_of: Callable[[Member], View]) -> None:
        self.problem = fleet
        self.name = str(fleet)
        self.members = len(fleet.members)
        self._view_of = view_of
        views = {first: view_of(fleet.members[first]) for first in np.unique(fleet._firsts)}
        for first, view in views.items():
            if not view.can_always_idle():
                raise InputError(
                    f"Member {first}, {view.name}, masks its action 0 in some state: let it idle "
                    "in every state, as it must while another member sends."
                )
        self._views = [views[first] for first in fleet._firsts]
        numbers = range(self.members)
        self.actions = ("idle", *(f"send_{number}" for number in numbers))
        own_columns = self._views[0].columns
        self.columns = tuple(
            f"member_{number}.{name}" for number in numbers for name in own_columns
        )
        self.cost_is_age = all(view.cost_is_age for view in views.values())
        self._has_ages = all(isinstance(member, System | AgeModel) for member in fleet.members)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._view_of, (self.problem,)

    # Playing the fleet.

    def batch(self, keys: Ints) -> FleetBatch:
        groups = []
        for members in self._groups:
            views = [self._views[member] for member in members]
            own_keys = np.zeros(len(keys) * len(members), np.uint64)
            batch: Any
            if isinstance(views[0].problem, System):
                systems = [view.problem for view in views]
                batch = SystemBatch(systems[0], own_keys, links_of=systems)
            else:
                batch = views[0].batch(own_keys)
            groups.append(Group(members, batch))
        return FleetBatch(groups, self.problem._shares, keys)

    @cached_property
    def _groups(self) -> list[Ints]:
        """Members that one batch can play: equal models, or systems that differ only in links."""
        groups: dict[Hashable, list[int]] = {}
        for number, view in enumerate(self._views):
            key = all_but_links(view.problem) if isinstance(view.problem, System) else view
            groups.setdefault(key, []).append(number)
        return [np.array(members) for members in groups.values()]

    def bounds(self) -> tuple[Floats, Floats]:
        by_view = {view: view.bounds() for view in set(self._views)}
        lows, highs = zip(*(by_view[view] for view in self._views), strict=True)
        return np.concatenate(lows), np.concatenate(highs)

    def start_of(self, state: Any) -> dict[int, Any]:
        if not (isinstance(state, list | tuple) and len(state) == self.members):
            raise InputError(
                f"The state is {state!r:.60}: give a list with a state for each of the "
                f"{self.members:,} members."
            )
        return {number: self._views[number].start_of(own) for number, own in enumerate(state)}

    def with_fields(self, **changes: Any) -> Fleet:
        return with_any_fields(self.problem, **changes)

    def fields(self) -> tuple[str, ...]:
        return "members", "weights", *self._views[0].fields()

    # The bound and the baselines.

    @cached_property
    def _members(self) -> Members:
        if all(map(has_closed_form, self.problem.members)):
            return OnePacketMembers(self.problem.members, self.problem._shares)
        return SolvedMembers(self._views, self.problem._shares)

    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution:
        options = SolverOptions(method, tolerance, max_iterations)
        return self._solution if options == SolverOptions() else self._solve(options)

    def _default_solution(self) -> Solution:
        return self._solution

    @cached_property
    def _solution(self) -> Solution:
        return self._solve(SolverOptions())

    def _solve(self, options: SolverOptions) -> Solution:
        bound = find_bound(self.problem, self._members, options)
        price = bound.prices["send"]
        savings = self._members.savings(price)
        policy = IndexPolicy(self.problem, price, savings) if savings else None
        fields: dict[str, Any] = {"policy": policy, "upper_bound": self._upper_bound}
        return FleetSolution(**vars(bound) | fields)

    def _upper_bound(self) -> float:
        simulation = self._index_policy
        if simulation is None or simulation.warning:
            return math.inf
        return simulation.cost + 3 * simulation.standard_error

    @cached_property
    def _index_policy(self) -> Simulation | None:
        policy = self._solution.policy
        return self._simulate_reference(policy) if policy else None

    def index_figures(self) -> dict[str, Any]:
        """Each member's figures under the index policy, by their names in ``Evaluation``."""
        simulation = self._index_policy if self.solution() else None
        return simulation.visits.occupancy().by_member if simulation else {}

    def _simulate_reference(self, policy: Policy) -> Simulation:
        return self.simulate(self.simulation(), policy, _REFERENCE_STEPS, _REFERENCE_SEED)

    def _averages_of(self, simulation: Simulation) -> Averages:
        averages = self.simulated_averages(simulation.visits.occupancy(), simulation.cost)
        return averages._replace(standard_error=simulation.standard_error)

    def baselines(self) -> dict[str, Averages]:
        if not can_settle(self.members):
            return {}
        return {"oldest first": self._averages_of(self._oldest_first)}

    @cached_property
    def _oldest_first(self) -> Simulation:
        return self._simulate_reference(policies.oldest_first(self.problem))

    def references(self) -> dict[str, Averages]:
        return self._references

    @cached_property
    def _references(self) -> dict[str, Averages]:
        fleet = self.problem
        simulations = {
            "index policy": self._index_policy,
            "highest weighted age": self._simulate_reference(policies.highest_weighted_age(fleet)),
            "round robin": self._simulate_reference(policies.round_robin(fleet)),
            "oldest first": self._oldest_first,
        }
        bound = Averages.of(self._solution)
        references = {"lower bound": bound._replace(age=bound.cost) if self.cost_is_age else bound}
        for name, simulation in simulations.items():
            if simulation:
                label = f"{name} ({simulation.warning})" if simulation.warning else name
                references[label] = self._averages_of(simulation)
        return references

    def cautions(self, solution: Solution) -> list[str]:
        cautions = []
        if solution.policy is None:
            cautions.append(
                f"There is no index policy for {self.name}, as some member's observation hides its "
                "state, or its best cost depends on where it starts. The bound still holds."
            )
        # The baseline matters only once a score has been asked for, which has simulated it.
        baseline = vars(self).get("_oldest_first")
        if baseline and baseline.warning:
            cautions.append(f"No score can be trusted. Under oldest first, {baseline.warning}.")
        return cautions

    def cap_advice(self, *, quick: bool = False) -> str | None:
        if quick or self.solution() is None:
            return None
        # A member waits about 1 / rate slots for each request.
        for number, (view, rate) in enumerate(zip(self._views, self._rates.tolist(), strict=True)):
            if view.age_cap and rate * view.age_cap < 1.5:
                return (
                    f"At the bound, member {number} is asked only {rate:.2g} times a slot, so its "
                    f"age cap of {view.age_cap} hides part of its age: raise age_cap."
                )
        return None

    @cached_property
    def _rates(self) -> Floats:
        """Each member's request rate at the bound. With no bound, they are taken to be equal."""
        solution = self.solution()
        if solution is None:
            return np.full(self.members, 1 / self.members)
        return self._members.optima(solution.prices["send"], SolverOptions()).rates

    # Measuring a policy.

    def simulation(self) -> SimulationSetup:
        setup = SimulationSetup(
            batch=self.batch,
            states=FleetBatch.observations,
            visit_counter=lambda: FleetVisitCounter(self.problem, has_ages=self._has_ages),
            settling=self.members,
        )
        solution = self.solution()
        if solution is None or not isinstance(solution.policy, IndexPolicy):
            return setup
        return replace(setup, regrets=solution.policy.excess_costs, optimum=solution.average_cost)

    def simulate(self, setup: SimulationSetup, policy: Policy, steps: int, seed: int) -> Simulation:
        if not can_settle(self.members):
            warnings.warn(
                f"With {self.members:,} members, no simulation can settle within the limit on its "
                "work. This one will take minutes, and give a rough cost with no score. Use fewer "
                "members, or read the bound from solve, which needs no simulation.",
                AoIWarning,
                stacklevel=1,
            )
        return simulate_fleet(setup, self._expectations, policy, steps, seed)

    @cached_property
    def _expectations(self) -> Expectations:
        old_states = {}
        unbounded = np.zeros(self.members, bool)
        for number, view in enumerate(self._views):
            if isinstance(view.problem, System) and view.age_cap is None:
                old_states[number] = empty_states(view.problem, np.array([_OLD_AGE]))[0]
                late, last = view.problem.penalty_at([AGE_CEILING // 2, AGE_CEILING])
                unbounded[number] = not math.isclose(late, last, rel_tol=1e-8) or math.isinf(last)
        return Expectations(self._rates, old_states, unbounded)

    def simulated_averages(self, occupancy: Occupancy, cost: float) -> Averages:
        averages = super().simulated_averages(occupancy, cost)
        return averages._replace(age=cost) if self.cost_is_age else averages
