"""A ``System``, by its own compact solver. SciPy's sparse algebra loads only when it is needed."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import InputError, computed_once, unreachable_limit
from aoi_gym.exact.solver import Solver
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import DEFAULT_OPTIONS, Averages, Policy, Solution, SolverOptions, Usage
from aoi_gym.two_way import cap, references
from aoi_gym.two_way.dynamics.observation import observe_empty
from aoi_gym.two_way.dynamics.slot import AGE_CEILING
from aoi_gym.two_way.solvers.optimum import (
    advantage_of,
    find_optimum,
    optimum_of,
    regrets_from,
    savings_at,
)
from aoi_gym.two_way.system import System, with_price

if TYPE_CHECKING:
    from aoi_gym.mdp.explicit import MDP
    from aoi_gym.mdp.solvers.episodes import KnownStates

_FEW_REQUESTS = 4


class SystemSolver(Solver):
    """The tables behind its optimum are kept in ``two_way.cache``, so it is cheap to make."""

    actions = ("idle", "send")

    def __init__(self, system: System) -> None:
        self.problem = system
        self.name = str(system)
        self.age_cap = system.age_cap
        self._forms: dict[str, Any] = {}

    def optimum(self, options: SolverOptions = DEFAULT_OPTIONS) -> Solution:
        if options.method == "rvi":
            return self.explicit_form("rvi").optimum(options)
        return self._compact_optimum()

    @computed_once
    def _compact_optimum(self) -> Solution:
        solution = optimum_of(self.problem).solution
        # Only bounded delays allow an optimum of 0, which rounding can miss by a hair.
        delays_are_bounded = self.problem.gamma in (None, 1) and self.problem.mu in (None, 1)
        return solution._with(
            # A user may change these, and the cache must not.
            thresholds=copy.deepcopy(solution.thresholds),
            _error=1e-11 if delays_are_bounded else 0,
            _warnings=self._warnings(solution),
        )

    def _warnings(self, solution: Solution) -> tuple[str, ...]:
        if solution.exact:
            return ()
        return (
            f"No exact local optimum is available for this system ({self.name}). The "
            "full-information optimum stands in as a lower bound.",
        )

    def cap_advice(self, optimum: Solution | None = None, *, quick: bool = False) -> str | None:
        if quick:
            return cap.quick_cap_advice(self.problem)
        # The advice needs the optimum with full information.
        is_at_hand = optimum and self.problem.information == "full"
        return cap.cap_advice(self.problem, Averages.of(optimum) if is_at_hand else None)

    def quick_costs(self) -> tuple[float, dict[str, float], str | None] | None:
        if self.problem.information != "full" or self.problem.packets > _FEW_REQUESTS:
            return None
        optimum, zero_waits = references.optimum_and_zero_waits(self.problem)
        costs = {name: averages.cost for name, averages in zero_waits.items()}
        return optimum.cost, costs, cap.cap_advice(self.problem, optimum)

    def mdp(self) -> "MDP":
        from aoi_gym.two_way.dynamics.explicit import explicit_mdp

        return explicit_mdp(self.problem)

    def regrets(self, observations: Any) -> Floats:
        return regrets_from(advantage_of(self.problem)(observations))

    def explicit_form(self, method: str = "compact") -> Any:
        from aoi_gym.two_way.solvers.compact_form import CompactForm
        from aoi_gym.two_way.solvers.rvi import FullForm

        if method not in self._forms:
            self._forms[method] = (FullForm if method == "rvi" else CompactForm)(self.problem)
        return self._forms[method]

    def whole_form(self) -> Any:
        from aoi_gym.two_way.solvers.rvi import UncappedForm

        if self.problem.information == "local":
            raise InputError(
                f"Values and distributions belong to whole states, which local information hides "
                f"({self.name}): use information='full'."
            )
        return self.explicit_form("rvi") if self.age_cap else UncappedForm(self.problem)

    def priced_optimum(self, prices: Mapping[str, float], options: SolverOptions) -> Solution:
        if options.method == "rvi":
            return super().priced_optimum(prices, options)
        # A price on idling is one on every slot, less one on sending.
        idle_price = prices.get("idle", 0.0)
        send_price = prices.get("send", 0.0) - idle_price
        priced = find_optimum(with_price(self.problem, send_price), far_thresholds=False).solution
        cost = priced.average_cost - send_price * priced.request_rate
        return priced._with(
            system=self.problem,
            average_cost=cost,
            lower_bound=priced.lower_bound + idle_price,
            _size=abs(cost),
            _usage={name: usage_of(name, priced.request_rate) for name in prices},
            _warnings=self._warnings(priced),
        )

    def check_limit(self, name: str, limit: float, options: SolverOptions) -> None:
        # No policy sends more than one that keeps K requests active.
        *_, busiest = references.zero_waits(self.problem).values()
        least = usage_of(name, 0.0 if name == "send" else busiest.request_rate)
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

    def occupancy(self, policy: Policy) -> Occupancy:
        from aoi_gym.two_way.evaluation.chain import exact_occupancy

        return exact_occupancy(self.problem, policy, self._least_cost())

    def discounted_cost(self, policy: Policy, discount: float) -> float:
        from aoi_gym.two_way.evaluation.chain import discounted_cost

        return discounted_cost(self.problem, policy, discount, self._least_cost())

    def states_within(self, horizon: int) -> "KnownStates":
        from aoi_gym.two_way.evaluation.reachable import ReachableStates

        return ReachableStates(self.problem, self._least_cost())

    def _least_cost(self) -> float:
        """A chain is followed until what it leaves out is small beside this."""
        optimum = self.known_optimum()
        return optimum.average_cost if optimum else 1.0


def usage_of(action: str, request_rate: float) -> Usage:
    share = request_rate if action == "send" else 1 - request_rate
    return Usage(share, share)
