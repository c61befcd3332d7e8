"""A ``Model`` behind the common questions. It is listed, and solved, at most once."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats, Ints
from aoi_gym.errors import InputError
from aoi_gym.exact import model_cap
from aoi_gym.exact.adapters.policy import as_policy
from aoi_gym.exact.model_occupancy import ModelOccupancy, Tally, age_shares
from aoi_gym.exact.view import View
from aoi_gym.mdp import model_data
from aoi_gym.mdp.checked_model import LARGEST, CheckedModel, CheckedState
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.direct_batch import DirectBatch
from aoi_gym.mdp.enumeration import QUICK_OUTCOMES, Enumeration
from aoi_gym.mdp.explicit import MDP, mdp_of
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.mdp.model import Chart, Model, name_of
from aoi_gym.mdp.simulation import SimulationSetup
from aoi_gym.mdp.solvers import markov
from aoi_gym.mdp.solvers.optimum import Optimum, optimise
from aoi_gym.mdp.table_batch import StepTable, TableBatch
from aoi_gym.models.base import AgeModel
from aoi_gym.solution import MAX_ITERATIONS, TOLERANCE, Averages, Policy, Solution


class _Solved(NamedTuple):
    solution: Solution
    optimum: Optimum
    occupancy: ModelOccupancy


class ModelView(View):
    baseline_name = "baseline"
    cost_is_age = False
    env_id, env_keyword = "AoI/Model-v0", "model"

    def __init__(self, model: Model) -> None:
        self.problem, self.name = model, name_of(model)
        self.checked = CheckedModel(model)
        self.enumeration, self.actions = Enumeration(self.checked), self.checked.actions
        self.age_cap = model.age_cap if isinstance(model, AgeModel) else None
        seen = model.observe(self.checked.start.state)
        unnamed = tuple(f"observation_{place}" for place in range(len(seen)))
        self.columns = getattr(seen, "_fields", unnamed)

    def mdp(self) -> MDP:
        """A copy, which a user may change."""
        mdp = self._mdp
        arrays = mdp.states, mdp.transitions, mdp.costs, mdp.masks
        return MDP(self.problem, *copy.deepcopy(arrays))

    @cached_property
    def _mdp(self) -> MDP:
        return mdp_of(self.problem, self.enumeration.table())

    def _solution(self) -> Solution:
        return self._solved.solution

    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution:
        if method not in ("compact", "rvi"):
            raise InputError(f"method is {method!r}: for a model, leave it out or give 'rvi'.")
        if (method, tolerance, max_iterations) == ("compact", TOLERANCE, MAX_ITERATIONS):
            return self._solution()
        return self._solve(tolerance, max_iterations, rvi_only=method == "rvi").solution

    @cached_property
    def _solved(self) -> _Solved:
        return self._solve(TOLERANCE, MAX_ITERATIONS, rvi_only=False)

    def _solve(self, tolerance: float, max_iterations: int, *, rvi_only: bool) -> _Solved:
        optimum = optimise(self._mdp, tolerance, max_iterations, rvi_only=rvi_only)
        occupancy = self._long_run(np.eye(len(self.actions))[optimum.actions])
        (lower, upper), exact = optimum.bounds, self._finder.shared is None
        averages = occupancy.averages()._replace(cost=float(np.clip(occupancy.cost, lower, upper)))
        solution = Solution(
            system=self.problem,
            **averages.as_fields(),
            thresholds={},
            threshold_form=False,
            policy=_Optimal(self._finder, optimum.actions) if exact else None,
            exact=exact,
            lower_bound=lower,
            upper_bound=upper if exact else np.inf,
            method=optimum.method,
            iterations=optimum.iterations,
        )
        return _Solved(solution, optimum, occupancy)

    @cached_property
    def _finder(self) -> StateFinder:
        return StateFinder(self.enumeration.table().observations)

    def why_only_a_bound(self) -> str:
        first, second = (
            f"{self.enumeration.states[each]!r:.80}" for each in self._finder.shared or ()
        )
        return (
            f"The states {first} and {second} share an observation ({self.name}). The optimum sees "
            "the state, so its cost is only a lower bound for an agent, and there is no regret."
        )

    def regrets(self, observations: Any) -> Floats:
        if self._finder.shared:
            raise InputError(f"{self.why_only_a_bound()} Let observe tell all states apart.")
        return self._regrets[self._finder(observations)]

    @cached_property
    def _regrets(self) -> Floats:
        regrets, masks = self._solved.optimum.regrets, self._mdp.masks
        stand_in = regrets[np.arange(len(masks)), masks.argmax(axis=1)]
        return np.where(masks, regrets, stand_in[:, None])

    def baselines(self) -> dict[str, Averages]:
        return self._baselines

    @cached_property
    def _baselines(self) -> dict[str, Averages]:
        policies = self.problem.baselines()
        if not isinstance(policies, dict):
            raise InputError(f"{self.name}: baselines returned {policies!r:.60}: return a dict.")
        found = {}
        for name, given in policies.items():
            try:
                policy = as_policy(self, given)
                if has_memory(policy):
                    raise UnrepeatableError("It has memory: give a function of the observation.")
                found[str(name)] = self.occupancy(policy).averages()
            except InputError as error:
                raise InputError(f"{self.name}, baseline {name!r}: {error}") from error
        return found

    def references(self) -> dict[str, Averages]:
        solution = self._solution()
        best = "optimum" if solution.exact else "lower bound (full information)"
        return {best: Averages.of(solution)} | self.baselines()

    def noise(self) -> float:
        lower, upper = self._solved.optimum.bounds
        return upper - lower + 1e-9 * abs(upper) + 1e-14 * float(np.abs(self._mdp.costs).max())

    def occupancy(self, policy: Policy) -> ModelOccupancy:
        mdp, caller = self._mdp, CheckedPolicy(policy)
        probabilities = caller.at_choices(mdp.states, mdp.masks)
        occupancy = self._long_run(probabilities)
        # The first states met, and the commonest.
        commonest = np.asarray(occupancy.numbers)[np.argsort(-occupancy.shares)[:256]]
        asked = np.append(self.choices()[:64], commonest)
        caller.check_repeatable(mdp.states[asked], mdp.masks[asked], probabilities[asked])
        return occupancy

    def _long_run(self, probabilities: Floats) -> ModelOccupancy:
        mdp, model = self._mdp, self.problem
        shares = markov.long_run(mdp._chain(probabilities))
        kept = np.flatnonzero((shares > 0) & (mdp.masks.sum(axis=1) > 1))
        cost = float(shares @ np.einsum("ij,ij->i", probabilities, mdp.costs))
        states = mdp.states[kept], mdp.masks[kept], shares[kept], probabilities[kept], kept
        ages = age_shares(model, mdp.states, shares)
        return ModelOccupancy(*states, model, cost, ages, shares @ probabilities)

    def simulation(self) -> SimulationSetup:
        width, settling = len(self.columns), max(200, min(2 * (self.age_cap or 0), 5000))
        setup = SimulationSetup(
            self.batch, Tally.states, lambda: Tally(self.problem, width), settling
        )
        solution = self.solution()
        if not (solution and solution.exact and self._solved.optimum.one_gain):
            return setup

        def regrets(states: Ints) -> Floats:
            return self.regrets(states[:, :width].view(np.float32))

        return replace(setup, regrets=regrets, optimum=solution.average_cost)

    def doubt(self, occupancy: ModelOccupancy) -> str:
        if self.solution() is None or self._finder.shared:
            return ""
        risky = np.isinf(self.regrets(occupancy.observations)) & (occupancy.probabilities > 0)
        return "the policy risks a trap, which the runs may be too short to meet" * bool(
            risky.any()
        )

    def can_stall(self, policy: Policy) -> bool | None:
        """Whether some closed class of the policy's chain keeps a source's age at the cap."""
        if not isinstance(self.problem, AgeModel) or self.enumeration.table_if_quick() is None:
            return None
        mdp = self._mdp
        probabilities = CheckedPolicy(policy).at_choices(mdp.states, mdp.masks)
        label = markov.closed_classes(mdp._chain(probabilities))
        closed = np.unique(label[label >= 0])
        fresh = self.problem.ages(mdp.states) < self.problem.age_cap
        return any(not np.isin(closed, label[source]).all() for source in fresh.T)

    def losses(self, occupancy: ModelOccupancy) -> list[dict[str, Any]]:
        if occupancy.numbers is None or self.solution() is None:
            return []
        regrets = np.where(occupancy.probabilities > 0, self._regrets[occupancy.numbers], 0)
        lost = occupancy.shares[:, None] * occupancy.probabilities * regrets
        return [
            {
                "situation": f"{self.enumeration.states[occupancy.numbers[row]]!r:.120}",
                "age": None,
                "mistake": self.actions[action],
                "regret": float(lost[row, action]),
            }
            for row, action in zip(*np.nonzero(lost > 1e-12), strict=True)
        ]

    def cap_advice(self, *, quick: bool = False) -> str | None:
        return None if quick and not self._is_small() else self._cap_advice

    @cached_property
    def _cap_advice(self) -> str | None:
        def ages_by_cap() -> Iterator[Floats]:
            view = self
            while view.age_cap and view.solution():
                yield view._solved.occupancy.ages
                # A cap half as high again has some three times the outcomes.
                if 4 * len(view.enumeration.table().targets) > QUICK_OUTCOMES:
                    return
                view = ModelView(self.with_fields(age_cap=view.age_cap * 3 // 2 + 2))
                if not view._is_small():
                    return

        return model_cap.advice(ages_by_cap())

    def with_cap(self) -> Model:
        return self.problem

    def with_fields(self, **changes: Any) -> Model:
        return model_data.with_fields(self.problem, **changes)

    def _is_small(self) -> bool:
        """Quick to list, whether or not that has been done."""
        table = self.enumeration.table_if_quick()
        return table is not None and len(table.targets) <= QUICK_OUTCOMES

    def bounds(self) -> tuple[Floats, Floats]:
        if not self._is_small():
            high = np.full(len(self.columns), LARGEST, np.float32)
            return -high, high
        observations = self.enumeration.table().observations
        low, high = np.minimum(observations.min(axis=0), 0), observations.max(axis=0)
        return low, np.where(high > low, high, np.maximum(low + 1, 0))

    def batch(self, keys: Ints) -> DirectBatch | TableBatch:
        if self.enumeration.table_if_quick() is None:
            return DirectBatch(self.checked, keys)
        return TableBatch(self._steps, keys)

    @cached_property
    def _steps(self) -> StepTable:
        return StepTable(self.enumeration, self.enumeration.table())

    def start_of(self, state: Any) -> CheckedState:
        start = self.checked.start.state
        if isinstance(state, dict) and state.keys() <= set(getattr(start, "_fields", ())):
            state = start._replace(**model_data.frozen(state))
        state = model_data.frozen(state)
        if self.enumeration.table_if_quick() is not None:
            if isinstance(state, dict | np.ndarray) or state not in self.enumeration.numbers:
                raise InputError(
                    f"The state {state!r:.80} cannot be reached in {self.name}: give one that can, "
                    f"in the form of the start, {start!r:.80}."
                )
            state = self.enumeration.states[self.enumeration.numbers[state]]
        return self.checked.place(state, "options['state']")

    def choices(self) -> Ints:
        """The numbers of the states in which more than one action is allowed."""
        return np.flatnonzero(self._mdp.masks.sum(axis=1) > 1)

    def states_at(self, numbers: Ints) -> list[Any]:
        return [self.enumeration.states[number] for number in numbers]

    def optimal_occupancy(self) -> ModelOccupancy:
        return self._solved.occupancy

    def actions_at(self, numbers: Ints, policy: Policy | None = None) -> Ints:
        """The likeliest action of a policy, or else the optimal one, in these states."""
        if policy is None:
            return self._solved.optimum.actions[numbers]
        seen = self._mdp.states[numbers], self._mdp.masks[numbers]
        return CheckedPolicy(policy).at_choices(*seen).argmax(axis=1)

    def chart(self, chart: Chart, policy: Policy | None = None) -> Ints:
        """The action at each (y, x) of a chart, and −1 where there is no such state."""
        known = self.enumeration.numbers
        numbers = np.array(
            [[known.get(chart.state_at(x, y), -1) for x in chart.xs] for y in chart.ys]
        )
        actions = np.full(numbers.shape, -1)
        actions[numbers >= 0] = self.actions_at(numbers[numbers >= 0].astype(int), policy)
        return actions


@dataclass(frozen=True, eq=False)
class _Optimal:
    finder: StateFinder
    actions: Ints

    def __call__(self, observations: Floats) -> Floats:
        return self.actions[self.finder(observations)].astype(float)
