"""The least expected total cost of an episode, perhaps discounted, with no limit on its steps."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.exact.evaluator import EvaluationOptions, Evaluator, Performance, exact_or_simulated
from aoi_gym.exact.objectives.base import Objective
from aoi_gym.exact.objectives.discounted import Discounted, solution_of
from aoi_gym.exact.objectives.values import OptimalValues
from aoi_gym.exact.solver import Solver
from aoi_gym.mdp.checked_policy import CheckedPolicy
from aoi_gym.mdp.playing.episodes import simulate_episodes
from aoi_gym.mdp.solvers.episodes import Episode, episode_of, may_never_end
from aoi_gym.occupancy import Occupancy
from aoi_gym.solution import NO_AVERAGES, Policy, Solution, SolverOptions, cancellation_warnings


@dataclass(frozen=True)
class Total(Objective):
    discount: float = 1.0

    def __post_init__(self) -> None:
        is_none = self.discount == 1 and not isinstance(self.discount, bool)
        object.__setattr__(self, "discount", 1.0 if is_none else Discounted(self.discount).discount)

    @property
    def cost_key(self) -> str:
        return "discounted_cost" if self.discount < 1 else "total_cost"

    def title(self, problem_name: str) -> str:
        return Discounted(self.discount).title(problem_name) if self.discount < 1 else problem_name

    def solve(self, solver: Solver, options: SolverOptions) -> Solution:
        q_values = OptimalValues(solver, options, self.discount)
        solution = solution_of(q_values, self.cost_key)
        form, values = q_values.solved()
        found = [*solution._warnings, *start_warnings(solver)]
        found += cancellation_warnings(solution.cost, solution._size, "total")
        if may_never_end(form.mdp, form.always(values.actions)):
            reason = "" if self.discount < 1 else " It may stay in a cycle that costs nothing."
            found.append(f"No optimal policy is sure to end ({self.title(solver.name)}).{reason}")
        return solution._with(_warnings=tuple(found))

    def evaluate(
        self, evaluator: Evaluator, policy: Policy, options: EvaluationOptions
    ) -> Performance:
        def simulated(reason: str) -> Performance:
            return self._simulated(evaluator, policy, options)._replace(why_simulated=reason)

        return exact_or_simulated(
            policy, options.method, lambda: self.exact(evaluator.solver, policy), simulated
        )

    def exact(self, solver: Solver, policy: Policy) -> Performance:
        form = solver.explicit_form()
        mdp = form.mdp
        probabilities = form.probabilities_of(policy)
        episode = episode_of(mdp, probabilities, self.discount)
        visits = episode.pair_visits.sum(axis=1)
        CheckedPolicy(policy).check_commonest(mdp.states, mdp.masks, probabilities, visits)
        performance = performance_of(solver, episode, mdp.states, mdp.masks)
        return performance._replace(warnings=_endless_warnings(episode))

    def _simulated(
        self, evaluator: Evaluator, policy: Policy, options: EvaluationOptions
    ) -> Performance:
        view = evaluator.view
        total, length, end_probability, action_shares = simulate_episodes(
            view.batch,
            view.checked_policy(policy, self.horizon),
            ends=view.ends,
            horizon=self.horizon,
            discount=self.discount,
            steps=options.steps,
            seed=options.seed,
        )
        no_states = np.empty((0, len(view.columns))), np.empty((0, len(view.actions)), bool)
        occupancy = Occupancy.of_pairs(view.problem, *no_states, np.empty(no_states[1].shape))
        return Performance(
            NO_AVERAGES,
            total.cost,
            standard_error=total.standard_error,
            doubt=total.warning,
            occupancy=replace(
                occupancy, action_shares=action_shares, pair_shares=None, states=None
            ),
            episode_length=length if view.ends else None,
            end_probability=end_probability if view.ends else None,
        )

    def baselines(self, evaluator: Evaluator) -> dict[str, Performance]:
        form = evaluator.solver.explicit_form()
        return {
            name: Performance(NO_AVERAGES, episode_of(form.mdp, probabilities, self.discount).cost)
            for name, probabilities in evaluator.baseline_probabilities(form).items()
        }


def performance_of(
    solver: Solver, episode: Episode, observations: Floats, masks: Any
) -> Performance:
    """``observations`` and ``masks`` are those of the states that the episode's visits are by."""
    return Performance(
        NO_AVERAGES,
        episode.cost,
        occupancy=Occupancy.of_pairs(solver.problem, observations, masks, episode.pair_visits),
        episode_length=episode.length if solver.ends else None,
        end_probability=episode.end_probability if solver.ends else None,
    )


def start_warnings(solver: Solver) -> list[str]:
    """A warning if every episode is over before it begins."""
    mdp = solver.explicit_form().mdp if solver.ends else None
    if mdp is None or mdp.starts[~mdp.terminal].any():
        return []
    return [f"The start of {solver.name} is terminal, so an episode has no steps: give another."]


def _endless_warnings(episode: Episode) -> tuple[str, ...]:
    if episode.length < math.inf:
        return ()
    if math.isnan(episode.cost):
        outcome = "It then has both positive and negative costs without end, so it has no total."
    elif math.isinf(episode.cost):
        verb = "loses" if episode.cost > 0 else "gains"
        outcome = f"It then {verb} without end, so its total is infinite."
    else:
        outcome = "Its total is still finite."
    chance = f"an episode ends with probability {episode.end_probability:.6g}"
    return (f"The policy may never end: {chance}. {outcome}",)
