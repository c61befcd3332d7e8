"""Measuring the policies of a ``System``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_gym.arrays import Bools, Floats, Ints
from aoi_gym.exact.evaluator import Evaluator, Performance
from aoi_gym.exact.system.solver import SystemSolver, usage_of
from aoi_gym.mdp.playing.simulation import SimulationSetup
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import Averages, Policy
from aoi_gym.two_way import breakdown, references
from aoi_gym.two_way.dynamics.observation import observe_empty
from aoi_gym.two_way.evaluation.occupancy import SystemVisitCounter
from aoi_gym.two_way.evaluation.stalling import can_stall
from aoi_gym.two_way.solvers.optimum import optimum_of, regrets_from
from aoi_gym.two_way.system import with_fields

# Where the states are too many to list, a policy is read under the first cap that leaves so few.
_CAPS_READ = 101, 61, 31, 16
_STATES_READ = 100_000
# A policy is of threshold form if at most this share of its choices depart from its thresholds.
_MAX_DEPARTURES = 0.001


class SystemEvaluator(Evaluator):
    baseline_name = "zero-wait policy"
    solver: SystemSolver

    def baselines(self, quantities: Sequence[str] = ()) -> dict[str, Performance]:
        return _performances(references.zero_waits(self.view.problem), quantities)

    def baselines_within(self, limits: Mapping[str, float]) -> dict[str, Performance]:
        thinned = references.thinned_zero_wait(self.view.problem, limits.get("send", math.inf))
        return _performances({"thinned Zero-Wait-1": thinned} if thinned else {}, list(limits))

    def baseline_probabilities(self, form: Any) -> dict[str, Floats]:
        return form.baselines()

    def references(self) -> dict[str, Performance]:
        return _performances(references.references(self.view.problem), ())

    def observations_for(self, policy: Policy) -> tuple[Floats, Bools, str]:
        from aoi_gym.two_way.dynamics.explicit import most_states

        system = self.view.problem
        is_full = system.information == "full"
        if is_full and system.age_cap and most_states(system, system.age_cap) <= 10 * _STATES_READ:
            return super().observations_for(policy)
        observations = self.solver.occupancy(policy).observations
        note = "Only the states that the policy visits are counted."
        caps = [cap for cap in _CAPS_READ if cap <= (system.age_cap or cap)]
        caps = [cap for cap in caps if is_full and most_states(system, cap) <= _STATES_READ]
        if caps:
            # The states with an age under a cap are the same with that cap as without it.
            mdp = SystemSolver(with_fields(system, age_cap=caps[0])).mdp()
            oldest = int(max(observations[:, 0].max(initial=0), caps[0]))
            empty = observe_empty(system, np.arange(caps[0], oldest + 1))
            young = mdp.states[:, 0] < caps[0]
            masks = np.concatenate([mdp.masks[young], np.ones((len(empty), 2), bool)])
            note = f"Ages count up to {oldest:,} with nothing active, and otherwise {caps[0] - 1}."
            return np.concatenate([mdp.states[young], empty]), masks, note
        return observations, np.ones((len(observations), 2), bool), note

    def simulation(self) -> SimulationSetup:
        system = self.view.problem
        optimum = optimum_of(system).full if self.solver.known_optimum() else None
        cycle = system.packets * (system.request_law.mean + system.update_law.mean)
        if optimum and optimum.averages.request_rate:
            cycle = max(cycle, 1 / optimum.averages.request_rate)
        setup = SimulationSetup(
            batch=self.view.batch,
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
        if self.view.problem.penalty != "linear":
            return averages
        return averages._replace(age=cost - self.view.problem.request_cost * averages.request_rate)

    def can_stall(self, policy: Policy) -> bool:
        return can_stall(self.view.problem, policy)

    def details(self, occupancy: Occupancy, policy: Policy) -> dict[str, Any]:
        thresholds, departures = breakdown.nearest_thresholds(occupancy, policy)
        is_form = departures <= _MAX_DEPARTURES
        return {"thresholds": thresholds, "threshold_form": is_form, "_departures": departures}

    def losses(self, occupancy: Occupancy) -> list[dict[str, Any]]:
        if self.solver.known_optimum() is None:
            return []
        return [
            {"situation": each.situation, "age": each.age, "mistake": mistake, "regret": regret}
            for each in breakdown.choices(occupancy)
            for mistake, regret in (("sends", each.regret_sending), ("waits", each.regret_waiting))
            if regret > 1e-12
        ]


def _performances(
    by_name: dict[str, Averages], quantities: Sequence[str]
) -> dict[str, Performance]:
    return {
        name: Performance(each, each.cost, {q: usage_of(q, each.request_rate) for q in quantities})
        for name, each in by_name.items()
    }
