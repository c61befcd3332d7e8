"""The lessons' exercises: for each its marker, a hint and a worked solution."""

import html
from dataclasses import dataclass
from textwrap import dedent
from typing import Any, NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.teach import marking
from aoi_gym.two_way.system import System

_UNANSWERED = "Not answered yet."
# The last line of every solution starts with this.
_ALIAS = "\n\nanswer = "


@dataclass(frozen=True)
class Verdict:
    """The mark of an answer. It is true if the answer is right, and it shows as its message."""

    right: bool
    message: str

    def __bool__(self) -> bool:
        return self.right

    def __repr__(self) -> str:
        return self.message

    def _repr_html_(self) -> str:
        if self.right:
            colour = "#00875f"
        elif self.message == _UNANSWERED:
            colour = "#777"
        else:
            colour = "#c05000"
        return f'<p style="color: {colour}"><strong>{html.escape(self.message)}</strong></p>'


class SolutionCode(str):
    """Python code. A notebook shows it without ``answer``, which marimo lets only one cell set."""

    def __repr__(self) -> str:
        code, _, _ = self.partition(_ALIAS)
        return code

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class Exercise(NamedTuple):
    """An exercise's marker, the hint that a wrong answer gets, and the code of its solution."""

    mark: marking.Marker
    hint: str
    solution: str


def check(exercise: str, answer: Any) -> Verdict:
    """Mark an answer to one of the lessons' exercises.

    Answers are marked against the solvers, so any optimal policy passes, however it is written.

    Args:
        exercise: The exercise's number as text, such as ``"1.2"``.
        answer: The number, function, policy or model that the exercise asks for. None, or code that
            raises ``NotImplementedError``, is no answer yet and gets no hint.

    Returns:
        A verdict, which is true only if the answer is right. For a wrong answer, its ``message``
        says what is wrong and gives a hint. An error in the answer's code is reported there too.

    Raises:
        InputError: If there is no such exercise.

    Example:
        >>> from aoi_gym.teach import check
        >>> check("1.2", lambda observations: observations[:, 0] >= 4)
        Right.
        >>> check("1.1", 3)
        Not yet. Hint: try each β in closed_form.wait_1, and keep the one with the lowest age.
    """
    mark, hint, _ = _find(exercise)
    if answer is None:
        return Verdict(False, _UNANSWERED)
    try:
        mistake = mark(answer)
    except NotImplementedError:
        return Verdict(False, _UNANSWERED)
    except Exception as error:
        mistake = f"Checking it raised {type(error).__name__} ({error})."
    if mistake is None:
        return Verdict(True, "Right.")
    opening = f"Not yet. {mistake}" if mistake else "Not yet."
    return Verdict(False, f"{opening} Hint: {hint}")


def solution(exercise: str) -> SolutionCode:
    """Give the worked solution of one of the lessons' exercises.

    Args:
        exercise: The exercise's number as text, such as ``"1.2"``.

    Returns:
        A string of Python code, which expects ``np`` and ``aoi_gym`` to be imported. It sets the
        name that the lesson asks for, such as ``answer_1_2``. Its last line also sets ``answer``,
        and a notebook leaves that line out.

    Raises:
        InputError: If there is no such exercise.

    Example:
        >>> from aoi_gym.teach import solution
        >>> solution("1.2")
        def answer_1_2(observations):
            return observations[:, 0] >= aoi_gym.closed_form.best_beta(1, 0.2)
    """
    code = dedent(_find(exercise).solution).strip()
    variable = "answer_" + exercise.replace(".", "_")
    return SolutionCode(code + _ALIAS + variable)


def _find(exercise: str) -> Exercise:
    if not isinstance(exercise, str) or exercise not in EXERCISES:
        raise InputError(
            f"The exercise {exercise!r} is unknown: give one of {list(EXERCISES)}, as text."
        )
    return EXERCISES[exercise]


EXERCISES = {
    "1.1": Exercise(
        marking.equal_to(marking.best_beta),
        "try each β in closed_form.wait_1, and keep the one with the lowest age.",
        """
        answer_1_1 = min(range(1, 50), key=lambda beta: aoi_gym.closed_form.wait_1(0.7, 0.1, beta))
        """,
    ),
    "1.2": Exercise(
        marking.optimal_for(System(gamma=1, mu=0.2)),
        "column 0 is the age. Find the best threshold as in the exercise before.",
        """
        def answer_1_2(observations):
            return observations[:, 0] >= aoi_gym.closed_form.best_beta(1, 0.2)
        """,
    ),
    "2.1": Exercise(
        marking.equal_to(marking.state_count),
        "count the empty states, those with a request, and those with an update.",
        """
        # Empty: δ = 1 … 10. A request: δ = 2 … 10. An update of age Δ: δ ≥ Δ + 2, or δ at the cap.
        answer_2_1 = 10 + 9 + sum(max(10 - (age + 1), 1) for age in range(11))
        """,
    ),
    "2.2": Exercise(
        marking.bellman_update,
        "for each action add the cost to transitions @ values, then take the lesser.",
        """
        def answer_2_2(mdp, values):
            idle = mdp.costs[:, 0] + mdp.transitions[0] @ values
            send = mdp.costs[:, 1] + mdp.transitions[1] @ values
            return np.minimum(idle, send)
        """,
    ),
    "3.1": Exercise(
        marking.optimal_for(System(gamma=0.4, mu=0.3, packets=2, age_cap=50)),
        "solve(...).thresholds has the two ages. Δ_s is column 6, E_s column 4 and e_s column 2.",
        """
        def answer_3_1(observations):
            age, _, request, _, update, _, update_age = observations.T
            return (request == 0) & np.where(update == 1, update_age >= 5, age >= 1)
        """,
    ),
    "3.2": Exercise(
        marking.equal_to(marking.share_lost, within=0.006),
        "you need three ages: the best zero-wait policy's, the local optimum and the full one.",
        """
        _full = aoi_gym.solve(aoi_gym.System(0.7, 0.5, 2)).average_age
        _local = aoi_gym.solve(aoi_gym.System(0.7, 0.5, 2, information="local")).average_age
        _forms = aoi_gym.closed_form
        _zero_wait = min(_forms.zero_wait_1(0.7, 0.5), _forms.zero_wait_2(0.7, 0.5))
        answer_3_2 = (_local - _full) / (_zero_wait - _full)
        """,
    ),
    "4.1": Exercise(
        marking.differential_update,
        "the error is the reward, less the gain, plus the best next value, less q.",
        """
        def answer_4_1(q, reward, gain, best_next, step_size):
            return q + step_size * (reward - gain + best_next - q)
        """,
    ),
    "4.2": Exercise(
        marking.equal_to(marking.least_good_discount),
        "evaluate discounted_policy for each discount, and look for a gap of 0.",
        """
        def gap_at(discount):
            from aoi_gym.teach.discounting import discounted_policy

            slow = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
            return aoi_gym.evaluate(slow, discounted_policy(slow, discount)).gap


        answer_4_2 = min(d for d in (0.9, 0.99, 0.999, 0.9999) if gap_at(d) == 0)
        """,
    ),
    "5.1": Exercise(
        marking.solar_model,
        "follow the three rules in order. Spend the energy before you harvest.",
        """
        class Solar(aoi_gym.Model):
            actions = ("idle", "send")

            def start(self):
                return (1, 0)

            def allowed(self, state):
                age, energy = state
                return (True, energy > 0)

            def step(self, state, action, chance):
                age, energy = state
                age = 1 if action == 1 and chance.flip(0.8) else min(age + 1, 40)
                energy = min(energy - action + chance.flip(0.2), 3)
                return (age, energy), age

            def baselines(self):
                return {"send when allowed": lambda observations: np.ones(len(observations))}


        answer_5_1 = Solar()
        """,
    ),
    "5.2": Exercise(
        marking.equal_to(marking.solar_threshold),
        "solve(answer_5_1).policy takes rows of (age, energy), and returns 1 where it sends.",
        """
        _sends = aoi_gym.solve(answer_5_1).policy(np.array([(age, 1) for age in range(1, 41)]))
        answer_5_2 = 1 + int(np.argmax(_sends))
        """,
    ),
    "5.3": Exercise(
        marking.scores_at_least(0.9, marking.Solar()),
        "train on answer_5_1 as the lesson did on the beacon, and raise steps if need be.",
        """
        answer_5_3 = aoi_gym.train(answer_5_1, "tabular", steps=1_000_000).policy
        """,
    ),
    "6.1": Exercise(
        marking.whittle_policy,
        "with w and p as arrays, the formula gives all indices at once. Take argmax along axis 1.",
        """
        def answer_6_1(ages):
            w = np.array([4, 1, 1])
            p = np.array([0.9, 0.6, 0.3])
            return np.argmax(w * p * ages * (ages + (2 - p) / p) / 2, axis=1)
        """,
    ),
    "6.2": Exercise(
        marking.equal_to(marking.whittle_gap, within=0.06),
        "evaluate(...).gap is a share, so multiply it by 100.",
        """
        _three = aoi_gym.models.Scheduling((0.9, 0.6, 0.3), (4, 1, 1), age_cap=20)
        answer_6_2 = 100 * aoi_gym.evaluate(_three, answer_6_1).gap
        """,
    ),
}
