"""The lessons' exercises: for each its marker, a hint and a worked solution."""

import html
import site
import sys
import traceback
from dataclasses import dataclass
from functools import partial
from textwrap import dedent
from typing import Any, NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.teach import marking, mistakes, run_log, textbook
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
    """One exercise.

    Attributes:
        mark: Says what is wrong with an answer.
        recognise: Gives the hint for one of the usual mistakes.
        hint: The hint for any other wrong answer.
        solution: The code of its solution.
    """

    mark: marking.Marker
    recognise: mistakes.Recogniser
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
        says what is wrong, and gives a hint that answers the mistake if it is a usual one. An error
        in the answer's code is reported there too.

    Raises:
        InputError: If there is no such exercise.

    Example:
        >>> from aoi_gym.teach import check
        >>> check("1.2", lambda observations: observations[:, 0] >= 4)
        Right.
        >>> check("1.1", 3)
        Not yet. Hint: β = 3 gives an age of 19.028, and a higher β does better.
    """
    verdict = _verdict(_find(exercise), answer)
    is_named = sys._getframe(1).f_globals.get(variable_of(exercise), verdict) is answer
    run_log.record(run_log.Checked(exercise, is_named, verdict.right, verdict.message))
    return verdict


def _verdict(exercise: Exercise, answer: Any) -> Verdict:
    mark, recognise, general_hint, _ = exercise
    if answer is None:
        return Verdict(False, _UNANSWERED)
    raised = None
    try:
        mistake = mark(answer)
    except Exception as error:
        if _is_placeholder(error):
            return Verdict(False, _UNANSWERED)
        raised = error
        mistake = f"Checking it raised {type(error).__name__} ({error})."
    if mistake is None:
        return Verdict(True, "Right.")

    hint = None
    try:
        hint = recognise(answer)
    except Exception as error:
        raised = error
    hint = mistakes.in_any_exercise(answer, raised) or hint
    opening = f"Not yet. {mistake}" if mistake else "Not yet."
    return Verdict(False, f"{opening} Hint: {hint or general_hint}")


def _is_placeholder(error: Exception) -> bool:
    """Libraries raise ``NotImplementedError`` too, and then the student has made a mistake."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    is_library = package != "aoi_gym" and frame.f_code.co_filename.startswith(
        (*site.getsitepackages(), site.getusersitepackages())
    )
    return isinstance(error, NotImplementedError) and not is_library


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
    return SolutionCode(code + _ALIAS + variable_of(exercise))


def variable_of(exercise: str) -> str:
    """The name that holds the exercise's answer in a lesson, such as ``answer_1_2``."""
    return "answer_" + exercise.replace(".", "_")


def _find(exercise: str) -> Exercise:
    if not isinstance(exercise, str) or exercise not in EXERCISES:
        raise InputError(
            f"The exercise {exercise!r} is unknown: give one of {list(EXERCISES)}, as text."
        )
    return EXERCISES[exercise]


EXERCISES = {
    "1.1": Exercise(
        marking.equal_to(marking.best_beta),
        mistakes.best_beta,
        "try each β in closed_form.wait_1, and keep the one with the lowest age.",
        """
        answer_1_1 = min(range(1, 50), key=lambda beta: aoi_gym.closed_form.wait_1(0.7, 0.1, beta))
        """,
    ),
    "1.2": Exercise(
        marking.optimal_for(System(gamma=1, mu=0.2)),
        mistakes.one_threshold,
        "column 0 is the age. Find the best threshold as in the exercise before.",
        """
        def answer_1_2(observations):
            return observations[:, 0] >= aoi_gym.closed_form.best_beta(1, 0.2)
        """,
    ),
    "2.1": Exercise(
        marking.equal_to(marking.state_count),
        mistakes.state_count,
        "count the empty states, those with a request, and those with an update.",
        """
        # Empty: δ = 1 … 10. A request: δ = 2 … 10. An update of age Δ: δ ≥ Δ + 2, or δ at the cap.
        answer_2_1 = 10 + 9 + sum(max(10 - (age + 1), 1) for age in range(11))
        """,
    ),
    "2.2": Exercise(
        marking.bellman_update,
        mistakes.bellman_update,
        "for each action add the cost to transitions @ values, then take the lesser.",
        """
        def answer_2_2(mdp, values):
            idle = mdp.costs[:, 0] + mdp.transitions[0] @ values
            send = mdp.costs[:, 1] + mdp.transitions[1] @ values
            return np.minimum(idle, send)
        """,
    ),
    "3.1": Exercise(
        marking.optimal_for(marking.PIPELINED),
        mistakes.two_thresholds,
        "solve(...).thresholds has the two ages. Δ_s is column 6, E_s column 4 and e_s column 2.",
        """
        def answer_3_1(observations):
            age, _, request, _, update, _, update_age = observations.T
            return (request == 0) & np.where(update == 1, update_age >= 5, age >= 1)
        """,
    ),
    "3.2": Exercise(
        marking.equal_to(marking.share_lost, within=0.006),
        mistakes.share_lost,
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
        mistakes.differential_update,
        "the error is the reward, less the gain, plus the best next value, less q.",
        """
        def answer_4_1(q, reward, gain, best_next, step_size):
            return q + step_size * (reward - gain + best_next - q)
        """,
    ),
    "4.2": Exercise(
        marking.equal_to(marking.least_good_discount),
        mistakes.least_good_discount,
        "solve with each discount, and compare its threshold with the optimum's.",
        """
        _slow = aoi_gym.System(gamma=1, mu=0.1, age_cap=100)
        answer_4_2 = min(
            discount
            for discount in (0.9, 0.99, 0.999, 0.9999)
            if aoi_gym.solve(_slow, discount=discount).thresholds == aoi_gym.solve(_slow).thresholds
        )
        """,
    ),
    "5.1": Exercise(
        marking.solar_model,
        mistakes.solar_model,
        "play that state and action on paper by the three rules, and compare with your step.",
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
        mistakes.solar_threshold,
        "thresholds_along, as in the lesson, gives the least age for each energy.",
        """
        _sends = aoi_gym.solve(answer_5_1).policy(np.array([(age, 1) for age in range(1, 41)]))
        answer_5_2 = 1 + int(np.argmax(_sends))
        """,
    ),
    "5.3": Exercise(
        marking.trained_agent,
        mistakes.trained_agent,
        "train on answer_5_1 as the lesson did on the beacon, and raise steps if need be.",
        """
        answer_5_3 = aoi_gym.train(answer_5_1, "tabular", steps=1_000_000)
        """,
    ),
    "6.1": Exercise(
        marking.whittle_policy,
        mistakes.whittle_policy,
        "get an index from whittle_indices for each source, and give each its own column of ages.",
        """
        class Source(aoi_gym.Model):  # The same as the lesson's Alone.
            actions = ("idle", "poll")

            def __init__(self, weight, success):
                self.weight = weight
                self.success = success

            def start(self):
                return (1,)

            def step(self, state, action, chance):
                age = 1 if action == 1 and chance.flip(self.success) else min(state[0] + 1, 100)
                return (age,), self.weight * age


        sources = Source(4, 0.9), Source(1, 0.6), Source(1, 0.3)
        indices = [aoi_gym.whittle_indices(source) for source in sources]


        def answer_6_1(ages):
            bids = [index(ages[:, [column]]) for column, index in enumerate(indices)]
            return np.argmax(np.column_stack(bids), axis=1)
        """,
    ),
    "6.2": Exercise(
        marking.equal_to(marking.whittle_gap, within=0.06),
        mistakes.whittle_gap,
        "make a Scheduling with the three sources, and evaluate your policy on it.",
        """
        _three = aoi_gym.models.Scheduling((0.9, 0.6, 0.3), (4, 1, 1), age_cap=20)
        answer_6_2 = 100 * aoi_gym.evaluate(_three, answer_6_1).gap
        """,
    ),
    "6.3": Exercise(
        marking.squared_age_index,
        mistakes.squared_age_index,
        "polling at age h costs (1 + 4 + … + h² + price) / h a slot. Equate that for h and h + 1.",
        """
        def answer_6_3(h):
            # (total + price) / h = (total + (h + 1)² + price) / (h + 1), solved for the price.
            total = sum(age**2 for age in range(1, h + 1))
            return h * (h + 1) ** 2 - total
        """,
    ),
    "7.1": Exercise(
        textbook.policy_evaluation,
        textbook.policy_evaluation_mistake,
        "repeat V = R + discount · P V, with each state's row of R and P from its own action.",
        """
        def answer_7_1(mdp, actions, discount):
            states = np.arange(len(actions))
            rewards = -mdp.costs[states, actions]
            P = np.array([matrix.toarray() for matrix in mdp.transitions])[actions, states]
            return np.linalg.solve(np.eye(len(states)) - discount * P, rewards)
        """,
    ),
    "7.2": Exercise(
        textbook.stakes,
        textbook.stakes_mistake,
        "list each stake whose entry of optimal_actions is True. np.flatnonzero finds those.",
        """
        _is_optimal = aoi_gym.solve(aoi_gym.models.Gambler()).optimal_actions([[64]])[0]
        answer_7_2 = list(np.flatnonzero(_is_optimal) + 1)
        """,
    ),
    "7.3": Exercise(
        textbook.backward_induction,
        textbook.backward_induction_mistake,
        "start from V = 0. In each round add each action's reward to P @ V, and take the greatest.",
        """
        def answer_7_3(mdp, horizon):
            values = np.zeros(len(mdp.states))
            for _ in range(horizon):
                later = np.column_stack([matrix @ values for matrix in mdp.transitions])
                values = (-mdp.costs + later).max(axis=1)
            return values
        """,
    ),
    "8.1": Exercise(
        textbook.epsilon_greedy,
        textbook.epsilon_greedy_mistake,
        "give every action an equal share of ε, and add 1 − ε to the greedy one in each row.",
        """
        def answer_8_1(Q, epsilon):
            actions = Q.shape[1]
            return epsilon / actions + (1 - epsilon) * np.eye(actions)[Q.argmax(axis=1)]
        """,
    ),
    "8.2": Exercise(
        partial(textbook.update, textbook.highest_entry),
        partial(textbook.update_mistake, textbook.highest_entry),
        "add step_size · (target − Q[state, action]) to that entry, with no discount.",
        """
        def answer_8_2(Q, state, action, reward, next_state, next_action, ended, step_size):
            target = reward if ended else reward + Q[next_state].max()
            Q[state, action] += step_size * (target - Q[state, action])
        """,
    ),
    "8.3": Exercise(
        partial(textbook.update, textbook.entry_taken),
        partial(textbook.update_mistake, textbook.entry_taken),
        "add step_size · (target − Q[state, action]) to that entry. The target uses next_action.",
        """
        def answer_8_3(Q, state, action, reward, next_state, next_action, ended, step_size):
            target = reward if ended else reward + Q[next_state, next_action]
            Q[state, action] += step_size * (target - Q[state, action])
        """,
    ),
}
