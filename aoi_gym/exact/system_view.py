"""A ``System`` behind the common questions. SciPy's sparse algebra loads only when it is needed."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.exact.view import View
from aoi_gym.mdp.simulation import SimulationSetup
from aoi_gym.solution import Averages, Policy, Solution, Thresholds
from aoi_gym.two_way import breakdown, cap, references
from aoi_gym.two_way.dynamics.batch import SystemBatch
from aoi_gym.two_way.dynamics.observation import layout
from aoi_gym.two_way.dynamics.state import row_of
from aoi_gym.two_way.evaluation.occupancy import Occupancy, Tally
from aoi_gym.two_way.evaluation.stalling import can_stall
from aoi_gym.two_way.solvers.optimum import advantage_of, find_optimum, optimum_of, regrets_from
from aoi_gym.two_way.system import System, cost_is_age, with_fields

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP


class SystemView(View):
    actions = ("idle", "send")
    baseline_name = "zero-wait policy"
    env_id, env_keyword = "AoI/KPacket-v0", "system"

    def __init__(self, system: System) -> None:
        self.problem, self.name, self.columns = system, str(system), tuple(layout(system))
        self.age_cap, self.cost_is_age = system.age_cap, cost_is_age(system)
        self._solved: Solution | None = None

    def _solution(self) -> Solution:
        self._solved = optimum_of(self.problem).solution
        return self._solved

    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution:
        if method == "compact":
            self._solved = find_optimum(self.problem).solution
        elif method == "rvi":
            from aoi_gym.two_way.solvers.rvi import solve_by_rvi

            self._solved = solve_by_rvi(self.problem, tolerance, max_iterations)
        else:
            raise InputError(f"method is {method!r}: give 'compact' or 'rvi'.")
        return self._solved

    def why_only_a_bound(self) -> str:
        return (
            f"No exact local optimum is available for this system ({self.name}). The "
            f"full-information optimum, {self._solution().average_cost:.6g}, stands in as a lower "
            "bound."
        )

    def mdp(self) -> "MDP":
        from aoi_gym.two_way.dynamics.explicit import explicit_mdp

        return explicit_mdp(self.problem)

    def regrets(self, observations: Any) -> Floats:
        return regrets_from(advantage_of(self.problem)(observations))

    def baselines(self) -> dict[str, Averages]:
        return references.zero_waits(self.problem)

    def references(self) -> dict[str, Averages]:
        return references.references(self.problem)

    def noise(self) -> float:
        # Only bounded delays allow an optimum of 0, which rounding can miss by a hair.
        bounded = (self.problem.gamma or 1) == (self.problem.mu or 1) == 1
        return 1e-9 * abs(self._solution().average_cost) + 1e-11 * bounded

    def occupancy(self, policy: Policy) -> Occupancy:
        from aoi_gym.two_way.evaluation.chain import exact_occupancy

        solution = self.solution()
        return exact_occupancy(self.problem, policy, solution.average_cost if solution else 1.0)

    def simulation(self) -> SimulationSetup:
        system = self.problem
        cycle = system.packets * (system.request_law.mean + system.update_law.mean)
        full = optimum_of(system).full if self.solution() else None
        if full and full.averages.request_rate:
            cycle = max(cycle, 1 / full.averages.request_rate)
        settling = math.ceil(max(200, 20 * cycle, min(2 * (system.age_cap or 0), 5000)))
        setup = SimulationSetup(
            self.batch, lambda batch: batch.states.copy(), lambda: Tally(system), settling
        )
        if full is None:
            return setup

        def regrets(states: Ints) -> Floats:
            return regrets_from(full.advantage_at(states))

        return replace(setup, regrets=regrets, optimum=full.averages.cost)

    def simulated_averages(self, occupancy: Any, cost: float) -> Averages:
        averages = super().simulated_averages(occupancy, cost)
        age = cost - self.problem.request_cost * averages.request_rate
        return averages._replace(age=age) if self.problem.penalty == "linear" else averages

    def can_stall(self, policy: Policy) -> bool:
        return can_stall(self.problem, policy)

    def thresholds(self, occupancy: Occupancy, policy: Policy) -> tuple[Thresholds, bool]:
        return breakdown.nearest_thresholds(occupancy, policy)

    def losses(self, occupancy: Occupancy) -> list[dict[str, Any]]:
        return [
            {"situation": choice.situation, "age": choice.age, "mistake": mistake, "regret": regret}
            for choice in (breakdown.choices(occupancy) if self.solution() else ())
            for mistake, regret in (
                ("sends", choice.regret_sending),
                ("waits", choice.regret_waiting),
            )
            if regret > 1e-12
        ]

    def cap_advice(self, *, quick: bool = False) -> str | None:
        if quick:
            return cap.quick_cap_advice(self.problem)
        known = self._solved if self.problem.information == "full" else None
        return cap.cap_advice(self.problem, Averages.of(known) if known else None)

    def with_cap(self) -> System:
        system = self.problem
        return system if system.age_cap else self.with_fields(age_cap=cap.sufficient_cap(system))

    def with_fields(self, **changes: Any) -> System:
        return with_fields(self.problem, **changes)

    def bounds(self) -> tuple[Floats, Floats]:
        high = np.array(list(layout(self.problem).values()), np.float32)
        return np.zeros_like(high), high

    def batch(self, keys: Ints) -> SystemBatch:
        return SystemBatch(self.problem, keys)

    def start_of(self, state: Any) -> Ints:
        return row_of(self.problem, state)
