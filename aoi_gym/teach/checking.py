"""``check`` and ``solution``, which a student calls on an exercise."""

import html
import site
import sys
import traceback
from dataclasses import dataclass
from textwrap import dedent
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.teach import mistakes, run_log
from aoi_gym.teach.exercises import EXERCISES, Exercise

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
