"""The view of a ``Model``. It enumerates the states, and solves the model, at most once."""

import copy
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.adapters.policy import as_policy
from aoi_gym.arrays import Floats, Ints, effective_actions, weighted_sum
from aoi_gym.errors import ConvergenceError, InputError, TooLargeError, check_whole
from aoi_gym.exact import pricing
from aoi_gym.exact.model import cap as model_cap
from aoi_gym.exact.model import warnings as model_cautions
from aoi_gym.exact.model.form import ModelForm
from aoi_gym.exact.model.occupancy import ModelVisitCounter, ages_at, chain_occupancy
from aoi_gym.mdp.checked_policy import CheckedPolicy, UnrepeatableError, has_memory
from aoi_gym.mdp.definition import model_data
from aoi_gym.mdp.definition.checked_model import LARGEST, CheckedModel, CheckedState
from aoi_gym.mdp.definition.enumeration import QUICK_OUTCOMES, Enumeration
from aoi_gym.mdp.definition.model import Chart, Model, name_of
from aoi_gym.mdp.explicit import MDP, mdp_of
from aoi_gym.mdp.explicit_form import StatePolicy
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.mdp.playing.direct_batch import DirectBatch
from aoi_gym.mdp.playing.simulation import SimulationSetup
from aoi_gym.mdp.playing.table_batch import StepTable, TableBatch
from aoi_gym.mdp.solvers import markov
from aoi_gym.mdp.solvers.optimum import Optimum, optimise
from aoi_gym.models.base import AgeModel
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import (
    MAX_ITERATIONS,
    TOLERANCE,
    Averages,
    Policy,
    Solution,
    SolverOptions,
    Usage,
)
from aoi_gym.views.base import Solved, View


class _Result(NamedTuple):
    solution: Solution
    optimum: Optimum
    occupancy: Occupancy


class ModelView(View):
    """A model, with its enumerated states and its optimum once they have been asked for."""

    env_id = "AoI/Model-v0"
    env_keyword = "model"

    def __init__(self, model: Model) -> None:
        self.problem = model
        self.name = name_of(model)
        self.checked = CheckedModel(model)
        self.enumeration = Enumeration(self.checked)
        self.actions = self.checked.actions
        if isinstance(model, AgeModel):
            name = f"{self.checked.name}.age_cap"
            self.age_cap = check_whole(name, getattr(model, "age_cap", None), 1)
        self.columns = self.checked.columns
        self._solved_last: _Result | None = None

    # Playing the model.

    def batch(self, keys: Ints) -> DirectBatch | TableBatch:
        if self.enumeration.table_if_quick() is None:
            return DirectBatch(self.checked, keys)
        return TableBatch(self._step_table, keys)

    @cached_property
    def _step_table(self) -> StepTable:
        return StepTable(
            self.enumeration.table(), self.enumeration.states, self.enumeration.numbers
        )

    def bounds(self) -> tuple[Floats, Floats]:
        if not self._is_small():
            high = np.full(len(self.columns), LARGEST, np.float32)
            return -high, high
        observations = self.enumeration.table().observations
        low = np.minimum(observations.min(axis=0), 0)
        high = observations.max(axis=0)
        # Gymnasium warns of a column whose bounds are equal.
        return low, np.where(high > low, high, np.maximum(low + 1, 0))

    def _is_small(self) -> bool:
        """Whether the model is quick to enumerate, even if that has been done already."""
        table = self.enumeration.table_if_quick()
        return table is not None and len(table.targets) <= QUICK_OUTCOMES

    def start_of(self, state: Any) -> CheckedState:
        start = self.checked.start.state
        state = model_data.frozen(state)
        if isinstance(state, dict) and state.keys() <= set(getattr(start, "_fields", ())):
            state = start._replace(**state)
        if self.enumeration.table_if_quick() is not None:
            is_hashable = not isinstance(state, dict | np.ndarray)
            number = self.enumeration.number_of(state) if is_hashable else None
            if number is None:
                raise InputError(
                    f"The state {state!r:.80} cannot be reached in {self.name}: give one that can, "
                    f"in the form of the start, {start!r:.80}."
                )
            state = self.enumeration.states[number]
        return self.checked.check_state(state, "options['state']")

    def with_fields(self, **changes: Any) -> Model:
        return model_data.with_fields(self.problem, **changes)

    def fields(self) -> tuple[str, ...]:
        return tuple(inspect.signature(type(self.problem)).parameters)

    # The optimum and the baselines.

    def mdp(self) -> MDP:
        """A copy, which a user may change."""
        mdp = self._mdp
        arrays = copy.deepcopy((mdp.states, mdp.transitions, mdp.costs, mdp.masks))
        return MDP(self.problem, *arrays)

    @cached_property
    def _mdp(self) -> MDP:
        return mdp_of(self.problem, self.enumeration.table())

    @cached_property
    def _finder(self) -> StateFinder:
        return StateFinder(self.enumeration.table().observations)

    def explicit_form(self, method: str = "compact") -> ModelForm:
        return self._form

    @cached_property
    def _form(self) -> ModelForm:
        return ModelForm(self.enumeration, self._mdp, self._finder, self._baseline_probabilities)

    def solve(self, method: str, tolerance: float, max_iterations: int) -> Solution:
        if (method, tolerance, max_iterations) == ("compact", TOLERANCE, MAX_ITERATIONS):
            self._solved_last = self._solved
        else:
            self._solved_last = self._solve(tolerance, max_iterations, rvi_only=method == "rvi")
        return self._solved_last.solution

    def _default_solution(self) -> Solution:
        return self._solved.solution

    @cached_property
    def _solved(self) -> _Result:
        return self._solve(TOLERANCE, MAX_ITERATIONS, rvi_only=False)

    def _solve(self, tolerance: float, max_iterations: int, *, rvi_only: bool) -> _Result:
        options = SolverOptions("rvi" if rvi_only else "compact", tolerance, max_iterations)
        optimum = optimise(self._mdp, options, scale=1)
        probabilities = np.eye(len(self.actions))[optimum.actions]
        occupancy = chain_occupancy(self._mdp, probabilities, optimum.shares)
        # An agent that cannot tell two states apart may be unable to follow the optimum.
        exact = self._finder.shared is None
        solution = Solution(
            system=self.problem,
            **occupancy.averages()._replace(cost=optimum.cost).as_fields(),
            thresholds={},
            threshold_form=False,
            policy=StatePolicy(self._finder, optimum.actions) if exact else None,
            exact=exact,
            lower_bound=optimum.lower_bound,
            upper_bound=optimum.upper_bound if exact else np.inf,
            method=optimum.method,
            iterations=optimum.iterations,
        )
        return _Result(solution, optimum, occupancy)

    def cautions(self, solution: Solution) -> list[str]:
        last = self._solved_last
        solved = last if last and last.solution is solution else self._solved
        comes_to_rest = model_cautions.absorbing_end(self.enumeration, self._mdp, solved.optimum)
        # A model with an age cap gets a CapWarning instead.
        if not comes_to_rest and self.age_cap is None:
            comes_to_rest = model_cautions.stuck_at_clip(
                self.enumeration, self._mdp, solved.optimum
            )
        messages = [
            model_cautions.shared_observation(self.enumeration, self._finder),
            comes_to_rest,
            solved.occupancy.cancellation_warning(),
        ]
        return [message for message in messages if message]

    def cap_advice(self, *, quick: bool = False) -> str | None:
        if self.age_cap is None or (quick and not self._is_small()):
            return None
        return self._cap_advice

    @cached_property
    def _cap_advice(self) -> str | None:
        if self.solution() is None:
            return None
        return model_cap.advice(self._capped_optimum(), self._under_higher_caps())

    def _capped_optimum(self) -> model_cap.CappedOptimum:
        _, optimum, occupancy = self._solved
        costs = np.take_along_axis(self._mdp.costs, optimum.actions[:, None], axis=1)[:, 0]
        is_at_cap = (ages_at(self.problem, self._mdp.states) == self.age_cap).any(axis=1)
        cost_at_cap = weighted_sum(optimum.shares[is_at_cap], np.abs(costs[is_at_cap]))
        share = cost_at_cap / optimum.mean_absolute_cost if cost_at_cap else 0.0
        return model_cap.CappedOptimum(occupancy.ages, optimum.cost, share)

    def _under_higher_caps(self) -> Iterator[model_cap.CappedOptimum]:
        """The optimum under ever higher caps, while they are quick to solve."""
        view = self
        # A cap half as high again has some three times the outcomes.
        while view.age_cap and 4 * len(view.enumeration.table().targets) <= QUICK_OUTCOMES:
            try:
                view = ModelView(self.with_fields(age_cap=view.age_cap * 3 // 2 + 2))
                if not (view._is_small() and view.solution()):
                    return
            except (InputError, LookupError):
                # A user's cap may be no field, or may be the length of a table of theirs.
                return
            yield view._capped_optimum()

    def cost_resolution(self) -> float:
        optimum = self._solved.optimum
        width = optimum.upper_bound - optimum.lower_bound
        return width + markov.SHARE_ERROR * optimum.mean_absolute_cost

    def regrets(self, observations: Any) -> Floats:
        if self._finder.shared:
            raise InputError(model_cautions.shared_observation(self.enumeration, self._finder))
        return self._regrets[self._finder(observations)]

    @cached_property
    def _regrets(self) -> Floats:
        regrets = self._solved.optimum.regrets
        return np.take_along_axis(regrets, effective_actions(self._mdp.masks), axis=1)

    def baselines(self) -> dict[str, Averages]:
        return {name: occupancy.averages() for name, (_, occupancy) in self._baselines.items()}

    def _baseline_probabilities(self) -> dict[str, Floats]:
        return {name: probabilities for name, (probabilities, _) in self._baselines.items()}

    @cached_property
    def _baselines(self) -> dict[str, tuple[Floats, Occupancy]]:
        policies = self.problem.baselines()
        if not isinstance(policies, dict):
            raise InputError(f"{self.name}: baselines returned {policies!r:.60}: return a dict.")
        long_runs = {}
        for name, baseline in policies.items():
            try:
                policy = as_policy(self, baseline)
                if has_memory(policy):
                    raise UnrepeatableError("It has memory: give a function of the observation.")
                long_runs[str(name)] = self._long_run(policy)
            except InputError as error:
                raise InputError(f"{self.name}, baseline {name!r}: {error}") from error
            except ConvergenceError as error:
                raise ConvergenceError(f"{self.name}, baseline {name!r}: {error}") from error
        return long_runs

    # Limits.

    def quantities(self) -> tuple[str, ...]:
        try:
            return self.actions + tuple(self._form.usages)
        except TooLargeError:
            # The states cannot all be asked, so the names are those that the start gives.
            state, mask, _ = self.checked.start
            usages = [self.checked.usage(state, action) for action in np.flatnonzero(mask).tolist()]
            return self.actions + tuple(dict.fromkeys(name for usage in usages for name in usage))

    def priced_optimum(self, prices: Mapping[str, float], options: SolverOptions) -> Solved:
        return pricing.priced_optimum(self._form, prices, options)

    def check_limit(self, name: str, limit: float, options: SolverOptions) -> None:
        pricing.check_limits(self._form, {name: limit}, options)

    def priced_savings(self, price: float) -> tuple[Callable[[Any], Floats], Floats] | None:
        mdp = self._form.priced({self.actions[1]: price})
        optimum = pricing.solve_finely(mdp, SolverOptions())
        if self._finder.shared or not optimum.one_gain:
            return None
        savings = optimum.regrets[:, 0] - optimum.regrets[:, 1]
        return StatePolicy(self._finder, savings), mdp.states

    def can_always_idle(self) -> bool:
        if type(self.problem).allowed is Model.allowed:
            return True
        table = self.enumeration.table_if_quick()
        return bool(self.checked.start.mask[0] if table is None else table.masks[:, 0].all())

    def baseline_usage(self, name: str) -> dict[str, Usage]:
        baselines = self._baselines.items()
        return {baseline: self.usage(occupancy, name) for baseline, (_, occupancy) in baselines}

    def usage(self, occupancy: Occupancy, name: str) -> Usage:
        pair_shares: Any = occupancy.pair_shares
        return self._form.long_run_usage(name, pair_shares)

    def usage_now(self, batch: Any, names: Sequence[str]) -> Floats:
        amounts = super().usage_now(batch, names)
        for index, name in enumerate(names):
            if name in self.actions:
                continue
            if isinstance(batch, TableBatch):
                amounts[index] = self._form.usages[name][batch.numbers]
                continue
            for copy_number, action in np.argwhere(batch.masks()).tolist():
                usage = self.checked.usage(batch.state(copy_number), action)
                amounts[index, copy_number, action] = usage.get(name, 0)
        return amounts

    # Measuring a policy.

    def occupancy(self, policy: Policy) -> Occupancy:
        _, occupancy = self._long_run(policy)
        return occupancy

    def _long_run(self, policy: Policy) -> tuple[Floats, Occupancy]:
        """The policy's probabilities in every state, and its occupancy."""
        mdp = self._mdp
        checked_policy = CheckedPolicy(policy)
        probabilities = checked_policy.at_choices(mdp.states, mdp.masks)
        shares = markov.long_run(mdp._chain(probabilities))

        choices = self.choices()
        commonest = choices[np.argsort(-shares[choices])[:256]]
        asked = np.append(choices[:64], commonest[shares[commonest] > 0])
        checked_policy.check_repeatable(mdp.states[asked], mdp.masks[asked], probabilities[asked])
        return probabilities, chain_occupancy(mdp, probabilities, shares)

    def discounted_cost(self, policy: Policy, discount: float) -> float:
        probabilities = self._form.probabilities_of(policy)
        return self._form.discounted_cost(probabilities, discount)

    def simulation(self) -> SimulationSetup:
        width = len(self.columns)
        settling = max(200, min(2 * (self.age_cap or 0), 5000))
        setup = SimulationSetup(
            batch=self.batch,
            states=ModelVisitCounter.rows_of,
            visit_counter=lambda: ModelVisitCounter(self.problem, width),
            settling=settling,
        )
        solution = self.solution()
        if not (solution and solution.exact and self._solved.optimum.one_gain):
            return setup

        def regrets(rows: Ints) -> Floats:
            return self.regrets(rows[:, :width].view(np.float32))

        return replace(setup, regrets=regrets, optimum=solution.average_cost)

    def risks_trap(self, occupancy: Occupancy) -> bool:
        if self.solution() is None or self._finder.shared:
            return False
        is_risky = np.isinf(self.regrets(occupancy.observations))
        return bool((is_risky & (occupancy.probabilities > 0)).any())

    def can_stall(self, policy: Policy) -> bool | None:
        """Whether some closed class of the policy's chain keeps a source's age at the cap."""
        if self.age_cap is None or self.enumeration.table_if_quick() is None:
            return None
        mdp = self._mdp
        probabilities = CheckedPolicy(policy).at_choices(mdp.states, mdp.masks)
        labels = markov.closed_classes(mdp._chain(probabilities))
        classes = np.arange(labels.max() + 1)
        is_below_cap = ages_at(self.problem, mdp.states) < self.age_cap
        return any(not np.isin(classes, labels[source]).all() for source in is_below_cap.T)

    def losses(self, occupancy: Occupancy) -> list[dict[str, Any]]:
        numbers = occupancy.states
        if numbers is None or self.solution() is None:
            return []
        regrets = np.where(occupancy.probabilities > 0, self._regrets[numbers], 0)
        losses = occupancy.shares[:, None] * occupancy.probabilities * regrets
        negligible = 1e-12 * min(self._solved.optimum.mean_absolute_cost, 1)
        return [
            {
                "situation": f"{self.enumeration.states[numbers[row]]!r:.120}",
                "age": None,
                "mistake": self.actions[action],
                "optimal": self.actions[self._solved.optimum.actions[numbers[row]]],
                "regret": float(losses[row, action]),
            }
            for row, action in np.argwhere(losses > negligible)
        ]

    # Showing a policy.

    def choices(self) -> Ints:
        """The numbers of the states in which more than one action is allowed."""
        return np.flatnonzero(self._mdp.masks.sum(axis=1) > 1)

    def states_at(self, numbers: Ints) -> list[Any]:
        return [self.enumeration.states[number] for number in numbers]

    def optimal_occupancy(self) -> Occupancy:
        return self._solved.occupancy

    def actions_at(self, numbers: Ints, policy: Policy | None = None) -> Ints:
        """The likeliest action of a policy, or else the optimal one, in these states."""
        if policy is None:
            return self._solved.optimum.actions[numbers]
        observations = self._mdp.states[numbers]
        masks = self._mdp.masks[numbers]
        return CheckedPolicy(policy).at_choices(observations, masks).argmax(axis=1)

    def best_baseline_actions(self) -> Ints | None:
        """In each state, the likeliest action of the baseline with the least cost."""
        if not self._baselines:
            return None
        probabilities, _ = min(self._baselines.values(), key=lambda baseline: baseline[1].cost)
        return probabilities.argmax(axis=1)

    def chart(self, chart: Chart, policy: Policy | None = None) -> Ints:
        """The action at each (y, x) of a chart, and −1 where there is no such state."""
        grid = self.chart_states(chart)
        exists = grid >= 0
        grid[exists] = self.actions_at(grid[exists], policy)
        return grid

    def chart_states(self, chart: Chart) -> Ints:
        """The number of the state at each (y, x) of a chart, and −1 where there is none."""
        number_of = self.enumeration.number_of
        grid = [[number_of(chart.state_at(x, y)) for x in chart.xs] for y in chart.ys]
        # As a float, None is NaN.
        return np.nan_to_num(np.array(grid, float), nan=-1).astype(int)
