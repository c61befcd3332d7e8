"""The lessons' exercises: how each answer is marked, and a worked solution."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass
from textwrap import dedent
from typing import Any

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.exact.evaluation import evaluate
from aoi_gym.exact.solver import build_mdp, solve
from aoi_gym.mdp.rvi import sweeps
from aoi_gym.two_way import closed_form
from aoi_gym.two_way.system import System


@dataclass(frozen=True)
class Verdict:
    """True if the answer is right. A notebook shows its message."""

    right: bool
    message: str

    def __bool__(self) -> bool:
        return self.right

    def __repr__(self) -> str:
        return self.message

    def _repr_html_(self) -> str:
        colour = "#00694d" if self.right else "#a04000"
        return f'<p style="color: {colour}"><strong>{html.escape(self.message)}</strong></p>'


class Source(str):
    """Python code, which a notebook shows as such."""

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def check(exercise: str, answer: Any) -> Verdict:
    """Mark an answer to an exercise such as ``"1.2"``."""
    is_right, hint, _ = _find(exercise)
    if answer is None:
        return Verdict(False, "Not answered yet.")
    try:
        right = bool(is_right(answer))
    except Exception as error:
        return Verdict(
            False, f"Not yet: checking it raised {type(error).__name__} ({error}). {hint}"
        )
    return Verdict(right, "Right." if right else f"Not yet. {hint}")


def solution(exercise: str) -> Source:
    """Code that sets ``answer`` to a right answer."""
    return Source(dedent(_find(exercise)[2]).strip())


def _find(exercise: str) -> tuple[Callable[[Any], Any], str, str]:
    if exercise not in EXERCISES:
        raise InputError(f"The exercise {exercise!r} is unknown: give one of {list(EXERCISES)}.")
    return EXERCISES[exercise]


def _is_optimal(system: System) -> Callable[[Any], bool]:
    return lambda policy: evaluate(system, policy).gap < 1e-7


def _is_bellman_update(answer: Any) -> bool:
    mdp = build_mdp(System(0.4, 0.2, 1, 20))
    steps = sweeps(mdp, damping=1)
    before, after = [next(steps).values for _ in range(12)][-2:]
    found = np.asarray(answer(mdp, before.copy()))
    # RVI's next values are the update, less a constant. The cost fixes that constant.
    first = np.asarray(answer(mdp, np.zeros(len(before))))
    return np.allclose(found - found[0], after) and np.allclose(first, mdp.costs.min(axis=1))


def _is_differential_update(answer: Any) -> bool:
    cases = np.random.default_rng(0).normal(size=(8, 5)).tolist()
    return all(
        math.isclose(answer(q, reward, gain, best, step), q + step * (reward - gain + best - q))
        for q, reward, gain, best, step in cases
    )


def _is_least_good_discount(answer: Any) -> bool:
    from aoi_gym.teach.discounting import discounted_policy

    system = System(1, 0.1, 1, 100)
    choices = 0.9, 0.99, 0.999, 0.9999
    good = (each for each in choices if _is_optimal(system)(discounted_policy(system, each)))
    return bool(answer == next(good))


def _share_lost(answer: Any) -> bool:
    full, local = (solve(System(0.7, 0.5, 2, information=kind)) for kind in ("full", "local"))
    whole = closed_form.zero_wait_1(0.7, 0.5) - full.average_age
    return bool(abs(answer - (local.average_age - full.average_age) / whole) < 0.006)


EXERCISES: dict[str, tuple[Callable[[Any], Any], str, str]] = {
    "1.1": (
        lambda answer: answer == solve(System(0.7, 0.1)).thresholds[0],
        "Try each β in closed_form.wait_1, and keep the one with the lowest age.",
        """
        answer = min(range(1, 50), key=lambda beta: aoi_gym.closed_form.wait_1(0.7, 0.1, beta))
        """,
    ),
    "1.2": (
        _is_optimal(System(1, 0.2)),
        "Column 0 is the age. Find the best threshold as in the exercise before.",
        """
        def answer(observations):
            return observations[:, 0] >= aoi_gym.closed_form.best_beta(1, 0.2)
        """,
    ),
    "2.1": (
        lambda answer: answer == len(build_mdp(System(0.4, 0.2, 1, 10)).states),
        "Count the empty states, those with a request, and those with an update.",
        """
        # Empty: δ = 1 … 10. A request: δ = 2 … 10. An update of age Δ: δ ≥ Δ + 2, or δ at the cap.
        answer = 10 + 9 + sum(max(10 - (age + 1), 1) for age in range(11))
        """,
    ),
    "2.2": (
        _is_bellman_update,
        "For each action add the cost to transitions @ values, then take the lesser.",
        """
        def answer(mdp, values):
            idle, send = (mdp.costs[:, a] + mdp.transitions[a] @ values for a in (0, 1))
            return np.minimum(idle, send)
        """,
    ),
    "3.1": (
        _is_optimal(System(0.4, 0.3, 2, 50)),
        "solve(...).thresholds has the two ages. Δ_s is column 6, and E_s column 4.",
        """
        def answer(observations):
            age, _, request, _, update, _, update_age = observations.T
            return (request == 0) & np.where(update == 1, update_age >= 5, age >= 1)
        """,
    ),
    "3.2": (
        _share_lost,
        "You need three ages: the best zero-wait policy's, the local optimum and the full one.",
        """
        full = aoi_gym.solve(aoi_gym.System(0.7, 0.5, 2)).average_age
        local = aoi_gym.solve(aoi_gym.System(0.7, 0.5, 2, information="local")).average_age
        forms = aoi_gym.closed_form
        zero_wait = min(forms.zero_wait_1(0.7, 0.5), forms.zero_wait_2(0.7, 0.5))
        answer = (local - full) / (zero_wait - full)
        """,
    ),
    "4.1": (
        _is_differential_update,
        "The error is the reward, less the gain, plus the best next value, less q.",
        """
        def answer(q, reward, gain, best_next, step_size):
            return q + step_size * (reward - gain + best_next - q)
        """,
    ),
    "4.2": (
        _is_least_good_discount,
        "Evaluate discounted_policy for each discount, and look for a gap of 0.",
        """
        from aoi_gym.teach.discounting import discounted_policy

        slow = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
        answer = min(
            discount
            for discount in (0.9, 0.99, 0.999, 0.9999)
            if aoi_gym.evaluate(slow, discounted_policy(slow, discount)).gap == 0
        )
        """,
    ),
}
