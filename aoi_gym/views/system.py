"""The view of a ``System``. SciPy's sparse algebra loads only when it is needed."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import InputError, unreachable_limit
from aoi_gym.mdp.playing.simulation import SimulationSetup
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Averages, Policy, Solution, SolverOptions, Thresholds, Usage
from aoi_gym.two_way import breakdown, cache, cap, references
from aoi_gym.two_way.dynamics.batch import SystemBatch
from aoi_gym.two_way.dynamics.observation import layout, observe_empty
from aoi_gym.two_way.dynamics.slot import AGE_CEILING
from aoi_gym.two_way.dynamics.state import row_of
from aoi_gym.two_way.evaluation.occupancy import SystemVisitCounter
from aoi_gym.two_way.evaluation.stalling import can_stall
from aoi_gym.two_way.solvers.optimum import (
    advantage_of,
    find_optimum,
    optimum_of,
    regrets_from,
    savings_at,
)
from aoi_gym.two_way.system import System, cost_is_age, with_fields, with_price
from aoi_gym.views.base import Solved, View

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.mdp.explicit_form import ExplicitForm

# Where the states are too many to list, a policy is read under the first cap that leaves so few.
_CAPS_READ = 101, 61, 31, 16
_STATES_READ = 100_000
_FEW_REQUESTS = 4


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
        self._forms: dict[str, ExplicitForm] = {}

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

    def fields(self) -> tuple[str, ...]:
        return tuple(vars(self.problem))

    def with_cap(self) -> System:
        if self.age_cap:
            return self.problem
        return self.with_fields(age_cap=cap.sufficient_cap(self.problem))

    # The optimum and the baselines.

    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution:
        if method == "rvi":
            from aoi_gym.two_way.solvers.rvi import solve_by_rvi

            self._latest_solution = solve_by_rvi(self.problem, tolerance, max_iterations)
        else:
            self._latest_solution = find_optimum(self.problem).solution
        return self._latest_solution

    def _default_solution(self) -> Solution:
        self._latest_solution = optimum_of(self.problem).solution
        return self._latest_solution

    def baselines(self) -> dict[str, Averages]:
        return references.zero_waits(self.problem)

    def references(self) -> dict[str, Averages]:
        return references.references(self.problem)

    def quick_summary(self) -> tuple[Averages, dict[str, Averages], str | None] | None:
        if self.problem.information != "full" or self.problem.packets > _FEW_REQUESTS:
            return None
        optimum, zero_waits = references.optimum_and_zero_waits(self.problem)
        return optimum, zero_waits, cap.cap_advice(self.problem, optimum)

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

    def explicit_form(self, method: str = "compact") -> "ExplicitForm":
        from aoi_gym.two_way.solvers.compact_form import CompactForm
        from aoi_gym.two_way.solvers.rvi import FullForm

        if method not in self._forms:
            self._forms[method] = (FullForm if method == "rvi" else CompactForm)(self.problem)
        return self._forms[method]

    # Limits.

    def priced_optimum(self, prices: Mapping[str, float], options: SolverOptions) -> Solved:
        if options.method == "rvi":
            from aoi_gym.exact.pricing import priced_optimum

            return priced_optimum(self.explicit_form("rvi"), prices, options)
        # A price on idling is one on every slot, less one on sending.
        idle_price = prices.get("idle", 0.0)
        send_price = prices.get("send", 0.0) - idle_price
        priced = find_optimum(with_price(self.problem, send_price), far_thresholds=False).solution
        solution = replace(
            priced,
            system=self.problem,
            average_cost=priced.average_cost - send_price * priced.request_rate,
            lower_bound=priced.lower_bound + idle_price,
        )
        usage = {name: _usage(name, priced.request_rate) for name in prices}
        return Solved(solution, usage, abs(solution.average_cost))

    def check_limit(self, name: str, limit: float, options: SolverOptions) -> None:
        # No policy sends more than one that keeps K requests active.
        *_, busiest = self.baselines().values()
        least = _usage(name, 0.0 if name == "send" else busiest.request_rate)
        if not least.keeps(limit, slack=1e-9):
            raise unreachable_limit(name, limit, least.mean)
        late, last = self.problem.penalty_at([AGE_CEILING // 2, AGE_CEILING])
        if name == "send" and limit == 0 and late < last:
            raise InputError(
                f"The limit on send is 0, and with no requests the age grows without end "
                f"({self.name}): give a limit above 0, or set age_cap."
            )

    def priced_savings(self, price: float) -> tuple[Callable[[Any], Floats], Floats] | None:
        priced = with_price(self.problem, price)
        optimum = find_optimum(priced, far_thresholds=False)
        if priced.information == "local" and optimum.local is None:
            return None
        rate = optimum.solution.request_rate
        oldest = min(2 / rate + 50 if rate else 50, self.age_cap or math.inf)
        likeliest = observe_empty(priced, np.arange(1, int(oldest) + 1))
        return partial(savings_at, optimum), likeliest

    def baseline_usage(self, name: str) -> dict[str, Usage]:
        baselines = self.baselines().items()
        return {baseline: _usage(name, averages.request_rate) for baseline, averages in baselines}

    # Measuring a policy.

    def occupancy(self, policy: Policy) -> Occupancy:
        from aoi_gym.two_way.evaluation.chain import exact_occupancy

        solution = self.solution()
        return exact_occupancy(self.problem, policy, solution.average_cost if solution else 1.0)

    def discounted_cost(self, policy: Policy, discount: float) -> float:
        from aoi_gym.two_way.evaluation.chain import discounted_cost

        solution = self.solution()
        least_cost = solution.average_cost if solution else 1.0
        return discounted_cost(self.problem, policy, discount, least_cost)

    def observations_for(self, policy: Policy) -> tuple[Floats, Bools, str]:
        from aoi_gym.two_way.dynamics.explicit import most_states

        system = self.problem
        is_full = system.information == "full"
        if is_full and self.age_cap and most_states(system, self.age_cap) <= 10 * _STATES_READ:
            return super().observations_for(policy)
        observations = self.occupancy(policy).observations
        note = "Only the states that the policy visits are counted."
        caps = [cap for cap in _CAPS_READ if cap <= (self.age_cap or cap)]
        caps = [cap for cap in caps if is_full and most_states(system, cap) <= _STATES_READ]
        if caps:
            # The states with an age under a cap are the same with that cap as without it.
            mdp = SystemView(with_fields(system, age_cap=caps[0])).mdp()
            oldest = int(max(observations[:, 0].max(initial=0), caps[0]))
            empty = observe_empty(system, np.arange(caps[0], oldest + 1))
            young = mdp.states[:, 0] < caps[0]
            masks = np.concatenate([mdp.masks[young], np.ones((len(empty), 2), bool)])
            note = f"Ages count up to {oldest:,} with nothing active, and otherwise {caps[0] - 1}."
            return np.concatenate([mdp.states[young], empty]), masks, note
        return observations, np.ones((len(observations), 2), bool), note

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

    def thresholds(self, occupancy: Occupancy, policy: Policy) -> tuple[Thresholds, float]:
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


def _usage(action: str, request_rate: float) -> Usage:
    share = request_rate if action == "send" else 1 - request_rate
    return Usage(share, share)
