"""How answers are marked. A marker returns None for a right answer, or else what it found."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.errors import is_number
from aoi_gym.exact.evaluation import measure
from aoi_gym.exact.problems import Problem, view_of
from aoi_gym.exact.solver import build_mdp, solve
from aoi_gym.mdp.chance import Chance
from aoi_gym.mdp.explicit import MDP
from aoi_gym.mdp.model import Model
from aoi_gym.mdp.solvers.rvi import sweeps
from aoi_gym.models import Scheduling
from aoi_gym.teach.discounting import discounted_policy
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.system import System

Marker = Callable[[Any], str | None]
THREE_SOURCES = Scheduling((0.9, 0.6, 0.3), (4, 1, 1), 20)


@dataclass(frozen=True)
class Solar(Model):
    """The model that lesson 5 asks for."""

    actions = ("idle", "send")

    def start(self) -> tuple[int, int]:
        return 1, 0

    def allowed(self, state: tuple[int, int]) -> tuple[bool, bool]:
        return True, state[1] > 0

    def step(self, state: Any, action: int, chance: Chance) -> tuple[Any, float]:
        age = 1 if action and chance.flip(0.8) else min(state[0] + 1, 40)
        return (age, min(state[1] - action + chance.flip(0.2), 3)), age

    def baselines(self) -> dict[str, Any]:
        return {"send when allowed": lambda seen: np.ones(len(seen))}


def number(right: Callable[[], float], within: float = 0) -> Marker:
    def mark(answer: Any) -> str | None:
        if not is_number(answer):
            return f"The answer is {answer!r:.40}, and a number is asked for."
        return None if abs(answer - right()) <= within else ""

    return mark


def optimal(problem: Problem) -> Marker:
    def mark(policy: Any) -> str | None:
        result, _ = measure(problem, policy)
        if result.gap < 1e-7:
            return None
        return f"Its average cost is {result.average_cost:.4f}, {result.gap:.3%} above the optimum."

    return mark


def scores(problem: Problem, least: float) -> Marker:
    def mark(answer: Any) -> str | None:
        score = measure(problem, getattr(answer, "policy", answer))[0].score or 0
        return None if score >= least else f"Its score is {score:.3f}."

    return mark


def bellman_update(answer: Any) -> str | None:
    mdp = build_mdp(System(0.4, 0.2, 1, 20))
    steps = sweeps(mdp, damping=1)
    before, after = [next(steps).values for _ in range(12)][-2:]
    found, first = (np.asarray(answer(mdp, each)) for each in (before.copy(), 0 * before))
    if found.shape != before.shape:
        return f"It returns shape {found.shape}, and V has shape {before.shape}."
    # RVI's next values are the update, less a constant. The cost fixes that constant.
    if not np.allclose(first, mdp.costs.min(axis=1)):
        return "With V = 0 it should return each state's least cost."
    return None if np.allclose(found - found[0], after) else "It is right only for V = 0."


def differential_update(answer: Any) -> str | None:
    cases = [[2, -5, -4, 7, 0.5], *np.random.default_rng(0).normal(size=(8, 5)).tolist()]
    for case in cases:
        q, reward, gain, best, step = case
        found, right = answer(*case), q + step * (reward - gain + best - q)
        if not math.isclose(found, right):
            given = ", ".join(f"{each:g}" for each in case)
            return f"For ({given}) it returns {found:g}, where {right:g} is right."
    return None


def least_good_discount() -> float:
    system = System(1, 0.1, 1, 100)
    choices = 0.9, 0.99, 0.999, 0.9999
    return next(each for each in choices if not optimal(system)(discounted_policy(system, each)))


def share_lost() -> float:
    full, local = (solve(System(0.7, 0.5, 2, information=kind)) for kind in ("full", "local"))
    whole = closed_form.zero_wait_1(0.7, 0.5) - full.average_age
    return (local.average_age - full.average_age) / whole


def solar_model(answer: Any) -> str | None:
    """The two MDPs are compared state by state, so the student hears of the first difference."""
    if not isinstance(answer, Model):
        return "Give an instance of your model, as in Solar()."
    view: Any = view_of(answer)
    if view.enumeration.table_if_quick() is None:
        return "It has far too many states: do the age and the energy both have a limit?"
    given, right = _steps(build_mdp(answer)), _steps(build_mdp(Solar()))
    if next(iter(given)) != next(iter(right)):
        return "It should start at (age, energy) = (1, 0)."
    # States are listed as they are reached, so each is in both unless an earlier step differed.
    for state, wanted in right.items():
        found = given[state]
        if found.keys() != wanted.keys():
            allows = [Solar.actions[action] for action in wanted]
            return f"In the state {state}, what is allowed should be: {' and '.join(allows)}."
        for action, (following, cost) in wanted.items():
            where = f"From {state} by {Solar.actions[action]}"
            if found[action][0] != following:
                return f"{where}, your next states are {found[action][0]}, and not {following}."
            if found[action][1] != cost:
                return f"{where}, your mean cost is {found[action][1]:g}, and not {cost:g}."
    return None


def _steps(mdp: MDP) -> dict[Any, dict[int, Any]]:
    """For each state and allowed action: the next states' probabilities, and the mean cost."""
    names = [tuple(int(x) if x.is_integer() else x for x in row) for row in mdp.states.tolist()]
    steps: dict[Any, dict[int, Any]] = {name: {} for name in names}
    for state, action in np.argwhere(mdp.masks).tolist():
        row = mdp.transitions[action][[state]]
        following = zip(row.indices, row.data.round(9).tolist(), strict=True)
        cost = round(float(mdp.costs[state, action]), 9)
        steps[names[state]][action] = {names[each]: chance for each, chance in following}, cost
    return steps


def solar_threshold() -> int:
    policy: Any = solve(Solar()).policy
    return next(age for age in range(2, 41) if policy(np.array([[age, 1]]))[0])


def whittle_policy(answer: Any) -> str | None:
    """Any way of breaking a tie passes."""
    ages = build_mdp(THREE_SOURCES).states.astype(float)
    w, p = np.array(THREE_SOURCES.weights), np.array(THREE_SOURCES.success)
    indices = w * p * ages * (ages + (2 - p) / p) / 2
    polled = np.asarray(answer(ages.copy()))
    if polled.shape != (len(ages),) or not np.isin(polled, (0, 1, 2)).all():
        return "It should return one source for each row: 0, 1 or 2."
    wrong = indices[np.arange(len(ages)), polled.astype(int)] < indices.max(axis=1) - 1e-6
    if not wrong.any():
        return None
    row = wrong.argmax()
    return (
        f"At the ages {ages[row].astype(int).tolist()} it polls source {polled[row]:g}, "
        f"and the indices are {indices[row].round(2).tolist()}."
    )


def whittle_gap() -> float:
    return 100 * measure(THREE_SOURCES, THREE_SOURCES.baselines()["Whittle index"])[0].gap
