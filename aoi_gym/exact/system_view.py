"""The view of a ``System``. SciPy's sparse algebra loads only when it is needed."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.exact.view import View
from aoi_gym.mdp.occupancy import Occupancy
from aoi_gym.mdp.simulation import SimulationSetup
from aoi_gym.solution import Averages, Policy, Solution, Thresholds
from aoi_gym.two_way import breakdown, cache, cap, references
from aoi_gym.two_way.dynamics.batch import SystemBatch
from aoi_gym.two_way.dynamics.observation import layout
from aoi_gym.two_way.dynamics.state import row_of
from aoi_gym.two_way.evaluation.occupancy import SystemVisitCounter
from aoi_gym.two_way.evaluation.stalling import can_stall
from aoi_gym.two_way.solvers.optimum import advantage_of, find_optimum, optimum_of, regrets_from
from aoi_gym.two_way.system import System, cost_is_age, with_fields

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP


class SystemView(View):
    """A system. Its optimum is kept in ``two_way.cache``, so a view is cheap to make."""

    actions = ("idle", "send")
    baseline_name = "zero-wait policy"
    env_id = "AoI/KPacket-v0"
    env_keyword = "system"

    def __init__(self, system: System) -> None:
        cache.clear_if_it_may_have_changed(system)
        self.problem = system
        self.name = str(system)
        self.columns = tuple(layout(system))
        self.age_cap = system.age_cap
        self.cost_is_age = cost_is_age(system)
        self._latest_solution: Solution | None = None

    # Playing the system.

    def batch(self, keys: Ints) -> SystemBatch:
        return SystemBatch(self.problem, keys)

    def bounds(self) -> tuple[Floats, Floats]:
        high = np.array(list(layout(self.problem).values()), np.float32)
        return np.zeros_like(high), high

    def start_of(self, state: Any) -> Ints:
        return row_of(self.problem, state)

    def with_fields(self, **changes: Any) -> System:
        return with_fields(self.problem, **changes)

    def with_cap(self) -> System:
        if self.age_cap:
            return self.problem
        return self.with_fields(age_cap=cap.sufficient_cap(self.problem))

    # The optimum and the baselines.

    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution:
        if method == "compact":
            self._latest_solution = find_optimum(self.problem).solution
        elif method == "rvi":
            from aoi_gym.two_way.solvers.rvi import solve_by_rvi

            self._latest_solution = solve_by_rvi(self.problem, tolerance, max_iterations)
        else:
            raise InputError(f"method is {method!r}: give 'compact' or 'rvi'.")
        return self._latest_solution

    def _default_solution(self) -> Solution:
        self._latest_solution = optimum_of(self.problem).solution
        return self._latest_solution

    def baselines(self) -> dict[str, Averages]:
        return references.zero_waits(self.problem)

    def references(self) -> dict[str, Averages]:
        return references.references(self.problem)

    def cost_resolution(self) -> float:
        # Only bounded delays allow an optimum of 0, which rounding can miss by a hair.
        delays_are_bounded = self.problem.gamma in (None, 1) and self.problem.mu in (None, 1)
        return super().cost_resolution() + (1e-11 if delays_are_bounded else 0)

    def cautions(self, solution: Solution) -> list[str]:
        if solution.exact:
            return []
        return [
            f"No exact local optimum is available for this system ({self.name}). The "
            f"full-information optimum, {solution.average_cost:.6g}, stands in as a lower bound."
        ]

    def cap_advice(self, *, quick: bool = False) -> str | None:
        if quick:
            return cap.quick_cap_advice(self.problem)
        # The advice needs the optimum with full information, which may be at hand.
        solution = self._latest_solution
        if solution and self.problem.information == "full":
            return cap.cap_advice(self.problem, Averages.of(solution))
        return cap.cap_advice(self.problem, None)

    def mdp(self) -> "MDP":
        from aoi_gym.two_way.dynamics.explicit import explicit_mdp

        return explicit_mdp(self.problem)

    def regrets(self, observations: Any) -> Floats:
        return regrets_from(advantage_of(self.problem)(observations))

    # Measuring a policy.

    def occupancy(self, policy: Policy) -> Occupancy:
        from aoi_gym.two_way.evaluation.chain import exact_occupancy

        solution = self.solution()
        return exact_occupancy(self.problem, policy, solution.average_cost if solution else 1.0)

    def simulation(self) -> SimulationSetup:
        system = self.problem
        optimum = optimum_of(system).full if self.solution() else None
        cycle = system.packets * (system.request_law.mean + system.update_law.mean)
        if optimum and optimum.averages.request_rate:
            cycle = max(cycle, 1 / optimum.averages.request_rate)
        setup = SimulationSetup(
            batch=self.batch,
            states=lambda batch: batch.states.copy(),
            visit_counter=lambda: SystemVisitCounter(system),
            settling=math.ceil(max(200, 20 * cycle, min(2 * (system.age_cap or 0), 5000))),
        )
        if optimum is None:
            return setup

        def regrets(states: Ints) -> Floats:
            return regrets_from(optimum.advantage_at(states))

        return replace(setup, regrets=regrets, optimum=optimum.averages.cost)

    def simulated_averages(self, occupancy: Occupancy, cost: float) -> Averages:
        averages = super().simulated_averages(occupancy, cost)
        if self.problem.penalty != "linear":
            return averages
        return averages._replace(age=cost - self.problem.request_cost * averages.request_rate)

    def can_stall(self, policy: Policy) -> bool:
        return can_stall(self.problem, policy)

    def thresholds(self, occupancy: Occupancy, policy: Policy) -> tuple[Thresholds, bool]:
        return breakdown.nearest_thresholds(occupancy, policy)

    def losses(self, occupancy: Occupancy) -> list[dict[str, Any]]:
        if self.solution() is None:
            return []
        losses = []
        for decision in breakdown.choices(occupancy):
            place = {"situation": decision.situation, "age": decision.age}
            regrets = {"sends": decision.regret_sending, "waits": decision.regret_waiting}
            for mistake, regret in regrets.items():
                if regret > 1e-12:
                    losses.append(place | {"mistake": mistake, "regret": regret})
        return losses
