"""How answers are marked.

A marker takes an answer. It returns None if that is right. Otherwise it returns a sentence on what
is wrong, which is empty if saying more would give the answer away.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.arrays import Floats
from aoi_gym.errors import is_number
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.indices import whittle_indices
from aoi_gym.exact.problems import Problem
from aoi_gym.exact.solving import build_mdp, solve
from aoi_gym.learn.loop import Run
from aoi_gym.learn.policies.base import LearnedPolicy
from aoi_gym.mdp.definition.model import Chance, Model
from aoi_gym.mdp.explicit import MDP
from aoi_gym.models import Scheduling
from aoi_gym.report.text import number, percent
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.system import System
from aoi_gym.views.model import ModelView

Marker = Callable[[Any], str | None]

THREE_SOURCES = Scheduling(success=(0.9, 0.6, 0.3), weights=(4, 1, 1), age_cap=20)
PIPELINED = System(gamma=0.4, mu=0.3, packets=2, age_cap=50)
SLOW = System(gamma=1, mu=0.1, age_cap=100)
PRICED = System(gamma=0.4, mu=0.2, age_cap=20, request_cost=2)
DISCOUNTS = 0.9, 0.99, 0.999, 0.9999


@dataclass(frozen=True)
class Solar(Model):
    """The model that lesson 5 asks for. Its state is (age, energy)."""

    actions = ("idle", "send")

    def start(self) -> tuple[int, int]:
        return 1, 0

    def allowed(self, state: tuple[int, int]) -> tuple[bool, bool]:
        _, energy = state
        return True, energy > 0

    def step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        age, energy = state
        delivered = action == 1 and chance.flip(0.8)
        age = 1 if delivered else min(age + 1, 40)
        energy = min(energy - action + chance.flip(0.2), 3)
        return (age, energy), age

    def baselines(self) -> dict[str, Any]:
        return {"send when allowed": lambda observations: np.ones(len(observations))}


# Markers that several exercises share.


def equal_to(compute_right_answer: Callable[[], float], within: float = 0) -> Marker:
    """A marker of a number. The right one is computed on first use, to keep importing quick."""
    right_answer = cache(compute_right_answer)

    def mark(answer: Any) -> str | None:
        if not is_number(answer):
            return f"The answer is {answer!r:.40}, and a number is asked for."
        return None if abs(answer - right_answer()) <= within else ""

    return mark


def optimal_for(problem: Problem) -> Marker:
    """A marker that passes any optimal policy."""

    def mark(policy: Any) -> str | None:
        result, _ = measure(problem, policy)
        if result.gap < 1e-7:
            return None
        if math.isinf(result.average_cost):
            return "At some ages it stops sending for good, so its average cost is infinite."
        cost = number(result.average_cost)
        return f"Its average cost is {cost}, {percent(result.gap)} above the optimum."

    return mark


# The markers and right answers of single exercises, in the lessons' order.


def best_beta() -> Any:
    return solve(System(gamma=0.7, mu=0.1)).thresholds[0]


def state_count() -> int:
    return len(build_mdp(System(gamma=0.4, mu=0.2, age_cap=10)).states)


def bellman_update(answer: Any) -> str | None:
    """Requests have a price here, so that the cost depends on the action."""
    mdp = build_mdp(PRICED)
    values = any_values(mdp)
    updated = np.asarray(answer(build_mdp(PRICED), values.copy()))
    if updated.shape != values.shape:
        return f"It returns shape {updated.shape}, and V has shape {values.shape}."
    if not np.allclose(answer(build_mdp(PRICED), np.zeros_like(values)), mdp.costs.min(axis=1)):
        return "With V = 0 it should return each state's least cost."
    if not np.allclose(updated, mdp._q_values(values).min(axis=1)):
        return "It is right for V = 0, but not for every V."
    return None


def any_values(mdp: MDP) -> Floats:
    """Values with no pattern, under which each action is the best somewhere."""
    return np.random.default_rng(0).normal(5, 10, len(mdp.states))


def full_and_local_ages() -> tuple[float, float]:
    full = solve(System(gamma=0.7, mu=0.5, packets=2))
    local = solve(System(gamma=0.7, mu=0.5, packets=2, information="local"))
    return full.average_age, local.average_age


def share_lost() -> float:
    """The share of the full optimum's gain over zero-wait that a local controller loses."""
    full, local = full_and_local_ages()
    return (local - full) / (closed_form.zero_wait_1(0.7, 0.5) - full)


def differential_update(answer: Any) -> str | None:
    # The first case is the one that a wrong answer is shown, so its numbers are simple.
    cases = [[2, -5, -4, 7, 0.5], *np.random.default_rng(0).normal(size=(8, 5)).tolist()]
    for arguments in cases:
        q, reward, gain, best_next, step_size = arguments
        expected = q + step_size * (reward - gain + best_next - q)
        returned = answer(*arguments)
        if not math.isclose(returned, expected):
            call = ", ".join(f"{argument:g}" for argument in arguments)
            return f"For ({call}) it returns {returned:g}, where {expected:g} is right."
    return None


def least_good_discount() -> float:
    best = solve(SLOW).thresholds
    return next(d for d in DISCOUNTS if solve(SLOW, discount=d).thresholds == best)


class _Transition(NamedTuple):
    """What one action does in one state: each next state's probability, and the mean cost."""

    next_states: dict[Any, float]
    cost: float


def solar_model(answer: Any) -> str | None:
    """Compare the two MDPs state by state, so that the student hears of the first difference."""
    if not isinstance(answer, Model):
        return "Give an instance of your model, as in Solar()."
    student_states = transitions_of(answer)
    if not student_states:
        return (
            "It has far too many states. Do the age and the energy both have an upper limit? "
            "Does allowed forbid a send with no energy?"
        )
    right_states = transitions_of(Solar())
    if next(iter(student_states)) != Solar().start():
        return "It should start at (age, energy) = (1, 0)."

    # States are enumerated as they are reached. So the student's model has each of ours, unless an
    # earlier transition differed.
    for state, right_actions in right_states.items():
        student_actions = student_states[state]
        if student_actions.keys() != right_actions.keys():
            allowed = " and ".join(Solar.actions[action] for action in right_actions)
            return f"In the state {state}, what is allowed should be: {allowed}."
        for action, right in right_actions.items():
            student = student_actions[action]
            where = f"From {state} by {Solar.actions[action]}"
            if student.next_states != right.next_states:
                return (
                    f"{where}, your next states are {student.next_states}. "
                    f"They should be {right.next_states}."
                )
            if student.cost != right.cost:
                return f"{where}, your mean cost is {student.cost:g}. It should be {right.cost:g}."
    return None


def transitions_of(model: Model) -> dict[Any, dict[int, _Transition]]:
    """By state and allowed action, with rounded numbers. Empty if there are far too many."""
    view = ModelView(model)
    if view.enumeration.table_if_quick() is None:
        return {}
    mdp = build_mdp(view)
    states = [_as_state(observation) for observation in mdp.states.tolist()]
    transitions: dict[Any, dict[int, _Transition]] = {state: {} for state in states}
    for origin, action in np.argwhere(mdp.masks).tolist():
        row = mdp.transitions[action][[origin]]
        targets = [states[target] for target in row.indices]
        next_states = dict(sorted(zip(targets, row.data.round(9).tolist(), strict=True)))
        cost = round(float(mdp.costs[origin, action]), 9)
        transitions[states[origin]][action] = _Transition(next_states, cost)
    return transitions


def _as_state(observation: list[float]) -> tuple[float, ...]:
    """An observation as the student would write it: (1, 0), and not [1.0, 0.0]."""
    return tuple(int(entry) if entry.is_integer() else entry for entry in observation)


def solar_threshold(energy: int = 1) -> int:
    """The least age at which the optimum sends, with so much energy."""
    policy: Any = solve(Solar()).policy
    return next(age for age in range(2, 41) if policy(np.array([[age, energy]]))[0])


def is_trained(answer: Any) -> bool:
    """Whether it is the run of an agent that played, or the policy of a built-in agent."""
    if isinstance(answer, Run):
        return answer.steps_used > 0
    return isinstance(answer, LearnedPolicy)


def trained_agent(answer: Any) -> str | None:
    if not is_trained(answer):
        return "That did not come from training: give what aoi_gym.train returns."
    result, _ = measure(Solar(), getattr(answer, "policy", answer))
    score = result.score or 0
    return None if score >= 0.9 else f"Its score is {number(score, 3)}."


def whittle_formula(weights: Any, success: Any, ages: Any) -> Any:
    """The index of Kadota and others, against which the students' solved ones are checked."""
    return weights * success * ages * (ages + (2 - success) / success) / 2


def whittle_policy(answer: Any) -> str | None:
    """Check the source that is polled in every state. Any way of breaking a tie passes."""
    ages = build_mdp(THREE_SOURCES).states.astype(float)
    weights = np.array(THREE_SOURCES.weights)
    success = np.array(THREE_SOURCES.success)
    indices = whittle_formula(weights, success, ages)

    polled = np.asarray(answer(ages.copy()))
    if polled.shape != (len(ages),) or not np.isin(polled, (0, 1, 2)).all():
        return "It should return one source for each row: 0, 1 or 2."
    polled_indices = indices[np.arange(len(ages)), polled.astype(int)]
    is_wrong = polled_indices < indices.max(axis=1) - 1e-6
    if not is_wrong.any():
        return None
    row = is_wrong.argmax()
    return (
        f"At the ages {ages[row].astype(int).tolist()} it polls source {polled[row]:g}, "
        f"and the indices are {indices[row].round(2).tolist()}."
    )


def whittle_gap() -> float:
    """The Whittle policy's gap, in per cent."""
    result, _ = measure(THREE_SOURCES, THREE_SOURCES.baselines()["Whittle index"])
    return 100 * result.gap


@dataclass(frozen=True)
class _SquaredAge(Model):
    """One source on a link that never fails. A slot costs the square of its new age."""

    actions = ("idle", "poll")

    def start(self) -> int:
        return 1

    def step(self, age: int, action: int, chance: Chance) -> tuple[int, float]:
        age = 1 if action == 1 else min(age + 1, 20)
        return age, age**2


def squared_age_index(answer: Any) -> str | None:
    """Compare the student's formula with the solver's indices."""
    index = whittle_indices(_SquaredAge())
    for age in range(1, 11):
        returned = answer(age)
        if not is_number(returned):
            return f"At age {age} it returns {returned!r:.40}, and a number is asked for."
        (expected,) = index(np.array([[age]]))
        if not math.isclose(returned, expected, rel_tol=1e-6):
            return f"At age {age} it returns {returned:g}, and the solver finds {expected:g}."
    return None
