"""Measuring the policies of a ``Model``."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.adapters.policy import as_policy
from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.errors import ConvergenceError, InputError
from aoi_gym.exact.evaluator import Evaluator, Performance
from aoi_gym.exact.model.occupancy import ModelVisitCounter
from aoi_gym.exact.model.solver import ModelSolver
from aoi_gym.mdp.checked_policy import UnrepeatableError, has_memory
from aoi_gym.mdp.playing.simulation import SimulationSetup
from aoi_gym.mdp.solvers import markov
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Policy
from aoi_gym.views.model import ModelView


class ModelEvaluator(Evaluator):
    view: ModelView
    solver: ModelSolver

    def baselines(self, quantities: Sequence[str] = ()) -> dict[str, Performance]:
        return {name: self._exact(each, quantities) for name, each in self._long_runs.items()}

    def baseline_probabilities(self, form: Any) -> dict[str, Floats]:
        return self._of_each(self.baseline_policies, form.probabilities_of)

    @cached_property
    def baseline_policies(self) -> dict[str, Policy]:
        given = self.view.problem.baselines()
        if not isinstance(given, dict):
            raise InputError(f"{self.view.name}: baselines returned {given!r:.60}: return a dict.")
        return self._of_each(given, self._checked_baseline)

    def _checked_baseline(self, baseline: Any) -> Policy:
        policy = as_policy(self.view, baseline)
        if has_memory(policy):
            raise UnrepeatableError("It has memory: give a function of the observation.")
        return policy

    @cached_property
    def _long_runs(self) -> dict[str, Occupancy]:
        return self._of_each(self.baseline_policies, self.solver.occupancy)

    def _of_each(self, baselines: dict[Any, Any], function: Callable[[Any], Any]) -> dict[str, Any]:
        """An error names the baseline."""
        results = {}
        for name, baseline in baselines.items():
            try:
                results[str(name)] = function(baseline)
            except InputError as error:
                raise InputError(f"{self.view.name}, baseline {name!r}: {error}") from error
            except ConvergenceError as error:
                raise ConvergenceError(f"{self.view.name}, baseline {name!r}: {error}") from error
        return results

    def simulation(self) -> SimulationSetup:
        width = len(self.view.columns)
        dtype = np.int64 if self.view.labels else np.float32
        setup = SimulationSetup(
            batch=self.view.batch,
            states=ModelVisitCounter.rows_of,
            visit_counter=lambda: ModelVisitCounter(self.view.problem, width, dtype),
            settling=max(200, min(2 * (self.view.age_cap or 0), 5000)),
        )
        best = self.solver.known_optimum()
        if not (best and best.exact and self.solver.by_state().one_gain):
            return setup

        def regrets(rows: Ints) -> Floats:
            return self.solver.regrets(rows[:, :width].view(np.float32))

        return replace(setup, regrets=regrets, optimum=best.average_cost)

    def observations_for(self, policy: Policy) -> tuple[Floats, Bools, str]:
        mdp = self.solver.form.mdp
        return mdp.states[~mdp.terminal], mdp.masks[~mdp.terminal], ""

    def risks_trap(self, occupancy: Occupancy) -> bool:
        if self.solver.known_optimum() is None or self.solver.form.hidden:
            return False
        is_risky = np.isinf(self.solver.regrets(occupancy.observations))
        return bool((is_risky & (occupancy.probabilities > 0)).any())

    def can_stall(self, policy: Policy) -> bool | None:
        """Whether some closed class of the policy's chain keeps a source's age at the cap."""
        if self.view.age_cap is None or self.view.enumeration.table_if_quick() is None:
            return None
        form: Any = self.solver.form
        labels = markov.closed_classes(form.mdp._chain(form.probabilities_of(policy)))
        classes = np.arange(labels.max() + 1)
        is_below_cap = form.ages < self.view.age_cap
        return any(not np.isin(classes, labels[source]).all() for source in is_below_cap.T)

    def losses(self, occupancy: Occupancy) -> list[dict[str, Any]]:
        pair_shares = occupancy.pair_shares
        if pair_shares is None or self.solver.known_optimum() is None:
            return []
        optimum = self.solver.by_state()
        losses = pair_shares * np.where(pair_shares > 0, self.solver.regrets_by_state, 0)
        losses[losses <= 1e-12 * min(optimum.mean_absolute_cost, 1)] = 0
        return self.named_losses(self.solver.form.mdp, losses, optimum.actions)

    def situation(self, mdp: Any, state: int) -> str:
        return f"{self.view.enumeration.states[state]!r:.120}"
