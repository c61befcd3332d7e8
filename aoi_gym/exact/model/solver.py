"""A ``Model``, solved on all of its states."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats, Ints, effective_actions, weighted_sum
from aoi_gym.errors import InputError, TooLargeError, computed_once
from aoi_gym.exact.model import cap
from aoi_gym.exact.model.occupancy import ages_at, chain_occupancy
from aoi_gym.exact.model.warnings import absorbing_end, shared_observation, stuck_at_clip
from aoi_gym.exact.solver import Solver
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.mdp.definition.enumeration import QUICK_OUTCOMES, Enumeration, enumeration_of
from aoi_gym.mdp.definition.model import Model, name_of
from aoi_gym.mdp.definition.model_data import with_fields
from aoi_gym.mdp.definition.table_model import TableModel
from aoi_gym.mdp.explicit import MDP, mdp_of
from aoi_gym.mdp.explicit_form import ExplicitForm, StatePolicy
from aoi_gym.mdp.finder import StateFinder
from aoi_gym.mdp.solvers import markov
from aoi_gym.mdp.solvers.episodes import KnownStates
from aoi_gym.mdp.solvers.optimum import Optimum, optimise
from aoi_gym.models.base import AgeModel
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import (
    DEFAULT_OPTIONS,
    Averages,
    Policy,
    Solution,
    SolverOptions,
    Usage,
    cancellation_warnings,
)


class ModelForm(ExplicitForm):
    """The explicit form of a model, which has all of its states."""

    def __init__(self, enumeration: Enumeration) -> None:
        model = enumeration.checked.model
        self.mdp = mdp_of(model, enumeration.table())
        self.actions = enumeration.checked.actions
        self.finder = StateFinder(self.mdp.states, self.mdp._terminal)
        self.hidden = shared_observation(enumeration, self.mdp)
        self.has_rewards = isinstance(model, TableModel) and model.has_rewards
        self._enumeration = enumeration

    @cached_property
    def ages(self) -> Ints | None:
        """A row for each state and a column for each source, if the model has ages."""
        model = self.mdp.system
        return ages_at(model, self.mdp.states) if isinstance(model, AgeModel) else None

    def usage(self, name: str) -> Floats:
        return super().usage(name) if name in self.actions else self._enumeration.usages[name]

    def averages(self, pair_shares: Floats) -> Averages:
        age = request_rate = math.nan
        if self.ages is not None:
            age = weighted_sum(pair_shares, self.ages.mean(axis=1, keepdims=True))
        if "send" in self.actions:
            request_rate = float(pair_shares[:, self.actions.index("send")].sum())
        return Averages(weighted_sum(pair_shares, self.mdp.costs), age, request_rate)

    def at_cap(self) -> Floats:
        if self.ages is None:
            return np.zeros(len(self.mdp.states))
        return (self.ages == self.mdp.system.age_cap).mean(axis=1)


class ModelSolver(Solver):
    """It shares the ``enumeration`` of the model's view, if it is given that."""

    def __init__(self, model: Model, enumeration: Enumeration | None = None) -> None:
        self.problem = model
        self.name = name_of(model)
        self.enumeration = enumeration or enumeration_of(model)
        self.ends = self.enumeration.checked.ends
        self.actions = self.enumeration.checked.actions
        self.age_cap = int(model.age_cap) if isinstance(model, AgeModel) else None

    @cached_property
    def form(self) -> ModelForm:
        return ModelForm(self.enumeration)

    def explicit_form(self, method: str = "compact") -> ModelForm:
        return self.form

    def mdp(self) -> MDP:
        """A copy, which a user may change."""
        mdp = replace(self.form.mdp, transitions=tuple(self.form.mdp.transitions))
        return copy.deepcopy(mdp, {id(self.problem): self.problem})

    def optimum(self, options: SolverOptions = DEFAULT_OPTIONS) -> Solution:
        if options == DEFAULT_OPTIONS:
            return self._default_solution
        return self._solution(optimise(self.form.mdp, options, scale=1))

    @computed_once
    def by_state(self) -> Optimum:
        """The optimal actions, their regrets and the time spent in each state."""
        return optimise(self.form.mdp, DEFAULT_OPTIONS, scale=1)

    @cached_property
    def _default_solution(self) -> Solution:
        return self._solution(self.by_state())

    def _solution(self, optimum: Optimum) -> Solution:
        solution = self.form.optimal_solution(optimum)
        comes_to_rest = absorbing_end(self.enumeration, self.form.mdp, optimum)
        # A model with an age cap gets a CapWarning instead.
        if not comes_to_rest and self.age_cap is None and not self.form.mdp._has_labels:
            comes_to_rest = stuck_at_clip(self.enumeration, self.form.mdp, optimum)
        cancels = cancellation_warnings(optimum.cost, optimum.mean_absolute_cost)
        warnings = filter(None, [*solution._warnings, comes_to_rest, *cancels])
        # The bounds were made to hold this very number.
        return solution._with(average_cost=optimum.cost, _warnings=tuple(warnings))

    def cap_advice(self, optimum: Solution | None = None, *, quick: bool = False) -> str | None:
        # The advice is about the long run, which a problem that ends does not have.
        if self.age_cap is None or self.ends or (quick and not self.enumeration.is_small()):
            return None
        return self._cap_advice

    @cached_property
    def _cap_advice(self) -> str | None:
        if self.known_optimum() is None:
            return None
        optima = self._under_ever_higher_caps()
        return cap.advice(next(optima), optima)

    def _under_ever_higher_caps(self) -> Iterator[cap.CappedOptimum]:
        """The optimum under its own cap, and then under higher ones while they are quick."""
        solver = self
        while True:
            yield cap.CappedOptimum.of(solver.form, solver.by_state())
            # A cap half as high again has some three times the outcomes.
            if 4 * len(solver.enumeration.table().targets) > QUICK_OUTCOMES:
                return
            try:
                higher_cap = solver.problem.age_cap * 3 // 2 + 2
                solver = ModelSolver(with_fields(self.problem, age_cap=higher_cap))
                if not (solver.enumeration.is_small() and solver.known_optimum()):
                    return
            except (InputError, LookupError):
                # A user's cap may be no field, or may be the length of a table of theirs.
                return

    def regrets(self, observations: Any) -> Floats:
        if self.form.hidden:
            raise InputError(self.form.hidden)
        return self.regrets_by_state[self.form.finder(observations)]

    @cached_property
    def regrets_by_state(self) -> Floats:
        actions = effective_actions(self.form.mdp.masks)
        return np.take_along_axis(self.by_state().regrets, actions, axis=1)

    def quantities(self) -> tuple[str, ...]:
        try:
            return self.actions + tuple(self.enumeration.usages)
        except TooLargeError:
            # The states cannot all be asked, so the names are those that the start gives.
            checked = self.enumeration.checked
            state, mask, _ = checked.start
            usages = [checked.usage(state, action) for action in np.flatnonzero(mask).tolist()]
            return self.actions + tuple(dict.fromkeys(name for usage in usages for name in usage))

    def priced_savings(self, price: float) -> tuple[Callable[[Any], Floats], Floats] | None:
        mdp = self.form.priced({self.actions[1]: price})
        optimum = optimise(mdp, DEFAULT_OPTIONS.finer())
        if self.form.hidden or not optimum.one_gain:
            return None
        savings = optimum.regrets[:, 0] - optimum.regrets[:, 1]
        return StatePolicy(self.form.finder, savings), mdp.states

    def occupancy(self, policy: Policy) -> Occupancy:
        mdp = self.form.mdp
        probabilities = self.form.probabilities_of(policy)
        shares = markov.long_run(mdp._chain(probabilities), mdp._starts)
        CheckedPolicy(policy).check_commonest(mdp.states, mdp.masks, probabilities, shares)
        return chain_occupancy(mdp, probabilities, shares)

    def discounted_cost(self, policy: Policy, discount: float) -> float:
        return self.form.discounted_cost(self.form.probabilities_of(policy), discount)

    def states_within(self, horizon: int) -> KnownStates:
        return KnownStates(self.form.mdp)

    def state_name(self, number: int) -> str:
        return f"the state {self.enumeration.states[number]!r:.80}"

    def usage(self, occupancy: Any, name: str) -> Usage:
        return self.form.long_run_usage(name, occupancy.pair_shares)
