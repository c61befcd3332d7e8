import numpy as np
import pytest

import aoi_gym
from aoi_gym.teach import check, marking, solution
from aoi_gym.teach.exercises import EXERCISES


def solar(old, new):
    """The solution to 5.1 with one mistake."""
    assert old in solution("5.1")
    names = {"np": np, "aoi_gym": aoi_gym}
    exec(solution("5.1").replace(old, new), names)
    return names["answer"]


WRONG = {
    "1.1": 7,
    "1.2": lambda observations: observations[:, 0] >= 3,
    "2.1": 10 * 2 * 2 * 11,
    "2.2": lambda mdp, values: np.minimum(*(matrix @ values for matrix in mdp.transitions)),
    "3.1": lambda observations: observations[:, 0] >= 5,
    "3.2": 0.78,
    "4.1": lambda q, reward, gain, best, step: q + step * (reward + best - q),
    "4.2": 0.99,
    "5.1": solar("flip(0.8)", "flip(0.7)"),
    "5.2": 1,
    "5.3": lambda observations: observations[:, 0] >= 2,
    "6.1": lambda h: np.argmax(np.array([3.6, 0.6, 0.3]) * h * (h + 2), axis=1),
    "6.2": 0.011,
}


@pytest.mark.slow
@pytest.mark.parametrize("exercise", EXERCISES)
def test_a_wrong_answer_gets_a_hint_and_none_gets_none(exercise):
    near_miss = check(exercise, WRONG[exercise])
    assert "raised" not in near_miss.message
    for verdict in near_miss, check(exercise, "nonsense"), check(exercise, np.arange(3)):
        assert not verdict
        assert EXERCISES[exercise].hint in verdict.message
    assert repr(check(exercise, None)) == "Not answered yet."


@pytest.mark.slow
@pytest.mark.parametrize("exercise", [name for name in EXERCISES if name < "5"])
def test_a_released_solution_stands_alone_and_still_sets_answer(exercise):
    names = {"np": np, "aoi_gym": aoi_gym}
    exec(solution(exercise), names)
    assert names["answer"] is names[f"answer_{exercise.replace('.', '_')}"]
    assert check(exercise, names["answer"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return (1, 0)", "return (1, 3)", "should start at"),
        ("energy > 0", "energy > 1", "(2, 1), what is allowed should be: idle and send"),
        ("(0.2), 3)", "(0.2), 2)", "From (3, 2) by idle, your next states are {(4, 2): 1.0}"),
        ("energy), age", "energy), age + action", "by send, your mean cost is 2.4, and not 1.4"),
    ],
)
def test_a_wrong_model_is_told_its_first_difference(old, new, message):
    assert message in check("5.1", solar(old, new)).message


def test_the_solar_threshold_is_that_of_plain_value_iteration():
    ages = np.arange(1, 41)
    values = np.zeros((40, 4))  # By age and energy.
    older = np.minimum(ages, 39)
    for _ in range(1500):
        after = ages[:, None] + 0.8 * values + 0.2 * values[:, [1, 2, 3, 3]]
        idle = after[older]
        send = 0.8 * after[0, :3] + 0.2 * after[older, :3]
        values = np.column_stack([idle[:, 0], np.minimum(idle[:, 1:], send)])
    assert marking.solar_threshold() == ages[send[:, 0] < idle[:, 1]].min() > 2
